"""Sensitivity studies: the analysis, joined to the engine and the store."""

from sweeps.analysis.sensitivity.study import sensitivity

__all__ = ["sensitivity"]
