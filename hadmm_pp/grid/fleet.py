"""A net's meters and devices as the solvers see them, and the way back to setpoints."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hadmm_pp.grid.inverters import battery_inverters, generator_inverters
from hadmm_pp.grid.meters import prosumers
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.series import Cells, Series
from hadmm_pp.grid.stores import physics, schedulable
from hadmm_pp.model.arrays import Floats, Ints, sum_by
from hadmm_pp.model.devices import Dispatch, Inverters, Meters, Stores
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note
from hadmm_pp.model.problem import Market
from hadmm_pp.model.settings import Settings


class Fleet:
    """`market` for a working copy and its matched profiles, and `idle`, its uncontrolled dispatch.

    `series` has every store at zero. `store_rows[table]` are the rows that are scheduled; the
    market's stores follow them table by table.
    """

    def __init__(self, network: Network, profiles: pd.DataFrame, settings: Settings) -> None:
        self.network, self._settings = network, settings
        given = Series.of(network.net, profiles)
        self.physics = physics(given, settings.end_soc_percent)
        for table in self.physics:
            if given.values(table, "p_mw").any():
                note(
                    "given_power_replaced",
                    f"the given {table} p_mw is set aside: the schedule replaces it",
                )
        at_rest = {(t, "p_mw"): np.zeros_like(p.drain_mwh) for t, p in self.physics.items()}
        self.series = series = given.with_cells(at_rest)
        self.prosumers = prosumers(network)

        stores, idle_mw = self._stores()
        inverters = self._inverters(stores)
        node = self.prosumers.table.node.to_numpy(np.int64)
        meters = Meters(node, self.prosumers.power_mw(series))
        buy, sell = (
            profiles[f"price.{side}"].to_numpy(float, copy=True) for side in ("buy", "sell")
        )
        island = network.topology.island
        imbalance = sum_by(island[node], meters.base_mw, network.islands) - self._target(profiles)
        weight = float(settings.peak_weight)
        market = Market(meters, stores, inverters, buy, sell, series.hours, weight, imbalance, 0.0)
        self.idle = Dispatch(idle_mw, *np.zeros((2, *inverters.min_mw.shape)))
        turnover = (
            np.abs(market.bills_eur(self.idle)).sum() + market.system_eur(self.idle, island).sum()
        )
        # Where little flows without the devices, what they could trade sets the scale.
        tradable = 0.01 * series.hours * market.price_scale * (stores.max_mw - stores.min_mw).sum()
        self.market = replace(market, turnover_eur=float(max(turnover, tradable, 1e-9)))

    def _stores(self) -> tuple[Stores, Floats]:
        nothing = np.zeros((0, len(self.series.time)))
        parts, idle = [Stores(np.zeros(0, np.int64), *[nothing] * 6)], [nothing]
        self.store_rows: dict[str, Ints] = {}
        for table, model in self.physics.items():
            meter = self.prosumers.meter_of(table)
            rows = self.store_rows[table] = np.flatnonzero(meter >= 0)
            if len(left := self.network.net[table].index[meter < 0]):
                note(
                    "device_inactive",
                    f"{table} {some(left)}: out of service, scaled to 0 or unsupplied, so idle",
                )
            stores, power = schedulable(self.series, table, model, rows, self._settings.cyclic)
            parts.append(replace(stores, meter=meter[rows]))
            idle.append(power)
        return Stores.stack(parts), np.concatenate(idle)

    def _inverters(self, stores: Stores) -> Inverters:
        settings, parts = self._settings, [Inverters.none(len(self.series.time))]
        self.inverter_rows: dict[str, Ints] = {}
        if (settings.curtail or settings.reactive) and len(self.network.net.sgen):
            inverters, rows = generator_inverters(
                self.series, self.prosumers.share["sgen"], settings
            )
            parts.append(inverters)
            self.inverter_rows["sgen"] = rows
        if settings.reactive and "storage" in self.store_rows:
            rows = self.inverter_rows["storage"] = self.store_rows["storage"]
            parts.append(battery_inverters(self.series, rows, stores, settings))
        return Inverters.stack(parts)

    def _target(self, profiles: pd.DataFrame) -> Floats:
        network = self.network
        target = np.zeros((network.islands, len(profiles)))
        for name in (name for name in profiles.columns if name.startswith("target.")):
            if not self._settings.peak_weight:
                raise InputError(f"{name} has no effect with a peak_weight of 0: give it a weight")
            if name == "target.p_mw" and network.islands > 1:
                raise InputError(
                    f"the net has {network.islands} islands, so target.p_mw is ambiguous: "
                    "name each target by its external grid, as in target.0.p_mw"
                )
            node = 0
            if name != "target.p_mw":
                node = network.node_of_bus[network.net.ext_grid.bus[int(name.split(".")[1])]]
            if node < 0:
                raise InputError(f"{name} belongs to an external grid that supplies nothing")
            target[network.topology.island[node]] += profiles[name].to_numpy(float)
        return target

    def cells(self, dispatch: Dispatch) -> Cells:
        """A dispatch as values for the net's cells, on top of which `scaling` applies."""
        cells: Cells = {}
        first = 0
        for table, rows in self.store_rows.items():
            change = dispatch.store_mw[first : first + len(rows)]
            cells[table, "p_mw"] = self._moved(table, "p_mw", rows, change)
            first += len(rows)
        first = 0
        for table, rows in self.inverter_rows.items():
            own, sign = slice(first, first + len(rows)), -1 if table == "sgen" else 1
            if table == "sgen" and self._settings.curtail:
                cells[table, "p_mw"] = self._moved(table, "p_mw", rows, -dispatch.inverter_mw[own])
            if self._settings.reactive:
                change = sign * dispatch.inverter_mvar[own]
                cells[table, "q_mvar"] = self._moved(table, "q_mvar", rows, change)
            first += len(rows)
        return cells

    def _moved(self, table: str, column: str, rows: Ints, change: Floats) -> Floats:
        weight = self.series.weight(table)
        total = sum_by(rows, change, len(weight))
        unscaled = np.divide(total, weight, out=np.zeros_like(total), where=weight != 0)
        return self.series.values(table, column) + unscaled

    def dispatched(self, dispatch: Dispatch) -> Series:
        """The net over time with the devices doing this."""
        return self.series.with_cells(self.cells(dispatch))
