"""Where an orbit has got to, and how it is being integrated."""

from enum import IntEnum
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from sweeps.reference.equations import Lagged, ModelEquations, Problem, Real, State
from sweeps.reference.pieces import Past, Pieces
from sweeps.reference.switches import SwitchReading, switches

TIME_EPSILON = 16 * np.finfo(float).eps  # of a time: two that were computed in different ways
UNDERFLOW = 1e-280  # a smaller state is taken as zero, while its error can still be represented
LONG_PAST_CAPACITY = 2**17  # steps, for a second try after the usual number proved too few
SIDE_OFFSET = 1e-12  # of the states' sizes: so far from a switch, rounding cannot change the side
MAX_SURFACE_DRIFT = 1e-5  # and so near, a state has drifted off it, and was not moved by an event


class Method(NamedTuple):
    """The choices that are fixed when the integration is compiled."""

    rtol: float
    implicit: bool = False
    noisy: bool = False
    differentiated: bool = False  # derivatives are being carried, and must be right too
    past_capacity: int = 2**12  # steps that are kept for the delays to read


class OrbitStatus(IntEnum):
    """Whether an orbit can go on, and if not, why."""

    RUNNING = 0
    NOT_FINITE = 1
    STALLED = 2
    EVENTS_PILE_UP = 3
    PAST_FULL = 4
    SLIDES = 5  # which stops only an orbit that is being differentiated
    STEP_LIMIT = 6


FAILURES = {
    OrbitStatus.NOT_FINITE: "a state became infinite or NaN",
    OrbitStatus.STALLED: "the step shrank to nothing, as at a pole of the equations",
    OrbitStatus.EVENTS_PILE_UP: "infinitely many events come in a finite time",
    OrbitStatus.PAST_FULL: "one delay spans more steps than are stored",
    OrbitStatus.SLIDES: "the orbit slides along a switch, where it cannot be differentiated",
    OrbitStatus.STEP_LIMIT: "the limit of steps was reached",
}


class Surface(NamedTuple):
    """Where one of the switches of the state changes branch."""

    switch: Array  # its number, or -1 for none
    level: Real


class SurfaceSides(NamedTuple):
    """A surface's two sides, the lower level first, at the points nearest to some state.

    An orbit slides along a switch towards which both sides push (Filippov, 1988). Their fields are
    the user's own function, called just below and just above the switch.
    """

    points: Float[Array, "2 states"]
    velocities: Float[Array, "2 states"]
    climbs: Float[Array, "2"]  # the rate at which each raises the level
    is_near: Array

    @property
    def pushes(self) -> Array:
        """Whether each side pushes towards the surface."""
        return self.climbs * jnp.array([1, -1]) > 0

    @property
    def velocity(self) -> State:
        """The mean of the two that keeps to the surface."""
        below, above = self.velocities
        return below + self.climbs[0] / (self.climbs[0] - self.climbs[1]) * (above - below)


class OrbitState(NamedTuple):
    """All that is needed to go on from time `t`."""

    t: Real
    u: State
    past: Past
    dt: Real  # the step to try next
    first_dt: Real
    peak: State  # the largest size that each state has had
    absolute_error: Bool[Array, "states"]  # near zero, its error cannot be kept relative
    fired: Int[Array, "timed_events"]  # how often each has
    last_fired: Float[Array, "conditions"]  # when each did
    armed: Bool[Array, "conditions"]  # it was last seen below zero
    surface: Surface  # along which it slides
    speed: Real  # the greatest in the last stretch, in largest sizes per unit of time
    chatter: Int[Array, ""]  # stretches in a row that met a switch at once
    stalled: Int[Array, ""]  # steps in a row that were lost in the rounding of t
    laboured: Int[Array, ""]  # recent steps that noise in the rates held short
    stiff: Bool[Array, ""]  # a decaying mode, and not the accuracy, held the last steps short
    steps: Int[Array, ""]
    status: Int[Array, ""]
    key: Array  # of the random numbers


def initial_orbit(
    equations: ModelEquations, method: Method, problem: Problem, key: Array
) -> OrbitState:
    """The orbit at time 0, before any event and with no step chosen."""
    zero, count = jnp.zeros(()), jnp.zeros((), int)
    u = equations.history(zero, problem)
    capacity = method.past_capacity if equations.delay_names else 1
    return OrbitState(
        t=zero,
        u=u,
        past=Past(Pieces.unused(capacity, len(u)), count),
        dt=zero,
        first_dt=zero,
        peak=jnp.abs(jax.lax.stop_gradient(u)),
        absolute_error=jnp.zeros(len(u), bool),
        fired=jnp.zeros(len(equations.timed_events), int),
        last_fired=jnp.full(len(equations.model.conditions), -jnp.inf),
        armed=jnp.zeros(len(equations.model.conditions), bool),
        surface=Surface(count - 1, zero),
        speed=zero,
        chatter=count,
        stalled=count,
        laboured=count,
        stiff=count > 0,
        steps=count,
        status=count + OrbitStatus.RUNNING,
        key=key,
    )


class OrbitField(NamedTuple):
    """The vector field that an orbit feels from `orbit.t` on, at most until `known_until`."""

    equations: ModelEquations
    method: Method
    problem: Problem
    orbit: OrbitState
    pasts: tuple[Pieces, ...]  # for each delay, the steps that it reads
    known_until: Real

    @classmethod
    def of(
        cls, equations: ModelEquations, method: Method, problem: Problem, orbit: OrbitState
    ) -> Self:
        pasts, known_until = [], jnp.array(jnp.inf)
        for delay in equations.delays(problem):
            pieces, end = orbit.past.since(orbit.t - delay)
            pasts.append(pieces)
            known_until = jnp.minimum(known_until, end + delay)
        return cls(equations, method, problem, orbit, tuple(pasts), known_until)

    def looking_at(self, ahead: Pieces) -> Self:
        """With the steps after `orbit.t`, or a guess at them, for a delay that is short."""
        return self._replace(pasts=tuple(past.followed_by(ahead) for past in self.pasts))

    @property
    def can_slide(self) -> bool:
        """Noise leaves a switch at once, and an orbit that is differentiated stops there."""
        may_slide = not (self.method.noisy or self.method.differentiated)
        return switches(self.equations).in_state and may_slide

    def __call__(self, t: Real, u: State) -> State:
        if not self.can_slide:
            return self.drift(t, u)
        surface = self.orbit.surface
        return jax.lax.cond(
            surface.switch >= 0, lambda t, u: self.sides(surface, t, u).velocity, self.drift, t, u
        )

    def drift(self, t: Real, u: State) -> State:
        return self.equations.drift(t, u, self.problem, self.lagged(t, u))

    def switches_at(self, t: Real, u: State) -> SwitchReading:
        return switches(self.equations).of_state(t, u, self.problem, self.lagged(t, u))

    def sides(self, surface: Surface, t: Real, u: State) -> SurfaceSides:
        """The surface's sides next to `u`. Distances are relative to the states' sizes."""

        def level(t: Real, u: State) -> Real:
            return self.switches_at(t, u).levels[surface.switch] - surface.level

        sizes = jnp.where(self.equations.populations, jnp.abs(u), self.orbit.peak)
        height, (by_time, normal) = jax.value_and_grad(level, (0, 1))(t, u)
        unit = jnp.linalg.norm(normal * sizes)
        distances = jnp.array([-SIDE_OFFSET, SIDE_OFFSET]) - height / unit
        points = u + jnp.outer(distances, normal * sizes**2 / unit)
        velocities = jax.vmap(self.drift, (None, 0))(t, points)
        climbs = by_time + (velocities * normal).sum(axis=1)
        return SurfaceSides(points, velocities, climbs, jnp.abs(height) <= MAX_SURFACE_DRIFT * unit)

    def lagged(self, t: Real, u: State) -> Lagged:
        """The computed states at `t` less each delay."""
        delays = self.equations.delays(self.problem)
        if not len(delays):
            return jnp.zeros((0, len(u)))
        states = jnp.stack([past.at(t - tau) for past, tau in zip(self.pasts, delays, strict=True)])
        if self.method.differentiated:  # a delay of zero still has a derivative
            u = u - delays[:, None] * self.equations.rates(t, u, self.problem)
        return jnp.where(delays[:, None] == 0, u, states)
