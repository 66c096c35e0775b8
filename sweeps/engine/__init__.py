"""The engine: from cells to verdicts, and from a grid to a result."""
