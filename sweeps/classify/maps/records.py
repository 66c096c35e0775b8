"""The records that the stages of a map keep for a cell, and the verdicts that they write."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sweeps.backend.stages import Counts, Flags, Lanes, PerState, StateFlags
from sweeps.classify import verdicts
from sweeps.classify.thresholds import DIVERGED_RATIO
from sweeps.classify.verdicts import Verdict
from sweeps.integrate.maps import extended
from sweeps.integrate.maps.loops import MapIteration, MapOrbit, perturb
from sweeps.integrate.maps.system import TWO_PI, Map, MapParams, MapPoint
from sweeps.labels import Label, Reason

RESTART_SHIFT = 1e-6  # of the initial values: a parabola's top squares it, and yet does not lose it
UNDERFLOWED_LOG = -extended.MAX_BINARY_POWER * extended.LN2 / 2  # no ordinary decline gets so far


class MapInputs(NamedTuple):
    params: MapParams
    initial: PerState
    max_steps: Lanes
    min_chaos_steps: Lanes  # iterates before an orbit may be called chaotic


class MapProgress(NamedTuple):
    """A cell's orbit, and how far the search for its attractor has got."""

    point: MapPoint
    peak: PerState  # the largest magnitude of each state so far
    round: Lanes  # type: ignore[assignment]
    restarts: Lanes  # from shifted initial values, after rounding had trapped the orbit
    return_radius: Lanes  # the next return to be tried must be nearer; NaN before a round's first
    fading_or_none: StateFlags | None  # None if the model has no populations
    tangent: PerState  # at the end of the last estimate of the exponent
    seemed_torus: Flags  # at that estimate

    @classmethod
    def initial(cls, system: Map, inputs: MapInputs, restarts: Lanes) -> "MapProgress":
        shape = inputs.initial.shape
        return cls(
            point=perturb(system, system.point(inputs.initial), RESTART_SHIFT * restarts),
            peak=jnp.abs(inputs.initial),
            round=jnp.zeros_like(restarts),
            restarts=restarts,
            return_radius=jnp.full_like(restarts, jnp.nan),
            fading_or_none=jnp.zeros(shape, bool) if system.populations.any() else None,
            tangent=jnp.zeros(shape),
            seemed_torus=jnp.zeros_like(restarts, bool),
        )

    @property
    def fading(self) -> StateFlags:
        """The populations that may be dying out."""
        fading = self.fading_or_none
        return jnp.zeros(self.peak.shape, bool) if fading is None else fading

    def with_fading(self, fading: StateFlags) -> "MapProgress":
        return self if self.fading_or_none is None else self._replace(fading_or_none=fading)

    def orbit(self, num_steps: Counts) -> MapOrbit:
        failed = jnp.zeros_like(num_steps, bool)
        return MapOrbit(self.point, self.peak, num_steps.astype(float), failed)

    def iteration(self, inputs: MapInputs) -> MapIteration:
        bound = DIVERGED_RATIO * jnp.maximum(jnp.abs(inputs.initial).max(axis=0), 1)
        return MapIteration(inputs.params, bound, dither=self.restarts > 0)

    def moved_to(self, orbit: MapOrbit) -> "MapProgress":
        return self._replace(point=orbit.point, peak=orbit.peak)

    def next_round(self) -> "MapProgress":
        return self._replace(round=self.round + 1, return_radius=jnp.full_like(self.round, jnp.nan))


class MapAttractor(NamedTuple):
    """The statistics of an attractor. Angles keep their whole turns, and tallies their totals."""

    survives: StateFlags
    low: PerState
    high: PerState
    mean: PerState
    drift: PerState  # per iterate, of an angle or a tally that drifts for ever; otherwise zero


def has_underflowed(log_density: PerState) -> StateFlags:
    """Whether a population has fallen faster than exponentially, to the end of `Extended`."""
    return log_density <= UNDERFLOWED_LOG


def attractor_verdict(system: Map, summary: MapAttractor, **variables: ArrayLike) -> Verdict:
    """The verdict on an attractor, with its angles wrapped and its drifting tallies infinite."""
    survives, drift = summary.survives, summary.drift
    low, high, mean = (jnp.where(survives, x, 0) for x in (summary.low, summary.high, summary.mean))
    of_angles = {}
    if system.angles.any():
        moves = jnp.asarray(variables["attractor"]) != Label.EQUILIBRIUM
        rotates = system.angles & moves & ((drift != 0) | (high - low >= TWO_PI))
        shift = jnp.where(system.angles, TWO_PI * jnp.ceil(mean / TWO_PI - 0.5), 0)
        low, high = jnp.where(rotates, -np.pi, low - shift), jnp.where(rotates, np.pi, high - shift)
        mean = jnp.where(rotates, np.nan, mean - shift)
        winding = jnp.where(system.angles, drift / TWO_PI, jnp.nan)
        of_angles["winding"] = jnp.where(winding == 0, 0, winding)  # never -0
    if system.tallies.any():
        grows = system.tallies & (drift != 0)
        low, high, mean = (jnp.where(grows, drift * jnp.inf, x) for x in (low, high, mean))
    variables |= {"state_min": low, "state_max": high, "state_mean": mean}
    return verdicts.verdict(survives, **variables) | of_angles


def failure_verdict(system: Map, inputs: MapInputs, reason: Array) -> Verdict:
    """The verdict on a cell without an attractor. No population is known to be lost."""
    label = jnp.where(reason == Reason.UNBOUNDED, Label.DIVERGED, Label.UNDECIDED)
    present = ~system.populations | (inputs.initial > 0)
    of_angles = {"winding": jnp.full(present.shape, jnp.nan)} if system.angles.any() else {}
    return verdicts.verdict(present, attractor=label, reason=reason) | of_angles


def tally_failures(system: Map, drift: PerState) -> dict[Reason, Flags]:
    """The ways in which a tally that drifts for ever leaves its cell without an attractor."""
    return {
        Reason.WENT_NEGATIVE: (system.tallies & system.never_negative & (drift < 0)).any(axis=0),
        Reason.UNBOUNDED: (system.tallies & (drift != 0)).any(axis=0) & system.only_tallies,
    }
