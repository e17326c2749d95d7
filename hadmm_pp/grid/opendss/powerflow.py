"""The power flow of an OpenDSS feeder, its controls, and the check of its flows by OpenDSS."""

from functools import cached_property

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.circuit.circuit import Circuit
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.operation import Operation
from hadmm_pp.grid.opendss.commands import IN_SCRIPT, acting, names_of
from hadmm_pp.grid.opendss.engine import failing_as
from hadmm_pp.grid.opendss.model import model_for
from hadmm_pp.grid.opendss.network import FeederNetwork
from hadmm_pp.grid.opendss.reference import STEPS, TAPS, Reference
from hadmm_pp.grid.powerflow import PowerFlow, diverges
from hadmm_pp.grid.series import ADMITTANCES, Cells, NetSeries
from hadmm_pp.model.arrays import Complexes, Floats, Ints
from hadmm_pp.model.errors import InputError, PowerFlowError, some
from hadmm_pp.model.keywords import frozen_option

_UNSETTLED = (
    "the feeder's controls do not settle at {}: widen their bands, take some out of service in "
    "net.opendss_control, or freeze them with {}. OpenDSS says: "
)


class FeederFlow(PowerFlow):
    network: FeederNetwork
    reference = "OpenDSS"

    @classmethod
    def of(cls, net: pandapowerNet, ext_grid_limits: bool) -> "FeederFlow":
        return cls(FeederNetwork(net, model_for(net), ext_grid_limits))

    def varied(self, net: pandapowerNet) -> "FeederFlow":
        return FeederFlow(FeederNetwork(net, self.network.model, self.network.ext_grid_limits))

    @cached_property
    def _opendss(self) -> Reference:
        return Reference(self.network)

    @cached_property
    def _with_controls(self) -> Reference:
        return Reference(self.network)

    def _release(self) -> None:
        del self._opendss

    @cached_property
    def controlled(self) -> dict[tuple[str, str], Ints]:
        net = self.network.net
        acted_on = acting(net).element
        rows = {
            key: np.flatnonzero(np.isin(names_of(net[key[0]]), acted_on)) for key in (TAPS, STEPS)
        }
        return {key: each for key, each in rows.items() if len(each)}

    def operation(self, series: NetSeries) -> Operation:
        fixed = {*ADMITTANCES, ("ext_grid", "va_degree")} - {TAPS, STEPS}
        if given := sorted(map(".".join, fixed & series.cells.keys())):
            raise InputError(f"{some(given)} cannot have a profile. {IN_SCRIPT}")
        return super().operation(series)

    def control(self, series: NetSeries, start: Cells | None = None) -> Cells:
        if not self.controlled:
            return {}
        opendss, steps = self._with_controls, []
        opendss.forget()
        opendss.move(_standing(NetSeries(series.net, series.time[:1], start or {})))
        hours = (series.time - series.time[0].normalize()) / pd.Timedelta(hours=1) + series.hours
        given, (port_mva, source_pu) = _standing(series), self._inputs(series)
        for key, rows in self.controlled.items():
            given[key][rows] = np.nan
        for step, hour in enumerate(hours):
            with failing_as(PowerFlowError, _UNSETTLED.format(series.time[step], frozen_option())):
                opendss.move({key: table[:, [step]] for key, table in given.items()})
                opendss.show(port_mva[..., step], source_pu[:, step])
                if (positions := opendss.settles(hour, self.controlled)) is None:
                    raise diverges(series, step)
            steps.append(positions)
        return {key: np.hstack([each[key] for each in steps]) for key in self.controlled}

    def _inputs(self, series: NetSeries) -> tuple[Complexes, Floats]:
        return self.network.banks.set_mva(series), series.values("ext_grid", "vm_pu")

    def _positions(self, series: NetSeries, key: tuple[str, str]) -> Floats:
        return series.values(*key) if key == TAPS else series.positions(*key)

    def _circuit_at(self, positions: Cells) -> Circuit:
        self._opendss.move(_standing(NetSeries(self.network.net, pd.DatetimeIndex([0]), positions)))
        return self.network.circuit_with(self._opendss.changed_elements())

    def _source_pu(self, series: NetSeries) -> Complexes:
        model, names = self.network.model, names_of(self.network.net.ext_grid)
        rows = pd.Index(names).get_indexer([source.name for source in model.sources])
        return np.einsum("kic,kt->ict", model.from_source, series.values("ext_grid", "vm_pu")[rows])

    def _voltages(self, series: NetSeries, step: int, start: Complexes | None = None) -> Complexes:
        now = series.window(slice(step, step + 1))
        port_mva, source_pu = self._inputs(now)
        with failing_as(PowerFlowError, f"OpenDSS fails at {series.time[step]}: "):
            self._opendss.move(_standing(now))
            self._opendss.show(port_mva[..., 0], source_pu[:, 0])
            if not self._opendss.converges(start):
                self._release()  # it would start the next step from voltages that are no numbers
                raise diverges(series, step)
        return self._opendss.voltage

    def _results(self, series: NetSeries, step: int) -> Floats:
        network, operation = self.network, self.operation(series.window(slice(step, step + 1)))
        values = Flows(operation, self._opendss.voltage[..., None]).values
        values[network.limits.quantity == "loading_percent", 0] = self._opendss.loading_percent()
        return network.by_entry(values)[:, 0]


def _standing(now: NetSeries) -> Cells:
    """The positions of all taps and capacitors."""
    return {key: now.values(*key).copy() for key in (TAPS, STEPS)}
