"""The constrained quantities of a net: what each row is, its bound, and the elements it stands for.

Every row but a source's is a function of the voltages `V` at two adjacent nodes:

    quantity = z |r| ** exponent / r,   where z and r are linear in V

| row | `z` | `r` | `exponent` |
|---|---|---|---|
| voltage | the phase's voltage | the same | 1 |
| loading | the phase's current | its voltage | 1, or 2 for loading on power |
| unbalance | the negative sequence | the positive one | 0 |

A branch has such a pair for each end, and the larger quantity counts.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.circuit.wiring import Wiring
from hadmm_pp.grid.limits.quantities import in_units
from hadmm_pp.grid.limits.ratings import ratings
from hadmm_pp.grid.net_columns import Columns, columns_from, joined_columns, numbers, rows_where
from hadmm_pp.grid.phases import NAMES, phase_matrices, to_sequences
from hadmm_pp.grid.series import bounds_of, power_tables, rows_of
from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints, in_threads
from hadmm_pp.model.devices import Rows
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.linear import PERCENT, TOLERANCE

POWER_TOLERANCE_MW = 1e-5
# For each quantity: one of its own units on the scale on which `TOLERANCE` is judged.
UNITS = {
    "vm_pu": 1.0,
    "loading_percent": PERCENT,
    "unbalance_percent": 0.01,
    "p_mw": TOLERANCE / POWER_TOLERANCE_MW,
    "q_mvar": TOLERANCE / POWER_TOLERANCE_MW,
}
KEY = ["element", "index", "quantity", "phase"]


@dataclass(frozen=True)
class Limits(Rows):
    """A row's limit is `|quantity - middle| <= bound`, and `quantity / unit` is its value.

    `form[row, end, z or r]` weighs the phases of `nodes[row]`, the first node's first. A `signed`
    quantity is real. Rows with a `source` of 0 or 1 have no form: they are a `share` of the P or Q
    that the sources at their node supply. The voltages come first, by node and then by phase.
    """

    quantity: np.ndarray
    nodes: Ints
    form: Complexes
    exponent: Ints
    signed: Bools
    source: Ints
    share: Floats
    unit: Floats
    middle: Floats
    bound: Floats

    @classmethod
    def of(cls, quantity: str, nodes: Ints, form: Complexes, **given: object) -> "Limits":
        """Rows of one quantity. The other fields are `given` for each, for all or by default."""
        usual = {"exponent": 1, "signed": False, "source": -1, "share": 0.0, "middle": 0.0}
        values = usual | {"quantity": quantity, "unit": UNITS[quantity]} | given
        arrays = {name: np.full(len(nodes), value) for name, value in values.items()}
        return cls(nodes=np.broadcast_to(nodes, (len(nodes), 2)), form=form, **arrays)

    def values(self, quantities: Complexes, rows: Ints | slice = slice(None)) -> Floats:
        """The quantities `[row, step]` of these rows in their own units."""
        found, units = np.empty(quantities.shape), (self.signed[rows], self.unit[rows])
        data = np.ascontiguousarray(quantities), units, found
        in_threads(in_units, len(found), 3 * quantities.shape[1], *data)
        return found

    def violation(self, values: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """By how much such values violate their limits, as `LinearGrid.violation` measures it."""
        distance = values * self.unit[rows, None]
        distance -= self.middle[rows, None]
        return np.subtract(np.abs(distance, out=distance), self.bound[rows, None], out=distance)

    def worst(self, values: Floats) -> Floats:
        """Each row's largest violation."""
        return self.violation(np.column_stack([values.min(axis=1), values.max(axis=1)])).max(axis=1)


_Part = tuple[Limits, Columns]


def _by_phase(table: Columns, phases: int) -> Columns:
    """Each element once for every phase, whose rows are adjacent."""
    names = enumerate(NAMES if phases > 1 else [""])
    return joined_columns(
        [table | columns_from(phase=name, row=phases * table["row"] + k) for k, name in names]
    )


def _buses(wiring: Wiring, quantity: str, low: Floats, high: Floats) -> Columns:
    node, index = wiring.node_of_bus.to_numpy(), wiring.net.bus.index
    table = columns_from(element="bus", index=index, quantity=quantity, node=node, branch=-1)
    return rows_where(table | {"low": low, "high": high}, node >= 0)


def _voltages(wiring: Wiring, margin_pu: float) -> _Part:
    table, phases = _buses(wiring, "vm_pu", *bounds_of(wiring.net.bus, "vm_pu")), wiring.phases
    low, high, node = np.full(wiring.nodes, -np.inf), np.full(wiring.nodes, np.inf), table["node"]
    np.maximum.at(low, node, table["low"])
    np.minimum.at(high, node, table["high"])
    if (clash := (low > high)[node]).any():
        buses = some(table["index"][clash])
        raise InputError(f"closed switches join bus {buses}, whose voltage bands do not overlap")
    middle = np.ones(wiring.nodes)
    middle[node] = (low[node] + high[node]) / 2
    bound = np.maximum((high - low) / 2 - margin_pu * ~(wiring.slack | wiring.holds_voltage), 0)
    form = np.zeros((wiring.nodes, phases, 2, 2, 2 * phases), complex)
    form[:, :, 0, :, :phases] = np.eye(phases)[:, None]
    limits = Limits.of(
        "vm_pu",
        np.arange(wiring.nodes).repeat(phases)[:, None],
        form.reshape(-1, 2, 2, 2 * phases),
        signed=True,
        middle=middle.repeat(phases),
        bound=bound.repeat(phases),
    )
    return limits, _by_phase(table | {"row": node}, phases)


def _loadings(wiring: Wiring, margin_percent: float) -> _Part:
    rated, phases = ratings(wiring), wiring.phases
    branch = rated["branch"]
    # The current at the far end is negated, so that both ends point the same way.
    scale = PERCENT * np.column_stack([rated["from_scale"], -rated["to_scale"]])
    currents = phase_matrices(wiring.sequences.admittance[branch].transpose(0, 2, 3, 1))
    currents = currents.transpose(0, 3, 1, 2, 4) * scale[:, None, :, None, None]
    form = np.zeros((len(branch), phases, 2, 2, 2, phases), complex)
    form[:, :, :, 0] = currents
    for end in (0, 1):
        form[:, :, end, 1, end] = np.eye(phases) * (scale[:, end] != 0)[:, None, None]
    limits = Limits.of(
        "loading_percent",
        wiring.topology.ends[branch].repeat(phases, axis=0),
        form.reshape(-1, 2, 2, 2 * phases),
        exponent=1 + rated["on_power"].astype(np.int64).repeat(phases),
        bound=PERCENT * np.maximum(rated["high"] - margin_percent, 0).repeat(phases),
    )
    table = rated | columns_from(
        quantity="loading_percent", row=np.arange(len(branch)), node=-1, low=-np.inf
    )
    return limits, _by_phase(table, phases)


def _unbalances(wiring: Wiring) -> _Part:
    high = bounds_of(wiring.net.bus, "unbalance_percent")[1]
    table = _buses(wiring, "unbalance_percent", np.full(len(high), -np.inf), high)
    table = rows_where(table, np.isfinite(table["high"]))
    most = pd.Series(table["high"]).groupby(table["node"]).min()
    form = np.zeros((len(most), 2, 2, 6), complex)
    form[:, 0, :, :3] = to_sequences(3)[[1, 0]]
    bound = UNITS["unbalance_percent"] * most.to_numpy(float)
    nodes = most.index.to_numpy(np.int64)[:, None]
    limits = Limits.of("unbalance_percent", nodes, form, exponent=0, bound=bound)
    row = most.index.get_indexer(table["node"])
    return limits, table | columns_from(phase="", row=row)


def _source_bounds(wiring: Wiring, sources: pd.DataFrame, quantity: str) -> Floats:
    """`[low or high, source]`, infinite where profiles or power flow settle that power."""
    net, bounds = wiring.net, np.empty((2, len(sources)))
    for element in ("ext_grid", "gen"):
        chosen = (sources.element == element).to_numpy()
        place = sources.place.to_numpy()[chosen]
        bounds[:, chosen] = np.array(bounds_of(net[element], quantity))[:, place]
        if (rated := numbers(net[element], "sn_mva")[place] > 0).any() and element == "gen":
            rating = np.where(rated, numbers(net.gen, "sn_mva")[place], np.inf)
            bounds[:, chosen] = np.clip(bounds[:, chosen], -rating, rating)
    free = sources.balances | (
        sources.p_share > 0 if quantity == "p_mw" else not net.user_pf_options.get("enforce_q_lims")
    )
    return np.where(free.to_numpy(bool), bounds, [[-np.inf], [np.inf]])


def _exchanges(wiring: Wiring, sources: pd.DataFrame, quantity: str) -> _Part:
    """The sources' bounds on P or on Q.

    A first-order method cannot meet megawatts to 0.01 kW. So a row has the scale of a loading,
    and its bound lies that much further inside, so that it is violated when the true one is.
    """
    low, high = _source_bounds(wiring, sources, quantity)
    if (crossed := (low > high) & (sources.element == "ext_grid")).any():
        at = some(sources["index"][crossed])
        raise InputError(f"net.ext_grid.min_{quantity} is above max_{quantity} at index {at}")
    stated = np.isfinite(low) | np.isfinite(high)
    grids, low, high = sources[stated], low[stated], high[stated]
    columns = ("p_mw", "max_p_mw", "p_a_mw", "p_b_mw", "p_c_mw")
    tables = [rows_of(wiring.net, table) for table in power_tables()]
    installed = sum(np.abs(column_of(rows, name, 0.0)).sum() for rows in tables for name in columns)
    sizes = np.abs([low, high, np.full(len(low), installed or 1.0)])
    size = np.where(sizes > 0, sizes, np.inf).min(axis=0)
    tolerance = np.maximum(np.minimum(2e-4 * size, (high - low) / 4), POWER_TOLERANCE_MW)
    far = 1e3 * (sizes[2] + np.minimum(sizes[0], sizes[1]))  # for a side that has no bound
    bottom, top, unit = np.maximum(low, -far), np.minimum(high, far), TOLERANCE / tolerance
    reactive = int(quantity == "q_mvar")
    limits = Limits.of(
        quantity,
        grids.node.to_numpy(np.int64)[:, None],
        np.zeros((len(grids), 2, 2, 2 * wiring.phases), complex),
        signed=True,
        source=reactive,
        share=unit * grids[("p_share", "q_share")[reactive]].to_numpy(float),
        unit=unit,
        middle=unit * (bottom + top) / 2,
        bound=unit * ((top - bottom) / 2 - tolerance + POWER_TOLERANCE_MW),
    )
    table = columns_from(
        **grids[["element", "index", "node"]],
        quantity=quantity,
        phase="",
        row=np.arange(len(grids)),
        branch=-1,
        low=low,
        high=high,
    )
    return limits, table


def limits_of(
    wiring: Wiring, bounded: pd.DataFrame, margin_pu: float, margin_percent: float
) -> tuple[Limits, pd.DataFrame]:
    """The rows, and the table that `Network.limited` describes.

    `bounded` are those of the `sources` whose bounds on P and Q are limits.
    """
    parts = [_voltages(wiring, margin_pu), _loadings(wiring, margin_percent)]
    if wiring.phases == 3:
        parts.append(_unbalances(wiring))
    if len(bounded):
        parts += [_exchanges(wiring, bounded, quantity) for quantity in ("p_mw", "q_mvar")]
    first = np.cumsum([0, *(len(limits) for limits, _ in parts)])
    names = [*KEY, "row", "node", "branch", "low", "high"]
    tables = [
        {name: table[name] for name in names} | {"row": table["row"] + row}
        for (_, table), row in zip(parts, first, strict=False)
    ]
    limited = pd.DataFrame(joined_columns(tables), copy=False)
    return Limits.stack([limits for limits, _ in parts]), limited
