"""The stages of a map's cell: rounds of iterates, each followed by a search for a cycle.

The first rounds are short and plain, and decide most cells. Each later one estimates the exponent,
over twice as many iterates as the last. Cells of one round queue together, to fill even pools.
"""

from functools import lru_cache

import jax.numpy as jnp
import numpy as np

from sweeps.classify.lyapunov import BLOCKS
from sweeps.classify.maps import cycles, exponent
from sweeps.classify.maps.cycles import NEUTRAL, Trial
from sweeps.classify.maps.records import (
    RARE,
    Inputs,
    Track,
    first_reason,
    settled,
    tally_failures,
    unsettled,
)
from sweeps.classify.scales import CLOSED, SMALL
from sweeps.classify.verdicts import Verdict
from sweeps.integrate.maps import loops
from sweeps.integrate.maps.loops import CHUNK, SHAKE, Orbit, largest
from sweeps.integrate.maps.system import ROUNDED, Map, Point
from sweeps.labels import Label, Reason
from sweeps.numerics.lanes import choose
from sweeps.stages import Cases, Counts, Flags, Go, Lanes, Move, PerState, Stage, Strategy, move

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
    stages = BEGIN, *SETTLE, *SHOOT, *ESTIMATE, APPROACH, FAIL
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
    ahead, size = loops.look_ahead(system, inputs.params, orbit.point, AHEAD)
    track = _moved(track, orbit)
    track = track._replace(peak=jnp.fmax(track.peak, size))
    if track.fading is not None:
        falling = system.position(ahead) <= system.position(track.point) - NEUTRAL
        rare = system.populations & (size <= RARE * track.peak)
        bottom = rare & (track.point.y > 0) & (size == 0) & (ahead.whole == track.point.whole)
        track = track.with_faders(jnp.where(fresh & ~late, rare & falling | bottom, track.fading))

    most = jnp.where(late, CHUNK * BLOCKS * _block(track.round) // LAPS_IN_RUN, most)
    most = jnp.where(orbit.failed, 0, jnp.minimum(most, inputs.limit - orbit.count))
    # A plain round tries only what can be accepted at once. A later one begins with a fixed point.
    near = jnp.where(fresh, jnp.where(late, jnp.inf, 2 * CLOSED), track.near)
    weight = cycles.weights(system, track, cycles.units(system, track, size))
    period, gap = loops.first_return(
        system, inputs.params, cycles.on_face(system, track), weight, near, most
    )
    spent = (orbit.count + jnp.where(period > 0, period, most)).astype(int)

    found, emptied = period > 0, _is_emptied(system, inputs, track, size) & ~orbit.failed
    tried = track._replace(near=jnp.minimum(gap / 2, SMALL))
    track = choose(found | orbit.failed, tried, track.next_round())
    track = choose(emptied, _first_track(system, inputs, track.restarts + 1), track)
    return move(
        (orbit.failed, FAIL),
        *_to_shoot(found & ~emptied, period),
        *_to_round(track),
        track=track,
        trial=Trial(period, gap, size),
        spent=spent,
    )


def shoot(system: Map, inputs: Inputs, track: Track, trial: Trial, spent: Counts) -> Move:
    """Settle the cells whose return is a cycle's, and send the others on."""
    rare = (~track.faders | (trial.size <= RARE * track.peak)).all(axis=0)
    cycle = cycles.shoot(system, inputs, track, trial, rare)
    evidence, late = cycle.evidence, track.round >= _LATE
    shorter = evidence.converged & (cycle.least < trial.period)
    reason = jnp.where(cycle.counted, cycles.reason_for(evidence), Reason.MISSING)
    accepted, near = reason != Reason.MISSING, cycles.may_attract(evidence) & cycle.counted
    verdict = _on_cycle(system, track, trial, cycle, reason)

    invading = evidence.converged & (cycle.growth > NEUTRAL)
    held = trial.gap <= jnp.where(track.restarts > 0, 2 * CHUNK * SHAKE, 0)
    landed = held & ~(evidence.excess <= 0) & ~invading.any(axis=0)
    apart = system.offset(system.point(inputs.initial), cycle.point) / cycle.scale
    from_start = largest(jnp.where(system.tallies, 0, jnp.abs(apart))) <= ROUNDED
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
    # With the invaders back, every return counts again.
    again = jnp.where(invading.any(axis=0), jnp.where(late, jnp.inf, 2 * CLOSED), track.near)
    onward = track._replace(near=again).with_faders(track.faders & ~invading)
    onward = choose(near & ~late, track.next_round(), onward)
    onward = choose(landed, _first_track(system, inputs, track.restarts + 1), onward)
    track = choose(shorter | slow, track, onward)
    return move(
        *_to_shoot(shorter, cycle.least),
        (accepted | stuck, Go.DONE),
        (slow, APPROACH),
        *_to_round(track),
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
        left = largest(jnp.where(track.faders, system.states(z) / track.peak, 0))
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
        *_to_round(track),
        track=track,
        spent=orbit.count.astype(int),
    )


def estimate(system: Map, inputs: Inputs, track: Track, spent: Counts) -> Move:
    """Settle chaos, and a torus that has been seen twice with no cycle to be found in between."""
    chunks = jnp.minimum(_block(track.round), (inputs.limit - spent) // (CHUNK * (BLOCKS + 1)))
    orbit, blocks = exponent.run(system, inputs, track, spent, chunks)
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
        {Reason.UNDECLARED_ANGLE: turning, Reason.STEP_LIMIT: chunks <= 0}
        | tally_failures(system, drift)
    )
    failed = failure != Reason.MISSING
    track = track._replace(bounded=found.bounded).with_faders(found.fading)
    return move(
        (orbit.failed, FAIL),
        (failed | chaos | torus, Go.DONE),
        (emptied, SETTLE[0]),
        (True, SETTLE[-1]),
        track=choose(emptied, _first_track(system, inputs, track.restarts + 1), track),
        verdict=choose(failed, unsettled(system, inputs, failure), verdict),
        spent=orbit.count.astype(int),
    )


def fail(system: Map, inputs: Inputs, track: Track, spent: Counts) -> Move:
    """Go through a failed chunk again, one iterate at a time, to see what went wrong first."""
    rules = track.rules(inputs)
    z, count = loops.last_sound(system, rules, track.point)
    image = system.image(z, inputs.params)
    cases = {
        Reason.WENT_NEGATIVE: system.goes_negative(z, image).any(axis=0),
        Reason.UNBOUNDED: (jnp.abs(image.value) >= rules.bound).any(axis=0),
        Reason.NOT_FINITE: count >= 0,
    }
    verdict = unsettled(system, inputs, first_reason(cases))
    return move((True, Go.DONE), verdict=verdict, spent=spent + count.astype(int) + 1)


def _first_track(system: Map, inputs: Inputs, restarts: Lanes) -> Track:
    point, zero = system.point(inputs.initial), jnp.zeros_like(restarts)
    point = loops.shaken(system, point, NUDGE * restarts)
    fading = jnp.zeros(point.y.shape, bool) if system.populations.any() else None
    return Track(point, jnp.abs(inputs.initial), zero, restarts, zero + jnp.nan, fading, zero > 0)


def _moved(track: Track, orbit: Orbit) -> Track:
    return track._replace(point=orbit.point, peak=orbit.peak)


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
    lost = ~cycle.description.survives & (track.peak > 0)
    return settled(
        system,
        cycle.description,
        attractor=jnp.where(still, Label.EQUILIBRIUM, Label.LIMIT_CYCLE),
        reason=jnp.where(still & (reason == Reason.STABLE_MULTIPLIERS), Reason.STABLE_ROOT, reason),
        period=jnp.where(still, jnp.nan, trial.period),
        peaks=jnp.where(still, jnp.nan, cycle.peaks),
        lyapunov=0.0 if system.only_tallies else rate,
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


def _to_round(track: Track) -> Cases:
    """Go on with this round's search, or begin the round."""
    searching = ~jnp.isnan(track.near)
    return (
        *((track.round == number, SETTLE[number]) for number in range(_LATE)),
        (searching, SETTLE[-1]),
        (track.round == _LATE, ESTIMATE[0]),
        (True, ESTIMATE[1]),
    )


BEGIN, FAIL, APPROACH = Stage(begin), Stage(fail), Stage(approach, integrates=True)
SETTLE = tuple(Stage(settle, integrates=True) for _ in range(_LATE + 1))
SHOOT = tuple(Stage(shoot, heavy=lambda system: system.n > 16) for _ in range(3))
ESTIMATE = tuple(Stage(estimate, integrates=True) for _ in range(2))
