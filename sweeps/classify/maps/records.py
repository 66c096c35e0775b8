"""What the stages of a map know of a cell, and the verdict that they write."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sweeps.backend.stages import Counts, Flags, Lanes, PerState, StateFlags
from sweeps.classify import verdicts
from sweeps.classify.scales import HUGE
from sweeps.classify.verdicts import Verdict
from sweeps.integrate.maps.extended import DEEPEST, LN2
from sweeps.integrate.maps.loops import Orbit, Rules
from sweeps.integrate.maps.system import TURN, Map, Params, Point
from sweeps.labels import Label, Reason

RARE = 1e-12  # of its peak: a falling population is then too rare to matter, or to be held up
FLOOR = 1e-6  # of its peak: the size of a signed state that tends to zero


class Inputs(NamedTuple):
    params: Params
    initial: PerState
    limit: Lanes  # iterates
    patience: Lanes  # iterates before an orbit may be called chaotic


class Track(NamedTuple):
    """A cell's orbit, and what has been tried on it."""

    point: Point
    peak: PerState
    round: Lanes  # type: ignore[assignment]
    restarts: Lanes
    near: Lanes  # the next return to be tried must be nearer; NaN before a round's first
    fading: StateFlags | None  # the populations that may be dying out
    tangent: PerState  # at the end of the last estimate
    bounded: Flags  # whether the last estimate was that of a torus

    def orbit(self, spent: Counts) -> Orbit:
        return Orbit(self.point, self.peak, 1.0 * spent, spent < 0)

    def rules(self, inputs: Inputs) -> Rules:
        return Rules(inputs.params, bound(inputs.initial), self.restarts > 0)

    def next_round(self) -> "Track":
        return self._replace(round=self.round + 1, near=jnp.full_like(self.near, jnp.nan))

    @property
    def faders(self) -> StateFlags:
        return jnp.zeros(self.peak.shape, bool) if self.fading is None else self.fading

    def with_faders(self, fading: StateFlags) -> "Track":
        return self if self.fading is None else self._replace(fading=fading)


class Description(NamedTuple):
    """An attractor's numbers, with each angle's whole turns and each tally as it stands."""

    survives: StateFlags
    low: PerState
    high: PerState
    mean: PerState
    drift: PerState  # per iterate; zero unless it is an angle's or a tally's, and goes on for ever


def bound(initial: PerState) -> Lanes:
    """The size at which a state has diverged."""
    return HUGE * jnp.maximum(jnp.abs(initial).max(axis=0), 1)


def is_at_bottom(log: PerState) -> StateFlags:
    """Whether a population has fallen faster than exponentially, to the least that is held."""
    return log <= -DEEPEST * LN2 / 2


def settled(system: Map, found: Description, **known: ArrayLike) -> Verdict:
    """The verdict on an attractor."""
    low, high, mean = (jnp.where(found.survives, x, 0) for x in found[1:4])
    still = jnp.asarray(known["attractor"]) == Label.EQUILIBRIUM
    winding = None
    if system.angles.any():
        turns = system.angles & ~still & ((found.drift != 0) | (high - low >= TURN))
        shift = jnp.where(system.angles, TURN * jnp.ceil(mean / TURN - 0.5), 0)
        ends = zip((-np.pi, np.pi, np.nan), (low, high, mean), strict=True)
        low, high, mean = (jnp.where(turns, end, x - shift) for end, x in ends)
        winding = jnp.where(system.angles, found.drift / TURN, jnp.nan)
        winding = jnp.where(winding == 0, 0, winding)  # without a sign
    if system.tallies.any():
        grows = system.tallies & (found.drift != 0)
        low, high, mean = (jnp.where(grows, found.drift * jnp.inf, x) for x in (low, high, mean))
    own = verdicts.verdict(found.survives, state_min=low, state_max=high, state_mean=mean, **known)
    return own | ({} if winding is None else {"winding": winding})


def unsettled(system: Map, inputs: Inputs, reason: Array) -> Verdict:
    """The verdict on a cell without an attractor. Nobody is known to be lost."""
    label = jnp.where(reason == Reason.UNBOUNDED, Label.DIVERGED, Label.UNDECIDED)
    present = ~system.populations | (inputs.initial > 0)
    own = verdicts.verdict(present, attractor=label, reason=reason)
    return own | ({"winding": jnp.full(present.shape, jnp.nan)} if system.angles.any() else {})


def first_reason(cases: dict[Reason, Flags]) -> Array:
    """That of the first case that holds, or `MISSING`."""
    reason = jnp.asarray(Reason.MISSING)
    for cause, holds in reversed(cases.items()):
        reason = jnp.where(holds, cause, reason)
    return reason


def tally_failures(system: Map, drift: PerState) -> dict[Reason, Flags]:
    """The ways in which a tally that drifts for ever leaves its cell without an attractor."""
    return {
        Reason.WENT_NEGATIVE: (system.tallies & system.never_negative & (drift < 0)).any(axis=0),
        Reason.UNBOUNDED: (system.tallies & (drift != 0)).any(axis=0) & system.only_tallies,
    }
