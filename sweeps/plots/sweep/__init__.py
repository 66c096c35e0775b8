"""Figures of what `run` returns, with a module for each number of axes."""
