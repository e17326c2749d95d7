"""A feeder's net as a circuit, with the ratings and the customers that its tables give."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.circuit.circuit import Circuit
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.limits import Limits
from hadmm_pp.grid.limits import Part, limit_rows, voltage_limits
from hadmm_pp.grid.net_columns import columns_from, numbers
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.opendss.commands import NAME, names_of
from hadmm_pp.grid.opendss.elements import Element
from hadmm_pp.grid.opendss.loads import FeederBanks, with_phases
from hadmm_pp.grid.opendss.model import Currents, Model
from hadmm_pp.model.arrays import Complexes, Floats, Ints, sum_by
from hadmm_pp.model.linear import PERCENT


class FeederNetwork(Network):
    """`rated_a` is the current that is 100 % for each of the model's `currents`."""

    banks: FeederBanks

    def __init__(self, net: pandapowerNet, model: Model, ext_grid_limits: bool) -> None:
        conductors, self.model = model.conductors, model
        names = [branch.name for branch in model.branches]
        table, row = np.full(len(names), "shunt", object), np.full(len(names), -1)
        for name in ("line", "trafo"):
            at = pd.Index(names_of(net[name])).get_indexer(names)
            chosen = (at >= 0) & (model.ends[:, 0] != model.ends[:, 1])
            table[chosen], row[chosen] = name, at[chosen]
        super().__init__(
            net,
            model.wiring,
            node_of_bus=pd.Index(conductors.buses).get_indexer(net.bus[NAME]),
            has_phase=conductors.has_phase,
            base_kv=conductors.base_kv,
            branch_table=table,
            branch_row=row,
        )
        self.net = with_phases(self)
        self._assemble(
            FeederBanks(self, conductors),
            voltage_limits(self, conductors.judged()[self.topology.order]),
            self._loadings(model.currents),
            ext_grid_limits=ext_grid_limits,
            complete=True,
        )

    @property
    def connections(self) -> np.ndarray:
        unearthed = self.model.conductors.unearthed[self.topology.order]
        return np.where(unearthed & (self.has_phase.sum(axis=1) > 1), "delta", "wye")

    def _column(self, branch: Ints, name: str) -> Floats:
        """A column of `net.line` or `net.trafo`, for some branches."""
        values = np.empty(len(branch))
        for table in ("line", "trafo"):
            chosen = self.branch_table[branch] == table
            rows = self.net[table]
            column = rows.index.to_numpy() if name == "index" else numbers(rows, name)
            values[chosen] = column[self.branch_row[branch[chosen]]]
        return values

    def _forms(self, currents: Currents) -> Complexes:
        """`Limits.form`. The current at a line's far end is negated, to point the same way."""
        form, row = (
            np.zeros((len(currents), 2, 2, 2 * self.conductors), complex),
            np.arange(len(currents)),
        )
        is_line = currents.in_element[:, 0] != currents.in_element[:, 1]
        scale = (
            100
            * PERCENT
            / self.rated_a[:, None]
            * np.column_stack([np.ones(len(row)), -1.0 * is_line])
        )
        form[:, :, 0] = scale[..., None] * currents.amps
        form[row, 0, 1, currents.place[:, 0]] = 1.0
        form[row, 1, 1, currents.place[:, 1]] = is_line
        return form

    def _loadings(self, currents: Currents) -> Part:
        branch, conductors = currents.branch, self.model.conductors
        rated_a = np.where(
            np.isnan(currents.rated_a), 1e3 * self._column(branch, "max_i_ka"), currents.rated_a
        )
        self.rated_a = rated_a * self._column(branch, "df")
        high, form = self._column(branch, "max_loading_percent"), self._forms(currents)
        # A conductor's series admittance, in the form's own unit, gives the MW that it loses.
        row, first = np.arange(len(branch)), currents.conductor[:, 0]
        series = -currents.amps[row, 0, currents.place[:, 1]]
        volts = 1e3 * conductors.base_kv[conductors.node[first]] / np.sqrt(3)
        ohm = np.divide(volts, series, out=np.zeros_like(series), where=series != 0).real
        limits = limit_rows(
            "loading_percent",
            self.topology.ends[branch],
            form,
            resistance=abs(ohm) * (self.rated_a / (100 * PERCENT)) ** 2 / 1e6,
            bound=PERCENT * high,
        )
        phase = np.where(conductors.is_phase[first], conductors.place[first], 3)
        table = columns_from(
            element=self.branch_table[branch],
            index=self._column(branch, "index").astype(np.int64),
            quantity="loading_percent",
            phase=np.array([*"abcn"], object)[phase],
            row=row,
            node=-1,
            branch=branch,
            low=-np.inf,
            high=high,
        )
        order = np.argsort(phase, kind="stable")
        return limits, {name: column[order] for name, column in table.items()}

    def circuit_with(self, changed: list[Element]) -> Circuit:
        """The circuit once some elements have other admittances."""
        wiring, currents = self.model.with_elements(changed)
        form = self.limits.form.copy()
        form[self.limits.quantity == "loading_percent"] = self._forms(currents)
        limits: Limits = replace(self.limits, form=form)
        return replace(self.circuit, admittance=wiring.admittance, limits=limits)

    def neutral_ka(self, flows: Flows, lines: Ints) -> Floats:
        currents = self.model.currents
        is_phase = self.model.conductors.is_phase[currents.conductor[:, 0]]
        amps = sum_by(
            currents.branch, currents.amps * is_phase[:, None, None], len(self.branch_row)
        )
        voltage = flows.voltage[self.topology.ends[lines]].reshape(len(lines), -1, flows.steps)
        return abs(amps[lines] @ voltage).max(axis=1) / 1e3
