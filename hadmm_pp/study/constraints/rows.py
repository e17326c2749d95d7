"""The limits as labelled inequalities."""

import numpy as np
import pandas as pd
from scipy import sparse

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.grid.limits import UNITS
from hadmm_pp.grid.meters import prosumers
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.tariffs import connection_limits, has_connection_limits
from hadmm_pp.model.arrays import Complexes
from hadmm_pp.study.constraints.columns import Columns

POLYGON = 24  # sides, which admit a magnitude 0.9 % beyond the limit at worst
_TANGENTS = 3  # those that every disc has
_LABELS = ["element", "index", "limit", "phase", "side"]


class GridRows:
    """Row `k` is `real(conj(weight[k]) * quantity[row[k]]) <= bound[k]`, for rows of `Limits`.

    A real quantity has a row for each of its bounds. A complex one must lie in a disc, and has
    tangents to it: one in its present direction, the two at which it would leave the disc if only
    its real part changed, and those of a regular polygon with further `sides`.

    Attributes:
        entry: Each row's place in the network's `entries`.
    """

    def __init__(self, network: Network, flows: Flows, sides: int) -> None:
        limited, limits, self._flows = network.limited, network.limits, flows
        is_real = limits.signed[limited.row]
        # Any one phase turns the unbalance, and the currents at and above a transformer.
        upstream = network.base_kv[limits.nodes[limited.row]].max(axis=1) > network.base_kv.min()
        turned = (limited.quantity == "unbalance_percent") | (upstream & (network.phases > 1))
        polygon = np.where(turned, max(sides, POLYGON), sides)
        count = np.where(is_real, 2, _TANGENTS + polygon)
        owner = np.repeat(np.arange(len(limited)), count)
        side = np.arange(len(owner)) - np.repeat(np.cumsum(count) - count, count)
        is_lower = is_real[owner] & (side == 1)
        bound = np.where(is_lower, -limited.low.to_numpy()[owner], limited.high.to_numpy()[owner])
        stated = np.isfinite(bound)
        owner, side, is_lower, bound = (x[stated] for x in (owner, side, is_lower, bound))

        table = limited.iloc[owner].reset_index(drop=True)
        unit = table.quantity.map(UNITS).to_numpy(float)
        self.row, self.entry = table.row.to_numpy(), network.entry_of[owner]
        self.bound, self._scale = unit * bound, unit / limits.unit[self.row]
        self._tangent = np.where(is_real[owner], _TANGENTS, side)
        turns = (side - _TANGENTS) / np.maximum(polygon[owner], 1)
        self._normal = np.where(
            is_real[owner], 1 - 2 * is_lower, np.exp(2j * np.pi * turns).round(15)
        )
        table["limit"] = np.where(is_lower, "min_", "max_").astype(object) + table.quantity
        table.loc[table.element == "switch", "limit"] = "in_ka"
        self.labels = table.assign(side=table.groupby(_LABELS[:-1]).cumcount())[_LABELS]

    def weight(self, step: int) -> Complexes:
        present = self._flows.quantities[0][self.row, step]
        sine = present.imag / np.maximum(self.bound, abs(present.imag) + 1e-300)
        cosine = np.sqrt(1 - sine**2)
        tangents = np.exp(1j * np.angle(present)), cosine + 1j * sine, 1j * sine - cosine
        return self._scale * np.choose(self._tangent, [*tangents, self._normal], mode="clip")


class ConnectionRows:
    """The meters' own limits, which are linear: `matrix @ consumption <= room[:, step]`.

    `consumption` is that of the columns. The rows have the scale of other bounds on power.
    """

    def __init__(
        self, network: Network, series: NetSeries, profiles: pd.DataFrame, columns: Columns
    ) -> None:
        bus, (power, most) = np.zeros(0, np.int64), np.zeros((2, 0, len(series.time)))
        if has_connection_limits(network.net, profiles):
            meters = prosumers(network)
            if limits := connection_limits(network.net, meters.table, profiles):
                bus, power = limits.bus[limits.first], limits.bus_mw(meters.power_mw(series))
                most = np.vstack(
                    [x[limits.first] for x in (limits.max_import_mw, limits.max_export_mw)]
                )
        stated = np.flatnonzero(np.isfinite(most).any(axis=1))
        exports, place = np.divmod(stated, max(len(bus), 1))
        metered = pd.Index(bus).get_indexer(columns.active_bus)
        at = np.flatnonzero(metered >= 0)
        sums = sparse.csr_array((np.ones(len(at)), (metered[at], at)), (len(bus), len(metered)))
        others = power - sums @ (columns.weight * columns.values)
        sign, unit = 1.0 - 2 * exports[:, None], UNITS["p_mw"]
        self.matrix = sparse.csr_array(sums[place].multiply(unit * sign))
        self.room = unit * (most[stated] - sign * others[place])
        limit = np.array(["max_import_mw", "max_export_mw"], object)[exports]
        self.labels = pd.DataFrame(
            dict(zip(_LABELS, ("bus", bus[place], limit, "", 0), strict=True))
        )
