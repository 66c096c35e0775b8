"""The driver: it runs watches, round by round, until every cell of a batch has a verdict."""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

import jax
import numpy as np

from sweeps.cells import Cells, Outcome, Settings
from sweeps.devices import cpu_device
from sweeps.engine import paths, routes
from sweeps.engine.watch import track_watches
from sweeps.integrate import solvers
from sweeps.integrate.system import first_states
from sweeps.labels import Label
from sweeps.model import Model
from sweeps.verdicts.ledger import Ledger, Watch


def check(model: Model, cells: Cells, settings: Settings) -> None:
    """Refuse, before any work, settings or cells that the engine cannot serve."""
    if model.noise is not None:
        paths.check_noise(model, cells, settings)
        settings = paths.drift_settings(settings)
    solvers.ode_method(settings.method)
    routes.check_history(model, cells, cpu_device())


def classify(
    model: Model,
    cells: Cells,
    settings: Settings,
    device: Any = None,
    *,
    tick: Callable[[int], None] | None = None,
) -> Outcome:
    """The verdict on each cell. `tick` is told after each round how many more are decided."""
    device = device or cpu_device()
    noisy, drift = np.zeros(cells.initial.shape[-1], bool), settings
    others: Iterable[Watch] = ()
    if model.noise is not None:
        noisy, drift = paths.is_noisy(model, cells), paths.drift_settings(settings)
        if noisy.any():
            others = paths.noise_watches(model, cells, np.flatnonzero(noisy), settings, device)
    start = first_states(model, device, cells.initial, cells.params)
    ledger = Ledger((start > 0) | ~np.array(model.populations)[:, None], model.noise is not None)

    # Lanes that have failed hold NaN and infinity, which every judge reads as "no".
    with np.errstate(all="ignore"), jax.enable_x64(True):
        for first in chain(
            track_watches(model, cells, np.flatnonzero(~noisy), drift, device), others
        ):
            waiting: list[Watch] = [first]
            while waiting:
                before = ledger.decided
                waiting.extend(waiting.pop().round(ledger))
                if tick is not None:
                    tick(ledger.decided - before)
    if model.noise is not None:
        _without_noise(ledger.outcome, ~noisy, start > 0)
    return ledger.outcome


def _without_noise(outcome: Outcome, quiet: np.ndarray, present: np.ndarray) -> None:
    """Fill in the noise variables where every path is the same."""
    attractor = outcome["attractor"]
    known = quiet & (attractor != Label.UNDECIDED) & (attractor != Label.DIVERGED)
    outcome["extinction_probability"][:, known] = (present & ~outcome["survives"])[:, known]
    outcome["exit_probability"][known] = 0
    for name in ("state_std", "state_std_error", "state_mean_error"):
        outcome[name][:, quiet & (attractor == Label.EQUILIBRIUM)] = 0
