"""A model at a grid's values: its scales, its invariant faces and its conserved totals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float
from numpy.typing import ArrayLike

from sweeps.analysis import derivatives
from sweeps.analysis.grids import along
from sweeps.analysis.steady import TURN, steady_model
from sweeps.dynamics import conservation, feeding
from sweeps.dynamics.field import Dynamics
from sweeps.dynamics.intervals import Interval
from sweeps.grid import Axis, Grid
from sweeps.model import Model, param_rows
from sweeps.numerics.backend import Array, namespace
from sweeps.numerics.spectrum import spectral_radius

FAR = 1e40  # no state is this many times larger or smaller than its scale
CONSERVED_NOTE = (
    "The model conserves a total of its states. It is held at its initial value, and its zero "
    "eigenvalue does not count against stability."
)
_MAP_PULL = 0.5  # of a map's totals in one step, so that their multipliers are stable
_PAST_PI = 1e-7  # turns: an angle that is pi but for its error is not wrapped to -pi
_WEIGHT_STEP = 6e-6  # of central differences of a total's weights: the cube root of rounding

States = Float[Array, "n lanes"]
Values = Float[Array, "swept lanes"]  # of the parameters that a system sweeps
Faces = Bool[Array, "n #lanes"]  # which states are present
Mask = Bool[np.ndarray, " n"]  # one set of states


class Linear(NamedTuple):
    """The rates at some states, and their slopes by the present and the past."""

    rate: States
    now: Float[Array, "n n lanes"]
    lagged: Float[Array, "k n n lanes"]
    delays: Float[Array, "k lanes"]
    smooth: Bool[Array, " lanes"]  # false where the slopes exist only just off the boundary

    @property
    def jacobian(self) -> Float[Array, "n n lanes"]:
        """The slope when the past moves with the present, as it does along equilibria."""
        return sum(self.lagged, self.now)

    @property
    def fastest(self) -> Float[Array, " lanes"]:
        """The fastest rate, whatever the states' units."""
        xp = namespace(self)
        return spectral_radius(sum(xp.abs(self.lagged), xp.abs(self.now)))

    def block(self, states: np.ndarray | slice = slice(None)) -> tuple[Array, Array, Array]:
        """`now`, `lagged` and `delays` of the states in this mask, as `spectrum` takes them."""
        return self.now[states][:, states], self.lagged[:, states][:, :, states], self.delays

    def fed(self, present: Faces) -> Faces:
        """Which absent populations have an inflow. Off the boundary, a faint one is none."""
        return ~present & (namespace(self).abs(self.rate) > ~self.smooth / FAR)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class System:
    """A model with its values. Each lane has `Values` of its own for the `swept` parameters.

    Its `model` is a `steady_model`. In a traced function its arrays are JAX's.
    """

    dynamics: Dynamics = field(metadata={"static": True})
    params: Float[np.ndarray, " params"]
    initial: Float[np.ndarray, " n"]
    swept: tuple[int, ...] = field(default=(), metadata={"static": True})
    totals: int = field(default=0, metadata={"static": True})  # conserved weighted sums of states
    hold: Float[np.ndarray, "n n"] | None = None  # see `held`
    hold_slopes: Float[np.ndarray, "n n params"] | None = None  # see `with_weight_slopes`
    compiled: bool = field(default=False, metadata={"static": True})  # see `pools`
    discrete: bool = field(default=False, metadata={"static": True})  # rates are changes in a step
    unwound: tuple[str, ...] = field(default=(), metadata={"static": True})  # angles in a total

    @property
    def model(self) -> Model:
        return self.dynamics.model

    @property
    def populations(self) -> Bool[np.ndarray, "n 1"]:
        return self.dynamics.populations

    @property
    def scale(self) -> Float[np.ndarray, "n 1"]:
        return self.scale_of(self.initial[:, None])

    @property
    def angles(self) -> Bool[np.ndarray, "n 1"]:
        return self._among(self.model.angles)

    @property
    def turning(self) -> Bool[np.ndarray, "n 1"]:
        """The angles of which a whole turn changes nothing: not even a conserved total."""
        return self.angles & ~self._among(self.unwound)

    def _among(self, names: tuple[str, ...]) -> Bool[np.ndarray, "n 1"]:
        return np.array([name in names for name in self.model.states])[:, None]

    @property
    def delay_rows(self) -> np.ndarray:
        return np.array(param_rows(self.model, self.model.delays), int)

    def scale_of(self, initial: States) -> np.ndarray:
        """The states' sizes as initial values show them; a zero borrows from the others."""
        xp, angles = namespace(initial), self.angles.reshape(-1, *[1] * (initial.ndim - 1))
        given = (initial != 0) & ~angles
        logs = xp.log(xp.where(given, xp.abs(initial), 1.0)).sum(axis=0)
        borrowed = xp.where(angles, 1.0, xp.exp(logs / xp.maximum(given.sum(axis=0), 1)))
        return xp.where(given, xp.abs(initial), borrowed)

    def wrapped(self, states: Array, angles: np.ndarray | None = None) -> Array:
        """States (n, ...) or their differences, with these angles, or all, in (-pi, pi]."""
        if not self.model.angles:
            return states
        xp, mask = namespace(states), (self.angles if angles is None else angles)[:, 0]
        return states - TURN * (xp.ceil(states.T / TURN - 0.5 - _PAST_PI) * mask).T

    def neutral_root(self, omega: np.ndarray) -> np.ndarray:
        """The root of the rates' linearisation that turns at this frequency and does not grow."""
        return np.expm1(1j * omega) if self.discrete else 1j * omega

    def exponents(self, roots: Complex[Array, "m *lanes"]) -> Array:
        """Roots as rates of growth and turning. A map's are its multipliers' logarithms, sorted."""
        if not self.discrete:
            return roots
        xp = namespace(roots)
        with np.errstate(divide="ignore"):
            return -xp.sort(-xp.log(1 + roots), axis=0)

    def named(self, state: Iterable[ArrayLike]) -> dict[str, float | list[float]]:
        """One value or list of values per state, as plain Python under the states' names."""
        values = np.asarray(self.wrapped(np.array(list(state)))).tolist()
        return dict(zip(self.model.states, values, strict=True))

    def names(self, mask: Array) -> list[str]:
        return [name for name, on in zip(self.model.states, mask, strict=True) if on]

    def sweeping(self, axes: Iterable[Axis]) -> "System":
        return replace(self, swept=tuple(param_rows(self.model, (axis.name for axis in axes))))

    def at(self, values: Float[np.ndarray, " swept"]) -> "System":
        """The system at one point, which is too little work to compile."""
        params = np.asarray(self.all_params(values[:, None]))[:, 0]
        return replace(self, params=params, swept=(), compiled=False)

    def all_params(self, values: Values) -> Float[Array, "params lanes"]:
        xp, rows = namespace(self.params, values), np.arange(len(self.params))
        rows[list(self.swept)] = np.arange(len(values)) + len(rows)
        return xp.concatenate([self.params[:, None].repeat(values.shape[1], 1), values])[rows]

    def face_of(self, states: States) -> Faces:
        """Which states are present. A signed one always is."""
        return (states != 0) | ~self.populations

    def linearise(self, states: States, values: Values | None = None) -> Linear:
        """The linearisation at constant states."""
        params = self.all_params(states[:0] if values is None else values)
        (rate, now, lagged), smooth = derivatives.by_state(self.dynamics, states, params)
        return Linear(rate, now, lagged, params[self.delay_rows], smooth)

    def differentiate(
        self, states: Float[Array, "*stack n lanes"], values: Values, weight: States | float = 1.0
    ) -> tuple[Linear, Float[Array, "n params lanes"]]:
        """The linearisation, also with a past that differs, and the slopes by the parameters.

        Those include the pull of `held`, at this `weight`.
        """
        xp, params = namespace(states), self.all_params(values)
        stack = xp.broadcast_to(states, (1 + len(self.model.delays), *states.shape[-2:]))
        (rate, slopes, by_params), smooth = derivatives.by_all(self.dynamics, stack, params)
        if self.hold_slopes is not None:
            pull = xp.einsum("ijp,jl->pil", self.hold_slopes, stack[0] - self.initial[:, None])
            by_params = by_params - (weight * pull).swapaxes(0, 1)
        return Linear(rate, slopes[0], slopes[1:], params[self.delay_rows], smooth), by_params

    def held(self, linear: Linear, states: States, weight: Faces | States | float = 1.0) -> Linear:
        """Add a pull of the conserved totals towards their initial values, weighted by state.

        It leaves the equilibria with those totals, and turns each total's zero eigenvalue into a
        negative one without moving any other.
        """
        if self.hold is None:
            return linear
        rate = linear.rate - weight * (self.hold @ (states - self.initial[:, None]))
        pull = (weight * self.hold.T[..., None]).swapaxes(0, 1)
        return linear._replace(rate=rate, now=linear.now - pull)

    def closure(self, faces: Bool[np.ndarray, "*faces n"]) -> Bool[np.ndarray, "*faces n"]:
        """Each face, with those states added that it feeds wherever it is.

        No equilibrium has the first without the others. The rest may still be fed in places.
        """
        sizes = Interval(self.scale[:, 0] / FAR, self.scale[:, 0] * FAR)
        closed = feeding.always_fed(self.model, self.params, np.atleast_2d(faces), sizes)
        return closed.reshape(faces.shape)

    def reach(self, face: Mask) -> Mask:
        """The smallest invariant face that holds this one."""
        return feeding.ever_fed(self.model, self.params, face)


def dynamics_of(model: Model) -> Dynamics:
    return Dynamics(model, delayed=bool(model.delays))


def system_of(grid: Grid) -> System:
    """The grid's model at its fixed values, with each axis at its first."""
    cell = grid.cells(np.zeros(1, int))
    dynamics = dynamics_of(steady_model(grid.model))
    return System(dynamics, cell.params[:, 0], cell.initial[:, 0], discrete=grid.model.discrete)


def with_conserved_totals(system: System, axes: Sequence[Axis] = ()) -> System:
    """The system that sweeps these axes, and holds the sums of states that stay constant."""
    system = system.sweeping(axes)
    ranges = np.array([along(axis, [0, 1]) for axis in axes]).reshape(-1, 2)
    weights = conservation.laws(system.model, np.asarray(system.all_params(ranges)))
    if not len(weights):
        return system
    # Any rate would do for the pull. One of the model's own keeps the Jacobian well scaled.
    jacobian = system.linearise(system.scale, ranges.mean(axis=1, keepdims=True)).jacobian
    rate = spectral_radius(np.abs(np.nan_to_num(jacobian, posinf=0, neginf=0)))[0] or 1.0
    hold = (_MAP_PULL if system.discrete else rate) * _projection(weights, system.scale)
    unwound = tuple(system.names(system.angles[:, 0] & weights.any(axis=0)))
    return replace(system, hold=hold, totals=len(weights), unwound=unwound)


def with_weight_slopes(system: System) -> System:
    """The system with the slopes of `hold` by those parameters that weigh the totals."""
    if system.hold is None:
        return system
    params, slopes = system.params, np.zeros((*system.hold.shape, len(system.params)))
    for row in conservation.deciding(system.model, params):
        step = _WEIGHT_STEP * (abs(params[row]) or 1.0)
        shift = step * (np.arange(len(params)) == row)
        ends = [conservation.laws(system.model, (params + s)[:, None]) for s in (shift, -shift)]
        if all(len(weights) == system.totals for weights in ends):
            above, below = (_projection(weights, system.scale) for weights in ends)
            slopes[..., row] = (above - below) / (2 * step)
    return replace(system, hold_slopes=slopes * np.trace(system.hold) / system.totals)


def _projection(weights: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The matrix that keeps only that part of a change of state which moves these totals."""
    basis = np.linalg.qr(weights.T * scale)[0]
    return scale * (basis @ basis.T) / scale.T
