"""The stages that classify a map: rounds of iterates, each followed by a search for a cycle.

The early rounds are short, and decide most cells. Each later one also estimates the Lyapunov
exponent, over twice as many iterates as the last.

    begin -> search <-> shoot -> approach        search or estimate -> explain_failure
             search <-> estimate -> follow_outbreak

Several stages share a function, so that cells with equal work queue together and fill even pools.
"""

import math
from functools import lru_cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.backend.lanes import choose
from sweeps.backend.stages import Cases, Counts, Flags, Go, Lanes, Move, Stage, Strategy, move
from sweeps.classify.batch_means import NUM_BLOCKS
from sweeps.classify.maps import cycles, exponent, outbreak, records
from sweeps.classify.maps.cycles import MapCycle, NearReturn
from sweeps.classify.maps.records import MapInputs, MapProgress, failure_verdict
from sweeps.classify.thresholds import CLOSED_GAP, LINEAR_RANGE, ROUNDING, ZERO_SHARE
from sweeps.classify.verdicts import Verdict, first_reason
from sweeps.integrate.maps import loops
from sweeps.integrate.maps.loops import CHUNK_SIZE, DITHER, DITHER_INTERVAL, MapIteration
from sweeps.integrate.maps.system import ROUNDOFF, Map, MapPoint
from sweeps.labels import Label, Reason

EARLY_ROUNDS = ((4, 16), (32, 64))  # the chunks of each, and the longest period that it tries
NUM_EARLY = len(EARLY_ROUNDS)
# Chunks in a block, by later round. The first gives an exponent to about half a percent. Beyond
# the last, a run would keep the host waiting.
BLOCK_CHUNKS = (32, 64, 128, 256, 512)
MIN_PERIODS_IN_RUN = 8  # a later round tries periods that fit this often, so it costs little more
SIZE_STEPS = 12  # iterates that give the states' sizes: whole periods of the commonest cycles
MAX_SAMPLED_PERIODS = 256  # over which a distance is taken, since it swings along a spiral
MAX_RESTARTS = 2  # an orbit that lands on the same point after so many does not do so by chance
QUEUE_PERIODS = (4, CHUNK_SIZE, np.inf)  # the longest in each queue, lest long cycles hold up short
RETURN_NARROWING = 2  # each return tried is so many times nearer than the last, so few are tried
CHEAP_STRIDE = 8  # chunks per one that is summed: sums and checks cost thrice a cheap iterate


@lru_cache(maxsize=256)
def strategy(system: Map) -> Strategy:
    stages = BEGIN_MAP, *SEARCH, *SHOOT, ESTIMATE_SPARSELY, *ESTIMATE, APPROACH, EXPLAIN_FAILURE
    stages += (FOLLOW_OUTBREAK,) if system.populations.any() else ()
    cell_floats = len(system.model.params) + 4 * system.n**2 + 40 * system.n  # roughly
    usual = BEGIN_MAP, SEARCH[0], SHOOT[0]
    return Strategy(system, stages, usual=usual, cell_bytes=8 * cell_floats)


def begin(system: Map, inputs: MapInputs) -> Move:
    progress = MapProgress.initial(system, inputs, restarts=jnp.zeros_like(inputs.max_steps))
    return move((True, SEARCH[0]), progress=progress)


def search(system: Map, inputs: MapInputs, progress: MapProgress, num_steps: Counts) -> Move:
    """Take an early round's iterates if they are due, and find the next near return to try."""
    p, iteration = inputs.params, progress.iteration(inputs)
    new_round, late = jnp.isnan(progress.return_radius), progress.round >= NUM_EARLY
    early_round = jnp.minimum(progress.round, NUM_EARLY - 1).astype(int)
    chunks, max_period = jnp.asarray(EARLY_ROUNDS, float)[early_round].T
    chunks = jnp.minimum(chunks, (inputs.max_steps - num_steps) // CHUNK_SIZE)
    chunks = jnp.where(new_round & ~late, chunks, 0)
    orbit = loops.advance(system, iteration, progress.orbit(num_steps), chunks)
    z, steps_ahead = orbit.point, SIZE_STEPS * math.ceil(system.n / SIZE_STEPS)
    ahead, size = loops.sizes_ahead(system, p, z, steps_ahead)
    failing = orbit.failed | ~(size.max(axis=0) < iteration.bound)
    progress = progress._replace(point=z, peak=jnp.maximum(orbit.peak, jnp.where(failing, 0, size)))
    dormant = cycles.is_dormant(system, z, size)
    if system.populations.any():
        falling = system.position(ahead) <= system.position(z) - ROUNDING
        falling |= records.has_underflowed(system.position(z))
        rare = system.populations & (size <= ZERO_SHARE * progress.peak) & (z.y > 0)
        fading = jnp.where(late, progress.fading, rare & falling) | dormant
        progress = progress.with_fading(jnp.where(new_round, fading, progress.fading))

    run_length = CHUNK_SIZE * NUM_BLOCKS * _block_chunks(progress)
    max_period = jnp.where(late, run_length // MIN_PERIODS_IN_RUN, max_period)
    max_period = jnp.where(failing, 0, jnp.clip(inputs.max_steps - orbit.num_steps, 0, max_period))
    radius = jnp.where(new_round, _first_return_radius(progress), progress.return_radius)
    weight = cycles.weights(system, progress, cycles.units(system, progress, size))
    start = cycles.point_on_face(system, progress)
    period, gap = loops.first_return(system, p, start, weight, radius, max_period)

    returned, restart = period > 0, _has_hit_zero(system, inputs, progress, size) & ~orbit.failed
    with_return = progress._replace(return_radius=jnp.minimum(gap / RETURN_NARROWING, LINEAR_RANGE))
    without_return = _readmit(progress, dormant, otherwise=progress.next_round())
    progress = choose(returned | orbit.failed, with_return, without_return)
    progress = _restart_if(restart, system, inputs, progress)
    return move(
        (orbit.failed, EXPLAIN_FAILURE),
        *_to_shoot(returned & ~restart, period),
        *_to_round(system, progress),
        progress=progress,
        near=NearReturn(period, gap, size),
        num_steps=(orbit.num_steps + jnp.where(returned, period, max_period)).astype(int),
    )


def shoot(
    system: Map, inputs: MapInputs, progress: MapProgress, near: NearReturn, num_steps: Counts
) -> Move:
    """Decide the cells whose near return is that of an attracting cycle, and send the others on."""
    cycle = cycles.find_cycle(system, inputs, progress, near)
    evidence, late = cycle.evidence, progress.round >= NUM_EARLY
    shorter = evidence.converged & (cycle.least_period < near.period)
    reason = jnp.where(cycle.tallies_known, cycles.reason_for(evidence), Reason.MISSING)
    accepted = reason != Reason.MISSING
    promising = cycles.may_attract(evidence) & cycle.tallies_known
    rate = jnp.maximum(jnp.log(evidence.spectral_radius) / near.period, evidence.invasion_rate)
    verdict = _cycle_verdict(system, progress, cycle, near.period, rate, reason)

    # An orbit that sits on an unstable cycle was put there by rounding, or else by its start.
    invading = evidence.converged & (cycle.growth > ROUNDING)
    on_cycle = near.gap <= jnp.where(progress.restarts > 0, DITHER_INTERVAL * DITHER, 0)
    trapped = on_cycle & ~(evidence.instability <= 0) & ~invading.any(axis=0)
    from_start = system.offset(system.point(inputs.initial), cycle.point) / cycle.scale
    began_on_it = jnp.where(system.tallies, 0, jnp.abs(from_start)).max(axis=0) <= ROUNDOFF
    stuck = trapped & (began_on_it | (progress.restarts >= MAX_RESTARTS))
    failures = records.tally_failures(system, jnp.where(accepted, cycle.summary.drift, 0))
    failures[Reason.NOT_FINITE] = stuck & jnp.isnan(evidence.spectral_radius)
    failure = first_reason(failures | {Reason.UNSTABLE_ROOT: stuck})
    verdict = choose(failure != Reason.MISSING, failure_verdict(system, inputs, failure), verdict)

    slow = promising & late & ~accepted
    onward = _readmit(progress, invading & cycles.is_near_stable_cycle(evidence), progress)
    onward = choose(promising & ~late, progress.next_round(), onward)
    progress = choose(shorter | slow, progress, _restart_if(trapped, system, inputs, onward))
    return move(
        *_to_shoot(shorter, cycle.least_period),
        (accepted | stuck, Go.DONE),
        (slow, APPROACH),
        *_to_round(system, progress),
        progress=progress,
        near=near._replace(period=cycle.least_period),
        target=(cycle.point, cycle.scale, cycle.least_period, rate),
        verdict=verdict,
        num_steps=jnp.minimum(num_steps + near.period, inputs.max_steps).astype(int),
    )


def approach(
    system: Map, inputs: MapInputs, progress: MapProgress, target: tuple, num_steps: Counts
) -> Move:
    """Run for as long again, to see if the orbit closes in on a cycle that barely attracts.

    If it does, the verdict that `shoot` wrote for that cycle stands.
    """
    root, scale, period, rate = target
    weight = cycles.weights(system, progress, scale)

    def distance(z: MapPoint) -> Lanes:
        from_face = jnp.where(progress.fading, system.states(z) / progress.peak, 0).max(axis=0)
        return jnp.maximum(loops.distance(system, z, root, weight), from_face)

    longest_run = CHUNK_SIZE * (NUM_BLOCKS + 1) * BLOCK_CHUNKS[-1]
    steps = jnp.minimum(jnp.minimum(num_steps, longest_run), inputs.max_steps - num_steps)
    chunks = period * (steps // (CHUNK_SIZE * period))  # whole periods, to end in the same phase
    samples = jnp.clip(CHUNK_SIZE * chunks // (MIN_PERIODS_IN_RUN * period), 1, MAX_SAMPLED_PERIODS)
    orbit = loops.advance(system, progress.iteration(inputs), progress.orbit(num_steps), chunks)
    farthest = partial(loops.max_over_periods, system, inputs.params, distance, period, samples)
    before, after = farthest(progress.point), farthest(orbit.point)
    closes_in = cycles.is_approaching(before, after, jnp.exp(rate * CHUNK_SIZE * chunks))
    progress = progress.moved_to(orbit).next_round()
    return move(
        (orbit.failed, EXPLAIN_FAILURE),
        (closes_in & (chunks > 0), Go.DONE),
        *_to_round(system, progress),
        progress=progress,
        num_steps=orbit.num_steps.astype(int),
    )


def estimate(system: Map, inputs: MapInputs, progress: MapProgress, num_steps: Counts) -> Move:
    """Decide chaos, and a torus that has been seen twice with no cycle to be found in between."""
    return _estimate(system, inputs, progress, num_steps, stride=1)


def estimate_sparsely(
    system: Map, inputs: MapInputs, progress: MapProgress, num_steps: Counts
) -> Move:
    """A cheap map's first `estimate`, which takes the states' ranges from a sample of the run."""
    return _estimate(system, inputs, progress, num_steps, stride=CHEAP_STRIDE)


def _estimate(
    system: Map, inputs: MapInputs, progress: MapProgress, steps: Counts, stride: int
) -> Move:
    affordable = stride * ((inputs.max_steps - steps) // (stride * CHUNK_SIZE * (NUM_BLOCKS + 1)))
    chunks = jnp.clip(affordable, 0, _block_chunks(progress))
    orbit, tangent, blocks = exponent.run_blocks(system, inputs, progress, steps, chunks, stride)
    progress = progress.moved_to(orbit)
    run = exponent.judge(system, progress, blocks, chunks)
    valid = (chunks > 0) & ~orbit.failed
    restart = valid & _has_hit_zero(system, inputs, progress, blocks.extent.high[-1, : system.n])
    chaos = valid & ~restart & run.chaos & (orbit.num_steps >= inputs.min_chaos_steps)
    torus = valid & ~restart & run.torus & progress.seemed_torus
    verdict = records.attractor_verdict(
        system,
        run.summary,
        attractor=jnp.where(chaos, Label.CHAOS, Label.TORUS),
        reason=jnp.where(chaos, Reason.POSITIVE_EXPONENT, Reason.ZERO_EXPONENT),
        lyapunov=run.exponent,
        lyapunov_error=run.error,
        growth_rate=run.growth,
    )
    u = system.states(orbit.point)
    rotates = valid & exponent.has_undeclared_angle(system, inputs.params, u, blocks.extent)
    failure = first_reason(
        {Reason.UNDECLARED_ANGLE: rotates, Reason.STEP_LIMIT: (chunks == 0) & (stride == 1)}
        | records.tally_failures(system, jnp.where(chaos | torus, run.summary.drift, 0))
    )
    failed = failure != Reason.MISSING
    progress = progress._replace(tangent=tangent, seemed_torus=run.torus).with_fading(run.fading)
    to_outbreak: Cases = ()
    outbreak_records: dict[str, Any] = {}
    if system.populations.any():
        climbs, outbreak_records["climb"] = outbreak.skip_climb(
            system, progress.point, progress.peak, blocks, CHUNK_SIZE * chunks, run.steady
        )
        to_outbreak = [(valid & climbs, FOLLOW_OUTBREAK)]
    return move(
        (orbit.failed, EXPLAIN_FAILURE),
        (failed | chaos | torus, Go.DONE),
        (restart, SEARCH[0]),
        *to_outbreak,
        (True, SEARCH[-1]),
        progress=_restart_if(restart, system, inputs, progress),
        verdict=choose(failed, failure_verdict(system, inputs, failure), verdict),
        num_steps=orbit.num_steps.astype(int),
        **outbreak_records,
    )


def follow_outbreak(
    system: Map, inputs: MapInputs, progress: MapProgress, climb: outbreak.Climb, num_steps: Counts
) -> Move:
    """Follow a copy of the orbit from its climb's end. It has diverged if nothing checks it."""
    affordable = (inputs.max_steps - num_steps) // CHUNK_SIZE
    max_chunks = jnp.minimum((NUM_BLOCKS + 1) * _block_chunks(progress), affordable)
    chunks = jnp.minimum(jnp.ceil(climb.max_steps / CHUNK_SIZE), max_chunks)
    iteration = progress.iteration(inputs)
    orbit = progress.orbit(num_steps)._replace(point=climb.point)
    orbit = loops.advance(system, iteration, orbit, chunks)
    last, _, reason = _locate_failure(system, iteration, orbit.point)
    diverged = orbit.failed & (reason == Reason.UNBOUNDED)
    return move(
        (diverged & outbreak.is_unchecked(system, climb, progress.peak, last), Go.DONE),
        (True, SEARCH[-1]),
        verdict=failure_verdict(system, inputs, reason),
        num_steps=orbit.num_steps.astype(int),
    )


def explain_failure(
    system: Map, inputs: MapInputs, progress: MapProgress, num_steps: Counts
) -> Move:
    """Go through a failed chunk again, one iterate at a time, to see what went wrong first."""
    if system.is_cheap:  # a polynomial can only overflow
        verdict = failure_verdict(system, inputs, jnp.full_like(num_steps, Reason.UNBOUNDED))
        return move((True, Go.DONE), verdict=verdict, num_steps=num_steps + CHUNK_SIZE)
    z, count, reason = _locate_failure(system, progress.iteration(inputs), progress.point)
    # This loop may round differently, and so take a chaotic orbit past the failure.
    progress = progress._replace(point=z, return_radius=jnp.full_like(count, jnp.nan))
    return move(
        (count < CHUNK_SIZE, Go.DONE),
        *_to_round(system, progress),
        progress=progress,
        verdict=failure_verdict(system, inputs, reason),
        num_steps=num_steps + count.astype(int) + 1,
    )


def _locate_failure(
    system: Map, iteration: MapIteration, z: MapPoint
) -> tuple[MapPoint, Lanes, Array]:
    """The last valid point of the chunk from `z`, the iterates up to it, and why the next fails."""
    z, count = loops.last_valid(system, iteration, z)
    image = system.image(z, iteration.params)
    negative = system.goes_negative(z, image).any(axis=0)
    unbounded = (jnp.abs(image.value) >= iteration.bound).any(axis=0)
    otherwise = jnp.where(unbounded, Reason.UNBOUNDED, Reason.NOT_FINITE)
    return z, count, jnp.where(negative, Reason.WENT_NEGATIVE, otherwise)


def _restart_if(due: Flags, system: Map, inputs: MapInputs, progress: MapProgress) -> MapProgress:
    return choose(due, MapProgress.initial(system, inputs, progress.restarts + 1), progress)


def _first_return_radius(progress: MapProgress) -> Lanes:
    """An early round tries only what can be accepted at once. A later one begins with period 1."""
    # Two points within `CLOSED_GAP` of a cycle are at most twice that apart.
    return jnp.where(progress.round >= NUM_EARLY, jnp.inf, 2 * CLOSED_GAP)


def _readmit(progress: MapProgress, populations: Array, otherwise: MapProgress) -> MapProgress:
    """Begin the round's search again with these populations, if any was taken to be fading."""
    again = progress._replace(return_radius=_first_return_radius(progress))
    again = again.with_fading(progress.fading & ~populations)
    return choose((progress.fading & populations).any(axis=0), again, otherwise)


def _has_hit_zero(system: Map, inputs: MapInputs, progress: MapProgress, size: Array) -> Flags:
    """Whether a population has become exactly zero, which a restart may show to be rounding."""
    zero = system.populations & (inputs.initial > 0) & (progress.point.y == 0) & (size == 0)
    return zero.any(axis=0) & (progress.restarts < MAX_RESTARTS)


def _cycle_verdict(
    system: Map, progress: MapProgress, cycle: MapCycle, period: Lanes, rate: Lanes, reason: Lanes
) -> Verdict:
    """The verdict on a cycle. Where `reason` is missing, it is the one that `approach` may earn."""
    fixed, attracts = period == 1, rate < -cycles.MULTIPLIER_ERROR_AT_ONE
    if_approached = jnp.where(attracts, Reason.STABLE_MULTIPLIERS, Reason.MARGINAL)
    reason = jnp.where(reason == Reason.MISSING, if_approached, reason)
    rate = jnp.zeros_like(rate) if system.only_tallies else rate
    lost = ~cycle.summary.survives & (progress.peak > 0)
    return records.attractor_verdict(
        system,
        cycle.summary,
        attractor=jnp.where(fixed, Label.EQUILIBRIUM, Label.LIMIT_CYCLE),
        reason=jnp.where(fixed & (reason == Reason.STABLE_MULTIPLIERS), Reason.STABLE_ROOT, reason),
        period=jnp.where(fixed, jnp.nan, period),
        peaks=jnp.where(fixed, jnp.nan, cycle.peaks),
        lyapunov=jnp.where((progress.peak == 0).all(axis=0) & (rate == -jnp.inf), jnp.nan, rate),
        growth_rate=jnp.where(lost, cycle.growth, jnp.nan),
    )


def _block_chunks(progress: MapProgress) -> Lanes:
    late_round = jnp.clip(progress.round - NUM_EARLY, 0, len(BLOCK_CHUNKS) - 1)
    return jnp.asarray(BLOCK_CHUNKS, float)[late_round.astype(int)]


def _to_shoot(due: Flags, period: Lanes) -> Cases:
    """Queue for `shoot` with the cells that have a similar period."""
    return [(due & (period <= limit), SHOOT[i]) for i, limit in enumerate(QUEUE_PERIODS)]


def _to_round(system: Map, progress: MapProgress) -> Cases:
    """Go on with this round's search, or begin the round."""
    return (
        *((progress.round == number, SEARCH[number]) for number in range(NUM_EARLY)),
        (~jnp.isnan(progress.return_radius), SEARCH[-1]),
        (progress.round == NUM_EARLY, ESTIMATE_SPARSELY if system.is_cheap else ESTIMATE[0]),
        (True, ESTIMATE[1]),
    )


BEGIN_MAP, EXPLAIN_FAILURE = Stage(begin), Stage(explain_failure)
SEARCH = tuple(Stage(search, integrates=True) for _ in range(NUM_EARLY + 1))
SHOOT = tuple(Stage(shoot, integrates=True) for _ in QUEUE_PERIODS)
ESTIMATE = tuple(Stage(estimate, integrates=True) for _ in range(2))
ESTIMATE_SPARSELY = Stage(estimate_sparsely, integrates=True)
APPROACH = Stage(approach, integrates=True)
FOLLOW_OUTBREAK = Stage(follow_outbreak, integrates=True)
