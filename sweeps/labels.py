"""The labels of a result. Their numbers are stored in files: add new ones, never renumber."""

from enum import IntEnum, unique


@unique
class Label(IntEnum):
    """The long-run behaviour of a cell of a grid."""

    MISSING = -1  # not computed yet
    UNDECIDED = 0
    EQUILIBRIUM = 1
    LIMIT_CYCLE = 2
    TORUS = 3
    CHAOS = 4
    STATIONARY = 5  # under noise, the paths have a stationary distribution
    DIVERGED = 6
    EXTINCTION = 7  # a population is lost; used only for `regime`, never for `attractor`


@unique
class Reason(IntEnum):
    """The evidence behind a label, or why a cell is undecided, which `ADVICE` explains."""

    MISSING = -1
    STEP_LIMIT = 0
    STABLE_ROOT = 1  # the orbit contracts onto a linearly stable equilibrium
    STABLE_MULTIPLIERS = 2  # the orbit closes, with its Floquet multipliers in the unit circle
    RETURNS_CONVERGED = 3  # the returns to a Poincaré section have converged
    POSITIVE_EXPONENT = 4  # the largest Lyapunov exponent is significantly positive
    ZERO_EXPONENT = 5  # the orbit recurs without closing, and perturbations keep their size
    NEUTRAL = 6  # one of a continuous family of equilibria or cycles
    MARGINAL = 7  # at or near a bifurcation, where the approach is slower than exponential
    UNBOUNDED = 8
    HETEROCLINIC = 9
    WENT_NEGATIVE = 10
    NOT_FINITE = 11
    UNSTABLE_ROOT = 12
    STEP_UNDERFLOW = 13
    STATISTICS_SETTLED = 14  # the statistics of the sample paths no longer change
    WITHIN_ERROR_BAR = 15
    NO_EQUILIBRIUM = 16
    INFERRED = 17  # not computed: a refined sweep took the label from the cells around it
    HISTORY_FULL = 18
    MIXED_FATES = 20
    ABSORBED = 21  # under noise, a population reached exactly zero
    LONG_NOISY_HISTORY = 22
    EVENTS_PILE_UP = 23
    UNDECLARED_ANGLE = 24
    ENDLESS_INPUTS = 25
    STABILITY_UNDETERMINED = 26  # the orbit approaches an equilibrium that has no Jacobian


ADVICE: dict[Reason, str] = {
    Reason.STEP_LIMIT: "still changing at the step limit: raise [solver] max_steps",
    Reason.HETEROCLINIC: (
        "it visits saddles for ever longer while populations dip ever lower, "
        "so no finite run can say who survives"
    ),
    Reason.WENT_NEGATIVE: (
        "a population crossed zero: check the equations, or declare the state signed"
    ),
    Reason.NOT_FINITE: "the model returned NaN or infinity: look for 0/0 or a root of a negative",
    Reason.UNSTABLE_ROOT: "it rests on an unstable equilibrium: move the initial values a little",
    Reason.STEP_UNDERFLOW: "the step shrank to nothing: look for a pole or a jump in the equations",
    Reason.HISTORY_FULL: "one delay spans more steps than are stored: raise [solver] rtol",
    Reason.WITHIN_ERROR_BAR: (
        "a growth rate is within its error bar of zero: raise [noise] paths or [solver] max_steps"
    ),
    Reason.NO_EQUILIBRIUM: "around_equilibrium noise needs a coexistence equilibrium: none found",
    Reason.MIXED_FATES: (
        "paths end in different ways, none in a clear majority: see extinction_probability"
    ),
    Reason.LONG_NOISY_HISTORY: "the paths' histories do not fit in memory: lower [noise] paths",
    Reason.EVENTS_PILE_UP: (
        "infinitely many events in a finite time (Zeno behaviour): let the model come to rest there"
    ),
    Reason.ENDLESS_INPUTS: "its inputs neither end nor repeat: give inputs_end or forcing_period",
    Reason.UNDECLARED_ANGLE: 'a state turns for ever: declare it, as in angles=("theta",)',
}
"""What a user can do about each kind of undecided cell."""
