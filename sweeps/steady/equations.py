"""The equations whose zeros are a model's equilibria, written as another model.

For a map they are the change in one step. Inputs that end have ended, events are left out, and a
tally (a state on which no rate depends) stands still. So the rest of the analysis sees an ordinary
autonomous flow, except in what stability means.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sweeps.model import Model
from sweeps.model.definition import Names, by_block, param_rows
from sweeps.model.events import Time

TURN = 2 * np.pi


@lru_cache(maxsize=64)
def steady_model(
    model: Model, tallies: tuple[str, ...] = (), given: frozenset[str] = frozenset()
) -> Model:
    """The model that the analysis differentiates. A forced one keeps its time and its events.

    The derived values that are `given` no longer follow their formulas.
    """
    if given:
        derived = {name: rule for name, rule in model.derived.items() if name not in given}
        return steady_model(replace(model, derived=derived), tallies)
    has_transients = not model.periods and (model.inputs_end is not None or bool(model.events))
    if not (model.discrete or has_transients or tallies):
        return model
    names = list(model.states)
    angle_mask, tally_mask = np.isin(names, model.angles), np.isin(names, tallies)

    def rates(t: ArrayLike, u: tuple, p: Names, *past: Names) -> tuple[jax.Array, ...]:
        t = _time_after_inputs(model, p) if has_transients else t
        values, blocks = by_block(model, model.function(t, u, p, *past)), []
        for block, value, state in zip(model.state_blocks, values, u, strict=True):
            is_angle = angle_mask[block.rows].reshape(block.shape)
            is_tally = tally_mask[block.rows].reshape(block.shape)
            rate = jnp.asarray(value - state if model.discrete else value, float)
            if model.discrete and is_angle.any():
                rate = jnp.where(is_angle, rate - TURN * jnp.round(rate / TURN), rate)
            blocks.append(jnp.where(is_tally, 0.0, rate) if is_tally.any() else rate)
        return tuple(blocks)

    signed = tuple(name for name in names if name in model.signed or name in tallies)
    steady = replace(model, function=rates, signed=signed, discrete=False)
    return replace(steady, events=(), inputs_end=None) if has_transients else steady


def disturbances(model: Model, tallies: tuple[str, ...]) -> Iterator[tuple[str, Model]]:
    """Each input or event that `steady_model` leaves out: its name, and a model of its effect."""
    if model.periods:
        return
    plain = replace(model, events=(), inputs_end=None, angles=(), noise=None, history=None)
    if model.inputs_end is not None:
        yield "an input before inputs_end", steady_model(plain, tallies)
    for number, event in enumerate(model.events, 1):
        jump = replace(plain, function=event.change, delays=(), discrete=True)
        yield f"event {number}", steady_model(jump, tallies)


def _time_after_inputs(model: Model, p: Names) -> jax.Array:
    end: Time | ArrayLike | None = model.inputs_end
    if isinstance(end, str):
        (row,) = param_rows(model, [end])
        block = next(block for block in model.param_blocks if row < block.rows.stop)
        end = jnp.ravel(p[block.name])[row - block.start]
    elif callable(end):
        end = end(p)
    return 2 * jnp.asarray(0.0 if end is None else end, float) + 1
