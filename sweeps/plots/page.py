"""Where a figure goes: on a page of its own size, in a journal's column, or into a user's axes."""

import math
import re
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text

from sweeps.errors import InputError, suggest
from sweeps.plots import canvas
from sweeps.plots.text import plain, typeset, verbatim, wrapped

COLUMNS = {"single": 85 / 25.4, "double": 175 / 25.4}
"""Widths in inches, which are within what most journals allow."""

_PRINT_DPI = 600
_PRINT_SIZE, _PRINT_SMALL = 8, 7  # points
_TALLEST = 9.0  # inches, of a printed page
_NARROWEST = 0.75  # inches for each panel in a row
_WIDEST_BESIDE = 6.5  # inches: a wider figure has its legend below
_LEGEND_ROWS_PER_INCH = 4.6
_NOTE_LINE = 0.135  # inches
_LETTER = 0.56 / 72  # the mean width of a character, in inches per point of its size
_LEGEND: dict[str, Any] = {
    "alignment": "left",
    "handlelength": 1.7,
    "handleheight": 1.1,
    "labelspacing": 0.35,
    "columnspacing": 1.2,
}


class Page:
    """One figure in the making: first `panels` or `new_figure`, then drawing, then `finish`."""

    def __init__(self, ax: Axes | Sequence[Axes] | None = None, column: str | None = None) -> None:
        self.given: list[Axes] = [] if ax is None else list(np.ravel(np.array(ax, object)))
        if ax is not None and not (self.given and all(isinstance(a, Axes) for a in self.given)):
            raise InputError(
                f"ax is {type(ax).__name__}. Give matplotlib axes, as plt.subplots() returns them."
            )
        if column not in (None, *COLUMNS):
            raise InputError(f'column is "{column}". {suggest(str(column), COLUMNS)}')
        if column and self.given:
            raise InputError("column sizes a new figure, and ax has one. Leave out one of them.")
        self.column = column
        self.caption = ""  # the title and the notes, in plain text
        self.model_name = ""  # which starts the title, may stand in notes, and is never mathtext
        self._figure: canvas.OwnFigure

    @property
    def narrow(self) -> bool:
        """Whether panels had better stand above each other."""
        return self.column == "single"

    def new_figure(self, width: float, height: float, across: int = 1) -> Figure:
        """A figure to lay out freely, whose natural size holds `across` panels side by side."""
        if self.given:
            raise InputError("This figure lays out its own panels. Leave out ax.")
        if self.column and COLUMNS[self.column] / across < _NARROWEST:
            raise InputError(
                f"A {self.column} column is too narrow for {across} panels side by side. "
                f"Draw fewer with --at or --state{', or use a double column' * self.narrow}."
            )
        self._figure = canvas.new_figure(width, height)
        return self._figure

    def panels(self, width: float, height: float, across: int, count: int) -> list[Axes]:
        """Axes for `count` panels, row by row: the user's, or new ones in a figure of this size."""
        if not self.given:
            figure = self.new_figure(width, height, across)
            cells = figure.add_gridspec(max(1, math.ceil(count / across)), across)
            figure.align_ylabels(panels := [figure.add_subplot(cells[i]) for i in range(count)])
            return panels
        if len(self.given) != count:
            raise InputError(
                f"This figure has {count} panels, and ax holds {len(self.given)}. Give as many "
                "axes, or choose one panel with state= or at=."
            )
        return self.given

    def finish(
        self,
        title: str,
        notes: Sequence[str] = (),
        legend: Sequence[Artist] = (),
        heading: str | None = None,
    ) -> Figure:
        """Add the legend and, on a page of its own, the title and the notes on what is left out."""
        name = self.model_name
        title = typeset(title.replace(name, verbatim(name), 1))
        notes = [typeset(_as_word(name).sub(lambda _: verbatim(name), note)) for note in notes]
        self.caption = plain(" ".join([title.replace("\n", ": ") + ".", *notes]))
        if self.given:
            return self._finish_given(legend, heading)
        figure = self._figure
        figure.set_label(self.caption)
        if self.column:
            self._fit_column(COLUMNS[self.column], legend, heading)
        else:
            self._fit_around(title, notes, legend, heading)
        _wrap_labels(figure)
        return figure

    def _finish_given(self, handles: Sequence[Artist], heading: str | None) -> Figure:
        """The legend goes beside the last axes if a layout will make room, and else inside."""
        figure = cast(Figure, self.given[0].figure.figure)
        style: dict[str, Any] = _LEGEND | {"fontsize": "small"}
        if figure.get_layout_engine():
            style |= {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
        if handles:
            self.given[-1].legend(handles=handles, title=heading, **style)
        return figure

    def _fit_around(
        self, title: str, notes: Sequence[str], handles: Sequence[Artist], heading: str | None
    ) -> None:
        """Grow the figure by its legend and notes, so that the panels keep their size."""
        figure = self._figure
        width, height = figure.get_size_inches()
        below = None
        if handles and width > _WIDEST_BESIDE:
            below = _legend_below(figure, handles, heading, 9, "lower center")
        elif handles:
            width += _size(_legend_beside(figure, handles, heading, 9))[0]
        figure.suptitle(title, x=0.012, ha="left", fontsize=10.5)
        text = wrapped(" ".join(notes), int(width / (8 * _LETTER)))
        for_notes = (0.05 + _NOTE_LINE * (text.count("\n") + 1)) * bool(text)
        margin = for_notes + (_size(below)[1] + 0.08 if below else 0)
        figure.set_size_inches(width, height := height + margin)
        # The layout would give the notes and the legend the same margin, so this one is set here.
        cast(Any, figure.get_layout_engine()).set(rect=(0, margin / height, 1, 1 - margin / height))
        if text:
            figure.supxlabel(text, x=0.012, y=0.04 / height, ha="left", size=8, color="#555555")
        if below:
            below.set_bbox_to_anchor((0, for_notes / height, 1, 1))

    def _fit_column(self, width: float, handles: Sequence[Artist], heading: str | None) -> None:
        figure = self._figure
        natural_width, natural_height = figure.get_size_inches()
        figure.print_dpi = _PRINT_DPI
        for ax in figure.axes:
            ax.tick_params(labelsize=_PRINT_SMALL, length=2.5, width=0.6)
            ax.spines[:].set_linewidth(0.6)
        for text in figure.findobj(Text):
            text.set_fontsize(min(float(text.get_fontsize()), _PRINT_SIZE))
        figure.set_figwidth(width)
        room, below = width, 0.0
        if handles:
            beside = _legend_beside(figure, handles, heading, _PRINT_SMALL)
            if (room := width - _size(beside)[0]) < 0.8 * natural_width:
                beside.remove()
                room, below = width, _size(_legend_below(figure, handles, heading, _PRINT_SMALL))[1]
        scale = np.clip(room / natural_width, 0.7, 1.1)
        figure.set_figheight(min(scale * (natural_height - 0.25) + below, _TALLEST))


def _as_word(name: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![\w$]){re.escape(name)}(?![\w$])")


def _size(legend: Legend) -> np.ndarray:
    return np.array(legend.get_window_extent().size) / legend.figure.dpi


def _legend(
    figure: Figure, handles: Sequence[Artist], heading: str | None, size: float, **place: Any
) -> Legend:
    fonts: dict[str, Any] = {"fontsize": size, "title_fontsize": size}
    return figure.legend(handles=handles, title=heading, frameon=False, **fonts, **_LEGEND, **place)


def _legend_beside(
    figure: Figure, handles: Sequence[Artist], heading: str | None, size: float
) -> Legend:
    rows = max(1, int((figure.get_figheight() - 0.6) * _LEGEND_ROWS_PER_INCH))
    columns = math.ceil(len(handles) / rows)
    return _legend(figure, handles, heading, size, loc="outside right center", ncols=columns)


def _legend_below(
    figure: Figure,
    handles: Sequence[Artist],
    heading: str | None,
    size: float,
    loc: str = "outside lower center",
) -> Legend:
    """In as many columns as fit. An entry that is too long for the figure is wrapped."""
    for handle in handles:
        longest = int((figure.get_figwidth() - 0.5) / (size * _LETTER))
        lines = str(handle.get_label()).split("\n")
        handle.set_label("\n".join(wrapped(s, longest) if len(s) > longest else s for s in lines))
    for columns in range(min(len(handles), 4), 0, -1):
        legend = _legend(figure, handles, heading, size, loc=loc, ncols=columns)
        if columns == 1 or _size(legend)[0] < figure.get_figwidth() - 0.1:
            break
        legend.remove()
    return legend


def _wrap_labels(figure: Figure) -> None:
    """Break the labels that are longer than their panels."""
    for ax in figure.axes:
        room = 1.1 * np.array(ax.bbox.size) / figure.dpi
        for label, inches in zip((ax.xaxis.label, ax.yaxis.label), room, strict=True):
            width = max(10, int(inches / (float(label.get_fontsize()) * _LETTER)))
            label.set_text(wrapped(label.get_text(), width))
