"""Readers of model files. A file is data: nothing in it is run, and it can open no other.

A reader gives a `description`. `equations` resolves its names into one graph, from which `signs`,
`inputs` and `triggers` infer what a Python model would declare, and `building` makes the model.
"""

import os
from importlib import import_module
from pathlib import Path, PurePath

from sweeps.errors import InputError
from sweeps.formats.limits import MOST_BYTES, MOST_TEXT_BYTES
from sweeps.formats.text import decode, read_bytes
from sweeps.model import Model
from sweeps.paths import user_path

READERS = {".xml": "sbml", ".sbml": "sbml", ".ant": "antimony", ".ode": "xpp"}
"""By suffix, the module whose `read(text, place)` gives a description."""


def is_model_file(name: str | Path) -> bool:
    """Whether the suffix is that of a format that can be read."""
    return PurePath(name).suffix.lower() in READERS


def read_model(path: str | Path) -> Model:
    """Read an SBML (`.xml`, `.sbml`), Antimony (`.ant`) or XPPAUT (`.ode`) file as a model.

    States and parameters keep the file's names. Raises `InputError`, with the line, for a file that
    is faulty or that uses what is not supported.
    """
    file = user_path(path, "model file")
    _reader(str(file))
    return from_bytes(read_bytes(file, "model file", MOST_BYTES + 1), str(file))


def from_bytes(data: bytes, place: str) -> Model:
    """The model of a file's content. `place` is the file's name, whose suffix gives the format."""
    from sweeps.formats.building import build

    reader = _reader(place)
    most = MOST_BYTES if reader == "sbml" else MOST_TEXT_BYTES
    if len(data) > most:
        raise InputError(f"{place} is larger than {most // 2**20} MiB, which is the limit.")
    text = decode(data, code_page=True)
    if not text.strip():
        raise InputError(f"{place} is empty. Save the model into it.")
    try:
        read = import_module(f"{__name__}.{reader}").read
    except ModuleNotFoundError as error:
        if error.name not in ("libsbml", "antimony"):
            raise
        raise InputError(
            f"{place}: reading it needs {error.name}, which is not installed. "
            'Run: pip install "bifurcation-sweeps[sbml]"'
        ) from None
    name = os.fsencode(PurePath(place).stem).decode(errors="replace")  # it need not be UTF-8
    return build(read(text, place), name)


def _reader(place: str) -> str:
    if not is_model_file(place):
        raise InputError(
            f"{place} is not named like a model file. End its name in .xml or .sbml for SBML, "
            ".ant for Antimony, or .ode for XPPAUT."
        )
    return READERS[PurePath(place).suffix.lower()]
