"""The commented grid files that `sweeps init` writes."""

import json
import os
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sweeps.errors import InputError, suggest
from sweeps.formats import is_model_file
from sweeps.grid import catalog, specialisation
from sweeps.grid.axes import RESULT_NAMES
from sweeps.grid.model_summary import summarise_model
from sweeps.grid.options import DECLARED_KEYS
from sweeps.model import Model

MAX_LISTED_DEFAULTS = 300  # in each of [params] and [initial]

_TEMPLATE = """\
# Run it with:  sweeps run --grid {file}

model = {reference}  # relative to this file
{declared}
# The axes of the map, in this order. Each is a range or a list of values;
# add scale = "log" to a range for a log axis. These only surround the defaults.
[grid]
{axes}

# Fixed parameters: remove a # to change a default. A swept one cannot stand here too.
[params]
{params}

# Initial values.
[initial]
{initial}

# The defaults seldom need changing.
[solver]
# method = "tsit5"       # any diffrax solver
# rtol = 1e-6
# max_steps = 2_000_000  # per cell; raise it if cells are undecided at the step limit
"""
_NOISE_TABLE = """
[noise]
# paths = 64
# seed = 0
"""


def starter_grid(name: str) -> tuple[Path, str]:
    """A file name and its text: the example grid `name`, or a grid for the model in a file."""
    examples = catalog.example_grids()
    example = name.removesuffix(".toml")
    if example in examples:
        return Path(f"{example}.toml"), examples[example].read_text(encoding="utf-8")
    if ".py" not in name and not is_model_file(name) and not os.path.isfile(name):
        raise InputError(
            f'There is no built-in model or example grid "{name}". {suggest(example, examples)} '
            'For your own, write "my_models.py:name", or name an SBML, Antimony or XPPAUT file.'
        )
    if name.encode(errors="replace").decode() != name:
        raise InputError(f"{name!a} is not UTF-8, so a grid file cannot name it. Rename the file.")
    model, reference, _ = catalog.resolve(name, Path(), "init")
    file = Path(f"{model.name if is_model_file(name) else reference.rpartition(':')[2]}.toml")
    return file, _grid_text(model, name.replace("\\", "/"), file)


def _grid_text(model: Model, reference: str, file: Path) -> str:
    swept, summary = worth_sweeping(model)[:2], summarise_model(model)
    num = 16 if model.noise is not None else 64

    def line(name: str, value: str) -> str:
        notes = [model.labels.get(name, ""), "follows the others" * (name in summary["derived"])]
        note = "; ".join(" ".join(text.split()) for text in notes if text)
        return f"{_toml_key(name)} = {value}" + (f"  # {note}" if note else "")

    def commented_defaults(values: Mapping[str, float]) -> str:
        lines = ["# " + line(name, f"{values[name]:.12g}") for name in values if name not in swept]
        if (excess := len(lines) - MAX_LISTED_DEFAULTS) > 0:
            lines[-excess:] = [f"# And {excess:,} more. An array can also be given whole."]
        return "\n".join(lines)

    axes = [line(name, _range_around(model.params[name], num)) for name in swept]
    state, start = next(iter(model.states.items()))
    initial_axis = f"initial.{_toml_key(state)} = {_range_around(start, 8 if swept else num)}"
    axes.append(f"# {initial_axis}" if swept else initial_axis)
    text = _TEMPLATE.format(
        file=shlex.quote(str(file)),
        reference=json.dumps(reference, ensure_ascii=False),
        declared=_declaration_lines(summary) if specialisation.file_source(model) else "",
        axes="\n".join(axes),
        params=commented_defaults(specialisation.with_followers(model).params),
        initial=commented_defaults(model.states),
    )
    return text + _NOISE_TABLE if model.noise is not None else text


def worth_sweeping(model: Model) -> list[str]:
    """The parameters that could be axes. Of a model file's, only used ones, with zeros last."""
    taken = {*RESULT_NAMES, "winding", *model.periods, *model.derived}
    names = [name for name in model.params if name not in taken]
    if not specialisation.file_source(model):
        return names
    from sweeps.formats.building import used_params

    used = used_params(model)
    return sorted((name for name in names if name in used), key=lambda name: not model.params[name])


def _declaration_lines(summary: Mapping[str, Any]) -> str:
    lines = ["", "# What was worked out from the model. Remove a # to override it."]
    for key in ("signed", "angles") if summary["discrete"] else DECLARED_KEYS:
        if key == "inputs_end" and summary["unending"]:
            lines.append("# Its inputs neither end nor repeat. Say when to hold them still:")
            lines.append("# inputs_end = 100")
        else:
            lines.append(f"# {key} = {json.dumps(False if summary[key] is None else summary[key])}")
    return "\n".join(lines) + "\n"


def _toml_key(name: str) -> str:
    return name if name.isidentifier() else json.dumps(name, ensure_ascii=False)


def _range_around(value: float, num: int) -> str:
    start, stop = sorted((value / 2, value * 2)) if value else (0, 1)
    return f"{{ start = {start:g}, stop = {stop:g}, num = {num} }}"
