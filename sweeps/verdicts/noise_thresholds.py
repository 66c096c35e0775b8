"""Every threshold that decides a noisy cell. None has a unit: each is relative to the model."""

# Steps
STEP_FRACTION = 0.2  # a step, as a share of the fastest time constant
FIRST_ORDER_FRACTION = 0.02  # the same for Euler's and Milstein's methods
RTOL_POWER = 1 / 3  # steps shrink with this power of an rtol below the default
JITTER = 0.2  # paths differ by this share in their steps, so that they fall out of phase
STEPS_PER_FORCING = 32
COARSE_WORK = 2**19  # steps of all paths together, beyond which the steps are refined
REFINING_POWER = 1 / 5  # with which the steps' bias then falls as fast as the sampling error
ROOT_FLOOR = 0.01  # noise like sqrt(u) is followed down to this share of the path's mean
FED_FLOOR = 0.25  # or to this share, if the population can rise from zero again
UNBOUNDED = 1e30  # times the largest initial value, or 1
BLOW_UP = 1e3  # likewise, for a path whose steps have shrunk to nothing
STEPS_PER_POINT = 2  # of a delay's history, at most

# Windows
FEWEST_PATHS = 16  # errors come from the scatter between paths
USUAL_PATHS = 64  # for which the goals below are stated; they tighten with more
ROUND = 512  # steps
FIRST_WINDOW = 1024  # steps; each later window is as long as all before it
SLOW_TIMES = 8  # a window spans this many delays and forcing periods
STEP_SHARE = 8  # each path may take one in so many of `max_steps`
PATIENCE = 2**16  # steps, after which a label no longer waits for the goals
MEAN_GOAL = 0.005  # relative standard error
STD_GOAL = 0.025
GROWTH_GOAL = 0.01

# Evidence
SIGNIFICANT = 4.5  # standard errors from zero that give a growth rate or an exponent its sign
COMPATIBLE = 3.0  # standard errors within which two estimates agree
AGREEMENT = 0.02  # or as a share: of the spread for a mean, of itself for a growth rate
ROUNDING = 1e-9  # a relative change that counts as none
ON_THRESHOLD = 1e-7  # a growth rate known to be below this share of the fastest rate has no sign
MAJORITY = 2.0  # standard errors by which the commonest kind of fate must exceed a half
FEWEST_ALIKE = 4  # paths that share a fate, for its statistics
STRAYS = 0.001  # the share of paths whose fate may still be changing

# A path agrees with itself from one window to the next
MOST = 0.75  # the share of paths that must
LEVEL_SHIFT = 0.5  # of its standard deviation, and for a population of its mean
SPREAD_SHIFT = 0.25  # of its standard deviation
PEAK_SHIFT = 30.0  # a factor, which no path of a population may exceed

# Rarity, against the highest density of the last two windows
RARE = 1e-3  # every path must come this low before a population is suspected of being lost
GONE = 1e-12  # one path alone must stay this low, and fall steadily
STEADY_FALL = 0.5  # the share by which that fall may differ between windows
HARMLESS = 0.1  # removing a lost population raises its growth by less than this share of it
HASTE = 40.0  # a population that is lost but lingers has its logarithm lowered by this much
BEFORE_HASTE = 4096  # steps
NO_EFFECT = 1e-20  # of its highest density ever: it no longer enters the regressions
INTERMITTENT = 0.2  # scatter of the paths' means, relative, from which they reach down to zero
COLLAPSED = 1e-12  # of its greatest size ever: a signed state has fallen onto zero
CENTRED = 1e-3  # relative distance within which paths have fallen onto the noise's centre
