"""A net's meters and devices as the solvers see them, and the way back to setpoints."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from hadmm_pp.devices import KINDS
from hadmm_pp.devices.physics import Physics
from hadmm_pp.grid.costs import Pricing, costs_of
from hadmm_pp.grid.inverters import (
    GENERATORS,
    battery_inverters,
    generator_inverters,
    left_to_controls,
)
from hadmm_pp.grid.meters import Prosumers, prosumers
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.own_objects import joined_to, own_rows, paying_rows
from hadmm_pp.grid.phases import phase_of
from hadmm_pp.grid.powerflow import cell_names
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.grid.series import Cells, NetSeries, power_tables
from hadmm_pp.grid.stores import controllable, physics, schedulable
from hadmm_pp.grid.tariffs import connection_limits
from hadmm_pp.model.arrays import Floats, Ints, compact, steady, sum_by, widened
from hadmm_pp.model.costs import Hinge, PiecewiseLinear
from hadmm_pp.model.devices import Dispatch, Inverters, Meters, Stores
from hadmm_pp.model.errors import some
from hadmm_pp.model.market import Market
from hadmm_pp.model.notes import note
from hadmm_pp.model.settings import Settings

_REWARD = 4.0  # for charging an open-ended store, in multiples of a typical price
_Key = TypeVar("_Key")


def _in_market(rows_by_key: dict[_Key, Ints]) -> Iterator[tuple[_Key, Ints, slice]]:
    """Each key with its rows, and with the slice of the market's devices that those are."""
    first = 0
    for key, rows in rows_by_key.items():
        yield key, rows, slice(first, first + len(rows))
        first += len(rows)


class Fleet:
    """The `market` of some steps of a net, and `idle`, its uncontrolled dispatch.

    `store_rows[table]` are the rows that are scheduled, and the market's stores follow them table
    by table. `inverter_rows[table, column of active power]` is the same for its inverters, and
    `own_rows` for the loads that have a user's object. Those are at zero in the fleet's `series`.

    Args:
        series: The net over those steps, with every scheduled store at zero.
        profiles: Their prices, and whatever else the costs are read from.
        physics: The model of each table of devices.
        turnover_eur: The scale of the gap. By default, that of `idle`.
        paid_peak_mw: As in `Pricing`.
        overridden: As in `PowerFlow`. Inverters leave those cells to the grid's controls.
    """

    def __init__(
        self,
        network: Network,
        prosumers: Prosumers,
        series: NetSeries,
        profiles: pd.DataFrame,
        physics: dict[str, Physics],
        settings: Settings,
        turnover_eur: float | None = None,
        paid_peak_mw: Floats | None = None,
        *,
        overridden: dict[tuple[str, str], Ints] | None = None,
    ) -> None:
        self.overridden = overridden or {}
        self.own_rows = own_rows(network.net.load, settings)
        profile_mw = series.values("load", "p_mw")[self.own_rows]
        series = series.with_cells(self._own_cells(series, 0 * profile_mw))
        self.network, self.prosumers, self.series = network, prosumers, series
        self.physics, self._settings = physics, settings
        node = prosumers.table.node.to_numpy(np.int64)
        meters = Meters(
            network.circuit.reduced.place[node],
            network.topology.island[node],
            prosumers.power_mw(series),
        )
        stores, idle_mw = self._stores()
        inverters = self._inverters(stores)
        self.idle = Dispatch.of_stores(idle_mw, inverters)
        pricing = Pricing(
            network,
            prosumers.table,
            self.store_rows,
            profiles,
            series.hours,
            settings,
            paid_peak_mw,
            prosumers.meter_of("load")[paying_rows(network.net.load, settings)],
        )
        self.market = Market.of(
            meters,
            stores,
            inverters,
            costs_of(pricing),
            series.hours,
            network.islands,
            turnover_eur or self.idle,
            float(settings.loss_price),
            pricing.premium,
            connection_limits(network.net, prosumers.table, profiles),
        )
        if any(np.any(model.open_ended) for model in physics.values()):
            self.market = replace(self.market, costs=(*self.market.costs, self._reward()))
        if settings.prosumers or settings.objectives:
            self.market, self.idle = joined_to(
                self.market, self.idle, network, prosumers, settings, profile_mw
            )

    @classmethod
    def of(
        cls,
        network: Network,
        profiles: pd.DataFrame,
        settings: Settings,
        overridden: dict[tuple[str, str], Ints] | None = None,
    ) -> "Fleet":
        """For a working copy and its matched profiles."""
        given = NetSeries.of(network.net, profiles)
        models, at_rest = physics(given, settings), {}
        for table, model in models.items():
            power, scheduled = given.values(table, "p_mw"), controllable(network.net, table)
            at_rest[table, "p_mw"] = widened(compact(power) * ~scheduled[:, None], len(profiles))
            index = network.net[table].index
            has_profile = scheduled & (columns_of(profiles).positions(table, "p_mw", index) >= 0)
            if has_profile.any():
                others = np.nan if model.uncontrolled_mw is None else model.uncontrolled_mw
                before = np.where(has_profile[:, None], power, others)
                models[table] = replace(model, uncontrolled_mw=before)
            if (replaced := scheduled & compact(power).any(axis=1)).any():
                kept = ". Set controllable to False to keep it" * KINDS[table].in_pandapower
                note(
                    "given_power_replaced",
                    f"{table} {some(index[replaced])} is scheduled, in place of its p_mw{kept}",
                )
        return cls(
            network,
            prosumers(network),
            given.with_cells(at_rest),
            profiles,
            models,
            settings,
            overridden=overridden,
        )

    def _stores(self) -> tuple[Stores, Floats]:
        parts = [Stores.none(len(self.series.time))]
        idle = [parts[0].min_mw]
        self.store_rows: dict[str, Ints] = {}
        for table, model in self.physics.items():
            meter = self.prosumers.meter_of(table)
            scheduled = controllable(self.network.net, table)
            rows = self.store_rows[table] = np.flatnonzero(scheduled & (meter >= 0))
            if len(inactive := self.network.net[table].index[meter < 0]):
                note(
                    "device_inactive",
                    f"{table} {some(inactive)}: out of service, scaled to 0 or unsupplied, so idle",
                )
            phase = phase_of(self.network.net[table])
            stores, power = schedulable(self.series, table, model, rows)
            node = self.network.inputs_of(table)[rows]
            parts.append(replace(stores, meter=meter[rows], node=node, phase=phase[rows]))
            idle.append(power)
        return Stores.stack(parts), steady(np.concatenate(idle))

    def _reward(self) -> PiecewiseLinear:
        """A reward for charging stores whose demand is due after the horizon ends."""
        stores, marks = self.market.stores, []
        for table, rows in self.store_rows.items():
            model = self.physics[table]
            marks.append(np.broadcast_to(model.open_ended, len(model.start_mwh))[rows])
        price = _REWARD * self.market.price_scale * np.concatenate(marks)[:, None]
        round_trip = stores.discharge_gain / stores.charge_gain
        zero = np.zeros((1, stores.steps))
        lost = Hinge(zero, price * (1 - round_trip))
        return PiecewiseLinear("early charging", "store", zero - price, (lost,))

    def _inverters(self, stores: Stores) -> Inverters:
        settings, parts = self._settings, [Inverters.none(len(self.series.time))]
        self.inverter_rows: dict[tuple[str, str], Ints] = {}
        for table, column in GENERATORS:
            used = settings.curtail or (settings.reactive and table == "sgen")
            if used and len(self.network.net[table]):
                share, node = self.prosumers.share[table], self.network.inputs_of(table)
                inverters, self.inverter_rows[table, column] = generator_inverters(
                    self.series, table, column, share, node, settings
                )
                parts.append(inverters)
        if settings.reactive and "storage" in self.store_rows:
            rows = self.inverter_rows["storage", "p_mw"] = self.store_rows["storage"]
            parts.append(battery_inverters(self.series, rows, stores, settings))
        parts[1:] = [
            left_to_controls(part, *key, rows, self.overridden)
            for part, (key, rows) in zip(parts[1:], self.inverter_rows.items(), strict=True)
        ]
        return Inverters.stack(parts)

    def cells(self, dispatch: Dispatch) -> Cells:
        """A dispatch as values for the net's cells, on top of which `scaling` applies."""
        cells = self._own_cells(self.series, dispatch.own.power_mw) if dispatch.own else {}
        for table, rows, stores in _in_market(self.store_rows):
            cells[table, "p_mw"] = self._moved(table, "p_mw", rows, dispatch.store_mw[stores])
        for (table, column), rows, inverters in _in_market(self.inverter_rows):
            sign = power_tables()[table][0]
            if table != "storage" and self._settings.curtail:
                change = sign * dispatch.inverter_mw[inverters]
                cells[table, column] = self._moved(table, column, rows, change)
            if self._settings.reactive and column == "p_mw":
                change = sign * dispatch.inverter_mvar[inverters]
                cells[table, "q_mvar"] = self._moved(table, "q_mvar", rows, change)
        return cells

    def _own_cells(self, series: NetSeries, power_mw: Floats) -> Cells:
        """The loads' powers, with this for those that have an object."""
        if not len(self.own_rows):
            return {}
        loads = series.values("load", "p_mw").copy()
        loads[self.own_rows] = power_mw
        return {("load", "p_mw"): loads}

    def setpoints(self, cells: Cells, taps: pd.DataFrame | None = None) -> pd.DataFrame:
        """The `cells` of a dispatch as a table, without those that profiles or controls set."""
        net, table = self.network.net, self.series.frame(cells)
        others = net.load.index.delete(self.own_rows) if len(self.own_rows) else ()
        if unset := [f"load.{index}.p_mw" for index in others] + cell_names(net, self.overridden):
            table = table.drop(columns=unset, errors="ignore")
        return table if taps is None else pd.concat([table, taps], axis=1)

    def _moved(self, table: str, column: str, rows: Ints, change: Floats) -> Floats:
        """A column's values once the scaled power of some rows has changed by this much."""
        weight = compact(self.series.weight(table))
        total = sum_by(rows, change, len(weight))
        total /= np.where(weight != 0, weight, np.inf)
        total += self.series.values(table, column)
        return total

    def dispatched(self, dispatch: Dispatch) -> NetSeries:
        """The net over time with the devices doing this."""
        return self.series.with_cells(self.cells(dispatch))

    def commands(self, dispatch: Dispatch) -> Cells:
        """A dispatch as setpoints that still make sense if the forecast is wrong.

        A generator's setpoint is a cap on its power, and is infinite where it is not curtailed.
        """
        cells = self.cells(dispatch)
        for key in cells.keys() & GENERATORS:
            available, wanted = self.series.values(*key), cells[key]
            cells[key] = np.where(available - wanted > 1e-9 * abs(available), wanted, np.inf)
        return cells

    def dispatch_of(self, commands: Cells) -> Dispatch:
        """The dispatch that `commands` ask for, even beyond bounds. NaN means uncontrolled."""
        series, inverters = self.series, self.market.inverters

        def change(table: str, column: str) -> Floats:
            free = series.values(table, column)
            return (commands.get((table, column), np.nan) - free) * series.weight(table)

        parts = [change(table, "p_mw")[rows] for table, rows in self.store_rows.items()]
        store_mw = np.concatenate([self.idle.store_mw[:0], *parts])
        curtailed, reactive = np.zeros((2, *inverters.min_mw.shape))
        for (table, column), rows, span in _in_market(self.inverter_rows):
            sign = power_tables()[table][0]
            # A generator that several meters share has an inverter at each of them.
            part = np.ones((len(rows), 1))
            if table != "storage" and len(rows):
                part[:, 0] = self.prosumers.share[table].tocsr()[inverters.meter[span], rows]
                with np.errstate(invalid="ignore"):  # no cap, on a generator that is scaled to zero
                    cut = np.fmax(-change(table, column)[rows] * part, 0)
                curtailed[span] = np.minimum(cut, inverters.max_mw[span])
            reactive[span] = np.nan_to_num(sign * change(table, "q_mvar")[rows] * part)
        store_mw, own = np.where(np.isnan(store_mw), self.idle.store_mw, store_mw), self.idle.own
        if own and ("load", "p_mw") in commands:
            own = own.at(commands["load", "p_mw"][self.own_rows])
        return Dispatch(store_mw, curtailed, reactive, own, self.idle.objective)
