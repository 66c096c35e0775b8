"""Making, framing and saving a figure, without pyplot's global state."""

import io
import math
import os
import textwrap
from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from sweeps.errors import InputError

FORMATS = (".png", ".svg", ".pdf")
DPI = 300
INK = "#222222"
_LARGEST_SIDE = 3600  # pixels: a sheet of many facets is saved at a lower resolution
_LEGEND_ROWS_PER_INCH = 4.6
_CHARACTERS_PER_INCH = 15
_EDITABLE_TEXT = {"pdf.fonttype": 42, "svg.hashsalt": "sweeps"}


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of this size in inches."""
    figure = _NotebookFigure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def add_legend(figure: Figure, handles: Sequence[Artist], title: str | None = None) -> None:
    """Put a legend on the right, and widen the figure so that the panels keep their size."""
    if not handles:
        return
    rows = max(1, int((figure.get_figheight() - 0.6) * _LEGEND_ROWS_PER_INCH))
    legend = figure.legend(
        handles=handles,
        title=title,
        loc="outside right center",
        ncols=math.ceil(len(handles) / rows),
        frameon=False,
        alignment="left",
        fontsize=9,
        title_fontsize=9,
        handlelength=1.5,
        handleheight=1.1,
        labelspacing=0.35,
    )
    figure.set_figwidth(figure.get_figwidth() + legend.get_window_extent().width / figure.dpi)


def add_captions(figure: Figure, title: str, notes: Sequence[str] = ()) -> None:
    """Put the title at the top and the notes, which say what was left out, at the bottom."""
    figure.suptitle(title, x=0.012, ha="left", fontsize=10.5)
    if notes:
        width = int(figure.get_figwidth() * _CHARACTERS_PER_INCH)
        text = "\n".join(textwrap.wrap(" ".join(notes), width, break_long_words=False))
        figure.supxlabel(text, x=0.012, ha="left", fontsize=8, color="#555555")


def check_file(file: str | Path, formats: Sequence[str] = FORMATS) -> Path:
    """Refuse a file that a figure cannot be saved as."""
    path = Path(file).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as {path / 'figure.png'}.")
    if path.suffix.lower() not in formats:
        raise InputError(f"{path} has no known format. End the name in {' or '.join(formats)}.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path}: {folder} is not a folder you can write in. Name another.")
    return path


def save(figure: Figure, file: str | Path, dpi: float = DPI) -> None:
    """Save by the file's extension. A figure that fails to draw leaves an older file as it was."""
    path = check_file(file)
    kind = path.suffix.lower()[1:]
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    dpi = min(dpi, _LARGEST_SIDE / max(figure.get_size_inches()))
    image = io.BytesIO()
    with matplotlib.rc_context({} if kind == "png" else _EDITABLE_TEXT):  # type: ignore[arg-type]
        figure.savefig(image, format=kind, dpi=dpi, metadata=undated)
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
