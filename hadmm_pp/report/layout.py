"""Where to draw a network's nodes, and which of many points to draw."""

import numpy as np
import pandas as pd

from hadmm_pp.grid.network import Network
from hadmm_pp.model.arrays import Bools, Floats, Ints
from hadmm_pp.results.exports import geometry_of

_MOST_SIDE_BY_SIDE = 40  # a shallow tree with more leaves is drawn in a circle
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


def tree_places(parent: Ints) -> tuple[Floats, Floats, Floats]:
    """Each node's first leaf in depth-first order, its number of leaves, and its depth."""
    leaves, first, depth = np.zeros((3, len(parent) + 1))  # the last entry stands above the roots
    for node in range(len(parent) - 1, -1, -1):
        leaves[node] = leaves[node] or 1
        leaves[parent[node]] += leaves[node]
    free = first.copy()
    for node, above in enumerate(parent):
        first[node] = free[node] = free[above]
        free[above] += leaves[node]
        depth[node] = depth[above] + 1
    return first[:-1], leaves[:-1], depth[:-1]


def feeder_order(network: Network) -> Ints:
    """The nodes that have a bus, feeder by feeder, each from its head to its end."""
    first, _, depth = tree_places(network.topology.parent)
    order = np.lexsort((depth, first))
    return order[network.bus_of_node[order] >= 0]


def distance_km(network: Network) -> Floats:
    """The length of line from each node's root."""
    shape = network.topology
    lines = (network.branch_table == "line") & ~shape.closes_loop
    lines &= shape.ends[:, 0] != shape.ends[:, 1]
    km = np.zeros(network.nodes + 1)
    lengths = network.net.line.length_km.to_numpy(float)
    km[shape.ends[lines].max(axis=1, initial=0)] = lengths[network.branch_row[lines]]
    for node, above in enumerate(shape.parent):
        km[node] += km[above]
    return km[:-1]


def _geodata(network: Network) -> Floats | None:
    """The buses' own places, if nearly all have one. A node without takes its parent's."""
    buses, real = network.net.bus, network.bus_of_node >= 0
    if "geo" not in buses:
        return None
    places = np.full((network.nodes, 2), np.nan)
    points = (geometry_of(geo, "Point") for geo in buses.geo.loc[network.bus_of_node[real]])
    places[real] = [point["coordinates"][:2] if point else (np.nan, np.nan) for point in points]
    known = np.isfinite(places).all(axis=1)
    # In a small grid, even two buses in one place mislead.
    distinct = len(np.unique(places[known] @ [1, 1j]))
    needed = real.sum() * (1 if real.sum() <= _MOST_SIDE_BY_SIDE else 0.5)
    if not known[network.roots].all() or known.sum() < 0.9 * real.sum() or distinct < needed:
        return None
    for node in np.flatnonzero(~known):
        places[node] = places[network.topology.parent[node]]
    x, y = places.T
    if np.ptp(places, axis=0).max() < 1 and np.abs(y).max() < 80:  # degrees
        x *= np.cos(np.radians(y.mean()))
    return _apart(places, real, network.topology.ends)


def _apart(places: Floats, real: Bools, ends: Ints) -> Floats:
    """Move buses that share a place onto a small spiral, so that each can be seen and picked."""
    points = places @ [1, 1j]
    lengths = np.abs(points[ends[:, 0]] - points[ends[:, 1]])
    if not lengths.any():
        return places
    step = np.median(lengths[lengths > 0]) / 6
    cells = np.round(10 * points[real] / step)
    turn = pd.Series(cells).groupby(pd.factorize(cells)[0]).cumcount().to_numpy()
    points[real] += step * np.sqrt(turn) * np.exp(1j * _GOLDEN_ANGLE * turn)
    return np.column_stack([points.real, points.imag])


def positions(network: Network, geodata: bool = True) -> tuple[Floats, bool]:
    """`[node, x or y]`, and whether both directions have one scale."""
    if geodata and (places := _geodata(network)) is not None:
        return places, True
    first, leaves, depth = tree_places(network.topology.parent)
    across, total = first + leaves / 2, (first + leaves).max()
    if total <= max(_MOST_SIDE_BY_SIDE, 3 * depth.max()):
        return np.column_stack([depth, -across]), False
    angle, radius = 2 * np.pi * across / total, (depth - (network.islands == 1)) ** 0.7
    return radius[:, None] * np.column_stack([np.sin(angle), np.cos(angle)]), True


def by_node(network: Network, table: pd.DataFrame) -> Floats:
    """A table by step and bus as `[node, step]`. A node without a bus gets its parent's values."""
    values = table.reindex(columns=network.bus_of_node).to_numpy().T.copy()
    for node in np.flatnonzero(network.bus_of_node < 0):
        values[node] = values[network.topology.parent[node]]
    return values


def tightest_step(network: Network, vm_pu: pd.DataFrame) -> int:
    """The step at which a voltage that can move is furthest beyond, or nearest to, its limit."""
    free = vm_pu.columns[~network.circuit.slack[network.node_of_bus.loc[vm_pu.columns]]]
    values, buses = vm_pu[free].to_numpy(), network.net.bus.loc[free]
    low, high = buses.min_vm_pu.to_numpy(float), buses.max_vm_pu.to_numpy(float)
    room = np.minimum(values - low, high - values)
    return int(np.fmin.reduce(room, axis=1, initial=np.inf).argmin())


def distinct_points(x: Floats, y: Floats, spots: int) -> Ints:
    """The points to draw: the extremes, and one in each cell of a `spots` by `spots` raster."""
    finite = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if not len(finite):
        return finite
    column, row = (
        ((v - v.min()) * (spots / (np.ptp(v) or 1.0))).astype(int) for v in (x[finite], y[finite])
    )
    chosen = np.full((spots + 1, spots + 1), -1)
    chosen[column, row] = finite
    return np.union1d(chosen[chosen >= 0], finite[[y[finite].argmin(), y[finite].argmax()]])
