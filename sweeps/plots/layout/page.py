"""Placing a figure: at its natural size, in a journal's column, or in a user's axes."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text

from sweeps.errors import InputError, suggest
from sweeps.plots.layout.saving import StandaloneFigure, new_figure
from sweeps.plots.layout.text import escape_invalid_math, escape_math, plain, wrap

_COLUMN_WIDTHS = {"single": 85 / 25.4, "double": 175 / 25.4}  # inches, as most journals allow
_PRINT_DPI = 600
_PRINT_FONT, _PRINT_SMALL_FONT = 8, 7  # points
_MAX_HEIGHT = 9.0  # inches, of a printed page
_MIN_PANEL_WIDTH = 0.75  # inches for each panel in a row
_MAX_WIDTH_BESIDE_LEGEND = 6.5  # inches: a wider figure has its legend below
_LEGEND_ROWS_PER_INCH = 4.6
_NOTE_LINE_HEIGHT = 0.135  # inches
_CHARACTER_WIDTH = 0.56 / 72  # on average, in inches per point of the font size
_LEGEND_STYLE: dict[str, Any] = {
    "alignment": "left",
    "handlelength": 1.7,
    "handleheight": 1.1,
    "labelspacing": 0.35,
    "columnspacing": 1.2,
}


class Page:
    """A figure being made. Call `panels` or `new_figure`, draw, and then call `finish`."""

    def __init__(self, ax: Axes | Sequence[Axes] | None = None, column: str | None = None) -> None:
        given = [] if ax is None else list(np.ravel(np.array(ax, object)))
        if ax is not None and not (given and all(isinstance(item, Axes) for item in given)):
            raise InputError(
                f"ax is {type(ax).__name__}. Give matplotlib axes, as plt.subplots() returns them."
            )
        if column not in (None, *_COLUMN_WIDTHS):
            raise InputError(f'column is "{column}". {suggest(str(column), _COLUMN_WIDTHS)}')
        if column and given:
            raise InputError("column sizes a new figure, and ax has one. Leave out one of them.")
        self.user_axes: list[Axes] = given
        self.column = column
        self.caption = ""  # the title and the notes, in plain text
        self.model_name = ""  # escaped in the title and the notes, since it is never mathtext
        self._figure: StandaloneFigure

    @property
    def narrow(self) -> bool:
        """Whether the page is so narrow that panels should be stacked."""
        return self.column == "single"

    def new_figure(self, width: float, height: float, columns: int = 1) -> Figure:
        """Create a figure for the caller to lay out, with `columns` panels side by side."""
        if self.user_axes:
            raise InputError("This figure lays out its own panels. Leave out ax.")
        if self.column and _COLUMN_WIDTHS[self.column] / columns < _MIN_PANEL_WIDTH:
            raise InputError(
                f"A {self.column} column is too narrow for {columns} panels side by side. "
                f"Draw fewer with --at or --state{', or use a double column' * self.narrow}."
            )
        self._figure = new_figure(width, height)
        return self._figure

    def panels(self, width: float, height: float, columns: int, count: int) -> list[Axes]:
        """Return `count` axes, row by row: the user's, or new ones in a figure of this size."""
        if self.user_axes:
            return self.user_panels(count)
        figure = self.new_figure(width, height, columns)
        slots = figure.add_gridspec(max(1, math.ceil(count / columns)), columns)
        panels = [figure.add_subplot(slots[i]) for i in range(count)]
        figure.align_ylabels(panels)
        return panels

    def stacked_panels(self, count: int, min_height: float) -> tuple[list[Axes], int]:
        """Return wide panels for a shared horizontal axis, and how many columns they fill."""
        columns = math.ceil(count / 5)
        height = max(min_height, 1.75 * math.ceil(count / columns)) + 0.8
        return self.panels(max(5.6, 3.6 * columns), height, columns, count), columns

    def user_panels(self, count: int) -> list[Axes]:
        if len(self.user_axes) != count:
            raise InputError(
                f"This figure has {count} panels, and ax holds {len(self.user_axes)}. Give as many "
                "axes, or choose one panel with state= or at=."
            )
        return self.user_axes

    def finish(
        self,
        title: str,
        notes: Sequence[str] = (),
        legend: Sequence[Artist] = (),
        heading: str | None = None,
    ) -> Figure:
        """Add the legend with its `heading` and, at the natural size, the title and the notes."""
        name = self.model_name
        title = escape_invalid_math(title.replace(name, escape_math(name), 1))
        as_word = re.compile(rf"(?<![\w$]){re.escape(name)}(?![\w$])")
        notes = [escape_invalid_math(as_word.sub(lambda _: escape_math(name), n)) for n in notes]
        self.caption = plain(" ".join([title.replace("\n", ": ") + ".", *notes]))
        self._handles, self._heading = legend, heading
        if self.user_axes:
            return self._finish_user_axes()
        figure = self._figure
        figure.set_label(self.caption)
        if self.column:
            self._fit_column(_COLUMN_WIDTHS[self.column])
        else:
            self._fit_natural_size(title, notes)
        _wrap_long_axis_labels(figure)
        return figure

    def _finish_user_axes(self) -> Figure:
        """Put the legend beside the last axes if a layout engine makes room, or else inside."""
        figure = cast(Figure, self.user_axes[0].figure.figure)
        style: dict[str, Any] = _LEGEND_STYLE | {"fontsize": "small"}
        if figure.get_layout_engine():
            style |= {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
        if self._handles:
            self.user_axes[-1].legend(handles=self._handles, title=self._heading, **style)
        return figure

    def _fit_natural_size(self, title: str, notes: Sequence[str]) -> None:
        """Grow the figure by its legend and notes, so that the panels keep their size."""
        figure = self._figure
        width, height = figure.get_size_inches()
        below = None
        if self._handles and width > _MAX_WIDTH_BESIDE_LEGEND:
            below = self._legend_below(9, "lower center")
        elif self._handles:
            width += _inches(self._legend_beside(9))[0]
        figure.suptitle(title, x=0.012, ha="left", fontsize=10.5)
        text = wrap(" ".join(notes), int(width / (8 * _CHARACTER_WIDTH)))
        notes_height = 0.05 + _NOTE_LINE_HEIGHT * (text.count("\n") + 1) if text else 0
        margin = notes_height + (_inches(below)[1] + 0.08 if below else 0)
        height += margin
        figure.set_size_inches(width, height)
        # The layout would give the notes and the legend the same margin, so this one is set here.
        cast(Any, figure.get_layout_engine()).set(rect=(0, margin / height, 1, 1 - margin / height))
        if text:
            figure.supxlabel(text, x=0.012, y=0.04 / height, ha="left", size=8, color="#555555")
        if below:
            below.set_bbox_to_anchor((0, notes_height / height, 1, 1))

    def _fit_column(self, width: float) -> None:
        """Resize the figure to a column of this width, with the fonts and lines of print."""
        figure = self._figure
        natural_width, natural_height = figure.get_size_inches()
        figure.print_dpi = _PRINT_DPI
        for ax in figure.axes:
            ax.tick_params(labelsize=_PRINT_SMALL_FONT, length=2.5, width=0.6)
            ax.spines[:].set_linewidth(0.6)
        for text in figure.findobj(Text):
            text.set_fontsize(min(float(text.get_fontsize()), _PRINT_FONT))
        figure.set_figwidth(width)
        panels_width, legend_height = width, 0.0
        if self._handles:
            beside = self._legend_beside(_PRINT_SMALL_FONT)
            if (panels_width := width - _inches(beside)[0]) < 0.8 * natural_width:
                beside.remove()
                below = self._legend_below(_PRINT_SMALL_FONT)
                panels_width, legend_height = width, _inches(below)[1]
        scale = np.clip(panels_width / natural_width, 0.7, 1.1)
        figure.set_figheight(min(scale * (natural_height - 0.25) + legend_height, _MAX_HEIGHT))

    def _add_legend(self, size: float, loc: str, columns: int) -> Legend:
        style: dict[str, Any] = {"fontsize": size, "title_fontsize": size, "frameon": False}
        style |= _LEGEND_STYLE | {"loc": loc, "ncols": columns}
        return self._figure.legend(handles=self._handles, title=self._heading, **style)

    def _legend_beside(self, size: float) -> Legend:
        rows = max(1, int((self._figure.get_figheight() - 0.6) * _LEGEND_ROWS_PER_INCH))
        return self._add_legend(size, "outside right center", math.ceil(len(self._handles) / rows))

    def _legend_below(self, size: float, loc: str = "outside lower center") -> Legend:
        """Add the legend below the panels, in as many columns as fit, and wrap its long entries."""
        width = self._figure.get_figwidth()
        limit = int((width - 0.5) / (size * _CHARACTER_WIDTH))
        for handle in self._handles:
            lines = str(handle.get_label()).split("\n")
            handle.set_label("\n".join(wrap(s, limit) if len(s) > limit else s for s in lines))
        for columns in range(min(len(self._handles), 4), 0, -1):
            legend = self._add_legend(size, loc, columns)
            if columns == 1 or _inches(legend)[0] < width - 0.1:
                break
            legend.remove()
        return legend


def legend_entries(panels: Iterable[Axes]) -> dict[str, Artist]:
    """Return the labelled artists of these panels, one for each label."""
    return {
        label: artist
        for ax in panels
        for artist, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }


def _inches(legend: Legend) -> np.ndarray:
    return np.array(legend.get_window_extent().size) / legend.figure.dpi


def _wrap_long_axis_labels(figure: Figure) -> None:
    for ax in figure.axes:
        room = 1.1 * np.array(ax.bbox.size) / figure.dpi
        for label, inches in zip((ax.xaxis.label, ax.yaxis.label), room, strict=True):
            width = max(10, int(inches / (float(label.get_fontsize()) * _CHARACTER_WIDTH)))
            label.set_text(wrap(label.get_text(), width))
