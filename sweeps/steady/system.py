"""`System`: the equations of a model's equilibria, at given values of its parameters.

*Derived* values are the parameters and initial values that the model computes from the others.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float
from numpy.typing import ArrayLike

from sweeps.backend.namespaces import Array, namespace
from sweeps.dynamics import derivatives, structure
from sweeps.dynamics.derivatives import Arrays, numpy_or_traced
from sweeps.dynamics.field import Dynamics
from sweeps.dynamics.intervals import Interval
from sweeps.dynamics.linearisation import MAX_SCALE_RATIO, Linearisation
from sweeps.grid import Axis
from sweeps.model import Model
from sweeps.model.definition import call_scalar, param_rows
from sweeps.steady.equations import TURN

CONSERVED_NOTE = (
    "The model conserves a total of its states. It is held at its initial value, and its zero "
    "eigenvalue does not count against stability."
)
_THRESHOLD_NOTE = (
    "These are equilibria of the flow between events. A `when` event may keep a run from reaching "
    "one, or fire beside one that lies on its threshold. Cycles through events are not analysed."
)
_INPUTS_ENDED_NOTE = "This is the model once its inputs and its one-off events have ended."
_WRAP_SLACK = 1e-7  # turns: an angle that is pi but for its error is not wrapped to -pi
_AUX = {"static": True}  # marks a field as auxiliary data of the pytree, which is not traced

States = Float[Array, "n lanes"]
SweptValues = Float[Array, "swept lanes"]  # of the parameters that a system sweeps
Faces = Bool[Array, "n #lanes"]  # which states are present in each lane
StateMask = Bool[np.ndarray, " n"]  # one set of states


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class System:
    """A `steady_model` with its values. Only the `swept` parameters differ between lanes.

    It is a pytree: in a traced function its arrays are JAX's.
    """

    dynamics: Dynamics = field(metadata=_AUX)
    params: Float[np.ndarray, " params"]
    initial: Float[np.ndarray, " n"]
    swept: tuple[int, ...] = field(default=(), metadata=_AUX)  # rows of `params`
    num_totals: int = field(default=0, metadata=_AUX)  # conserved sums of states
    hold: Float[np.ndarray, "n n"] | None = None  # the matrix that restores them: see `held`
    hold_by_params: Float[np.ndarray, "n n params"] | None = None  # its derivatives
    compiled: bool = field(default=False, metadata=_AUX)  # whether work on many lanes uses XLA
    discrete: bool = field(default=False, metadata=_AUX)  # a map: a rate is the change in a step
    angles_in_totals: tuple[str, ...] = field(default=(), metadata=_AUX)
    tally_names: tuple[str, ...] = field(default=(), metadata=_AUX)
    crowded: bool = field(default=False, metadata=_AUX)  # too many faces to follow them all
    declared: Model | None = field(default=None, metadata=_AUX)  # the user's model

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
        return self._mask_of(self.model.angles)

    @property
    def turning(self) -> Bool[np.ndarray, "n 1"]:
        """The angles of which a whole turn changes nothing: not even a conserved total."""
        return self.angles & ~self._mask_of(self.angles_in_totals)

    @property
    def tallies(self) -> StateMask:
        """The states on which no rate depends. Each is held like a total, and has no value."""
        return self._mask_of(self.tally_names)[:, 0]

    @property
    def delay_rows(self) -> np.ndarray:
        return np.array(param_rows(self.model, self.model.delays), int)

    @property
    def notes(self) -> list[str]:
        """Notes for the user on how these equations differ from the declared model."""
        notes = [CONSERVED_NOTE] * (self.num_totals > len(self.tally_names))
        if self.tally_names:
            names = ", ".join(self.tally_names)
            notes.append(f"No rate depends on {names}: a tally has no value here, and may grow.")
        if (declared := self.declared) is not None and not declared.periods:
            kinds = {event.kind for event in declared.events}
            notes += [_INPUTS_ENDED_NOTE] * (declared.inputs_end is not None or "at" in kinds)
            notes += [_THRESHOLD_NOTE] * ("when" in kinds)
        return notes

    def scale_of(self, initial: States) -> np.ndarray:
        """Each state's size: its initial value, or for a zero the geometric mean of the others."""
        xp, angles = namespace(initial), self.angles.reshape(-1, *[1] * (initial.ndim - 1))
        given = (initial != 0) & ~angles
        logs = xp.log(xp.where(given, xp.abs(initial), 1.0)).sum(axis=0)
        fallback = xp.where(angles, 1.0, xp.exp(logs / xp.maximum(given.sum(axis=0), 1)))
        return xp.where(given, xp.abs(initial), fallback)

    def wrapped(self, states: Array, angles: np.ndarray | None = None) -> Array:
        """States (n, ...) or their differences, with these angles, or all, in (-pi, pi]."""
        if not self.model.angles:
            return states
        xp, mask = namespace(states), (self.angles if angles is None else angles)[:, 0]
        return states - TURN * (xp.ceil(states.T / TURN - 0.5 - _WRAP_SLACK) * mask).T

    def neutral_root(self, omega: np.ndarray) -> np.ndarray:
        """The eigenvalue of an undamped oscillation: `i omega`, or in a map `exp(i omega) - 1`."""
        return np.expm1(1j * omega) if self.discrete else 1j * omega

    def exponents(self, roots: Complex[Array, "m *lanes"]) -> Array:
        """Eigenvalues as complex growth rates: in a map, the multipliers' logarithms, sorted."""
        if not self.discrete:
            return roots
        xp = namespace(roots)
        with np.errstate(divide="ignore"):
            return -xp.sort(-xp.log(1 + roots), axis=0)

    def named(self, state: Iterable[ArrayLike]) -> dict[str, float | list[float] | None]:
        """One value or list of values per state, as plain Python under the states' names."""
        values = np.asarray(self.wrapped(np.array(list(state)))).tolist()
        return dict(zip(self.model.states, values, strict=True)) | dict.fromkeys(self.tally_names)

    def names(self, mask: Array) -> list[str]:
        """The names of the states in this mask, without tallies."""
        marked = zip(self.model.states, mask, strict=True)
        return [name for name, on in marked if on and name not in self.tally_names]

    def place(self, state: np.ndarray, mask: StateMask) -> str:
        """The states in this mask as text for a message, such as "x = 1, y = 0.5"."""
        named = self.named(state)
        return ", ".join(f"{name} = {named[name]:.6g}" for name in self.names(mask))

    def face_of(self, states: States) -> Faces:
        """Which states are present. A signed one always is."""
        return (states != 0) | ~self.populations

    def closure(self, faces: Bool[np.ndarray, "*faces n"]) -> Bool[np.ndarray, "*faces n"]:
        """Each face, with the states added that have an inflow everywhere on it.

        No equilibrium has the face without them. Other states may still have an inflow in places.
        """
        sizes = Interval(self.scale[:, 0] / MAX_SCALE_RATIO, self.scale[:, 0] * MAX_SCALE_RATIO)
        closed = structure.always_fed(self.model, self.params, np.atleast_2d(faces), sizes)
        return closed.reshape(faces.shape)

    def reach(self, face: StateMask) -> StateMask:
        """The smallest invariant face that contains this one."""
        return structure.ever_fed(self.model, self.params, face)

    def sweeping(self, axes: Iterable[Axis]) -> "System":
        """The system in which the parameters of these axes differ between lanes."""
        return replace(self, swept=tuple(param_rows(self.model, (axis.name for axis in axes))))

    def at(self, values: Float[np.ndarray, " swept"]) -> "System":
        """The system with its swept parameters fixed. One point is too little work to compile."""
        params = np.asarray(self.all_params(values[:, None]))[:, 0]
        derived, _ = self._derived_initial(params[:, None])
        initial = self.initial if derived is None else np.asarray(derived)[:, 0]
        return replace(self, params=params, initial=initial, swept=(), compiled=False)

    def all_params(self, values: SweptValues) -> Float[Array, "params lanes"]:
        """The fixed, swept and derived parameters of each lane."""
        xp, rows = namespace(self.params, values), np.arange(len(self.params))
        rows[list(self.swept)] = np.arange(len(values)) + len(rows)
        params = xp.concatenate([self.params[:, None].repeat(values.shape[1], 1), values])[rows]
        if self._derived_param_rows.size:
            scatter, derived, _ = self._derived(params, states=False)
            params = xp.where(scatter.any(axis=1, keepdims=True), scatter @ derived, params)
        return params

    def total_derivative(self, partials: Array, values: SweptValues) -> Array:
        """Partial derivatives (..., params, lanes), plus the effect through derived parameters."""
        if not (rows := self._derived_param_rows).size:
            return partials
        scatter, _, jacobian = self._derived(self.all_params(values), states=False)
        xp, indirect = namespace(partials, jacobian), jacobian - scatter.T[..., None]
        return partials + xp.einsum("...dl,dpl->...pl", partials[..., rows, :], indirect)

    def linearise(self, states: States, values: SweptValues | None = None) -> Linearisation:
        """The linearisation at states that are constant in time."""
        params = self.all_params(states[:0] if values is None else values)
        (rate, now, lagged), smooth = derivatives.linearise(self.dynamics, states, params)
        delays, (initial, _) = params[self.delay_rows], self._derived_initial(params)
        return Linearisation(rate, now, lagged, delays=delays, smooth=smooth, initial=initial)

    def differentiate(
        self, states: States, values: SweptValues
    ) -> tuple[Linearisation, Float[Array, "n params lanes"]]:
        """The linearisation, and the Jacobian by the parameters of the rates as `held`."""
        xp, params = namespace(states), self.all_params(values)
        stack = xp.broadcast_to(states, (1 + len(self.model.delays), *states.shape))
        results, smooth = derivatives.linearise_with_params(self.dynamics, stack, params)
        (rate, by_stack, by_params), delays = results, params[self.delay_rows]
        initial, initial_by_params = self._derived_initial(params)
        now, lagged = by_stack[0], by_stack[1:]
        linear = Linearisation(rate, now, lagged, delays=delays, smooth=smooth, initial=initial)
        if self.hold_by_params is not None:
            displacement = self.displacement(linear, states)
            by_params = by_params - xp.einsum("ijp,jl->ipl", self.hold_by_params, displacement)
        by_params = self.total_derivative(by_params, values)
        if initial is not None:
            by_params = by_params + xp.einsum("ij,jpl->ipl", self.hold, initial_by_params)
        return linear, by_params

    def held(
        self, linear: Linearisation, states: States, weight: Faces | States | float = 1.0
    ) -> Linearisation:
        """Add the term `-weight * hold @ (states - initial)`, which restores the conserved totals.

        Of all equilibria it leaves those with the initial totals. It turns each total's zero
        eigenvalue into a negative one without moving any other.
        """
        if self.hold is None:
            return linear
        rate = linear.rate - weight * (self.hold @ self.displacement(linear, states))
        restoring = (weight * self.hold.T[..., None]).swapaxes(0, 1)
        return linear._replace(rate=rate, now=linear.now - restoring)

    def displacement(self, linear: Linearisation, states: States) -> States:
        """The states minus each lane's initial values."""
        return states - (self.initial[:, None] if linear.initial is None else linear.initial)

    def _mask_of(self, names: tuple[str, ...]) -> Bool[np.ndarray, "n 1"]:
        return np.array([name in names for name in self.model.states])[:, None]

    @property
    def _derived_param_rows(self) -> np.ndarray:
        rows = derived_rows(self.model) - self.dynamics.n
        return rows[rows >= 0]

    def _derived(self, params: Array, states: bool) -> tuple[np.ndarray, Array, Array]:
        """The derived states, or else parameters: their scatter matrix, values and Jacobian."""
        xp, n, rows = namespace(params), self.dynamics.n, derived_rows(self.model)
        initial = xp.broadcast_to(self.initial[:, None], (n, params.shape[1]))
        (values, jacobian), _ = derived_values(self.dynamics, initial, params)
        wanted = (rows < n) == states
        targets = np.arange(n) if states else n + np.arange(len(params))
        return 1.0 * (targets[:, None] == rows[wanted]), values[wanted], jacobian[wanted]

    def _derived_initial(self, params: Array) -> tuple[States, Array] | tuple[None, None]:
        """The initial values and their Jacobian, if any is derived and so may move a total."""
        if self.hold is None or self.model.derived.keys().isdisjoint(self.model.states):
            return None, None
        xp, (scatter, values, jacobian) = namespace(params), self._derived(params, states=True)
        is_derived = scatter.any(axis=1, keepdims=True)
        initial = xp.where(is_derived, scatter @ values, self.initial[:, None])
        return initial, xp.einsum("nd,dpl->npl", scatter, jacobian)


def derived_rows(model: Model) -> np.ndarray:
    """The indices of the derived values in a list of the states and then the parameters."""
    names = [*model.states, *model.params] if model.derived else []
    return np.array([names.index(name) for name in model.derived], int)


def derive(model: Model, initial: jax.Array, params: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One cell's initial values and parameters, with the derived ones computed."""
    n = len(initial)
    for row, function in zip(derived_rows(model), model.derived.values(), strict=True):
        value = call_scalar(model, function, 0.0, initial, params)
        if row < n:
            initial = initial.at[row].set(value)
        else:  # add a zero that keeps the parameter's derivative by itself at 1
            old = params[row - n]
            params = params.at[row - n].set(value + (old - jax.lax.stop_gradient(old)))
    return initial, params


@partial(numpy_or_traced, single_lane=True, by_params=True)
def derived_values(dynamics: Dynamics, initial: jax.Array, params: jax.Array) -> Arrays:
    """The model's derived values, and their Jacobian (derived, params, lanes)."""
    model = dynamics.model

    def one_lane(initial: jax.Array, params: jax.Array) -> Arrays:
        def values(params: jax.Array) -> jax.Array:
            return jnp.concatenate(derive(model, initial, params))[derived_rows(model)]

        return values(params), jax.jacrev(values)(params)

    return jax.vmap(one_lane, -1, -1)(initial, params)
