"""The stages of a map's cell: rounds of iterates, each followed by a search for a cycle.

The first rounds are short and plain, and decide most cells. Each later one estimates the exponent,
over twice as many iterates as the last. Cells of one round queue together, to fill even pools.
"""

from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.backend.lanes import choose
from sweeps.backend.stages import (
    Cases,
    Counts,
    Flags,
    Go,
    Lanes,
    Move,
    PerState,
    Stage,
    StateFlags,
    Strategy,
    move,
)
from sweeps.classify.batch_means import BLOCKS
from sweeps.classify.maps import cycles, exponent, outbreak
from sweeps.classify.maps.cycles import NEUTRAL, Trial
from sweeps.classify.maps.outbreak import Climb
from sweeps.classify.maps.records import (
    RARE,
    Inputs,
    Track,
    bound,
    first_reason,
    is_at_bottom,
    settled,
    tally_failures,
    unsettled,
)
from sweeps.classify.scales import CLOSED, SMALL
from sweeps.classify.verdicts import Verdict
from sweeps.integrate.maps import loops
from sweeps.integrate.maps.loops import CHUNK, GROUP, SHAKE, SPARSE, Orbit, Rules
from sweeps.integrate.maps.system import ROUNDED, Map, Point
from sweeps.labels import Label, Reason

PLAIN_ROUNDS = ((4, 16), (32, 64))  # their chunks, and the longest period that each looks for
FIRST_BLOCK = 32  # chunks: an exponent to about half a percent
DOUBLINGS = 4  # of a block; longer runs would keep the host waiting
LAPS_IN_RUN = 8  # a later round looks for periods that fit so often into its run
AHEAD = 12  # iterates that give the states' sizes: whole laps of the commonest cycles
SAMPLED_LAPS = 256  # over which a spiral's distance is taken
RESTARTS = 2  # rounding that lands an orbit on a point is no chance after so many
NUDGE = 1e-6  # of the initial values, which a parabola's top squares and yet does not lose
_SHORT = 4  # laps of longer periods go in pools of their own
_LATE = len(PLAIN_ROUNDS)


@lru_cache(maxsize=256)
def strategy(system: Map) -> Strategy:
    stages = BEGIN, *SETTLE, *SHOOT, SAMPLE, *ESTIMATE, APPROACH, FAIL
    stages += (ERUPT,) * bool(system.populations.any())
    numbers = len(system.model.params) + 4 * system.n**2 + 40 * system.n
    return Strategy(system, stages, (BEGIN, SETTLE[0], SHOOT[0]), 1, 8 * numbers)


def begin(system: Map, inputs: Inputs) -> Move:
    return move((True, SETTLE[0]), track=_first_track(system, inputs, 0 * inputs.limit))


def settle(system: Map, inputs: Inputs, track: Track, spent: Counts) -> Move:
    """Take a plain round's iterates if they are due, and find the next return to try."""
    fresh, late = jnp.isnan(track.near), track.round >= _LATE
    chunks, most = jnp.asarray(PLAIN_ROUNDS, float)[
        jnp.minimum(track.round, _LATE - 1).astype(int)
    ].T
    chunks = jnp.where(fresh & ~late, jnp.minimum(chunks, (inputs.limit - spent) // CHUNK), 0)
    orbit = loops.advance(system, track.rules(inputs), track.orbit(spent), chunks)
    ahead, size = loops.look_ahead(
        system, inputs.params, orbit.point, AHEAD * -(-system.n // AHEAD)
    )
    doomed = orbit.failed | ~(size.max(axis=0) < bound(inputs.initial))
    track = _moved(track, orbit._replace(peak=jnp.maximum(orbit.peak, jnp.where(doomed, 0, size))))
    dormant = cycles.is_dormant(system, track.point, size)
    if track.fading is not None:
        falling = system.position(ahead) <= system.position(track.point) - NEUTRAL
        falling |= is_at_bottom(system.position(track.point)) & (track.point.y > 0)
        rare = system.populations & (size <= RARE * track.peak) & (track.point.y > 0)
        fading = jnp.where(late, track.fading, rare & falling) | dormant
        track = track.with_faders(jnp.where(fresh, fading, track.fading))

    most = jnp.where(late, CHUNK * BLOCKS * _block(track.round) // LAPS_IN_RUN, most)
    most = jnp.where(doomed, 0, jnp.clip(inputs.limit - orbit.count, 0, most))
    near = jnp.where(fresh, _any_return(track), track.near)
    weight = cycles.weights(system, track, cycles.units(system, track, size))
    period, gap = loops.first_return(
        system, inputs.params, cycles.on_face(system, track), weight, near, most
    )
    spent = (orbit.count + jnp.where(period > 0, period, most)).astype(int)

    found, emptied = period > 0, _is_emptied(system, inputs, track, size) & ~orbit.failed
    tried = track._replace(near=jnp.minimum(gap / 2, SMALL))
    otherwise = _readmitted(track, dormant, track.next_round())
    track = choose(found | orbit.failed, tried, otherwise)
    track = choose(emptied, _first_track(system, inputs, track.restarts + 1), track)
    return move(
        (orbit.failed, FAIL),
        *_to_shoot(found & ~emptied, period),
        *_to_round(system, track),
        track=track,
        trial=Trial(period, gap, size),
        spent=spent,
    )


def shoot(system: Map, inputs: Inputs, track: Track, trial: Trial, spent: Counts) -> Move:
    """Settle the cells whose return is a cycle's, and send the others on."""
    cycle = cycles.shoot(system, inputs, track, trial)
    evidence, late = cycle.evidence, track.round >= _LATE
    shorter = evidence.converged & (cycle.least < trial.period)
    reason = jnp.where(cycle.counted, cycles.reason_for(evidence), Reason.MISSING)
    accepted, near = reason != Reason.MISSING, cycles.may_attract(evidence) & cycle.counted
    verdict = _on_cycle(system, track, trial, cycle, reason)

    invading = evidence.converged & (cycle.growth > NEUTRAL)
    held = trial.gap <= jnp.where(track.restarts > 0, GROUP * SHAKE, 0)
    landed = held & ~(evidence.excess <= 0) & ~invading.any(axis=0)
    apart = system.offset(system.point(inputs.initial), cycle.point) / cycle.scale
    from_start = jnp.where(system.tallies, 0, jnp.abs(apart)).max(axis=0) <= ROUNDED
    stuck = landed & (from_start | (track.restarts >= RESTARTS))
    failures = {
        cause: accepted & x for cause, x in tally_failures(system, cycle.description.drift).items()
    }
    failure = first_reason(
        failures
        | {Reason.NOT_FINITE: stuck & jnp.isnan(evidence.radius), Reason.UNSTABLE_ROOT: stuck}
    )
    verdict = choose(failure != Reason.MISSING, unsettled(system, inputs, failure), verdict)

    slow = near & late & ~accepted
    rate = jnp.maximum(jnp.log(evidence.radius) / trial.period, evidence.invasion)
    target = cycle.point, cycle.scale, rate
    onward = _readmitted(track, invading & cycles.is_at_hand(evidence), track)
    onward = choose(near & ~late, track.next_round(), onward)
    onward = choose(landed, _first_track(system, inputs, track.restarts + 1), onward)
    track = choose(shorter | slow, track, onward)
    return move(
        *_to_shoot(shorter, cycle.least),
        (accepted | stuck, Go.DONE),
        (slow, APPROACH),
        *_to_round(system, track),
        track=track,
        trial=trial._replace(period=cycle.least),
        target=target,
        verdict=verdict,
        spent=jnp.minimum(spent + trial.period, inputs.limit).astype(int),
    )


def approach(
    system: Map,
    inputs: Inputs,
    track: Track,
    trial: Trial,
    target: tuple[Point, PerState, Lanes],
    spent: Counts,
) -> Move:
    """Run for as long again, to see if the orbit closes in on a cycle that barely attracts.

    The verdict on that cycle stands ready.
    """
    (root, scale, rate), period = target, trial.period
    weight = cycles.weights(system, track, scale)

    def gauge(z: Point) -> Lanes:
        left = jnp.where(track.faders, system.states(z) / track.peak, 0).max(axis=0)
        return jnp.maximum(loops.distance(system, z, root, weight), left)

    longest = CHUNK * (BLOCKS + 1) * FIRST_BLOCK * 2**DOUBLINGS
    count = jnp.minimum(jnp.minimum(spent, longest), inputs.limit - spent)
    chunks = period * (count // (CHUNK * period))
    laps = jnp.clip(CHUNK * chunks // (LAPS_IN_RUN * period), 1, SAMPLED_LAPS)
    orbit = loops.advance(system, track.rules(inputs), track.orbit(spent), chunks)
    before, after = (
        loops.farthest(system, inputs.params, z, gauge, period, laps)
        for z in (track.point, orbit.point)
    )
    closes_in = cycles.is_approaching(before, after, jnp.exp(rate * CHUNK * chunks))
    track = _moved(track, orbit).next_round()
    return move(
        (orbit.failed, FAIL),
        (closes_in & (chunks > 0), Go.DONE),
        *_to_round(system, track),
        track=track,
        spent=orbit.count.astype(int),
    )


def estimate(system: Map, inputs: Inputs, track: Track, spent: Counts) -> Move:
    """Settle chaos, and a torus that has been seen twice with no cycle to be found in between."""
    return _estimate(system, inputs, track, spent, 1)


def sample(system: Map, inputs: Inputs, track: Track, spent: Counts) -> Move:
    """The same with ranges from a sample of the run. It is the first for a cheap map."""
    return _estimate(system, inputs, track, spent, SPARSE)


def _estimate(system: Map, inputs: Inputs, track: Track, spent: Counts, stride: int) -> Move:
    room = stride * ((inputs.limit - spent) // (stride * CHUNK * (BLOCKS + 1)))
    chunks = jnp.clip(room, 0, _block(track.round))
    orbit, tangent, blocks = exponent.run(system, inputs, track, spent, chunks, stride)
    track = _moved(track, orbit)
    found = exponent.weigh(system, track, blocks, chunks)
    sound = (chunks > 0) & ~orbit.failed
    emptied = sound & _is_emptied(system, inputs, track, blocks.sums.high[-1, : system.n])
    chaos = sound & ~emptied & found.chaos & (orbit.count >= inputs.patience)
    torus = sound & ~emptied & found.bounded & track.bounded
    verdict = settled(
        system,
        found.description,
        attractor=jnp.where(chaos, Label.CHAOS, Label.TORUS),
        reason=jnp.where(chaos, Reason.POSITIVE_EXPONENT, Reason.ZERO_EXPONENT),
        lyapunov=found.rate,
        lyapunov_error=found.error,
        growth_rate=found.growth,
    )
    turning = sound & exponent.has_undeclared_angle(system, inputs, track, blocks)
    drift = jnp.where(chaos | torus, found.description.drift, 0)
    failure = first_reason(
        {Reason.UNDECLARED_ANGLE: turning, Reason.STEP_LIMIT: (chunks == 0) & (stride == 1)}
        | tally_failures(system, drift)
    )
    failed = failure != Reason.MISSING
    track = track._replace(tangent=tangent, bounded=found.bounded).with_faders(found.fading)
    to_erupt: Cases = ()
    records: dict[str, Any] = {}
    if system.populations.any():
        climbs, records["climb"] = outbreak.skip_climb(
            system, track.point, track.peak, blocks, CHUNK * chunks, found.steady
        )
        to_erupt = [(sound & climbs, ERUPT)]
    return move(
        (orbit.failed, FAIL),
        (failed | chaos | torus, Go.DONE),
        (emptied, SETTLE[0]),
        *to_erupt,
        (True, SETTLE[-1]),
        track=choose(emptied, _first_track(system, inputs, track.restarts + 1), track),
        verdict=choose(failed, unsettled(system, inputs, failure), verdict),
        spent=orbit.count.astype(int),
        **records,
    )


def erupt(system: Map, inputs: Inputs, track: Track, climb: Climb, spent: Counts) -> Move:
    """Follow the outbreak that ends a climb, on the side, and settle it if nothing checks it."""
    longest = jnp.minimum((BLOCKS + 1) * _block(track.round), (inputs.limit - spent) // CHUNK)
    chunks = jnp.minimum(jnp.ceil(climb.iterates / CHUNK), longest)
    rules = track.rules(inputs)
    orbit = loops.advance(system, rules, track.orbit(spent)._replace(point=climb.point), chunks)
    last, _, reason = _failure(system, rules, orbit.point)
    diverged = orbit.failed & (reason == Reason.UNBOUNDED)
    return move(
        (diverged & outbreak.is_unchecked(system, climb, track.peak, last), Go.DONE),
        (True, SETTLE[-1]),
        verdict=unsettled(system, inputs, reason),
        spent=orbit.count.astype(int),
    )


def fail(system: Map, inputs: Inputs, track: Track, spent: Counts) -> Move:
    """Go through a failed chunk again, one iterate at a time, to see what went wrong first."""
    if system.is_cheap:  # a polynomial can only overflow
        verdict = unsettled(system, inputs, jnp.full_like(spent, Reason.UNBOUNDED))
        return move((True, Go.DONE), verdict=verdict, spent=spent + CHUNK)
    z, count, reason = _failure(system, track.rules(inputs), track.point)
    # This loop may round differently, and so take a chaotic orbit past the place.
    track = track._replace(point=z, near=jnp.full_like(count, jnp.nan))
    return move(
        (count < CHUNK, Go.DONE),
        *_to_round(system, track),
        track=track,
        verdict=unsettled(system, inputs, reason),
        spent=spent + count.astype(int) + 1,
    )


def _failure(system: Map, rules: Rules, z: Point) -> tuple[Point, Lanes, Array]:
    """The last sound point of the chunk from `z`, the iterates up to it, and why the next fails."""
    z, count = loops.last_sound(system, rules, z)
    image = system.image(z, rules.params)
    cases = {
        Reason.WENT_NEGATIVE: system.goes_negative(z, image).any(axis=0),
        Reason.UNBOUNDED: (jnp.abs(image.value) >= rules.bound).any(axis=0),
        Reason.NOT_FINITE: count >= 0,
    }
    return z, count, first_reason(cases)


def _first_track(system: Map, inputs: Inputs, restarts: Lanes) -> Track:
    point, zero = system.point(inputs.initial), jnp.zeros_like(restarts)
    point = loops.shaken(system, point, NUDGE * restarts)
    fading = jnp.zeros(point.y.shape, bool) if system.populations.any() else None
    peak = jnp.abs(inputs.initial)
    return Track(point, peak, zero, restarts, zero + jnp.nan, fading, 0 * peak, zero > 0)


def _moved(track: Track, orbit: Orbit) -> Track:
    return track._replace(point=orbit.point, peak=orbit.peak)


def _any_return(track: Track) -> Lanes:
    """A plain round tries only what can be accepted at once. A later one begins with period 1."""
    return jnp.where(track.round >= _LATE, jnp.inf, 2 * CLOSED)


def _readmitted(track: Track, populations: StateFlags, otherwise: Track) -> Track:
    """If any of these populations was taken to be fading, the search begins again with them."""
    again = track._replace(near=_any_return(track)).with_faders(track.faders & ~populations)
    return choose((track.faders & populations).any(axis=0), again, otherwise)


def _is_emptied(system: Map, inputs: Inputs, track: Track, size: PerState) -> Flags:
    """Whether a population has become exactly zero, which may be rounding's doing."""
    zero = system.populations & (inputs.initial > 0) & (track.point.y == 0) & (size == 0)
    return zero.any(axis=0) & (track.restarts < RESTARTS)


def _on_cycle(
    system: Map, track: Track, trial: Trial, cycle: cycles.Cycle, reason: Lanes
) -> Verdict:
    """Without a reason, the verdict is the one that a slow approach would earn."""
    evidence, still = cycle.evidence, trial.period == 1
    rate = jnp.maximum(jnp.log(evidence.radius) / trial.period, evidence.invasion)
    slow = jnp.where(rate < -cycles.NEAR_ONE, Reason.STABLE_MULTIPLIERS, Reason.MARGINAL)
    reason = jnp.where(reason == Reason.MISSING, slow, reason)
    rate = jnp.zeros_like(rate) if system.only_tallies else rate
    lost = ~cycle.description.survives & (track.peak > 0)
    return settled(
        system,
        cycle.description,
        attractor=jnp.where(still, Label.EQUILIBRIUM, Label.LIMIT_CYCLE),
        reason=jnp.where(still & (reason == Reason.STABLE_MULTIPLIERS), Reason.STABLE_ROOT, reason),
        period=jnp.where(still, jnp.nan, trial.period),
        peaks=jnp.where(still, jnp.nan, cycle.peaks),
        lyapunov=jnp.where((track.peak == 0).all(axis=0) & (rate == -jnp.inf), jnp.nan, rate),
        growth_rate=jnp.where(lost, cycle.growth, jnp.nan),
    )


def _block(number: Lanes) -> Lanes:
    """The chunks in a block of a later round."""
    sizes = FIRST_BLOCK * 2.0 ** np.arange(DOUBLINGS + 1)
    return jnp.asarray(sizes)[jnp.clip(number - _LATE, 0, DOUBLINGS).astype(int)]


def _to_shoot(due: Flags, period: Lanes) -> Cases:
    return (
        (due & (period <= _SHORT), SHOOT[0]),
        (due & (period <= CHUNK), SHOOT[1]),
        (due, SHOOT[2]),
    )


def _to_round(system: Map, track: Track) -> Cases:
    """Go on with this round's search, or begin the round."""
    searching = ~jnp.isnan(track.near)
    return (
        *((track.round == number, SETTLE[number]) for number in range(_LATE)),
        (searching, SETTLE[-1]),
        (track.round == _LATE, SAMPLE if system.is_cheap else ESTIMATE[0]),
        (True, ESTIMATE[1]),
    )


BEGIN, FAIL, SAMPLE = Stage(begin), Stage(fail), Stage(sample, integrates=True)
SETTLE = tuple(Stage(settle, integrates=True) for _ in range(_LATE + 1))
SHOOT = tuple(Stage(shoot, integrates=True) for _ in range(3))
APPROACH, ERUPT = Stage(approach, integrates=True), Stage(erupt, integrates=True)
ESTIMATE = tuple(Stage(estimate, integrates=True) for _ in range(2))
