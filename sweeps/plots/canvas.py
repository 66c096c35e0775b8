"""Making and saving a figure, without pyplot's global state."""

import io
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from sweeps.errors import InputError
from sweeps.paths import blaming, writable_file

FORMATS = (".png", ".svg", ".pdf")
DPI = 300
INK = "#222222"
_LARGEST_SIDE = 4800  # pixels: a sheet of many facets is saved at a lower resolution
_SCREEN_DPI = 110
# Journals refuse matplotlib's default Type 3 fonts. The salt makes an SVG repeatable.
_EMBEDDING: Any = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.hashsalt": "sweeps"}


class OwnFigure(Figure):
    """A figure that embeds its fonts however it is saved, and shows itself in a notebook."""

    print_dpi: float = DPI

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with matplotlib.rc_context(_EMBEDDING):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        Figure.savefig(self, image, format="png", dpi=_SCREEN_DPI)
        return image.getvalue()


def new_figure(width: float, height: float) -> OwnFigure:
    """An empty figure of this size in inches."""
    figure = OwnFigure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def check_file(file: str | Path, formats: Sequence[str] = FORMATS) -> Path:
    """Refuse a file that a figure cannot be saved as."""
    path = writable_file(file, "output")
    if path.suffix.lower() not in formats:
        raise InputError(f"{path} has no known format. End the name in {' or '.join(formats)}.")
    return path


def save(figure: Figure, file: str | Path) -> None:
    """Save by the file's extension. A figure that fails to draw leaves an older file as it was."""
    path = check_file(file)
    kind = path.suffix.lower()[1:]
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    dpi = min(getattr(figure, "print_dpi", DPI), _LARGEST_SIDE / max(figure.get_size_inches()))
    image = io.BytesIO()
    # rcParams are shared between threads, so they are touched only where fonts are embedded.
    with nullcontext() if kind == "png" else matplotlib.rc_context(_EMBEDDING):
        Figure.savefig(figure, image, format=kind, dpi=dpi, metadata=undated)
    with blaming(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(image.getvalue())


def save_compact(figure: Figure, file: Path, dpi: float) -> None:
    """Save a PNG of 256 colours for the screen: a third of the size, for a repository to keep."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=dpi)
    full = Image.open(image).convert("RGB")
    indexed = full.quantize(256, Image.Quantize.FASTOCTREE)
    # Each group of colours takes its commonest one, so white and the legend's colours stay exact.
    colours, first, counts = np.unique(np.asarray(full) @ [1 << 16, 1 << 8, 1], True, False, True)
    table, rising = np.zeros(256, int), np.argsort(counts, kind="stable")
    table[np.asarray(indexed).ravel()[first[rising]]] = colours[rising]
    indexed.putpalette(b"".join(int(colour).to_bytes(3) for colour in table))
    file.parent.mkdir(parents=True, exist_ok=True)
    indexed.save(file, optimize=True)
