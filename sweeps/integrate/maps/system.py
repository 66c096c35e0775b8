"""A map on a pool of lanes: the coordinates of its states, and one iterate."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from sweeps.backend.stages import PerState, StateFlags
from sweeps.dynamics import evaluation, fallbacks
from sweeps.dynamics.comparison import objection
from sweeps.dynamics.field import Dynamics
from sweeps.dynamics.graph import Graph
from sweeps.dynamics.invariant_sets import InvariantSet
from sweeps.dynamics.reading import read
from sweeps.integrate import projection
from sweeps.integrate.maps import extended
from sweeps.integrate.maps.extended import LN2, Extended, two_to
from sweeps.model import Model

Params = Float[Array, "params lanes"]
"""The model's parameters, then the level of each total that is held."""

TURN = 2 * np.pi
ROUNDED = 1e-12  # of a state: what is left of a difference that should be zero
_ARITHMETIC = ("const", "param", "state", "add", "sub", "mul", "abs")
_FEW_OPERATIONS = 32


class Point(NamedTuple):
    """A population is `y * 2**whole`, an angle `y + 2 pi whole`, and any other state `y`."""

    y: PerState
    whole: PerState | None  # None if there are only other states


@dataclass(frozen=True)
class Map:
    """A discrete model, in cells that have the same tallies and are held on the same set."""

    model: Model
    tally: tuple[bool, ...]
    held_on: InvariantSet = InvariantSet()

    @property
    def n(self) -> int:
        return len(self.model.states)

    @cached_property
    def tallies(self) -> np.ndarray:
        """This and the next three are columns, with a flag for each state."""
        return np.array(self.tally)[:, None]

    @cached_property
    def never_negative(self) -> np.ndarray:
        return np.array(self.model.populations)[:, None]

    @cached_property
    def populations(self) -> np.ndarray:
        return self.never_negative & ~self.tallies

    @cached_property
    def angles(self) -> np.ndarray:
        return np.array([name in self.model.angles for name in self.model.states])[:, None]

    @cached_property
    def only_tallies(self) -> bool:
        """Whether every other state is constant."""
        graph, nexts = read(self.model)[:2]
        same = [graph.nodes[node] == ("state", (), (0, i)) for i, node in enumerate(nexts)]
        return bool((np.array(same) | self.tally).all())

    @cached_property
    def is_cheap(self) -> bool:
        """Whether it is a short polynomial, whose iterate costs less than a look at it does."""
        graph, nexts = read(self.model)[:2]
        nodes = [graph.nodes[number] for number in graph.needed_for(nexts)]
        simple = all(
            op in _ARITHMETIC or op == "pow" and graph.number(args[1]) in (2, 3)
            for op, args, _ in nodes
        )
        special = self.never_negative.any() or self.angles.any() or self.model.shapes
        return simple and not special and len(nodes) <= _FEW_OPERATIONS

    def point(self, u: PerState) -> Point:
        """The coordinates of plain states."""
        zero = jnp.zeros_like(u)
        special = self.populations.any() or self.angles.any()
        return self._charted(Extended(u, zero), zero) if special else Point(u, None)

    def states(self, z: Point) -> PerState:
        """The plain states. An angle keeps its whole turns."""
        u = self._number(z).value if self.populations.any() else z.y
        return u + jnp.where(self.angles, TURN * z.whole, 0) if self.angles.any() else u  # type: ignore[operator]

    def position(self, z: Point) -> PerState:
        """The same, with the logarithm of each population."""
        if not self.populations.any():
            return self.states(z)
        log = jnp.log(z.y) + LN2 * self._number(z).power
        return jnp.where(self.populations, log, self.states(z))

    def rescaling(self, z: Point, anchor: Point) -> PerState | float:
        """The factor that takes `z.y` to the anchor's power of two."""
        if not self.populations.any():
            return 1.0
        return two_to(self._number(z).power - self._number(anchor).power)

    def offset(self, z: Point, anchor: Point) -> PerState:
        """From the anchor, in its coordinates. An angle goes the short way round."""
        apart = z.y * self.rescaling(z, anchor) - anchor.y
        return apart - TURN * self._turns(apart) if self.angles.any() else apart

    def step(self, z: Point, p: Params) -> Point:
        """One iterate. A population that goes negative becomes NaN."""
        if z.whole is None:
            return self._twinned(Point(self._plain(z.y, p), None))
        new = self.image(z, p)
        if self.populations.any():
            fallen = jnp.where(self.goes_negative(z, new), jnp.nan, 0)
            below = self.populations & (new.mantissa < 0)
            new = new._replace(mantissa=jnp.where(below, fallen, new.mantissa))
        return self._twinned(self._charted(new, z.whole))

    def image(self, z: Point, p: Params) -> Extended:
        """What the model returns."""
        if self.populations.any():
            return extended.apply(self._plain, self._number(z), p)
        return Extended(self._plain(z.y, p), jnp.zeros_like(z.y))

    def goes_negative(self, z: Point, image: Extended) -> StateFlags:
        """The populations that an iterate takes below zero by more than its rounding."""
        scaled = image.mantissa * two_to(image.power - self._number(z).power)
        return self.never_negative & (scaled < -ROUNDED * z.y)

    def _twinned(self, z: Point) -> Point:
        """Each state at the value of its twin. Its own derivatives stay, to test stability."""
        if not self.held_on.twins:
            return z
        twin = jax.tree.map(lambda x: jax.lax.stop_gradient(x[np.array(self.held_on.twins)]), z)
        y = z.y * self.rescaling(z, twin)
        return twin._replace(y=twin.y + (y - jax.lax.stop_gradient(y)))

    def _number(self, z: Point) -> Extended:
        power = 0 * z.y if z.whole is None else z.whole
        return Extended(z.y, jnp.where(self.populations, power, 0) if self.angles.any() else power)

    def _turns(self, u: PerState) -> PerState:
        return jax.lax.stop_gradient(jnp.where(self.angles, jnp.round(u / TURN), 0))

    def _charted(self, x: Extended, turns: PerState) -> Point:
        y, whole = x.mantissa, jnp.zeros_like(turns)
        if self.populations.any():
            y, whole = x.normalised()
        if self.populations.any() and not self.populations.all():
            y, whole = jnp.where(self.populations, y, x.value), self.populations * whole
        if self.angles.any():
            more = self._turns(y)
            y, whole = y - TURN * more, jnp.where(self.angles, turns + more, whole)
        return Point(y, whole)

    def _plain(self, u: PerState, p: Params) -> PerState:
        t, count = jnp.zeros(u.shape[-1]), len(self.model.params)
        p, levels = p[:count], list(p[count:])
        found = Dynamics(self.model).rates(t, u, p)
        graph, lifts = self._lifts
        if lifts:
            lifted = partial(evaluation.evaluate, graph, list(lifts.values()), sides=jnp.zeros(0))
            rows = jax.vmap(lifted, -1)(evaluation.Point(t, tuple(u), tuple(p), None))
            found = found.at[np.array(list(lifts))].set(jnp.stack(rows))
        return found * projection.factors(self.held_on.totals, levels, found) if levels else found

    @cached_property
    def _lifts(self) -> tuple[Graph, dict[int, int]]:
        """The angles that the model itself takes modulo 2 pi, as they are before that."""
        graph, nexts = read(self.model)[:2]
        graph = graph.copy()

        def lifted(number: int) -> int:
            op, args, _ = graph.nodes[number]
            if op == "mod" and np.isclose(graph.number(args[1]) or 0, TURN, 1e-12, 0):
                return lifted(args[0])
            keeps_turns = op in ("add", "sub") or op == "mul" and -1 in map(graph.number, args)
            return graph.add(op, *map(lifted, args)) if keeps_turns else number

        angles = np.flatnonzero(self.angles).tolist()
        lifts = {i: node for i in angles if (node := lifted(nexts[i])) != nexts[i]}
        if lifts and (reason := objection(self.model, False, graph, (), nexts)):
            fallbacks.warn(
                self.model,
                "turns",
                f"rewritten to count the turns of its angles, {reason}. So it is iterated as "
                "it was written, and `winding` lacks whole turns. To keep them, leave out its "
                "`% (2 * pi)`.",
            )
            return graph, {}
        return graph, lifts
