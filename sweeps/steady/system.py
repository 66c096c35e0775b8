"""A model at a grid's values: its scales, its invariant faces and its conserved totals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float
from numpy.typing import ArrayLike

from sweeps.backend.platforms import Array, namespace
from sweeps.dynamics import conservation, feeding
from sweeps.dynamics.dependence import tallies
from sweeps.dynamics.field import Dynamics
from sweeps.dynamics.intervals import Interval
from sweeps.dynamics.structure import logarithmic
from sweeps.errors import InputError
from sweeps.grid import Axis, Grid
from sweeps.grid.names import Target
from sweeps.grid.ranges import along, swept_axes
from sweeps.model import Model
from sweeps.model.definition import param_rows
from sweeps.numerics.spectrum import spectral_radius
from sweeps.steady import derivatives
from sweeps.steady.equations import TURN, disturbances, steady_model

FAR = 1e40  # no state is this many times larger or smaller than its scale
CONSERVED_NOTE = (
    "The model conserves a total of its states. It is held at its initial value, and its zero "
    "eigenvalue does not count against stability."
)
CROWD = 32  # populations: with more that can be absent, most of their faces are out of reach
_THRESHOLD_NOTE = (
    "These are equilibria of the flow between events. A `when` event may keep a run from reaching "
    "one, or fire beside one that lies on its threshold. Cycles through events are not analysed."
)
_PRELUDE_NOTE = "This is the model once its inputs and its one-off events have ended."
_SAME_LAW = 1e-9  # of its weights: a total that is this near a sum of others is one of them
_ANYWHERE = 0.5118  # of an axis: off round numbers, at which terms may cancel by chance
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
    start: States | None = None  # the initial values, if they set totals and follow parameters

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
    tallied: tuple[str, ...] = field(default=(), metadata={"static": True})  # see `tallies`
    crowded: bool = field(default=False, metadata={"static": True})  # see CROWD
    source: Model | None = field(default=None, metadata={"static": True})  # as it was declared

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

    @property
    def tallies(self) -> Mask:
        """The states that only count. Each is held as a total of its own, and has no value."""
        return self._among(self.tallied)[:, 0]

    @property
    def notes(self) -> list[str]:
        """How what is analysed differs from the model as it was declared."""
        notes, source = [CONSERVED_NOTE] * (self.totals > len(self.tallied)), self.source
        if self.tallied:
            names = ", ".join(self.tallied)
            notes.append(f"No rate depends on {names}: a tally has no value here, and may grow.")
        if source is not None and not source.periods:
            kinds = {event.kind for event in source.events}
            notes += [_PRELUDE_NOTE] * (source.inputs_end is not None or "at" in kinds)
            notes += [_THRESHOLD_NOTE] * ("when" in kinds)
        return notes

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

    def named(self, state: Iterable[ArrayLike]) -> dict[str, float | list[float] | None]:
        """One value or list of values per state, as plain Python under the states' names."""
        values = np.asarray(self.wrapped(np.array(list(state)))).tolist()
        return dict(zip(self.model.states, values, strict=True)) | dict.fromkeys(self.tallied)

    def names(self, mask: Array) -> list[str]:
        """Those of the states in this mask, but for tallies."""
        marked = zip(self.model.states, mask, strict=True)
        return [name for name, on in marked if on and name not in self.tallied]

    def place(self, state: np.ndarray, mask: Mask) -> str:
        """The states in this mask, in words."""
        named = self.named(state)
        return ", ".join(f"{name} = {named[name]:.6g}" for name in self.names(mask))

    def sweeping(self, axes: Iterable[Axis]) -> "System":
        return replace(self, swept=tuple(param_rows(self.model, (axis.name for axis in axes))))

    def at(self, values: Float[np.ndarray, " swept"]) -> "System":
        """The system at one point, which is too little work to compile."""
        params = np.asarray(self.all_params(values[:, None]))[:, 0]
        start = self._start(params[:, None])
        initial = self.initial if start is None else np.asarray(start[0])[:, 0]
        return replace(self, params=params, initial=initial, swept=(), compiled=False)

    def all_params(self, values: Values) -> Float[Array, "params lanes"]:
        xp, rows = namespace(self.params, values), np.arange(len(self.params))
        rows[list(self.swept)] = np.arange(len(values)) + len(rows)
        params = xp.concatenate([self.params[:, None].repeat(values.shape[1], 1), values])[rows]
        if self._derived_params.size:
            place, derived, _ = self._derived(params, states=False)
            params = xp.where(place.any(axis=1, keepdims=True), place @ derived, params)
        return params

    def chained(self, slopes: Array, values: Values) -> Array:
        """Slopes (..., params, lanes), with the effect through derived parameters added."""
        if not (own := self._derived_params).size:
            return slopes
        place, _, moves = self._derived(self.all_params(values), states=False)
        through = moves - place.T[..., None]
        return slopes + namespace(slopes, moves).einsum(
            "...dl,dpl->...pl", slopes[..., own, :], through
        )

    @property
    def _derived_params(self) -> np.ndarray:
        rows = derivatives.derived_rows(self.model) - self.dynamics.n
        return rows[rows >= 0]

    def _derived(self, params: Array, states: bool) -> tuple[np.ndarray, Array, Array]:
        """Of the derived states or parameters: the matrix that places them, values and slopes."""
        xp, n, rows = namespace(params), self.dynamics.n, derivatives.derived_rows(self.model)
        initial = xp.broadcast_to(self.initial[:, None], (n, params.shape[1]))
        (values, slopes), _ = derivatives.of_derived(self.dynamics, initial, params)
        own, every = (rows < n) == states, np.arange(n) if states else n + np.arange(len(params))
        return 1.0 * (every[:, None] == rows[own]), values[own], slopes[own]

    def _start(self, params: Array) -> tuple[States, Float[Array, "n params lanes"]] | None:
        """The initial values and their slopes, if any is derived and so may move a total."""
        if self.hold is None or self.model.derived.keys().isdisjoint(self.model.states):
            return None
        xp, (place, values, slopes) = namespace(params), self._derived(params, states=True)
        start = xp.where(place.any(axis=1, keepdims=True), place @ values, self.initial[:, None])
        return start, xp.einsum("nd,dpl->npl", place, slopes)

    def departure(self, linear: Linear, states: States) -> States:
        """From the initial values."""
        return states - (self.initial[:, None] if linear.start is None else linear.start)

    def face_of(self, states: States) -> Faces:
        """Which states are present. A signed one always is."""
        return (states != 0) | ~self.populations

    def linearise(self, states: States, values: Values | None = None) -> Linear:
        """The linearisation at constant states."""
        params = self.all_params(states[:0] if values is None else values)
        (rate, now, lagged), smooth = derivatives.by_state(self.dynamics, states, params)
        start = self._start(params)
        return Linear(rate, now, lagged, params[self.delay_rows], smooth, start and start[0])

    def differentiate(
        self, states: Float[Array, "*stack n lanes"], values: Values, weight: States | float = 1.0
    ) -> tuple[Linear, Float[Array, "n params lanes"]]:
        """The linearisation, also with a past that differs, and the slopes by the parameters.

        Those include the pull of `held`, at this `weight`.
        """
        xp, params = namespace(states), self.all_params(values)
        stack = xp.broadcast_to(states, (1 + len(self.model.delays), *states.shape[-2:]))
        (rate, slopes, by_params), smooth = derivatives.by_all(self.dynamics, stack, params)
        start, delays = self._start(params), params[self.delay_rows]
        linear = Linear(rate, slopes[0], slopes[1:], delays, smooth, start and start[0])
        if self.hold_slopes is not None:
            pull = xp.einsum("ijp,jl->pil", self.hold_slopes, self.departure(linear, stack[0]))
            by_params = by_params - (weight * pull).swapaxes(0, 1)
        by_params = self.chained(by_params, values)
        if start is not None:
            pull = xp.einsum("ij,jpl->pil", self.hold, start[1])
            by_params = by_params + (weight * pull).swapaxes(0, 1)
        return linear, by_params

    def held(self, linear: Linear, states: States, weight: Faces | States | float = 1.0) -> Linear:
        """Add a pull of the conserved totals towards their initial values, weighted by state.

        It leaves the equilibria with those totals, and turns each total's zero eigenvalue into a
        negative one without moving any other.
        """
        if self.hold is None:
            return linear
        rate = linear.rate - weight * (self.hold @ self.departure(linear, states))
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


def system_of(grid: Grid, varied: Iterable[str] = ()) -> System:
    """The grid's model at its fixed values, with each axis at its first.

    Besides the axes, the `varied` parameters will leave their values.
    """
    model, cell, axes = grid.model, grid.cells(np.zeros(1, int)), swept_axes(grid)
    box = cell.params.repeat(2, axis=1)
    box[param_rows(model, (a.name for a in axes))] = _ranges(axes)
    names = _free_tallies(model, box, {*varied, *(axis.name for axis in axes)})
    steady = steady_model(model, names, frozenset(model.derived.keys() - grid.derived.keys()))
    crowded = (
        sum(steady.populations) > CROWD and logarithmic(steady, box, False)[:, 0].sum() > CROWD
    )
    return System(
        dynamics_of(steady),
        cell.params[:, 0],
        cell.initial[:, 0],
        discrete=model.discrete,
        tallied=names,
        crowded=bool(crowded),
        source=model,
    )


def tallies_at(model: Model, switched_on: np.ndarray) -> Mask:
    """The tallies if just these parameters are not zero; none if there is no other state."""
    found = tallies(model, 1.0 * switched_on[:, None])[:, 0]
    return found & ~found.all()


def _free_tallies(model: Model, box: np.ndarray, varied: set[str]) -> tuple[str, ...]:
    """Those that no conserved total ties to the other states, as it does the recovered."""
    found = tallies_at(model, box.any(axis=1) | np.array([x in varied for x in model.params], bool))
    if found.any():
        weights = conservation.laws(steady_model(model), box)[:, found]
        found[found] = ~_spanned(np.eye(found.sum()), weights)
    return tuple(name for name, free in zip(model.states, found, strict=True) if free)


def _ranges(axes: Sequence[Axis]) -> np.ndarray:
    return np.array([along(axis, [0, 1]) for axis in axes]).reshape(-1, 2)


def _spanned(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Which rows are sums of multiples of those of the basis."""
    return np.asarray(
        np.abs(rows - rows @ np.linalg.pinv(basis) @ basis).max(axis=1, initial=0) < _SAME_LAW
    )


def with_conserved_totals(system: System, axes: Sequence[Axis] = ()) -> System:
    """The system that sweeps these axes, and holds the sums of states that stay constant."""
    system, ranges = system.sweeping(axes), _ranges(axes)
    box = np.asarray(system.all_params(ranges))
    weights = conservation.laws(system.model, box)
    if axes:
        _check_same_weights(system, axes, weights)
    if not len(weights):
        return system
    for what, change in disturbances(system.source or system.model, system.tallied):
        for law in weights[~_spanned(weights, conservation.laws(change, box))]:
            raise InputError(
                f"{system.model.name}: {what} changes the total of "
                f"{', '.join(system.names(law != 0))}, which is otherwise conserved. The "
                "equilibria then depend on the run, and their analysis is not supported. Use "
                "`sweeps run`, or leave that out and start from the final total."
            )
    # Any rate would do for the pull. One of the model's own keeps the Jacobian well scaled.
    jacobian = system.linearise(system.scale, ranges.mean(axis=1, keepdims=True)).jacobian
    rate = spectral_radius(np.abs(np.nan_to_num(jacobian, posinf=0, neginf=0)))[0] or 1.0
    hold = (_MAP_PULL if system.discrete else rate) * _projection(weights, system.scale)
    unwound = tuple(system.names(system.angles[:, 0] & weights.any(axis=0)))
    return replace(system, hold=hold, totals=len(weights), unwound=unwound)


def _check_same_weights(system: System, axes: Sequence[Axis], weights: np.ndarray) -> None:
    """Refuse a total that each cell conserves, but with weights of its own."""
    inside = np.array([along(axis, [_ANYWHERE]) for axis in axes])
    own = conservation.laws(system.model, np.asarray(system.all_params(inside)))
    for law in own[~_spanned(own, weights)]:
        raise InputError(
            f"{system.model.name} conserves a total of {', '.join(system.names(law != 0))} whose "
            f"weights change along {' and '.join(axis.name for axis in axes)}, and the analysis "
            "over such an axis is not supported. Fix it with --set, or use `sweeps run`."
        )


def check_nothing_follows(system: System, rows: Sequence[int]) -> None:
    """Refuse parameters that move a delay or a total through a formula: cycles cannot follow."""
    model, params = system.model, system.params[:, None]
    if not (model.derived and len(rows)):
        return
    (_, slopes), _ = derivatives.of_derived(system.dynamics, system.initial[:, None], params)
    held = system.hold.any(axis=0) & ~system.tallies if system.hold is not None else None
    for name, moves in zip(model.derived, slopes[..., 0], strict=True):
        counts = name in model.params or held is not None and name in system.names(held)
        causes = [x for x in np.array(list(model.params))[rows][moves[rows] != 0] if x != name]
        if counts and causes:
            what = f"the delay {name}" if name in model.params else f"a conserved total, by {name},"
            raise InputError(
                f"{model.name}: {what} follows {', '.join(causes)}, and the analysis of cycles "
                f"cannot do so. Fix it with --set {Target(name, name in model.states)}=VALUE."
            )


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
