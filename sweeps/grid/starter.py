"""The commented grid files that `sweeps init` writes."""

from pathlib import Path

from sweeps.errors import InputError, suggest
from sweeps.grid import catalog
from sweeps.model import Model

_TEMPLATE = """\
# Run it with:  sweeps run --grid {file}

model = "{reference}"  # relative to this file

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
_NOISE = """
[noise]
# paths = 64
# seed = 0
"""


def starter_grid(name: str) -> tuple[Path, str]:
    """A file name and its text: the example grid `name`, or a grid for "my_models.py:name"."""
    examples = catalog.example_grids()
    example = name.removesuffix(".toml")
    if example in examples:
        return Path(f"{example}.toml"), examples[example].read_text(encoding="utf-8")
    if ".py" not in name:
        raise InputError(
            f'There is no built-in model or example grid "{name}". {suggest(example, examples)} '
            'For your own model, write "my_models.py:name".'
        )
    model, reference, _ = catalog.resolve(name, Path(), "init")
    file = Path(reference.rpartition(":")[2] + ".toml")
    return file, _describe(model, name.replace("\\", "/"), file)


def _describe(model: Model, reference: str, file: Path) -> str:
    swept = [name for name in model.params if name != model.forcing_period][:2]
    num = 16 if model.noise is not None else 64
    axes = [f"{name} = {_around(model.params[name], num)}" for name in swept]
    state, start = next(iter(model.states.items()))
    axes.append(f"{'# ' if swept else ''}initial.{state} = {_around(start, 8 if swept else num)}")
    text = _TEMPLATE.format(
        file=file,
        reference=reference,
        axes="\n".join(axes),
        params="\n".join(f"# {k} = {v:.12g}" for k, v in model.params.items() if k not in swept),
        initial="\n".join(f"# {k} = {v:.12g}" for k, v in model.states.items()),
    )
    return text + _NOISE if model.noise is not None else text


def _around(value: float, num: int) -> str:
    start, stop = sorted((value / 2, value * 2)) if value else (0, 1)
    return f"{{ start = {start:g}, stop = {stop:g}, num = {num} }}"
