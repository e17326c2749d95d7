"""The ways in which customers can move their power, and the grid's power flow when they do."""

import numpy as np
import pandapower as pp
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from hadmm_pp.engine.case import Case
from hadmm_pp.grid.linearize import linearize
from hadmm_pp.grid.phases import ALL, NAMES
from hadmm_pp.grid.powerflow import Flows, PowerFlow
from hadmm_pp.grid.series import Series
from hadmm_pp.model.arrays import Complexes, Floats, Ints, sum_by
from hadmm_pp.model.devices import phase_shares


class Ports:
    """A port is the devices of one meter on one phase, and has one coordinate, in MW.

    A meter's main port is its largest at a step. That coordinate is the change of the meter's
    power, which its envelope bounds. The coordinate of another port moves power there from the main
    one, within its devices' range. That covers all that the customer can do, and a little more.

    Attributes:
        buses: Those that get an envelope.
        cap: `[import or export, bus, step]`, flattened to two axes: the most that it could use.
        floors: The same for the least that it needs: with its stores idle, and with their help.
    """

    def __init__(self, case: Case) -> None:
        market, network = case.fleet.market, case.network
        stores, inverters, count = market.stores, market.inverters, len(market.meters)
        phase = np.append(stores.phase, inverters.phase)
        key = 4 * np.append(stores.meter, inverters.meter) + (
            phase % 4 if network.phases > 1 else 3
        )
        keys, port = np.unique(key, return_inverse=True)
        meter, phase = keys // 4, np.where(keys % 4 == 3, ALL, keys % 4)
        self._low = sum_by(port, np.concatenate([stores.min_mw, inverters.min_mw]), len(keys))
        self._high = sum_by(port, np.concatenate([stores.max_mw, inverters.max_mw]), len(keys))
        ranges = pd.DataFrame(self._high - self._low).groupby(meter)
        self._main_of = ranges.idxmax().loc[meter].to_numpy(np.int64)  # by port and step
        self._main = self._main_of == np.arange(len(keys))[:, None]
        self._base_mw = market.meters.base_mw[meter]

        bus = case.fleet.prosumers.table.bus.to_numpy(np.int64)
        self.buses: Ints = np.unique(bus[meter])
        self._place = np.searchsorted(self.buses, bus[meter])
        base = market.meters.base_mw
        least, most = (sum_by(stores.meter, b, count) for b in (stores.min_mw, stores.max_mw))
        curtailed = base + sum_by(inverters.meter, inverters.max_mw, count)

        def by_bus(imports: Floats, exports: Floats) -> Floats:
            """A bus's limits hold for each of its meters."""
            if limits := market.connection:
                imports = np.minimum(imports, limits.max_import_mw)
                exports = np.minimum(exports, limits.max_export_mw)
            sides = (
                pd.DataFrame(side).groupby(bus).max().loc[self.buses] for side in (imports, exports)
            )
            return np.maximum(np.concatenate(list(sides)), 0.0)

        self.cap = by_bus(base + most, -base - least)
        self.floors = by_bus(base, -curtailed), by_bus(base + least, -curtailed - most)

        shares = phase_shares(phase, network.phases)
        at, on = np.nonzero(shares)
        flow = 2 * network.phases * market.meters.node[meter[at]] + on
        shape = (2 * network.phases * len(network.reduced.node), len(keys))
        self._to_input = sparse.csr_array((shares[at, on], (flow, at)), shape)

        # Each port draws its power through a further storage row of a private net.
        self._idle, net = case.fleet.series, pp.pandapowerNet(dict(case.net))
        net["storage"] = net.storage.copy()
        added = pp.create_storages(net, bus[meter], 0.0, 0.0)
        net.storage.loc[added, "phase"] = np.array([*NAMES, ""], object)[phase]
        self.powerflow = PowerFlow(network.varied(net))

    def at_zero(self) -> Floats:
        """The coordinates `[port, step]` at which every meter with a device reads zero."""
        return np.where(self._main, -self._base_mw, 0.0)

    def box(self, limits: Floats, step: int) -> tuple[Floats, Floats]:
        """The lowest and highest coordinates, under one step's import and export limits."""
        imports, exports = (side[self._place] for side in np.split(limits, 2))
        base, main = self._base_mw[:, step], self._main[:, step]
        low = np.where(main, -exports - base, self._low[:, step])
        return low, np.where(main, imports - base, self._high[:, step])

    def usage(self, slopes: Floats, step: int) -> Floats:
        """What each limit adds to quantities with these `[row, port]` slopes, at their worst."""
        main = np.flatnonzero(self._main[:, step])
        shape = (slopes.shape[1], len(self.buses))
        by_bus = sparse.csr_array((np.ones(len(main)), (main, self._place[main])), shape)
        return np.hstack([np.maximum(sign * slopes, 0) @ by_bus for sign in (1, -1)])

    def series(self, steps: Ints, coordinates: Floats) -> Series:
        """The net at some steps, which may repeat, with a column of coordinates for each."""
        idle, power = self._idle.window(steps), coordinates.copy()
        port, column = np.nonzero(~self._main[:, steps])
        np.subtract.at(
            power, (self._main_of[port, steps[column]], column), coordinates[port, column]
        )
        further = {"p_mw": power, "q_mvar": 0 * power, "scaling": np.ones_like(power)}
        cells = {
            ("storage", name): np.concatenate([idle.values("storage", name), values])
            for name, values in further.items()
            if name == "p_mw" or ("storage", name) in idle.cells
        }
        return Series(self.powerflow.network.net, idle.time, idle.cells | cells)

    def slopes(self, flows: Flows, step: int) -> Complexes:
        """`[row, port]`: the derivatives of the constrained quantities at the flows of one step."""
        grid = linearize(flows)
        found, size = np.zeros((len(grid.bound), self._to_input.shape[1]), complex), grid.tree.flows
        for nodes, part in [(slice(0, None), grid.equations())]:
            first = size * (nodes.start or 0)
            inputs = part.inject @ self._to_input[first : first + part.inject.shape[1]]
            found[part.rows] = part.output @ splu(part.matrix).solve(inputs.toarray())
        others = np.flatnonzero(~self._main[:, step])
        found[:, others] -= found[:, self._main_of[others, step]]
        return found
