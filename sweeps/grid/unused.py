"""Initial values that do nothing, because the model's history does not use them."""

import warnings

import jax
import numpy as np

from sweeps.grid import probes
from sweeps.grid.resolved import Grid
from sweeps.model import Model
from sweeps.model.entries import entries
from sweeps.model.snapshot import Taped


def warn(grid: Grid, snapshot: Model) -> None:
    """Name the initial values that the grid sets, sweeps or searches in vain."""
    model = grid.model
    if not isinstance(snapshot.history, Taped):
        return
    used = frozenset().union(*snapshot.history.tape.sources)
    inputs = [1 + i for i, block in enumerate(model.state_blocks) for _ in entries(*block[::2])]
    ignored = []
    for row, name in enumerate(model.states):
        how, values = _choice(grid, name)
        # The trace follows whole arrays: by it, `jnp.array(u).at[0].set(1)` uses every state.
        with jax.enable_x64(True):
            if how and (inputs[row] not in used or not probes.moves_history(grid, row, values)):
                ignored.append((name, f"initial.{name} is {how}"))
    if ignored:
        names, choices = zip(*ignored, strict=True)
        warnings.warn(
            f"{grid.place}: {' and '.join(choices)}, but that has no effect: the history function "
            f"of {model.name} gives the states up to and at t = 0, and ignores "
            f"{', '.join(f'u.{name}' for name in names)}. "
            "Write the history in terms of u, or remove it to start from constant initial values.",
            stacklevel=2,
        )


def _choice(grid: Grid, name: str) -> tuple[str, np.ndarray]:
    """How the user chose a state's initial value ("" for not at all), and its extremes."""
    for axis in grid.axes:
        if axis.initial and axis.name == name:
            return "swept", np.array([axis.values.min(), axis.values.max()])
    if grid.starts and name in grid.starts.box:
        return "searched by [starts]", np.array(grid.starts.box[name])
    is_set = grid.initial[name] != grid.model.states[name]
    return "set" if is_set else "", np.array([grid.initial[name]])
