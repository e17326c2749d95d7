"""The data behind the map: where each element is, what is known of it, and its values in time."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hadmm_pp.devices import KINDS
from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.series import rows_of
from hadmm_pp.model.arrays import Floats
from hadmm_pp.report.layout import distance_km, positions, tightest_step
from hadmm_pp.report.pages.packing import Json, listed, packed
from hadmm_pp.report.pages.state import State
from hadmm_pp.report.pages.tables import elements, numbers, steps_of, texts
from hadmm_pp.report.wording import limit_name, loading_limit, noun
from hadmm_pp.results import element_values
from hadmm_pp.results.element_values import on_worst_days
from hadmm_pp.results.episodes import names_of

GENERATORS = ("sgen", "asymmetric_sgen")
_OTHERS = ("load", "asymmetric_load", "gen", "motor", "ward", "xward", "shunt")
_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus")}
_ENDS["trafo3w"] = _ENDS["trafo"]


class Explorer:
    """Collects what `static/grid.js` reads. Every table of the net that is shown is a *group*.

    The values of single elements are embedded for the steps that are `held` only: all that the
    states have, or else the worst days that fit, or else the steps around the worst voltage.
    """

    def __init__(self, network: Network, hours: float, states: Sequence[State]) -> None:
        self._network, self._hours, self._states = network, hours, states
        self._time, first = states[0].steps.index, states[0].values[0]
        steps, buses = self._time.get_indexer(first.index), len(network.net.bus)
        figures = pd.concat([state.steps.iloc[steps] for state in states], axis=1)
        violated = np.any([first.index.isin(state.episodes.worst_time) for state in states], axis=0)
        kept = np.flatnonzero(on_worst_days(figures.assign(violated=violated), buses))
        worst = tightest_step(network, first["bus"].iloc[kept])
        self._worst_step = int(steps[kept[worst]])
        count = min(max(element_values.MOST_VALUES // buses, 1), len(kept))
        start = int(np.clip(worst - count // 2, 0, len(kept) - count))
        self._rows = kept[start : start + count]  # of the states' `values`
        self.held = steps[self._rows]
        self.index: dict[str, pd.Index] = {}  # each group's elements, in the order of its data
        self._groups: dict[str, Json] = {}
        for table in first.columns.unique(0):
            add = self._add_buses if table == "bus" else self._add_branches
            add(table, network.net[table].loc[first[table].columns])
            self._add_values(table)
        tables = (table for state in states for table in state.episodes.element.unique())
        for table in dict.fromkeys(("ext_grid", *KINDS, *GENERATORS, *_OTHERS, *tables)):
            if table not in self._groups and len(rows := rows_of(network.net, table)):
                self._add_group(table, rows, rows.bus)
                if "phase" in rows and states[0].by_phase:
                    phases = rows.phase.astype(object).fillna("").replace("", "all three")
                    self.add_facts(table, [texts("phase", phases)])

    def _add_group(self, table: str, rows: pd.DataFrame, buses: pd.Series | pd.Index) -> Json:
        self.index[table] = rows.index
        self._groups[table] = {
            "noun": noun(table),
            "marker": "store" if table in KINDS else "generator" if table in GENERATORS else None,
            "standsAtBus": table != "bus" and table not in _ENDS,
            "index": rows.index.tolist(),
            "name": names_of(self._network.net, [table] * len(rows), rows.index),
            "bus": buses.tolist(),
            "facts": [],
            "panels": [],
        }
        return self._groups[table]

    def _add_values(self, table: str) -> None:
        """Voltages or loadings, for each state and phase."""
        digits = 4 if table == "bus" else 1
        self._groups[table]["values"] = [
            [
                {
                    "steps": packed(values[table].to_numpy()[self._rows].T, digits),
                    "span": packed(ranges.loc[table][["lowest", "highest"]].T, digits + 3),
                    "spanSteps": packed(ranges.loc[table][["lowest_step", "highest_step"]].T, 0),
                }
                for values, ranges in zip(state.values, state.ranges_by_phase, strict=True)
            ]
            for state in self._states
        ]

    def _add_buses(self, table: str, rows: pd.DataFrame) -> None:
        group = self._add_group(table, rows, rows.index)
        nodes = self._network.node_of_bus.loc[rows.index].to_numpy()
        group["node"] = nodes.tolist()
        group["low"], group["high"] = listed(rows.min_vm_pu, 6), listed(rows.max_vm_pu, 6)
        group["facts"] = [
            numbers("nominal voltage, kV", rows.vn_kv, 2),
            numbers("from the external grid, km", distance_km(self._network)[nodes], 2),
        ]

    def _add_branches(self, table: str, rows: pd.DataFrame) -> None:
        if table == "switch":
            start, facts = rows.bus, [numbers("rated current, A", 1e3 * rows.in_ka, 0)]
        else:
            start, end = (rows[column] for column in _ENDS[table])
            facts = [elements("from", "bus", start), elements("to", "bus", end)]
        if table == "line":
            facts.append(numbers("length, km", rows.length_km, 3))
            facts.append(numbers("rated current, A", 1e3 * rows.max_i_ka, 0))
        elif table == "trafo":
            facts.append(numbers("rating, kVA", 1e3 * column_of(rows, "sn_mva", 0), 0))
        limits = listed(loading_limit(self._network.net, table).loc[rows.index], 6)
        self._add_group(table, rows, start).update(facts=facts, high=limits)

    def add_facts(self, table: str, columns: Iterable[Json]) -> None:
        """Add columns, described as for a table, whose cell is listed when an element is picked."""
        self._groups[table]["facts"] += columns

    def add_panel(
        self,
        table: str,
        title: str,
        unit: str,
        curves: Mapping[str, tuple[str, Floats]],
        digits: int,
        style: str = "steps",
    ) -> None:
        """A chart to show when an element is picked, from names to roles and `[element, step]`.

        In the style `line`, values are at the steps' edges. Curves of zeros are left out, unless
        they are the schedule or a limit.
        """
        steps = np.union1d(self.held, self.held + (style == "line"))
        drawn = [
            {"name": name, "role": role, "style": style, "y": packed(values[:, steps], digits)}
            for name, (role, values) in curves.items()
            if role in ("after", "violated") or np.abs(values).max(initial=0) >= 0.5 * 10.0**-digits
        ]
        if drawn:
            self._groups[table]["panels"].append({"title": title, "unit": unit, "curves": drawn})

    def _links(self) -> Json:
        """Every branch between two nodes, with its element if it has a loading."""
        network, row = self._network, np.full(len(self._network.branch_row), -1)
        for table in _ENDS.keys() & self.index.keys():
            of_table = network.branch_table == table
            index = self._network.net[table].index[network.branch_row[of_table]]
            row[of_table] = self.index[table].get_indexer(index)
        start, end = self._network.topology.ends.T.tolist()
        return {
            "from": start,
            "to": end,
            "table": network.branch_table.tolist(),
            "row": row.tolist(),
        }

    def _episodes(self, rows: pd.DataFrame) -> Json:
        return {
            "table": rows.element.tolist(),
            "index": rows["index"].tolist(),
            "limit": rows.limit.tolist(),
            "start": steps_of(self._time, rows.start),
            "stop": steps_of(self._time, rows.end),
            "names": {limit: limit_name(limit) for limit in rows.limit.unique()},
        }

    def data(self, first_state: int = 0) -> Json:
        """What the scripts get. The map opens on the state with this number."""
        places, to_scale = positions(self._network)
        places = (places - places.min(axis=0)) / (np.ptp(places, axis=0).max() or 1.0)
        edges = self._time.append(self._time[-1:] + pd.Timedelta(hours=self._hours))
        clock: ArrayLike = edges.tz_localize(None).to_numpy("datetime64[s]").astype(float)
        return {
            "seconds": packed(clock, 0),
            "held": packed(self.held, 0),
            "worstStep": self._worst_step,
            "firstState": first_state,
            "states": [
                {"name": s.name, "role": s.role, "episodes": self._episodes(s.episodes)}
                for s in self._states
            ],
            "places": packed(places.T, 7),
            "toScale": bool(to_scale),
            "links": self._links(),
            "groups": self._groups,
        }
