"""The ports of a net's loads, generators and devices, and the power that they are set to."""

from collections.abc import Callable

import numpy as np
import pandapower as pp

from hadmm_pp.circuit.ports import Ports
from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.phases import ASYMMETRIC, in_delta, phase_of
from hadmm_pp.grid.series import CONSTANT, NetSeries, constant_mva, power_tables, rows_of
from hadmm_pp.model.arrays import Complexes, Floats, Ints, sum_by

_SHARES = [f"const_{kind}_{power}_percent" for power in "pq" for kind in "iz"]


def _kinds(net: pp.pandapowerNet, table: str) -> Floats:
    """For each element: whether it is not of constant power to earth, is in delta, and shares."""
    rows = net[table]
    depends = table == "load" and net.user_pf_options.get("voltage_depend_loads", True)
    shares = [depends * column_of(rows, column, 0.0) / 100 for column in _SHARES]
    kinds = np.column_stack([in_delta(rows) & (table not in CONSTANT), *shares])
    return np.column_stack([kinds.any(axis=1), kinds])


class Banks:
    """The elements at a node share a bank of `ports` if they are connected and depend alike.

    Args:
        node_of: Gives the node of each element of a table, or -1 to leave it out.
        zip_shares: By node, for a balanced grid, where `runpp` applies them to all that it draws.
            By phase, each load has its own.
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
        # Every such node has a first bank of constant power to earth, for what is drawn there anew.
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
        count, phases = len(self.ports), self._phases
        slots = 1 if phases == 1 else 4  # the last is for an equal share on each phase
        total = np.zeros((slots * count, len(series.time)), complex)
        for table, bank in self._banks.items():
            rows, shared = series.net[table], np.where(bank >= 0, slots * (bank + 1) - 1, -1)
            if table in CONSTANT:
                power = constant_mva(series.net, table) * column_of(rows, "in_service", 1.0)
                total += sum_by(shared + 1, power, len(total) + 1)[1:, None]
            elif phases == 1:
                series.add_consumption(table, shared, total)
            elif table in ASYMMETRIC:
                for phase in range(phases):
                    series.add_consumption(table, slots * bank + phase, total, phase)
            else:
                series.add_consumption(table, slots * bank + phase_of(rows) % slots, total)
        by_slot = total.reshape(count, slots, len(series.time))
        return np.asarray(by_slot if phases == 1 else by_slot[:, :3] + by_slot[:, 3:] / 3, complex)
