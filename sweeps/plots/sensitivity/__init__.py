"""Figures of what `sensitivity` returns."""
