"""Figures of results. `figure.plot` chooses among them."""
