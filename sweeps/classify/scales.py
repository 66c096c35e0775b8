"""The few thresholds that several criteria share.

Most are ratios. Distances are relative to a population's own size, to a signed state's magnitude or
to the size of the orbit. Rates are relative to the fastest in the Jacobian, and times are counted
in solver steps, which follow the model's own time scale. Those that stand for zero are absolute,
and far below any size that a model's units could give.
"""

VANISHING_RATE = 1e-40  # a derivative this small at a trace is zero at zero, even under a root
FAINT = 1e-60  # no inflow that a model could mean leaves a population this rare
HUGE = 1e40  # nor has any a state this many times its start

TIGHTEST_RTOL = 1e-12  # rounding is the larger error from here on
FINER = 1e-2  # of rtol, to tell what the solver's error made: that will then move
CLOSED = 1e-4  # of its size: the gap of a closed orbit, a hundred times the default tolerance
AT_REST = 1e-5  # the distance from a root that does not attract: ten times the default tolerance
SMALL = 1e-2  # of a state or a rate: beyond it, the next order of an expansion begins to count
SAME_RATE = 0.25  # two estimates of a rate that agree so well cannot differ in sign
STEADY = 0.05  # the change in a lost population's rate of decline from one run to the next
STILL = 1e-8  # a forced orbit with a smaller radius is a point
LEAST_LAPS = 4  # fewer returns, or crossings, may be those of a transient
