import numpy as np
import pytest
import xarray as xr

from sweeps.cells import VARIABLES
from sweeps.labels import Label, Reason


def synthetic(axes, states=("x", "y", "z"), log=()):
    """A result with a cycle in one corner, whose last states drop out towards the other."""
    shape = tuple(map(len, axes.values()))
    shares = np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij", sparse=True)
    total = np.broadcast_to(sum(s / (1 + i // 2 * 3) for i, s in enumerate(shares)), shape)
    data = {}
    for name, variable in VARIABLES.items():
        state_shape = (len(states),) if variable.per_state else ()
        dims = (*axes, "state") if state_shape else tuple(axes)
        data[name] = (dims, np.full(shape + state_shape, variable.blank, variable.dtype))
    coords = {
        d: (d, np.asarray(v, float), {"scale": "log" if d in log else "linear"})
        for d, v in axes.items()
    }
    result = xr.Dataset(data, coords | {"state": list(states)}, {"model": "toy"})
    cycle = total < 0.7
    limits = (
        np.linspace(9, 1.2, len(states))
        if len(states) < 3
        else np.r_[9, np.linspace(1.7, 1.2, len(states) - 1)]
    )
    alive = total[..., None] < limits
    swing = np.sqrt(np.maximum(0.7 - total, 0))[..., None]
    mean = alive * (limits.clip(max=3) - total[..., None])
    for name, values in {
        "attractor": np.where(cycle, Label.LIMIT_CYCLE, Label.EQUILIBRIUM),
        "regime": np.where(cycle, Label.LIMIT_CYCLE, np.where(alive.all(-1), 1, Label.EXTINCTION)),
        "reason": np.where(cycle, Reason.STABLE_MULTIPLIERS, Reason.STABLE_ROOT),
        "survives": alive,
        "state_mean": mean,
        "state_min": mean - swing,
        "state_max": mean + swing,
        "period": np.where(cycle, 3 + total, np.nan),
        "peaks": np.where(swing > 0, 1, np.nan),
        "lyapunov": np.minimum(0.7 - total, 0),
        "steps": 100 + 900 * total,
    }.items():
        result[name].values[...] = values
    for name, labels in (("attractor", Label), ("regime", Label), ("reason", Reason)):
        result[name].attrs = {"flag_values": list(map(int, labels))}
    return result


@pytest.fixture
def make():
    return synthetic
