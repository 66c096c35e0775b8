"""Every threshold and work limit of the analysis. Thresholds are ratios, so units do not matter."""

# The model at the boundary
TINY = 1e-100  # stands for a zero population where the model is 0/0 or has no slope at zero
VANISHES = 1e-40  # a derivative below this at TINY is zero at zero

# Newton's method; steps are relative to the state
NEWTON_STEPS = 80
ROUNDING = 5e-16  # a residual below this share of its terms is zero
CONVERGED = 1e-9  # a step this small, and far smaller than the last, ends the iteration
STALLED = 1e-7  # a step this small that no longer shrinks marks a multiple root
HOPELESS = 1e6  # a run stops when it aims this many times a population below zero
FALLEN = 1e-4  # of which only this share is left
FAR = 1e40  # it also stops when a state is this many times larger or smaller than its scale

# Telling equilibria apart, and singular from regular
SAME = 1e-6  # relative distance within which two equilibria are one
SAME_SINGULAR = 1e-3  # likewise for singular ones, which Newton's method finds less precisely
STATE_NUDGE = 1e-7  # a little more than the error of a double root
PARAMETER_NUDGE = 1e-13  # a little more than rounding
SINGULAR_CHANGE = 0.1  # singular if those nudges change the determinant by this share
SINGULAR_CONDITION = 1e12  # or if it cancels to this extent
NEUTRAL = 1e-11  # a real part below this share of the system's rate has no sign
TIED = 1e-6  # roots whose real parts are this close, relative to their size, are tied

# The search
MAX_FACES = 1024  # every face of ten populations
MOST_STARTS = 96  # per face
FEWEST_STARTS = 8
RUNS = 4096  # Newton runs shared among the faces, within those two bounds
MAX_PER_FACE = 64
DECADES = 6.0  # the widest starts lie this far either side of the initial values

# Continuation; distances are in units of the largest step
STEPS_PER_AXIS = 64  # the largest step crosses an axis in this many
STATE_STEP = 0.1  # and changes a state by this share
STATE_FLOOR = 0.05  # of its typical size, below which a state's steps stop shrinking
SMALLEST_STEP = 1e-9
CORRECTED = 1e-7  # a corrector step this small ends the iteration
AT_ZERO = 1e-4  # a branch ends this near to where a population vanishes
UNBOUNDED = 1e7  # or when a state is this many times its typical and its starting size
MAX_POINTS = 4000  # in each direction along a branch
MAX_BRANCHES = 256
MAX_BRANCHES_ON_LINE = 40  # on each line that is searched for curves
MAX_CURVES = 64
MAX_UNSTABLE_ROOTS = 64  # followed on a delayed branch
DEGENERATE = 1e-9  # a Lyapunov coefficient below this share of its terms has no sign

# Sensitivities
WEIGHT_STEP = 6e-6  # of central differences of a total's weights: the cube root of rounding
MAX_MAP_VALUES = 2**27  # cells times quantities times parameters, held in memory
ALL_SEARCHED = 256  # up to this many cells, each gets the full search
ANCHORS = 64  # of more cells, this many do
MAX_PER_CELL = 8  # equilibria of one face that are carried from cell to cell
MAX_SETTLED_FACES = 64  # tried for the samples of a global study that lose a population
CYCLE_CONVERGED = 1e-6  # Newton step; rounding moves the jump of a relaxation cycle by 1e-8
PERIOD_TOLERANCE = 1e-7  # change of a period's elasticities when the mesh is refined
SAME_PERIOD = 1e-3  # the collocated cycle must have the period that the sweep found
MAX_CYCLE_UNKNOWNS = 60_000
