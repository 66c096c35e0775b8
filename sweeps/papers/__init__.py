"""The numerical examples of the papers behind the built-in models, against what they print."""

from sweeps.papers.reproduction import reproduce

__all__ = ["reproduce"]
