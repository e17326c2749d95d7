"""The ports of a net's loads, generators and devices, and the power that they are set to."""

from collections.abc import Callable, Iterator

import numpy as np
import pandapower as pp

from hadmm_pp.circuit.ports import Ports
from hadmm_pp.grid.phases import ASYMMETRIC, phase_of
from hadmm_pp.grid.series import CONSTANT, NetSeries, power_tables, rows_of
from hadmm_pp.model.arrays import Complexes, Floats, Ints, kernel, narrow
from hadmm_pp.model.devices import phase_shares


def drawing_tables(net: pp.pandapowerNet) -> list[str]:
    """The tables that have elements at ports."""
    return [t for t in (*power_tables(), *CONSTANT) if t != "gen" and len(rows_of(net, t))]


class Banks:
    """The `ports` of a net, and the bank that each element draws its power at.

    Elements at one node share a bank if they are of one kind: if they have the same connection and
    the same dependence on voltage. Each node with elements has a first bank of kind 0, in wye.

    Args:
        node: The node of each element of the `drawing_tables`, or -1 to leave it out.
        kind: The number of each one's kind.
        ports_at: Gives the banks of some kinds at some nodes.
    """

    def __init__(
        self, net: pp.pandapowerNet, node: Ints, kind: Ints, ports_at: Callable[[Ints, Ints], Ports]
    ) -> None:
        tables, count = drawing_tables(net), kind.max(initial=0) + 1
        key = count * node + kind
        keys = np.union1d(key[node >= 0], count * node[node >= 0])
        self.ports = ports_at(*np.divmod(keys, count))
        self._conductors = self.ports.across.shape[1]
        ends = np.cumsum([len(net[table]) for table in tables], dtype=np.int64)
        banks = np.split(np.where(node >= 0, keys.searchsorted(key), -1), ends)
        self._banks = dict(zip(tables, banks, strict=False))

    def of(self, table: str) -> Ints:
        """The bank of each element of a table, or -1."""
        return self._banks.get(table, np.zeros(0, np.int64))

    def set_mva(self, series: NetSeries) -> Complexes:
        """`[bank, port, step]`: the consumption at nominal voltage."""
        total = np.zeros((len(self.ports), self._conductors, len(series.time)), complex)
        for table, bank in self._banks.items():
            for shares, (p, q) in self._by_port(series, table):
                _add_powers(bank, shares, narrow(p), narrow(q), total)
        return total

    def _by_port(
        self, series: NetSeries, table: str
    ) -> Iterator[tuple[Floats, tuple[Floats, Floats]]]:
        """The P and Q of a table's elements, with their shares `[element, port]`."""
        rows, phases = series.net[table], self._conductors
        if table in CONSTANT:
            mva = series.constant_mva(table)
            yield np.full((len(rows), phases), 1 / phases), (mva.real, mva.imag)
        elif table in ASYMMETRIC and phases > 1:
            for phase in range(phases):
                yield phase_shares(np.full(len(rows), phase), phases), series.powers(table, phase)
        else:
            yield phase_shares(phase_of(rows), phases), series.powers(table)


@kernel
def _add_powers(bank: Ints, shares: Floats, p: Floats, q: Floats, total: Complexes) -> None:
    """`total[bank] += outer(shares, p + jq)` for each element. `p` and `q` may have one column."""
    p_stride, q_stride = int(p.shape[1] > 1), int(q.shape[1] > 1)
    for i in range(len(bank)):
        for port in range(shares.shape[1] if bank[i] >= 0 else 0):
            share, out = shares[i, port], total[bank[i], port]
            for t in range(len(out) if share else 0):
                out[t] += complex(share * p[i, t * p_stride], share * q[i, t * q_stride])
