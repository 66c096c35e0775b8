"""The attributes that describe a result's model: its display labels and its declarations."""

import json
import tomllib
from collections.abc import Mapping
from functools import cache
from typing import Any

from sweeps.grid import catalog
from sweeps.grid.definition import Grid
from sweeps.model import Model

Attributes = Mapping[str, Any]


def declarations(model: Model) -> dict[str, Any]:
    """Summarise the kind of equations, for a figure or a text that has no model at hand."""
    return {
        "discrete": model.discrete,
        "signed": list(model.signed),
        "angles": list(model.angles),
        "delays": list(model.delays),
        "events": len(model.events),
        "forced": bool(model.periods),
    }


def stored_declarations(attributes: Attributes) -> dict[str, Any]:
    """What `declarations` gave for a result. One of version 0.1.0 may have stored none."""
    return json.loads(attributes.get("declared", "{}"))


def grid_labels(grid: Grid) -> dict[str, str]:
    """The display labels of a grid's model, overridden by those of the grid."""
    return _builtin_labels(grid.model.name, grid.source_hash) | dict(grid.labels)


def stored_labels(attributes: Attributes) -> dict[str, str]:
    """A result's display labels. If it stores none, they are those of its built-in model."""
    if "labels" in attributes:
        return json.loads(attributes["labels"])
    builtin = _builtin_labels(attributes.get("model", ""), attributes.get("source_hash", ""))
    return builtin | json.loads(attributes.get("grid", "{}")).get("labels", {})


def relabelled(attributes: Attributes, grid: Grid) -> dict[str, str]:
    """The attributes that must change for a result of this grid to have the grid's labels."""
    spec, before = json.loads(attributes["grid"]), stored_labels(attributes)
    from_grid = spec.pop("labels", {})
    # A server's client does not know the model's labels, so those that are stored stand in.
    kept = {name: label for name, label in before.items() if name not in from_grid}
    after = grid_labels(grid) if grid.model.labels else kept | grid_labels(grid)
    if after == before:
        return {}
    spec |= {key: value for key, value in grid.spec.items() if key == "labels"}
    return {"labels": json.dumps(after), "grid": json.dumps(spec)}


def _builtin_labels(name: str, source_hash: str) -> dict[str, str]:
    known = _label_file().get(name)
    return dict(known) if known and catalog.is_builtin(source_hash) else {}


@cache
def _label_file() -> dict[str, dict[str, str]]:
    return tomllib.loads((catalog.BUNDLED_ROOT / "models" / "labels.toml").read_text("utf-8"))
