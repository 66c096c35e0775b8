"""An ordinary, delayed or forced equation in the coordinates that are integrated."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from sweeps.backend.lanes import fence
from sweeps.backend.stages import Counts, Lanes, PerState, StateFlags
from sweeps.dynamics.dependence import sparsity
from sweeps.dynamics.field import Dynamics, Linear, field, history
from sweeps.dynamics.filippov import Sides
from sweeps.dynamics.inputs import has_switches
from sweeps.dynamics.invariant_sets import InvariantSet
from sweeps.dynamics.structure import is_ratio_dependent
from sweeps.dynamics.timetable import has_prelude
from sweeps.integrate import chart, clock, projection
from sweeps.integrate.flows import ring, solvers
from sweeps.model import Model

Rows = Float[Array, "rows lanes"]
"""The coordinates, then each state's entry of every tangent vector."""


class Inputs(NamedTuple):
    """What a cell is given. It never changes."""

    params: Float[Array, "parameters lanes"]
    initial: PerState
    rtol: Lanes
    limit: Counts  # of its steps
    log: StateFlags | None = None  # integrated as a logarithm; None if the `Flow` knows
    schedule: clock.Schedule = clock.Schedule()
    history_stops: Float[Array, "stops lanes"] | None = None
    laws: Float[Array, "laws states lanes"] | None = None  # the weights of conserved totals


class Frame(NamedTuple):
    """What all the stages of a step share."""

    inputs: Inputs
    span: ring.Span | None
    h: Lanes
    piece: clock.Piece | None  # if there is one, stages are timed by the phase
    sides: Sides | None
    absent: StateFlags


@dataclass(frozen=True)
class Flow:
    """A model without noise, and how it is integrated. Each distinct one is compiled once."""

    model: Model
    method: str = solvers.DEFAULT
    capacity: int = 0  # segments of history; 0 makes the past equal the present
    forced: bool = False
    all_log: bool = False
    tally_rows: tuple[int, ...] = ()
    held_on: InvariantSet = InvariantSet()

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.model, self.delayed)

    @property
    def n(self) -> int:
        return len(self.model.states)

    @property
    def populations(self) -> np.ndarray:
        return self.dynamics.populations

    @property
    def angles(self) -> np.ndarray:
        return np.isin(list(self.model.states), self.model.angles)[:, None]

    @property
    def tallies(self) -> np.ndarray:
        return np.isin(range(self.n), self.tally_rows)[:, None]

    @property
    def has_level(self) -> np.ndarray:
        """The signed states whose distance from zero means something: no angle and no tally."""
        return ~(self.populations | self.angles | self.tallies)

    @property
    def delayed(self) -> bool:
        return self.capacity > 0

    @property
    def implicit(self) -> bool:
        return solvers.is_implicit(self.method)

    @property
    def shoots(self) -> bool:
        """Whether cycles are found by shooting, which needs cheap tangents and a finite state."""
        cheap = self.method == solvers.STIFF or not self.implicit
        return cheap and not self.delayed and self.n + self.forced > 1

    @property
    def sparsity(self) -> np.ndarray:
        """That of the Jacobian. Sliding couples any states, and so does a total that is held."""
        return sparsity(self.model) | bool(self.dynamics.surfaces or self.held_on.totals)

    @property
    def jumps(self) -> bool:
        """Whether the derivative may differ on the two sides of a step's end."""
        timed = self.forced or has_prelude(self.model)
        switches = self.dynamics.surfaces is not None or timed and has_switches(self.model)
        return switches or self.has_events

    @property
    def has_events(self) -> bool:
        """Periodic ones that change nothing do not count."""
        timed = self.forced or has_prelude(self.model)
        return bool(self.model.conditions or timed and self.model.events)

    def log(self, inputs: Inputs) -> StateFlags | bool:
        return self.all_log if inputs.log is None else inputs.log

    def delays(self, inputs: Inputs) -> Float[Array, "delays lanes"]:
        return self.dynamics.delays(inputs.params)

    def linearise(self, inputs: Inputs, u: PerState, share: Array | None = None) -> Linear:
        """At a constant state, once the inputs have ended."""
        plain = partial(
            self.dynamics.linearise, p=inputs.params, share=share, t=inputs.schedule.rest
        )
        totals = self.held_on.totals
        return projection.attracting(totals, inputs.initial, plain, u) if totals else plain(u)

    def rates_at(self, inputs: Inputs, u: PerState) -> PerState:
        """Likewise."""
        return self.dynamics.rates(0 * inputs.rtol + inputs.schedule.rest, u, inputs.params)

    def magnitude(self, y: Array) -> Array:
        """What errors are relative to. An angle is no larger for having turned."""
        size = jnp.abs(y)
        return jnp.where(self.angles, jnp.minimum(size, np.pi), size) if self.model.angles else size

    def turns(self, offset: Array) -> Array | float:
        """The whole turns of the angles in an offset, in radians."""
        if not self.model.angles:
            return 0.0
        return jnp.where(self.angles, 2 * np.pi * jnp.round(offset / (2 * np.pi)), 0)

    def wrapped(self, offset: Array) -> Array:
        return offset - self.turns(offset) if self.model.angles else offset

    def states(self, inputs: Inputs, y: Array) -> Array:
        return chart.to_states(y, self.log(inputs))

    def history(self, inputs: Inputs, t: Lanes) -> PerState:
        """The coordinates at times up to zero."""
        return chart.to_chart(
            history(self.model, t, inputs.initial, inputs.params), self.log(inputs)
        )

    def frame(
        self, t: Lanes, y: Rows, inputs: Inputs, span: ring.Span | None, sides: Sides | None
    ) -> tuple[Lanes, Frame]:
        """The frame of a step from `t`, and that time as its stages count it."""
        piece = fence(inputs.schedule.piece(t))
        if span is not None and self.has_events:
            span = ring.up_to_jump(span, t, self.delays(inputs), self.n)
        frame = Frame(inputs, span, 0 * t, piece, sides, self.absent(inputs, y))
        return t if piece is None else piece.phase, frame

    def absent(self, inputs: Inputs, y: Rows) -> StateFlags:
        return self.log(inputs) & (y[: self.n] <= chart.ABSENT)

    def past(self, inputs: Inputs, span: ring.Span, time: Array) -> Array:
        """The coordinates (delays, rows, lanes) at one time per delay."""
        found = ring.look_up(span, time)
        if self.model.history is None:  # the ring's first segment holds it
            return found
        before = jax.vmap(partial(self.history, inputs))(jnp.minimum(time, 0))
        before = jnp.pad(before, ((0, 0), (0, found.shape[1] - self.n), (0, 0)))
        return jnp.where(time[:, None] <= 0, before, found)

    def shown(self, t: Lanes, y: Rows, frame: Frame) -> tuple[Lanes, Array, Array]:
        """The time and the states (times, n, lanes) that the model is shown, and those rows."""
        inputs, span, h, piece, *_ = frame
        rows = y[None]
        if span is not None:
            now, delays = t if piece is None else piece.origin + t, self.delays(inputs)
            past = self.past(inputs, span, now - delays)
            # Well inside a step, take only the change over the delay from the extrapolated past.
            # That tends to the ordinary equation as the delay tends to zero.
            short = (2 * delays <= h)[:, None]
            past = fence(jnp.where(short, past - ring.ahead(span, now), past))
            rows = fence(jnp.concatenate([rows, jnp.where(short, y + past, past)]))
        states = chart.lifted(rows[:, : self.n], self.log(inputs), is_ratio_dependent(self.model))
        return t if piece is None else piece.shown(t), states, rows

    @partial(jax.jit, static_argnums=0)  # traced once, for all the stages
    def rates(self, t: Lanes, y: Rows, frame: Frame) -> Rows:
        """The derivatives of the coordinates and tangents."""
        n, log = self.n, self.log(frame.inputs)
        y = y if len(y) == n else fence(y)
        t, states, rows = self.shown(t, y, frame)
        states, absent = fence(states), frame.absent

        def in_chart(slots: Array) -> Array:
            past = slots[1:] if len(slots) > 1 else None
            values = field(self.model, t, slots[0], frame.inputs.params, past, frame.sides)
            rates = chart.per_capita(jnp.asarray(values), jnp.where(log, slots[0], 1))
            return jnp.where(absent, 0, projection.along(self.held_on.totals, slots[0], log, rates))

        if len(y) == n:
            return in_chart(states)
        vectors = (
            rows[:, n:].reshape(len(rows), n, -1, len(t)) * jnp.where(log, states, 1)[:, :, None]
        )
        values, push = jax.linearize(in_chart, states)
        return jnp.concatenate([values, jax.vmap(push, 2, 1)(vectors).reshape(-1, len(t))])
