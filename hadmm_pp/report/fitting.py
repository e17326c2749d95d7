"""Fit a plot's words around it, in whatever room its figure has for it."""

import textwrap
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure, SubplotParams
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.text import Annotation, Text

# No plot takes more room for granted, so its figure may be made this small afterwards.
COLUMN_INCHES = (3.5, 2.5)
_MOST_ENTRIES, _MOST_LETTERS = 8, 40
_GAP_INCHES = 0.12
_margins_set: WeakKeyDictionary[Figure, dict[str, float]] = WeakKeyDictionary()


def room_inches(ax: Axes) -> tuple[float, float]:
    """The width and height for a plot with all its words, up to those of a journal's column."""
    spec, size = ax.get_subplotspec(), np.array(ax.bbox.size)
    if spec and spec.get_topmost_subplotspec() is spec:
        grid = spec.get_gridspec()
        sides = (grid.get_width_ratios(), spec.colspan), (grid.get_height_ratios(), spec.rowspan)
        shares = [np.array(ratios)[span].sum() / np.sum(ratios) for ratios, span in sides]
        size = np.multiply(ax.figure.bbox.size, shares)
    width, height = np.minimum(np.divide(size, ax.figure.dpi), COLUMN_INCHES)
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


def _make_room(figure: Figure) -> None:
    """Set the margins as `tight_layout` does, unless a layout engine or the user has set any."""
    untouched = _margins_set.get(figure, vars(SubplotParams()))
    if figure.get_layout_engine() or vars(figure.subplotpars) != untouched or figure.subfigs:
        return
    for ax in figure.axes:
        spec = ax.get_subplotspec()
        if not spec or vars(spec.get_gridspec().get_subplot_params(figure)) != untouched:
            return
        if not ax.get_in_layout():  # it has been given a position
            return
    for _ in range(2):  # ticks and colour bars change with the size
        TightLayoutEngine(pad=0.4).execute(figure)
    _margins_set[figure] = dict(vars(figure.subplotpars))


def fitted(ax: Axes) -> Axes:
    """Finish a plot: add its legend, break long lines, and make room for them."""
    (width, height), dpi = room_inches(ax), ax.figure.dpi
    wrap(ax.yaxis.label, height - 1.0)
    ticks = ax.yaxis.get_tightbbox() if ax.axison else None
    width -= _GAP_INCHES + ((ax.bbox.x0 - ticks.x0) / dpi if ticks else 0)
    for text in ax.get_children():
        if type(text) is Text:  # the title, and what stands in place of data
            wrap(text, width)
    wrap(ax.xaxis.label, width)
    _legend(ax, width - 0.7 * len(ax.child_axes))  # a colour bar
    if isinstance(ax.figure, Figure):
        _make_room(ax.figure)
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
