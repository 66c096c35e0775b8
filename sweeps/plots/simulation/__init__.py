"""Figures of what `simulate` returns."""
