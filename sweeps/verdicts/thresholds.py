"""Every number that decides a cell without noise. docs/verdicts.md says how they are used.

Distances are relative: to a population's own size, to a signed state's magnitude, or to the size
of the orbit. Rates are relative to the fastest rate in the Jacobian, and times are counted in
solver steps, which follow the model's own time scale.
"""

# Windows: a cell is judged after each.
FIRST_WINDOW = 64  # steps
WINDOW_GROWTH = 1.5
LONGEST_WINDOW = 2**18
SIGNED_FLOOR = 1e-6  # of its largest magnitude: below this a signed state's error is absolute
POPULATION_FLOOR = 1e-110  # the same, for a population that is not integrated as a logarithm
LEAST_FLOOR = 1e-290  # and for a signed state that cannot reach zero: rtol times it is a float
TRACE = 1e-100  # stands for a population of zero where the model must be evaluated
VANISHING_RATE = 1e-40  # a derivative this small at a trace is zero at zero
SMALL_ORBIT = 0.1  # the tolerance is tightened in step with an orbit smaller than this
MOST_TIGHTENING = 1e-3

# Equilibria.
SLOW = 0.02  # change per step below which a root is sought
NEWTON_STEPS = 8
NEWTON_CONVERGED = 1e-6  # the last step; the error is about its square
NEWTON_ASTRAY = 1.0  # a longer step gives up
COLLAPSE = 0.9  # a population that Newton takes below this share is tried at zero
NEAR_ROOT = 1e-2
AT_REST = 1e-5  # distance from a root that does not attract
UNMOVED = 1e-3  # range over the window, as well
SAME_RATE = 0.25  # share by which a rate at the trajectory may differ from that at the root
ZERO_RATE = 1e-9  # of the fastest rate
SLOWEST_RATE = 1e-60  # stands in where every rate is zero
NEGLIGIBLE = 1e-9  # of its largest size so far: such a population no longer crowds itself
DWINDLED = 1e-3  # of its largest size, for a population that dies out like a power of time
POWERS = (0.2, 5.0)  # the range of that power
CLOSING_IN = 0.8  # of the last window's range; a fused focus gives 1 / WINDOW_GROWTH
OVERDUE = 50.0  # e-folds by which a trajectory should have left an unstable root

# Creeping along one slow mode.
FIRST_CREEP = 2**9  # steps before the first trial
SLOW_MODE = 0.1  # its rate, as a share of the next slowest
STRIDE = 0.25  # of the mode's time constant, and of each state
MOST_STRIDES = 96
STRIDES_PER_LOOK = 4  # for a root

# Spirals onto a focus, judged from one lap.
INWARD = 0.25  # share of the way to the centre that Newton must point, for a focus to be sought
SPIRAL_FIT = 0.2  # misfit of the amplitude equation, as a share of the decay
SPIRAL_PERIOD = 0.02  # relative gap between the lap's period and the focus's
LEAST_SCALING = 0.2  # of a lap, to the size of a cycle that is too faint to find

# Spirals of cells that are not shot, judged from stretches of several laps.
FIRST_SPIRAL = 2**11  # steps before the first trial
SLOW_SPIRAL = 0.05  # the focus's growth or decay in one lap, at most
SPIRAL_LAPS = 6  # in a stretch, and as many more as the delay lasts
SPIRAL_OVERRUN = 0.02  # of a lap, so that the last return is seen
SPIRAL_CLOSENESS = 0.5  # of the orbit's reach: a return this near counts as a lap
LAP_STEPS = 1024  # at most
MOST_STRETCHES = 40
MOST_SCALING = 2.0  # of the radius, in one jump
CYCLE_PERIOD = 0.1  # relative gap between a cycle's period and its focus's

# Shooting.
FIRST_CLOSENESS = 0.15  # of the orbit's reach: a return this near starts a trial
CLOSENESS_CUT = 0.3  # after each failed trial
LEAST_CLOSENESS = 1e-3
MOST_LAPS = 40
LONGEST_JUMP = 0.5  # of the orbit's radius
JUMP_ERROR = 1e-3  # of the radius: a lap whose error could move the jump further makes none
FORCED_RADIUS = 0.2  # the least radius that limits a forced orbit's jump
MOST_REPELLING = 1.2  # a real multiplier beyond this ends the trial
SLOW_DRIFT = 1e-2  # if the first was this near to 1, the cell goes on from where the trial ended
CLOSED = 1e-4  # the remaining distance to the cycle, as a share of its radius
WITHIN_RETURN = 0.2  # and as a share of the distance that counts as a return
SAME_PERIOD = 1e-2  # between two laps' estimates; beside a saddle they differ by far more
FINER = 1e-2  # of rtol, to confirm a cycle of several loops: what the error made will then move
SHORT_JUMP = 0.05  # of the radius: a longer one is checked for cycles that it may have passed
JUMP_MISFIT = 0.5  # of the drift, which must bend by its whole size to hide a pair of cycles
SHORTER_JUMP = 0.25  # of one that fails that check
VANISHING = 0.1  # a population is on its way out if Newton removes all but this share
VANISHED = 1e-2  # and lost once the step is this close to removing it all
FAINT = 1e-60  # a rarer population is raised to this for a lap, if it is not a logarithm
TIGHTEST_RTOL = 1e-12
NEUTRAL_MULTIPLIER = 1e-7  # distance from the unit circle
NEUTRAL_GAP = 1e-8  # by which a neutral orbit may fail to close, as a share of its radius
STILL = 1e-8  # a forced orbit with a smaller radius is a point
SHRUNK = 1e-2  # of its size at the first lap: a population that is still falling is then lost

# Cycles by waiting, where there is no shooting or it has failed.
PATIENCE = 2**14  # steps after which a cell that could be shot is also waited for
LEAST_RETURNS = 4
REGULAR = 1.01  # longest time between returns, over the shortest
DRIFT_FALL = 0.5  # the drift must fall by this factor from one window to the next
STEADY_DECLINE = 0.05  # relative change in a lost population's rate between two windows
PHASES = 17  # at which a cycle of several loops must close; odd, to meet each band of a cascade
HISTORY_POINTS = 16  # at which the history must close too
HISTORY_SLACK = 10.0  # over `CLOSED`: those points also feel the error in the period

# Chaos and tori.
FIRST_EXPONENT = 2**15  # steps before the first estimate
EXPONENT_STEPS = 70_000  # in the first estimate; each further one has twice as many
RENORMALISE = 2**10  # steps
BLOCKS = 16  # whose spread gives the standard errors
SIGNIFICANT = 4.0  # standard errors
CHAOTIC_GROWTH = 30.0  # e-folds, at least, over the estimate
BOUNDED_GROWTH = 1.5  # e-folds, at most, from its first half to its second
SAME_RANGE = 0.3  # share of the range by which a chaotic state's extremes may move
SAME_MEAN = 1e-3  # a shift of the mean below this share of the range is no trend
CONSTANT = 1e-2  # of its size: the least range that those shares are taken of
TORUS_RANGE = 5e-4  # share of the range by which a torus's extremes may move
ACROSS_FLOW = 1e-2  # share of a torus's tangent, at least; the solver's error leaves a cycle less
TORUS_CLOSENESS = 2e-2
IRREGULAR = 1.05  # longest time between returns, over the shortest
LAST_GAP = 2.0  # time since the last return, over the longest between two
EXACT_RETURN = 1e-3  # of the distance expected on a torus: a return this near is a long cycle's

# Failures and stiffness.
HUGE = 1e40  # times the largest initial value, or 1
STUCK = 1e-13  # a window shorter than this share of the time so far has not moved
STUCK_WINDOWS = 2
BLOWING_UP = 1.1  # growth over a window that did not move in time
ABSORBED = 1e-12  # of its largest size: a stuck population this rare has reached zero
DEEP_DIP = -700.0  # a logarithm
DEEPER = 1.2  # than the last dip
DIPS = 3
STIFF_AFTER = 2**15  # steps
CREEPING = 2e-3  # of the window's reach, per step
STIFF_STEP = 0.5  # step times fastest rate
IMPLICIT_COST = 10  # a stiff cell gets the steps that it has left, divided by this
