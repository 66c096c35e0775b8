"""Readers of model files. A file is data: nothing in it is run, and it cannot open another file.

A reader turns text into a `description`, and `equations` resolves its names into one graph. From
that, `signs`, `inputs` and `triggers` infer what a Python model would declare, and `building`
makes the model.
"""

import os
from importlib import import_module
from pathlib import Path, PurePath

from sweeps.errors import InputError
from sweeps.formats.limits import MAX_FILE_BYTES, MAX_TEXT_BYTES
from sweeps.formats.text import decode, read_bytes
from sweeps.model import Model
from sweeps.paths import user_path

READERS = {".xml": "sbml", ".sbml": "sbml", ".ant": "antimony", ".ode": "xpp.reader"}
"""For each suffix, the module whose `read(text, place)` returns a description."""


def is_model_file(name: str | Path) -> bool:
    return PurePath(name).suffix.lower() in READERS


def read_model(path: str | Path) -> Model:
    """Read an SBML, Antimony or XPPAUT file as a model.

    Args:
        path: The file. Its suffix gives the format: `.xml` or `.sbml`, `.ant`, or `.ode`.

    Returns:
        The model, whose states and parameters keep the names that they have in the file.

    Raises:
        InputError: If the file is faulty or uses an unsupported feature. It names the line.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("logistic.ode").write_text("par r=2\\nx'=r*x*(1-x)\\ninit x=0.1\\n")
        >>> model = sweeps.read_model("logistic.ode")
        >>> dict(model.states), dict(model.params)
        ({'x': 0.1}, {'r': 2.0})
    """
    file = user_path(path, "model file")
    _reader_for(str(file))  # a wrong suffix is reported before a missing file
    return from_bytes(read_bytes(file, "model file", MAX_FILE_BYTES + 1), str(file))


def from_bytes(content: bytes, place: str) -> Model:
    """Read a model from a file's content. `place` is its name, whose suffix gives the format."""
    from sweeps.formats.building import build

    reader = _reader_for(place)
    max_bytes = MAX_FILE_BYTES if reader == "sbml" else MAX_TEXT_BYTES
    if len(content) > max_bytes:
        raise InputError(f"{place} is larger than {max_bytes // 2**20} MiB, which is the limit.")
    text = decode(content, code_page=True)
    if not text.strip():
        raise InputError(f"{place} is empty. Save the model into it.")
    try:
        read = import_module(f"{__name__}.{reader}").read
    except ModuleNotFoundError as error:
        if error.name not in ("libsbml", "antimony"):
            raise
        message = f"{place}: reading it needs {error.name}, which is not installed."
        raise InputError(f'{message} Run: pip install "bifurcation-sweeps[sbml]"') from None
    name = os.fsencode(PurePath(place).stem).decode(errors="replace")  # it need not be UTF-8
    return build(read(text, place), name)


def _reader_for(place: str) -> str:
    if not is_model_file(place):
        fix = "End its name in .xml or .sbml for SBML, .ant for Antimony, or .ode for XPPAUT."
        raise InputError(f"{place} is not named like a model file. {fix}")
    return READERS[PurePath(place).suffix.lower()]
