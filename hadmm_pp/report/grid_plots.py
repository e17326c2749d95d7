"""Plots by bus: the grid, heat maps and the voltage along the feeders."""

from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, CenteredNorm, Colormap, ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import IdentityTransform

from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.report import style
from hadmm_pp.report.fitting import SparseLabel, fitted, room_inches, wrap
from hadmm_pp.report.layout import by_node, distance_km, feeder_order, positions, tightest_step
from hadmm_pp.report.pages.charts import voltage_limits
from hadmm_pp.report.wording import limited_buses
from hadmm_pp.results.record import Record

When = Literal["before", "after"]
NO_PRICES = "A closed-loop simulation has no prices."
_LEVELS = ListedColormap(
    ["#7a1fa8", "#3f8fd6", "#a6cdec", "#b4bfb8", "#ecd67c", "#eda12f", style.LIMIT]
)
_MOST_LABELS = 35
_MOST_CELLS = 300  # of a heat map, in each direction


def _on_common_band(result: Record, vm_pu: pd.DataFrame) -> tuple[pd.DataFrame, Normalize, str]:
    """Voltages to colour, a scale that is anchored at the commonest limits, and its unit.

    A bus with other limits gets the colour of a voltage that is as near to the common ones.
    """
    limits = ["min_vm_pu", "max_vm_pu"]
    low, high = limited_buses(result.net)[limits].value_counts().index[0]
    bus_low, bus_high = result.net.bus.loc[vm_pu.columns, limits].to_numpy(float).T
    centre, bus_centre = (
        np.where((lower < 1) & (upper > 1), 1.0, (lower + upper) / 2)
        for lower, upper in ((low, high), (bus_low, bus_high))
    )
    above = vm_pu.to_numpy() > bus_centre
    room = np.maximum(np.where(above, bus_high - bus_centre, bus_centre - bus_low), TOLERANCE)
    scaled = centre + (vm_pu - bus_centre) / room * np.where(above, high - centre, centre - low)
    inner = [centre + share * (end - centre) for end in (low, high) for share in (0.5, 0.8)]
    norm = BoundaryNorm(sorted([low - TOLERANCE, *inner, high + TOLERANCE]), 7, extend="both")
    alike = np.allclose(scaled, vm_pu)
    return scaled, norm, "pu" if alike else f"pu, scaled to limits of {low:g} and {high:g}"


def _colour_bar(ax: Axes, colours: ScalarMappable, label: str) -> None:
    bar = ax.figure.colorbar(colours, ax.inset_axes((1.02, 0.03, 0.03, 0.94)))
    if isinstance(colours.norm, BoundaryNorm):
        bar.ax.yaxis.set_major_formatter("{x:.3f}")
    bar.set_label(label, size=8.5)
    wrap(bar.ax.yaxis.label, room_inches(ax)[1] - 0.8)
    bar.ax.tick_params(labelsize=8, length=2)
    bar.ax.spines["outline"].set_visible(False)


def _farthest(values: Floats, centre: float | Floats) -> Floats:
    """Along the second axis, the value that is farthest from the centre."""
    where = np.abs(values - centre).argmax(axis=1, keepdims=True)
    return np.take_along_axis(values, where, 1).squeeze(1)


def _mark(ax: Axes, places: Floats, label: str, marker: str, size: float, fill: str) -> None:
    if len(places):
        edge, width = ("black", min(size / 10, 1.0)) if fill == "none" else ("white", 0.6)
        x, y = places.T
        (marks,) = ax.plot(x, y, marker, ms=size, mfc=fill, mec=edge, mew=width, label=label)
        marks.set(zorder=4, clip_on=False, in_layout=False)


def plot_grid(
    result: Record, ax: Axes | None = None, *, when: When = "after", geodata: bool = True
) -> Axes:
    """The grid, coloured by how near each bus comes to its limits. Without geodata, as a tree."""
    ax, network = style.axes(ax, f"Worst voltage, {when}"), result.case.network
    places, to_scale = positions(network, geodata)
    scaled, norm, unit = _on_common_band(result, getattr(result, when).vm_pu)
    middle = network.limits.middle[: network.conductors * network.nodes : network.conductors, None]
    worst = _farthest(by_node(network, scaled), middle)
    violated = network.limited.merge(getattr(result, when).violations[["element", "index"]])
    size, ends = float(np.clip(50 / network.nodes**0.5, 2, 7)), places[network.topology.ends]
    overloaded = ends[violated.branch[violated.branch >= 0].unique()]
    ax.add_collection(LineCollection(list(ends), colors=style.BEFORE, linewidths=size / 7))
    ax.add_collection(LineCollection(list(overloaded), colors=style.LIMIT, linewidths=1 + size / 5))

    shown = np.flatnonzero(network.bus_of_node >= 0)
    shown = shown[np.argsort(np.abs(worst[shown] - 1))]
    x, y = places[shown].T
    dots = ax.scatter(x, y, size**2, worst[shown], cmap=_LEVELS, norm=norm, zorder=3)
    dots.set(linewidth=0.4 * (size > 4), edgecolor="0.4")
    _mark(ax, overloaded.mean(axis=1), "overload", "D", 4 + size / 3, style.LIMIT)
    _mark(
        ax, places[violated.node[violated.node >= 0].unique()], "violation", "o", 1.5 * size, "none"
    )
    _mark(ax, places[network.roots], "external grid", "s", 7 + size, "none")
    if len(shown) <= _MOST_LABELS:
        for bus, place in zip(network.bus_of_node[shown], places[shown], strict=True):
            offset = (0, 9 if network.node_of_bus[bus] in network.roots else 6.5)
            label = SparseLabel(str(bus), place, offset, textcoords="offset points", size=7)
            ax.add_artist(label).set(
                color="0.3", ha="center", transform=IdentityTransform(), clip_on=False
            )
    ax.set_aspect("equal" if to_scale else "auto", "datalim")
    ax.margins(0.07, 0.1)
    ax.set_axis_off()
    _colour_bar(ax, dots, unit)
    return fitted(ax)


def _heat_map(
    result: Record,
    ax: Axes,
    table: pd.DataFrame,
    norm: Normalize,
    unit: str,
    colours: str | Colormap,
) -> Axes:
    """Buses by time. Where cells must be merged the most extreme is kept, so no peak is lost."""
    network = result.case.network
    buses = network.bus_of_node[feeder_order(network)]
    cells, usual = table[buses].to_numpy().T, 1.0 if unit.startswith("pu") else 0.0
    for _ in range(2):
        merged = -(-len(cells) // _MOST_CELLS)
        padded = np.pad(cells, ((0, -len(cells) % merged), (0, 0)), "edge")
        cells = _farthest(padded.reshape(-1, merged, cells.shape[1]), usual).T
    edges = style.time_axis(ax, table.index, result.hours)
    extent = (edges[0], edges[-1], len(buses) - 0.5, -0.5)
    image = ax.imshow(cells, colours, norm, aspect="auto", interpolation="nearest", extent=extent)
    each_fits = 0.115 * len(buses) <= room_inches(ax)[1] - 0.7
    ax.yaxis.set_major_locator(MaxNLocator(len(buses) if each_fits else "auto", integer=True))
    labels: dict[float, str] = dict(enumerate(map(str, buses)))
    ax.yaxis.set_major_formatter(lambda row, _: labels.get(row, ""))
    ax.set_ylabel("bus, by feeder")
    ax.grid(False)
    _colour_bar(ax, image, unit)
    return fitted(ax)


def plot_heat_map(result: Record, ax: Axes | None = None, *, when: When = "after") -> Axes:
    """The voltage at every bus and step."""
    ax = style.axes(ax, f"Voltage by bus, {when}")
    return _heat_map(result, ax, *_on_common_band(result, getattr(result, when).vm_pu), _LEVELS)


def plot_price_map(result: Record, ax: Axes | None = None) -> Axes:
    """The nodal price at every bus and step."""
    ax = style.axes(ax, "Nodal price by bus")
    if result.prices is None:
        return style.absent(ax, NO_PRICES)
    total = result.prices.total
    norm = CenteredNorm(0.0, np.abs(total.to_numpy()).max() or 1.0)
    return _heat_map(result, ax, total, norm, f"{result.currency}/MWh", "PuOr_r")


def plot_feeder(result: Record, ax: Axes | None = None, *, step: int | None = None) -> Axes:
    """Voltage against distance at one step: by default the worst one before scheduling."""
    network, time = result.case.network, result.setpoints.index
    before, after = (by_node(network, state.vm_pu) for state in (result.before, result.after))
    if step is None:
        step = tightest_step(network, result.before.vm_pu)
    title = f"Along the feeders, {time[step]:%d %b %H:%M}"
    ax = style.axes(ax, title, "voltage, pu", "distance from the external grid, km")
    km = distance_km(network)
    width, marker_size = (0.5, 0) if network.nodes > 300 else (1.2, 4)
    ends = network.topology.ends[~network.topology.closes_loop]
    for label, voltage, colour in (("before", before, style.BEFORE), ("after", after, style.AFTER)):
        points = np.column_stack([km, voltage[:, step]])
        ax.add_collection(LineCollection(list(points[ends]), color=colour, lw=width, label=label))
        ax.plot(*points.T, ".", color=colour, markersize=marker_size)
    style.limit_lines(ax, voltage_limits(result.net))
    return fitted(ax)
