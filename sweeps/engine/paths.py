"""Noise as a strategy of the driver: which cells are noisy, their watches and their paths."""

from dataclasses import replace

import jax
import numpy as np

from sweeps.cells import Cells, Settings
from sweeps.model import Model, NamedNoise
from sweeps.stepping.noise import solvers, traits
from sweeps.stepping.solvers import plain_name
from sweeps.stepping.system import kernel


def is_noisy(model: Model, cells: Cells) -> np.ndarray:
    """Whether the model's noise acts in each cell."""
    if model.noise is None or not cells.initial.size:
        return np.zeros(cells.initial.shape[-1], bool)
    if isinstance(model.noise, NamedNoise):
        return np.any(traits.levels(model, cells.params), axis=0)
    return kernel(traits.acts, model)(jax.local_devices()[0], cells.initial, cells.params)


def drift_settings(settings: Settings) -> Settings:
    """The settings for the noise-free cells of a noisy model: an SDE solver is not for them."""
    if plain_name(settings.method or "") in solvers.sde_solvers():
        return replace(settings, method=None)
    return settings
