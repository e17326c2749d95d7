"""The ports of a net's loads, generators and devices, and the power that they are set to."""

from collections.abc import Callable

import numpy as np
import pandapower as pp

from hadmm_pp.circuit.ports import Ports
from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.phases import ASYMMETRIC, in_delta, phase_of
from hadmm_pp.grid.series import CONSTANT, NetSeries, constant_mva, power_tables, rows_of
from hadmm_pp.model.arrays import Complexes, Floats, Ints, sum_by
from hadmm_pp.model.devices import phase_shares

_SHARES = [f"const_{kind}_{power}_percent" for power in "pq" for kind in "iz"]


def _kinds(net: pp.pandapowerNet, table: str) -> Floats:
    """A row for each element: a flag, whether it is in delta, and its four `_SHARES`.

    The flag is 0 only for constant power to earth, so that this kind sorts first.
    """
    rows = net[table]
    depends = table == "load" and net.user_pf_options.get("voltage_depend_loads", True)
    shares = [depends * column_of(rows, column, 0.0) / 100 for column in _SHARES]
    kinds = np.column_stack([in_delta(rows) & (table not in CONSTANT), *shares])
    return np.column_stack([kinds.any(axis=1), kinds])


class Banks:
    """The `ports` of a net, and the bank that each element draws its power at.

    Elements at one node share a bank if they have the same connection, wye or delta, and the same
    dependence on voltage.

    Args:
        node_of: Gives the node of each element of a table, or -1 to leave it out.
        zip_shares: `Model.zip_shares` in a balanced grid, where `runpp` applies them to all the
            power at a node. None by phase, where each load has its own.
    """

    def __init__(
        self, net: pp.pandapowerNet, node_of: Callable[[str], Ints], zip_shares: Floats | None
    ) -> None:
        tables = [t for t in (*power_tables(), *CONSTANT) if t != "gen" and len(rows_of(net, t))]
        self._phases = 3 if zip_shares is None else 1
        node = np.concatenate([np.zeros(0, np.int64), *map(node_of, tables)])
        kinds, kind = np.zeros((1, 6)), np.zeros(len(node) + 1, np.int64)
        if zip_shares is None:
            described = np.vstack([kinds, *(_kinds(net, table) for table in tables)])
            kinds, kind = np.unique(described, axis=0, return_inverse=True)
        # Each node with elements has a first bank of kind 0, at which power can be added later.
        key = len(kinds) * node + kind.ravel()[1:]
        keys = np.union1d(key[node >= 0], len(kinds) * node[node >= 0])
        at, kind = np.divmod(keys, len(kinds))
        shares = kinds[kind, 2:].reshape(-1, 2, 2) if zip_shares is None else zip_shares[at]
        self.ports = Ports.of(at, self._phases, kinds[kind, 1] > 0, shares)
        ends = np.cumsum([len(net[table]) for table in tables], dtype=np.int64)
        banks = np.split(np.where(node >= 0, keys.searchsorted(key), -1), ends)
        self._banks = dict(zip(tables, banks, strict=False))

    def of(self, table: str) -> Ints:
        """The bank of each element of a table, or -1."""
        return self._banks.get(table, np.zeros(0, np.int64))

    def set_mva(self, series: NetSeries) -> Complexes:
        """`[bank, port, step]`: the consumption at nominal voltage."""
        total = np.zeros((len(self.ports) + 1, self._phases, len(series.time)), complex)
        for table, bank in self._banks.items():
            sum_by(bank + 1, self._by_port(series, table), len(total), onto=total)
        return total[1:]  # the first row has collected the elements without supply

    def _by_port(self, series: NetSeries, table: str) -> Complexes:
        """`[element, port, step]`: the consumption of a table's elements."""
        rows, phases = series.net[table], self._phases
        if table in CONSTANT:
            power = constant_mva(series.net, table) * column_of(rows, "in_service", 1.0)
            return np.tile(power[:, None, None] / phases, (1, phases, len(series.time)))
        if phases == 1:
            return series.consumption(table)[:, None]
        if table in ASYMMETRIC:
            return np.stack([series.consumption(table, phase) for phase in range(phases)], axis=1)
        return phase_shares(phase_of(rows), phases)[..., None] * series.consumption(table)[:, None]
