"""Stepping: pure functions that move a pool of lanes forward in time.

Every array has the lanes on its last axis, so that one vector instruction serves several cells.
"""
