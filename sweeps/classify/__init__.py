"""The criteria that turn a run into a verdict: pure functions of a pool of lanes."""
