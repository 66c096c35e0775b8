"""A user's model: its declaration, its events, and the snapshot of what it computes."""

from sweeps.model.definition import Model

__all__ = ["Model"]
