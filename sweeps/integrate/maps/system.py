"""A map on a pool of lanes: the coordinates of its states, and one iterate."""

from collections.abc import Sequence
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
from sweeps.dynamics.comparison import find_mismatch
from sweeps.dynamics.field import Dynamics
from sweeps.dynamics.graph import Graph
from sweeps.dynamics.invariant_sets import InvariantSet
from sweeps.dynamics.reading import read_graph
from sweeps.integrate import projection
from sweeps.integrate.maps import extended
from sweeps.integrate.maps.extended import LN2, Extended, two_to
from sweeps.model import Model
from sweeps.model.definition import angle_mask

MapParams = Float[Array, "params lanes"]
"""The model's parameters, then the level of each total that is held."""

TWO_PI = 2 * np.pi
ROUNDOFF = 1e-12  # relative: what rounding leaves of a difference that should be zero
_ARITHMETIC = ("const", "param", "state", "add", "sub", "mul", "abs")
_MAX_CHEAP_OPERATIONS = 32  # in an iterate that costs less than its check


class MapPoint(NamedTuple):
    """Coordinates in which populations cannot underflow, and angles lose no digits as they turn.

    A population is `y * 2**whole`, an angle is `y + 2 pi whole`, and any other state is `y`.
    """

    y: PerState
    whole: PerState | None  # None if the model has neither populations nor angles


@dataclass(frozen=True)
class Map:
    """A discrete model, for cells that have the same tallies and lie on the same invariant set.

    `tallies`, `never_negative`, `populations` and `angles` are columns with a flag for each state.
    """

    model: Model
    tally: tuple[bool, ...]
    held_on: InvariantSet = InvariantSet()

    @property
    def n(self) -> int:
        return len(self.model.states)

    @cached_property
    def tallies(self) -> np.ndarray:
        return np.array(self.tally)[:, None]

    @cached_property
    def never_negative(self) -> np.ndarray:
        return np.array(self.model.populations)[:, None]

    @cached_property
    def populations(self) -> np.ndarray:
        return self.never_negative & ~self.tallies

    @cached_property
    def angles(self) -> np.ndarray:
        return angle_mask(self.model)[:, None]

    @property
    def graph(self) -> tuple[Graph, Sequence[int]]:
        """The model's operations, and the node of each state's next value."""
        return read_graph(self.model)[:2]

    @cached_property
    def only_tallies(self) -> bool:
        """Whether the map leaves every state but the tallies as it is."""
        graph, images = self.graph
        same = [graph.nodes[node] == ("state", (), (0, i)) for i, node in enumerate(images)]
        return bool((np.array(same) | self.tally).all())

    @cached_property
    def is_cheap(self) -> bool:
        """Whether the map is a short polynomial, so that an iterate costs less than its check."""
        graph, images = self.graph
        nodes = [graph.nodes[number] for number in graph.needed_for(images)]
        polynomial = all(
            op in _ARITHMETIC or op == "pow" and graph.number(args[1]) in (2, 3)
            for op, args, _ in nodes
        )
        special = self.never_negative.any() or self.angles.any() or self.model.shapes
        return polynomial and not special and len(nodes) <= _MAX_CHEAP_OPERATIONS

    def point(self, u: PerState) -> MapPoint:
        """The coordinates of plain states."""
        zero = jnp.zeros_like(u)
        has_whole = self.populations.any() or self.angles.any()
        return self._to_coordinates(Extended(u, zero), zero) if has_whole else MapPoint(u, None)

    def states(self, z: MapPoint) -> PerState:
        """The plain states. An angle keeps its whole turns."""
        u = self._as_extended(z).value if self.populations.any() else z.y
        return u + jnp.where(self.angles, TWO_PI * z.whole, 0) if self.angles.any() else u  # type: ignore[operator]

    def position(self, z: MapPoint) -> PerState:
        """The plain states, with each population replaced by its logarithm."""
        if not self.populations.any():
            return self.states(z)
        log = jnp.log(z.y) + LN2 * self._as_extended(z).power
        return jnp.where(self.populations, log, self.states(z))

    def rescaling(self, z: MapPoint, anchor: MapPoint) -> PerState | float:
        """The factor that takes `z.y` to the anchor's power of two."""
        if not self.populations.any():
            return 1.0
        return two_to(self._as_extended(z).power - self._as_extended(anchor).power)

    def offset(self, z: MapPoint, anchor: MapPoint) -> PerState:
        """`z - anchor`, in the anchor's coordinates. An angle goes the short way round."""
        apart = z.y * self.rescaling(z, anchor) - anchor.y
        return apart - TWO_PI * self._whole_turns(apart) if self.angles.any() else apart

    def step(self, z: MapPoint, p: MapParams) -> MapPoint:
        """One iterate. A population that goes negative becomes NaN."""
        if z.whole is None:
            return self._equalize_twins(MapPoint(self.plain_image(z.y, p), None))
        image = self.image(z, p)
        if self.populations.any():
            nan_or_zero = jnp.where(self.goes_negative(z, image), jnp.nan, 0)
            negative = self.populations & (image.mantissa < 0)
            image = image._replace(mantissa=jnp.where(negative, nan_or_zero, image.mantissa))
        return self._equalize_twins(self._to_coordinates(image, z.whole))

    def image(self, z: MapPoint, p: MapParams) -> Extended:
        """The next states as the model returns them, before any check."""
        if self.populations.any():
            return extended.apply(self.plain_image, self._as_extended(z), p)
        return Extended(self.plain_image(z.y, p), jnp.zeros_like(z.y))

    def goes_negative(self, z: MapPoint, image: Extended) -> StateFlags:
        """The populations that an iterate takes below zero by more than its rounding."""
        scaled = image.mantissa * two_to(image.power - self._as_extended(z).power)
        return self.never_negative & (scaled < -ROUNDOFF * z.y)

    def _equalize_twins(self, z: MapPoint) -> MapPoint:
        """Set each state to its twin's value, but keep its derivatives, to test stability."""
        if not self.held_on.twins:
            return z
        twin = jax.tree.map(lambda x: jax.lax.stop_gradient(x[np.array(self.held_on.twins)]), z)
        y = z.y * self.rescaling(z, twin)
        return twin._replace(y=twin.y + (y - jax.lax.stop_gradient(y)))

    def _as_extended(self, z: MapPoint) -> Extended:
        power = jnp.zeros_like(z.y) if z.whole is None else z.whole
        return Extended(z.y, jnp.where(self.populations, power, 0) if self.angles.any() else power)

    def _whole_turns(self, u: PerState) -> PerState:
        return jax.lax.stop_gradient(jnp.where(self.angles, jnp.round(u / TWO_PI), 0))

    def _to_coordinates(self, u: Extended, turns: PerState) -> MapPoint:
        """The coordinates of the states `u`, whose angles had already made these turns."""
        y, whole = u.mantissa, jnp.zeros_like(turns)
        if self.populations.any():
            y, whole = u.normalised()
        if self.populations.any() and not self.populations.all():
            y, whole = jnp.where(self.populations, y, u.value), self.populations * whole
        if self.angles.any():
            new_turns = self._whole_turns(y)
            y, whole = y - TWO_PI * new_turns, jnp.where(self.angles, turns + new_turns, whole)
        return MapPoint(y, whole)

    def plain_image(self, u: PerState, p: MapParams) -> PerState:
        """The map on plain states, with its angles lifted and its conserved totals restored."""
        t, num_params = jnp.zeros(u.shape[-1]), len(self.model.params)
        p, levels = p[:num_params], list(p[num_params:])
        image = Dynamics(self.model).rates(t, u, p)
        graph, lifts = self._lifts
        if lifts:
            lifted = partial(evaluation.evaluate, graph, list(lifts.values()), sides=jnp.zeros(0))
            rows = jax.vmap(lifted, -1)(evaluation.ModelArgs(t, tuple(u), tuple(p), None))
            image = image.at[np.array(list(lifts))].set(jnp.stack(rows))
        if levels:
            image *= projection.scaling_factors(self.held_on.totals, levels, image)
        return image

    @cached_property
    def _lifts(self) -> tuple[Graph, dict[int, int]]:
        """The lift of each angle that the model takes modulo 2 pi: its node without the `%`."""
        graph, images = self.graph
        graph = graph.copy()

        def lifted(number: int) -> int:
            op, args, _ = graph.nodes[number]
            if op == "mod" and np.isclose(graph.number(args[1]) or 0, TWO_PI, ROUNDOFF, 0):
                return lifted(args[0])
            keeps_turns = op in ("add", "sub") or op == "mul" and -1 in map(graph.number, args)
            return graph.add(op, *map(lifted, args)) if keeps_turns else number

        angles = np.flatnonzero(self.angles).tolist()
        lifts = {i: node for i in angles if (node := lifted(images[i])) != images[i]}
        if lifts and (reason := find_mismatch(self.model, False, graph, (), images)):
            fallbacks.warn(
                self.model,
                "turns",
                f"rewritten to count the turns of its angles, {reason}. So it is iterated as "
                "it was written, and `winding` lacks whole turns. To keep them, leave out its "
                "`% (2 * pi)`.",
            )
            return graph, {}
        return graph, lifts
