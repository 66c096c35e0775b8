"""A model at given parameter values, with its scales, invariant faces and conserved totals."""

from sweeps.dynamics.linearisation import FAR, Linear
from sweeps.steady.system.building import CROWD, check_nothing_follows, system_of
from sweeps.steady.system.definition import CONSERVED_NOTE, Faces, Mask, States, SweptValues, System
from sweeps.steady.system.totals import with_conserved_totals

__all__ = [
    "CONSERVED_NOTE",
    "CROWD",
    "FAR",
    "Faces",
    "Linear",
    "Mask",
    "States",
    "SweptValues",
    "System",
    "check_nothing_follows",
    "system_of",
    "with_conserved_totals",
]
