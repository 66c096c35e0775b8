"""The model behind a result, and its bifurcations, which are kept in a file beside the result."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sweeps import __version__
from sweeps.errors import InputError
from sweeps.grid import Grid, read_grid
from sweeps.labels import Label
from sweeps.model import Model
from sweeps.plots.analysis.branches import Cycles, Equilibria
from sweeps.plots.view import View
from sweeps.store.files import replacing
from sweeps.store.identity import frozen_as_stored, stored_grid

FILE_NAME = "curves.json"
_CONTENTS = 2  # raised when curves that were kept earlier would mislead
_MOVING = [Label.LIMIT_CYCLE, Label.TORUS, Label.CHAOS]


class Traced(NamedTuple):
    """What continuation found in one slice of a result."""

    found: list[dict[str, Any]]
    notes: list[str]
    branches: list[Equilibria]
    cycles: list[Cycles]


class Source:
    """Where a figure gets what its result does not hold. The model is read only if it is needed."""

    def __init__(self, result: xr.Dataset, view: View, model: Model | None) -> None:
        if "grid" not in result.attrs:
            raise InputError(
                "This result has lost its grid attribute. Plot what run or load returned."
            )
        self._result, self._view, self._model = result, view, model
        self._spec = json.loads(result.attrs["grid"])
        dims = (key.replace("initial.", "initial_") for key in self._spec.get("grid", ()))
        self._fixed = {d: float(view.data[d]) for d in dims if d not in view.axes + view.facets}
        self._slices = self._read()
        self.caveats: list[str] = []
        if model is not None:
            _ = self.grid  # another model is refused, even where its curves are kept

    @cached_property
    def grid(self) -> Grid:
        """The grid that made the result, less the axes that the view holds fixed."""
        grid = stored_grid(self._result.attrs, self._model, "Curves and orbits need")
        return read_grid(frozen_as_stored(self._result.attrs, grid), set=self._fixed)

    def bifurcations(self, held: Mapping[str, float]) -> Traced:
        """Those along the view's axes, with its further axes `held`."""
        moving = bool(self._view.data["attractor"].sel(held).isin(_MOVING).any())
        key = json.dumps({"at": self._fixed | dict(held), "cycles": moving}, sort_keys=True)
        if key not in self._slices:
            self._slices[key] = self._trace(held, moving)
            self._write()
        traced = self._slices[key]
        self.caveats += [note for note in traced.notes if note not in self.caveats]
        return traced

    def _trace(self, held: Mapping[str, float], moving: bool) -> Traced:
        """Cycles are followed if a cell is `moving`, or a stable equilibrium gives birth to them.

        Those may be unstable, or fill less than a cell, and still decide where the border lies.
        """
        from sweeps.analysis.bifurcations import bifurcations

        grid, at = read_grid(self.grid, set=held), self._fixed | dict(held)
        part = self._result.sel({dim: at[dim] for dim in at if dim in self._result.dims})
        whole = part["attractor"].shape == grid.shape and self._result.attrs.get("complete")
        found = None if moving else bifurcations(grid)
        if found is None or any(map(_starts_cycles, found)):
            try:
                found = bifurcations(grid, cycles=True, result=part if whole else None)
            except InputError as refusal:
                found = bifurcations(grid) if found is None else found
                found.notes.append(f"Only equilibria were followed. {refusal}")
        return Traced(
            list(found),
            found.notes,
            [Equilibria(*branch) for branch in found.branches],
            [Cycles(c.values, c.state_min, c.state_max, c.stable) for c in found.cycles],
        )

    @property
    def _file(self) -> Path | None:
        store = self._result.encoding.get("source")
        return Path(store).parent / FILE_NAME if store else None

    @property
    def _identity(self) -> str:
        """A hash of all that the curves depend on. Labels and the model's place do not count."""
        spec = {key: value for key, value in self._spec.items() if key not in ("labels", "model")}
        hashes = [self._result.attrs.get(name) for name in ("source_hash", "trace_hash")]
        return hashlib.sha256(
            json.dumps([__version__, _CONTENTS, spec, hashes]).encode()
        ).hexdigest()

    def _read(self) -> dict[str, Traced]:
        """What is kept for this sweep. A file of another, or a damaged one, is as good as none."""
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            kept = json.loads(self._file.read_bytes()) if self._file else {}
            if kept["sweep"] == self._identity:
                return {
                    key: Traced(
                        found,
                        notes,
                        [Equilibria(*map(np.array, branch)) for branch in branches],
                        [Cycles(*map(np.array, branch)) for branch in cycles],
                    )
                    for key, (found, notes, branches, cycles) in kept["slices"].items()
                }
        return {}

    def _write(self) -> None:
        if self._file:
            kept = {"sweep": self._identity, "slices": self._slices}
            # In a folder that cannot be written, the curves are computed each time.
            with suppress(OSError), replacing(self._file) as draft:
                draft.write_text(json.dumps(kept, default=lambda array: array.tolist()), "utf-8")


def _starts_cycles(entry: Mapping[str, Any]) -> bool:
    """Whether cycles are born from a stable equilibrium at this point, or on this curve."""
    stable = any(entry["stable"]) if "points" in entry else entry["changes_stability"]
    return entry["kind"] in ("hopf", "period_doubling") and bool(stable)
