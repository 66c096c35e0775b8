"""A model at given parameter values, with its scales, invariant faces and conserved totals."""

from sweeps.steady.system.building import MANY_POPULATIONS, check_derived_values_fixed, system_of
from sweeps.steady.system.definition import CONSERVED_NOTE, StateMask, States, SweptValues, System
from sweeps.steady.system.totals import with_conserved_totals

__all__ = [
    "CONSERVED_NOTE",
    "MANY_POPULATIONS",
    "StateMask",
    "States",
    "SweptValues",
    "System",
    "check_derived_values_fixed",
    "system_of",
    "with_conserved_totals",
]
