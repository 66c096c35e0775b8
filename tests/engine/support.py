"""Running the engine on a few cells, and reading its verdicts by name."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from sweeps.cells import Cells, Settings
from sweeps.engine.classify import classify
from sweeps.grid import freeze_model
from sweeps.grid.catalog import builtin_models
from sweeps.labels import Label, Reason

DATA = Path(__file__).parents[1] / "data"
PAPERS = json.loads((DATA / "papers.json").read_text())


def builtin(name):
    return builtin_models()[name]


def cells(model, **values):
    """The cells that the named parameters and initial values broadcast to."""
    assert values.keys() <= {*model.params, *model.states}
    shape = np.broadcast_shapes(*(np.shape(value) for value in values.values()))

    def rows(defaults):
        table = [np.broadcast_to(values.get(k, v), shape).ravel() for k, v in defaults.items()]
        return np.array(table, float).reshape(len(table), int(np.prod(shape)))

    return Cells(rows(model.params), rows(model.states))


def cells_of(model, entries):
    """The cells of some entries of papers.json."""
    params = [[entry["params"].get(k, v) for entry in entries] for k, v in model.params.items()]
    starts = [entry["initial_state"] or list(model.states.values()) for entry in entries]
    return Cells(np.array(params, float), np.array(starts, float).T)


def named(model, outcome):
    """Each cell's variables as attributes, with labels and survivors as words."""
    found = []
    for i in range(len(outcome["regime"])):
        cell = SimpleNamespace(**{name: values[..., i] for name, values in outcome.items()})
        for name, flags in (("attractor", Label), ("regime", Label), ("reason", Reason)):
            setattr(cell, name, flags(outcome[name][i]).name.lower())
        cell.survivors = [name for name, ok in zip(model.states, cell.survives, strict=True) if ok]
        found.append(cell)
    return found


def verdicts(model, settings=None, **values):
    model = freeze_model(model) if model.events or model.shapes else model
    return named(model, classify(model, cells(model, **values), settings or Settings()))


def kinds(found):
    return [cell.attractor for cell in found]
