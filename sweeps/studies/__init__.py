"""Sensitivity studies: the analysis, joined to the engine and the store."""

from sweeps.studies.study import sensitivity

__all__ = ["sensitivity"]
