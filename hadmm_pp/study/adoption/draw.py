"""One draw: who adopts what at which stage, as power at the ports and as an ordinary case."""

from datetime import date, timedelta
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.grid.clean.batteries import DEFAULT_EFFICIENCY_PERCENT
from hadmm_pp.grid.phases import ALL, WORDS
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.study.adoption.demand import Stays
from hadmm_pp.study.adoption.scenario import KINDS, SINGLE_PHASE_KW, STORE_HOURS, Scenario

MANY = 20  # from so many vehicles on, those of a port can be pooled
_TABLES = {"pv": "sgen", "ev": "ev", "heat_pump": "heat_pump", "battery": "storage"}
_NOUNS = {"pv": "PV", "ev": "vehicle", "heat_pump": "heat pump", "battery": "battery"}
_MINUTE = pd.Timedelta(minutes=1)


class Draw:
    """Customers adopt each kind in a random order, so a stage has all devices of those before.

    The order and the sessions depend only on the seed and the draw's number. Batteries follow the
    order of PV.
    """

    def __init__(self, scenario: Scenario, number: int) -> None:
        self._scenario, self._seed = scenario, [scenario.seed, number]
        customers, random = scenario.customers, np.random.default_rng([*self._seed, 0])
        count = len(customers)
        rank = {kind: random.permutation(count) for kind in ("pv", "ev", "heat_pump")}
        rank["battery"] = rank["pv"]
        adopters = np.floor(scenario.shares.to_numpy().T * count + 0.5 + 1e-9)
        self._stage = {
            kind: by_stage.searchsorted(rank[kind], "right")
            for kind, by_stage in zip(KINDS, adopters, strict=True)
        }
        drawn = customers.single[np.arange(count), random.integers(3, size=count)]
        has_three = customers.ports.phase.to_numpy()[customers.own] == ALL
        self._charger_mw = np.where(has_three, *scenario.charger_mw)
        sizes = scenario.pv_mw, self._charger_mw, scenario.pump_mw, scenario.battery_mw
        self._port = {
            kind: np.where(np.array(mw) <= SINGLE_PHASE_KW / 1e3, drawn, customers.own)
            for kind, mw in zip(KINDS, sizes, strict=True)
        }

    def _counts(self, kind: str, stage: int) -> Ints:
        """The devices of a kind at each port."""
        ports = self._port[kind][self._stage[kind] <= stage]
        return np.bincount(ports, minlength=len(self._scenario.customers.ports))

    def _night(self, day: date) -> Stays:
        random = np.random.default_rng([*self._seed, day.toordinal()])
        return Stays.of_night(random, day, self._scenario.profiles.index[0], self._charger_mw)

    def _nights(self, steps: slice) -> list[Stays]:
        time = self._scenario.profiles.index[steps]
        end = time[-1] + pd.Timedelta(hours=self._scenario.hours) - _MINUTE
        first, days = time[0].date(), (end.date() - time[0].date()).days
        return [self._night(first + timedelta(days=k)) for k in range(-1, days + 1)]

    def power_mw(self, steps: slice, *, evenly: bool = False) -> Floats:
        """`[stage, port, step]`: what the devices draw with no control, or charging `evenly`."""
        scenario, hours = self._scenario, self._scenario.hours
        stages, ports = len(scenario.shares), len(scenario.customers.ports)
        shapes = {
            "pv": -scenario.pv_mw * scenario.sun[steps],
            "heat_pump": scenario.heat_mw[steps] / scenario.cop[steps],
        }
        power = np.zeros((stages, ports, steps.stop - steps.start))
        stage = self._stage["ev"]
        group = np.where(stage < stages, stage * ports + self._port["ev"], -1)
        for night in self._nights(steps):
            mean_mw = 60 * night.energy_mwh / (night.departure - night.arrival)
            sessions = night.sessions(
                60 * hours * steps.start, mean_mw if evenly else self._charger_mw
            )
            charging = sessions.on_arrival_mw(hours, power.shape[2], group, stages * ports)
            power += charging.reshape(power.shape).cumsum(axis=0)
        for kind, shape in shapes.items():
            power += np.array([self._counts(kind, k) for k in range(stages)])[..., None] * shape
        return power

    def case(
        self, stage: int, steps: slice, *, pooled: bool = False
    ) -> tuple[pp.pandapowerNet, pd.DataFrame]:
        """The net, which shares its other tables with the scenario's, and these steps' profiles.

        The PV, heat pumps and batteries of a port are one row each. If `pooled`, so are the
        sessions of a night at a port with `MANY` vehicles, from their mean arrival to departure.
        """
        scenario, net = self._scenario, pp.pandapowerNet(dict(self._scenario.net))
        given, series = scenario.profiles.iloc[steps], dict[str, Floats]()

        def add(kind: str, sizes: dict[str, float], **others: object) -> dict[int, int]:
            """A row for each port with such devices. This gives their number by its index."""
            counts = self._counts(kind, stage)
            ports = np.flatnonzero(counts)
            columns = {name: size * counts[ports] for name, size in sizes.items()}
            index = self._append(net, kind, ports, columns | others)
            return dict(zip(index, counts[ports], strict=True))

        sizes = dict.fromkeys(("p_mw", "sn_mva"), scenario.pv_mw)
        for index, count in add("pv", sizes, q_mvar=0.0, technology="PV").items():
            series[f"sgen.{index}.p_mw"] = count * scenario.pv_mw * scenario.sun[steps]
        sizes = {"max_p_mw": scenario.pump_mw, "max_e_mwh": STORE_HOURS * scenario.design_mw}
        for index, count in add("heat_pump", sizes, soc_percent=50.0).items():
            series[f"heat_pump.{index}.heat_mw"] = count * scenario.heat_mw[steps]
            series[f"heat_pump.{index}.cop"] = scenario.cop[steps]
        most = scenario.battery_mw
        add(
            "battery",
            {
                "min_p_mw": -most,
                "max_p_mw": most,
                "sn_mva": most,
                "max_e_mwh": scenario.battery_mwh,
            },
            **dict.fromkeys(("p_mw", "q_mvar", "min_e_mwh", "self_discharge_percent_per_day"), 0.0),
            soc_percent=50.0,
            efficiency_percent=DEFAULT_EFFICIENCY_PERCENT,
        )
        self._append(net, "ev", *self._sessions(stage, steps, pooled))
        values = np.column_stack([given.to_numpy(float), *series.values()])
        profiles = pd.DataFrame(values, given.index, pd.Index([*given, *series], dtype=object))
        profiles.attrs = dict(given.attrs)
        return net, profiles

    def _sessions(self, stage: int, steps: slice, pooled: bool) -> tuple[Ints, dict[str, Any]]:
        """The ports and the columns of the sessions that reach into these steps."""
        scenario, owners = self._scenario, np.flatnonzero(self._stage["ev"] <= stage)
        port = self._port["ev"][owners]
        shared = pooled & (self._counts("ev", stage)[port] >= MANY)
        _, first, row = np.unique(np.where(shared, -1 - port, owners), True, True)
        nights = self._nights(steps)
        arrival, departure, energy_mwh = (
            np.concatenate([np.bincount(row, getattr(night, name)[owners]) for night in nights])
            for name in ("arrival", "departure", "energy_mwh")
        )
        ports, count, max_mw = (
            np.tile(each, len(nights))
            for each in (port[first], np.bincount(row), np.bincount(row, self._charger_mw[owners]))
        )
        arrival, departure = np.floor(arrival / count), np.ceil(departure / count)
        minutes = 60 * scenario.hours
        kept = (departure > minutes * steps.start) & (arrival < minutes * steps.stop)
        start = scenario.profiles.index[0]
        return ports[kept], {
            "arrival": start + pd.to_timedelta(arrival[kept], "min"),
            "departure": start + pd.to_timedelta(departure[kept], "min"),
            "energy_mwh": energy_mwh[kept],
            "max_p_mw": max_mw[kept],
        }

    def _append(
        self, net: pp.pandapowerNet, kind: str, ports: Ints, columns: dict[str, Any]
    ) -> range:
        """Give a table of the net a further row at each of these ports, and return their index."""
        if not len(ports):
            return range(0)
        table, places = _TABLES[kind], self._scenario.customers.ports
        rows = net.get(table, pd.DataFrame())
        first = int(rows.index.max()) + 1 if len(rows) else 0
        bus, prosumer, phase, connection = (places[name].to_numpy()[ports] for name in places)
        usual: dict[str, Any] = {
            name: False for name, type_ in rows.dtypes.items() if type_.kind == "b"
        }
        usual |= {"scaling": 1.0, "in_service": True, "controllable": kind == "battery"}
        new = {name: value for name, value in usual.items() if name in rows} | columns
        new |= {"name": [f"synthetic {_NOUNS[kind]} {each}" for each in bus], "bus": bus}
        if any(prosumer):
            new["prosumer"] = prosumer
        if self._scenario.settings.phases == 3:
            new |= {"phase": [WORDS[code] for code in phase], "type": connection}
        index = range(first, first + len(ports))
        added = pd.DataFrame(new, index)
        others = rows.columns.union(added.columns, sort=False)
        net[table] = pd.concat([rows, added]) if len(rows) else added.reindex(columns=others)
        return index
