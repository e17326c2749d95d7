"""Fit a plot's words around it, in whatever room its figure has for it."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import SubplotParams
from matplotlib.text import Annotation, Text
from matplotlib.transforms import Bbox

# No plot takes more room for granted, so its figure may be made this small afterwards.
COLUMN_INCHES = (3.5, 2.5)
_MOST_ENTRIES, _MOST_LETTERS = 8, 40
_GAP_INCHES = 0.04


def _cell(ax: Axes) -> Bbox:
    """In pixels, the part of the figure that reaches up to the neighbouring subplots."""
    spec, figure = ax.get_subplotspec(), ax.figure
    if spec is None:
        return Bbox(figure.bbox.get_points())
    if spec.get_topmost_subplotspec() is not spec:
        return spec.get_position(figure).transformed(figure.transSubfigure)  # type: ignore[arg-type]
    bottoms, tops, _, rights = spec.get_gridspec().get_grid_positions(figure)  # type: ignore[arg-type]
    x, y = [0, *rights[:-1], 1], [1, *(bottoms[:-1] + tops[1:]) / 2, 0]
    columns, rows = spec.colspan, spec.rowspan
    cell = Bbox.from_extents(x[columns.start], y[rows.stop], x[columns.stop], y[rows.start])
    return cell.transformed(figure.transSubfigure)


def room_inches(ax: Axes) -> tuple[float, float]:
    """The width and height for a plot with all its words, up to those of a journal's column."""
    size = np.array(_cell(ax).size)
    if spec := ax.get_subplotspec():  # a layout engine shares the figure out evenly
        rows, columns = spec.get_gridspec().get_geometry()
        shares = len(spec.colspan) / columns, len(spec.rowspan) / rows
        size = np.minimum(size, np.multiply(ax.figure.bbox.size, shares))
    width, height = np.minimum(size / ax.figure.dpi, COLUMN_INCHES)
    return width, height


def wrap(text: Text, inches: float) -> None:
    """Break a text into lines that are no longer than this."""
    words, dpi = text.get_text(), text.figure.dpi
    letters, along = len(words), int(text.get_rotation() == 90)
    while letters > 8 and text.get_window_extent().size[along] > inches * dpi:
        letters -= 2
        text.set_text(textwrap.fill(words, letters))


def _legend(ax: Axes, inches: float) -> None:
    """Below the axes, where it covers no data, in as many columns as this width takes."""
    handles, labels = ax.get_legend_handles_labels()
    if not labels:
        return
    labels = [s if len(s) <= _MOST_LETTERS else s[: _MOST_LETTERS - 1] + "…" for s in labels]
    if len(labels) > _MOST_ENTRIES:
        kept = _MOST_ENTRIES - 1
        handles = [*handles[:kept], *ax.plot([], linestyle="none")]
        labels = [*labels[:kept], f"and {len(labels) - kept} more"]
    below = 0.3 if not ax.axison else 3.9 if ax.get_xlabel() else 2.3  # in font sizes
    for rows in range(1, len(labels) + 1):
        legend = ax.legend(
            handles,
            labels,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=below,
            borderpad=0,
            ncols=-(-len(labels) // rows),
            frameon=False,
            fontsize=7.5,
            handlelength=1.4,
            handletextpad=0.5,
            labelspacing=0.25,
            columnspacing=1.0,
        )
        if legend.get_window_extent().width <= inches * ax.figure.dpi:
            break
    for symbol in legend.get_lines():
        symbol.set_markersize(min(symbol.get_markersize(), 6))


def _is_laid_out(ax: Axes) -> bool:
    """Whether a layout engine or the user has said where the axes are."""
    spec, figure = ax.get_subplotspec(), ax.figure.figure
    if spec is None or figure.get_layout_engine() or not ax.get_in_layout():
        return True
    return vars(spec.get_gridspec().get_subplot_params(figure)) != vars(SubplotParams())


def _shrink(ax: Axes) -> None:
    """Make the axes just so much smaller that their words stay in their cell."""
    cell = _cell(ax).padded(-_GAP_INCHES * ax.figure.dpi)
    for _ in range(2):  # the ticks change with the size
        whole = ax.get_tightbbox(for_layout_only=True)
        assert whole
        over = cell.get_points() - whole.get_points()
        inward = np.maximum(over[0], 0), np.minimum(over[1], 0)
        low, high = ax.bbox.get_points() + inward
        if (high > low).all():
            ax.set_position(Bbox([low, high]).transformed(ax.figure.transSubfigure.inverted()))
    ax.set_in_layout(True)  # so that a later `tight_layout` still moves them


def fitted(ax: Axes) -> Axes:
    """Finish a plot: add its legend, break long lines, and keep it all in its cell."""
    (width, height), dpi = room_inches(ax), ax.figure.dpi
    wrap(ax.yaxis.label, height - 1.0)
    ticks = ax.yaxis.get_tightbbox() if ax.axison else None
    width -= 3 * _GAP_INCHES + ((ax.bbox.x0 - ticks.x0) / dpi if ticks else 0)
    for text in ax.get_children():
        if type(text) is Text:  # the title, and what stands in place of data
            wrap(text, width)
    wrap(ax.xaxis.label, width)
    _legend(ax, width - 0.7 * len(ax.child_axes))  # a colour bar
    if not _is_laid_out(ax):
        _shrink(ax)
    return ax


class SparseLabel(Annotation):
    """A label that is left out wherever, at the size drawn, it would cover an earlier one."""

    def draw(self, renderer: RendererBase) -> None:
        assert self.axes
        labels = list(self.axes.texts)
        earlier = [each for each in labels[: labels.index(self)] if each.get_visible()]
        self.set_visible(True)
        box = self.get_window_extent(renderer).padded(1)
        self.set_visible(not box.count_overlaps([e.get_window_extent(renderer) for e in earlier]))
        super().draw(renderer)
