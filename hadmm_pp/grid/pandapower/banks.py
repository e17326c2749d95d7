"""The kinds of port that pandapower's elements have: wye or delta, with constant power or ZIP."""

from collections.abc import Callable

import numpy as np
import pandapower as pp

from hadmm_pp.circuit.ports import Ports
from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.banks import Banks, drawing_tables
from hadmm_pp.grid.phases import in_delta
from hadmm_pp.grid.series import CONSTANT
from hadmm_pp.model.arrays import Floats, Ints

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


def banks_of(
    net: pp.pandapowerNet, node_of: Callable[[str], Ints], zip_shares: Floats | None
) -> Banks:
    """`node_of` gives the node of each element of a table, or -1 to leave it out.

    `zip_shares` are those of `Model` in a balanced grid, where `runpp` applies them to all the
    power at a node. They are None by phase, where each load has its own.
    """
    tables = drawing_tables(net)
    node = np.concatenate([np.zeros(0, np.int64), *map(node_of, tables)])
    if zip_shares is not None:
        return Banks(net, node, 0 * node, lambda at, _: Ports.of(at, 1, False, zip_shares[at]))
    described = np.vstack([np.zeros((1, 6)), *(_kinds(net, table) for table in tables)])
    kinds, kind = np.unique(described, axis=0, return_inverse=True)

    def ports_at(at: Ints, kind: Ints) -> Ports:
        return Ports.of(at, 3, kinds[kind, 1] > 0, kinds[kind, 2:].reshape(-1, 2, 2))

    return Banks(net, node, kind.ravel()[1:], ports_at)
