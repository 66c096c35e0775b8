"""The stages of a noisy cell: rounds of steps, summed up in stretches, and looks at those.

A stretch ends each time that the run has doubled, and halfway between. So the last two make up the
last half of the run, which a look compares with the quarter before it. A look in between counts
only for a cell whose averages had already agreed: it gives chance no further try at any other.
"""

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from sweeps.backend.lanes import across_lanes, choose, fence
from sweeps.backend.stages import Counts, Flags, Go, Lanes, Move, PerState, Stage, StateFlags, move
from sweeps.classify.noise.estimates import Flag, States, total
from sweeps.classify.noise.invasion import per_capita
from sweeps.classify.noise.stationarity import Facts
from sweeps.classify.noise.verdict import Patience, rule
from sweeps.integrate.noise import rounds
from sweeps.integrate.noise.equation import Equation, Setup
from sweeps.integrate.noise.walk import FRACTION, Goal, Status, Walker
from sweeps.integrate.noise.window import Packed, Window, joined
from sweeps.labels import Label
from sweeps.model.definition import param_rows

_T = TypeVar("_T")

SLOW_TIMES = 8  # delays and forcing periods in a window, so that a part of one matters little
PATIENCE = 2**16  # steps, after which a label no longer waits for the goals of precision
ON_THRESHOLD = 1e-7  # a growth rate known to be below this share of the fastest rate has no sign
HASTE = 40.0  # a population that is lost but lingers has its logarithm lowered by this much
BEFORE_HASTE = 4096  # steps: most cells settle sooner by themselves
COARSE_WORK = 2**19  # steps of all paths together, beyond which the steps are refined
REFINING_POWER = 1 / 5  # with which the steps' bias then falls as fast as the sampling error
STEPS_PER_POINT = 2  # of a delay's history, at most
CAPACITY_FACTOR = 4  # between the sizes of history that are compiled


class Ensemble(NamedTuple):
    """What is compiled: an equation, and the paths of each cell."""

    equation: Equation
    paths: int


class Inputs(NamedTuple):
    setup: Setup  # with a lane for each cell
    most: Lanes  # steps of a path


class Progress(NamedTuple):
    """Where a cell is in its run, in steps of each path."""

    steps: Lanes
    ends: Float[Array, "4 lanes"]  # of the last three stretches, and of the open one
    stretch: Packed  # the open one
    walker: Walker
    calm: Flags  # at the last look
    doomed: StateFlags  # to be lowered before the next step


class Windows(NamedTuple):
    """What the closed stretches showed."""

    # The last halves of the run at the ends of three stretches, and then the last stretch.
    packed: Float[Array, "4 rows paths lanes"]
    peak: PerState  # the highest level so far


def begin(ensemble: Ensemble, inputs: Inputs) -> Move:
    equation, paths = ensemble
    walker = _by_cell(rounds.begin(equation, rounds.per_path(inputs.setup, paths)), paths)
    zero, nobody = jnp.zeros_like(inputs.most), jnp.zeros_like(inputs.setup.log)
    ends = jnp.stack([zero, zero, zero, _first_end(inputs)])
    empty = jnp.zeros((Window.rows(equation.n), *walker.t.shape))
    return move(
        (True, WALK),
        progress=Progress(zero, ends, empty, walker, nobody[0], nobody),
        windows=Windows(jnp.stack([empty] * 4), jnp.full(nobody.shape, -jnp.inf)),
    )


def walk(ensemble: Ensemble, inputs: Inputs, progress: Progress) -> Move:
    """Take a round of steps, and add it to the open stretch."""
    (equation, paths), (opened, end) = ensemble, progress.ends[2:]
    steps = jnp.minimum(progress.steps + rounds.ROUND, end)
    refinement = jnp.maximum(paths * end / COARSE_WORK, 1) ** -REFINING_POWER
    setup = rounds.per_path(rounds.rescaled(inputs.setup, refinement), paths)
    depth = HASTE * progress.doomed.repeat(paths, axis=-1)
    walker = rounds.moved(_by_path(progress.walker), lambda y: y - depth)
    goal = Goal(steps.repeat(paths), jnp.full_like(walker.t, jnp.inf))
    walker, window = across_lanes(partial(rounds.advance, equation), walker, setup, goal)
    latest = fence(window.packed())
    whole = joined(_by_path(progress.stretch), latest)
    whole = _by_cell(jnp.where((progress.steps > opened).repeat(paths), whole, latest), paths)
    walker, nobody = _by_cell(walker, paths), jnp.zeros_like(progress.doomed)
    return move(
        (steps < end, Go.AGAIN),
        (True, CLOSE),
        progress=progress._replace(steps=steps, stretch=whole, walker=walker, doomed=nobody),
    )


def close(ensemble: Ensemble, inputs: Inputs, progress: Progress, windows: Windows) -> Move:
    """Move the windows on by a stretch, and open the next."""
    steps, (_, earlier, opened, _), stretch = progress[:3]
    first = _first_end(inputs)
    # The first stretch holds the transient, and joins no window.
    now = jnp.where(earlier > 0, joined(windows.packed[3], stretch), stretch)
    end = steps + jnp.maximum(first * _octave(jnp.round(steps / first)) / 2, first)
    end = jnp.where(end + (end - steps) / 2 > inputs.most, inputs.most, end)  # no short last one
    progress = progress._replace(ends=jnp.stack([earlier, opened, steps, end]))
    top = Window.of(stretch).top
    peak = jnp.where(top > windows.peak[:, None], top, windows.peak[:, None]).max(axis=1)
    return move(
        (_counts(inputs, progress) | (ensemble.equation.capacity > 0), LOOK),
        (True, WALK),
        progress=progress,
        windows=Windows(jnp.stack([*windows.packed[1:3], now, stretch]), peak),
    )


def look(
    ensemble: Ensemble, inputs: Inputs, progress: Progress, windows: Windows, spent: Counts
) -> Move:
    """Give a verdict, hand the cell on to a longer history, or let it run on."""
    cells = inputs, progress, windows
    cells = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), cells)
    verdict, done, calm, doomed = jax.vmap(partial(_look_at, ensemble.equation), 0, -1)(*cells)
    full = _has_doubled(inputs, progress)
    doomed &= full & (progress.steps >= BEFORE_HASTE)
    return move(
        (done, Go.DONE),
        (True, WALK),
        verdict=verdict,
        progress=progress._replace(calm=calm & full, doomed=doomed),
        spent=spent + jnp.where(done, progress.steps, 0).astype(spent.dtype),
    )


def _look_at(
    equation: Equation, inputs: Inputs, progress: Progress, windows: Windows
) -> tuple[dict[str, Array], Flag, Flag, States]:
    """The verdict on one cell, whether it is final, and whether the cell is calm or doomed."""
    model, steps, walker, own = equation.model, progress.steps, progress.walker, inputs.setup
    setup = rounds.per_path(jax.tree.map(lambda leaf: leaf[..., None], own), len(walker.t))
    before, now = map(Window.of, fence(windows.packed[::2]))

    def longest(*names: str) -> Array:
        return own.params[np.array(param_rows(model, names), int)].max(initial=0)

    running, last = now.status == Status.RUNNING, steps >= inputs.most
    length = steps - jnp.where(progress.ends[0] > 0, progress.ends[0], progress.ends[1])
    rate = jnp.nan_to_num(length * total(running) / total(jnp.where(running, now.time, 0)))
    population, no_growth = jnp.array(model.populations), ON_THRESHOLD * FRACTION * rate
    facts = Facts(
        population, population & (own.start > 0), own.log, windows.peak, no_growth, own.tally
    )
    period, quiet = own.schedule.period, own.schedule.quiet
    shortest = SLOW_TIMES * jnp.maximum(longest(*model.delays), 0 if period is None else period)
    if quiet is not None:  # neither window may reach back into the prelude
        early = (running & (walker.t - now.time - before.time < quiet)).any()
        shortest = jnp.where(early, np.inf, shortest)
    shortest = jnp.where(steps >= 4 * _first_end(inputs), shortest, np.inf)  # two windows
    patience = Patience(shortest, last | (steps >= PATIENCE) & (shortest < np.inf), last)
    u = equation.states(rounds.lifted(equation, setup, walker.y), walker.y)
    probe = partial(per_capita, equation, walker.t, fence(u), setup.params)
    crossed = rounds.crossed(equation, walker, setup)
    verdict, calm, doomed = rule(before, now, walker.t, crossed, facts, patience, probe)

    doomed &= quiet is None or ~early
    done = (verdict["attractor"] != Label.MISSING) & _counts(inputs, progress)
    if equation.capacity:
        # Within the first delay, short steps may be those of a passing transient.
        needed = longest(*model.delays) * rate
        larger = jnp.where(needed <= length, enlargements(equation, needed), 0)
        handed = {"attractor": Label.MISSING, "reason": larger}
        verdict |= choose(larger > 0, handed, {name: verdict[name] for name in handed})
        done |= larger > 0
    return verdict, done, calm, doomed


def enlargements(equation: Equation, steps_per_delay: Array | float) -> Array:
    """How often the history must grow by `CAPACITY_FACTOR` to follow a delay of so many steps."""
    sizes = STEPS_PER_POINT * equation.capacity * float(CAPACITY_FACTOR) ** np.arange(12)
    return (steps_per_delay > sizes).sum()


def _first_end(inputs: Inputs) -> Lanes:
    return jnp.clip(jnp.floor(inputs.most / 4), 1, rounds.ROUND)


def _octave(x: Lanes) -> Lanes:
    """The greatest power of two up to x."""
    return lax.bitcast_convert_type(lax.bitcast_convert_type(x, int) >> 52 << 52, float)


def _has_doubled(inputs: Inputs, progress: Progress) -> Flags:
    stretches = jnp.round(progress.steps / _first_end(inputs))
    return (stretches >= 4) & (stretches == _octave(stretches))


def _counts(inputs: Inputs, progress: Progress) -> Flags:
    """Whether a look now may end the cell."""
    return _has_doubled(inputs, progress) | progress.calm | (progress.steps >= inputs.most)


def _by_cell(tree: _T, paths: int) -> _T:
    """From lanes that are paths, cell by cell, to records of shape (..., paths, cells)."""
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], -1, paths).swapaxes(-1, -2), tree)


def _by_path(tree: _T) -> _T:
    return jax.tree.map(lambda x: x.swapaxes(-1, -2).reshape(*x.shape[:-2], -1), tree)


BEGIN, WALK, CLOSE, LOOK = Stage(begin), Stage(walk, integrates=True), Stage(close), Stage(look)
STAGES = BEGIN, WALK, CLOSE, LOOK
