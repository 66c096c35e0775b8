"""The thresholds that several criteria share.

Most are ratios. Distances are relative to a population's size, to a signed state's magnitude or to
the size of the orbit. Rates are relative to the fastest in the Jacobian, and times are counted in
solver steps, which follow the model's time scale. Those that stand for zero are absolute, and far
below any size that a model's units could give.
"""

VANISHING_RATE = 1e-40  # a derivative this small at `NEAR_ZERO` is zero at zero, even under a root
UNFED_SIZE = 1e-60  # no inflow that a model could mean leaves a population this rare
DIVERGED_RATIO = 1e40  # nor has any bounded model a state this many times its start
LOG_FLOAT_RANGE = 700.0  # e-folds from 1, beyond which a number is no longer a float
NEGLIGIBLE_SHARE = 1e-9  # of its largest size so far: such a population no longer crowds itself
ZERO_SHARE = 1e-12  # and such a one is too rare to matter, to be held up or to return by chance
SIGNED_FLOOR = 1e-6  # of its largest magnitude: the unit of a signed state that has fallen below it
LEAST_DECLINE = 1  # e-folds in a run, or in each quarter of a long one: less may be a dip

ROUNDING = 1e-9  # relative: by so much it blurs a long sum, or the eigenvalues at a singular root
RIDGE = 1e-12  # on the diagonal of a scaled Gram matrix, so that dependent rows leave it regular
TIGHTEST_RTOL = 1e-12  # rounding is the larger error from here on
RTOL_REFINEMENT = 1e-2  # of rtol, to tell what the solver's error made: that will then move
CLOSED_GAP = 1e-4  # of its size: the gap of a closed orbit, a hundred times the default tolerance
GAP_SAFETY = 5  # an error or a gap is kept so many times below what it must not be taken for
REST_DISTANCE = 1e-5  # from an equilibrium that does not attract: ten times the default tolerance
POINT_RADIUS = 1e-8  # a forced orbit with a smaller radius is a point
LINEAR_RANGE = 1e-2  # of a state or a rate: beyond it, the next order of an expansion counts
SAME_RATE = 0.25  # two estimates of a rate that agree so well cannot differ in sign
STEADY_RATE = 0.05  # the change from one run to the next in a rate that has settled
MIN_RETURNS = 4  # fewer returns, or crossings, may be those of a transient
SETTLING_STEPS = 2**8  # within which an equilibrium that attracts at an ordinary rate is found
TRANSIENT_STEPS = 2**14  # some thousand revolutions, which no ordinary transient outlasts
MAX_TRIAL_ROUNDS = 40  # of a trial orbit: enough to halve its radius down to rounding
