"""Each bus's own capacity for more PV and for more load, by AC power flow.

A *trial* is one bus with some further power at one step. The power flow solves many at once, as if
they were steps. Each bus's capacity is bisected at one step and then tried at all the others, and
the step at which it fails most is bisected next.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.engine.connections import PER_MW
from hadmm_pp.grid.phases import ALL
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.values import GridValues
from hadmm_pp.model.arrays import Complexes, Floats, Ints
from hadmm_pp.model.errors import InputError, PowerFlowError, some
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import note
from hadmm_pp.results.episodes import names_of
from hadmm_pp.study.probes import LIMIT, Probes
from hadmm_pp.study.sun import sunshine

_PRECISION = 0.001
_LEAST_MW, _FIRST_MW, _MOST_MW = 1e-6, 1e-3, 1e4
_BATCH = 100_000  # nodes times trials that are solved at once
_MOST_WORK = 10**9  # buses times nodes, phases and steps, for which all are taken unasked
_DIVERGES, _NOTHING = -2, -1  # in place of a row of `Probes.limits`
_Count = Callable[[int, int], None]


def _say(progress: Callable[[str], None], side: str, done: int, total: int) -> None:
    progress(f"each bus's capacity for more {side}: {done:,} of {total:,} trials")


def chosen_buses(case: Case, buses: Iterable[int] | None) -> pd.Index:
    """These buses, checked. By default all with supply, except where an external grid stands."""
    node = case.network.node_of_bus.rename_axis("bus")
    supplied = node.index[node >= 0]
    if buses is None:
        free = supplied[~case.network.wiring.slack[node[supplied]]]
        if len(free) * case.network.nodes * case.network.phases * len(case.profiles) <= _MOST_WORK:
            return free
        note(
            "capacity_not_asked",
            f"the own capacity of {len(free):,} buses over {len(case.profiles):,} steps would take "
            "long: name those that you want as buses, or with --bus",
            caveat="without each bus's own capacity",
        )
        return free[:0]
    wanted = pd.Index(list(buses) if isinstance(buses, Iterable) else [buses], object)
    if len(unknown := wanted[~wanted.isin(supplied)]):
        raise InputError(f"bus {some(unknown)} is not the index of a bus that has supply")
    return supplied[supplied.isin(wanted)]


class Capacity:
    """The case with its devices uncontrolled, and its own controls held where they then go.

    A limit that is violated at a step anyway may be violated there as much, in that direction.

    Attributes:
        values: Its voltages and loadings as it is.
    """

    def __init__(self, case: Case, buses: pd.Index) -> None:
        idle, self._case, self._buses = case.fleet.idle, case, buses
        self._series = case.settled(idle).fleet.dispatched(idle)
        nodes = case.network.node_of_bus[buses].to_numpy()
        self._probes = Probes(case, buses.to_numpy(), ALL, case.network.connections[nodes])
        series = self._probes.series(self._series, np.zeros((len(buses), len(case.profiles))))
        flows = self._probes.powerflow.solve(series)
        self.values: GridValues = case.values(flows)
        self._at_connections = self._probes.at_connections(series, slice(None))
        rows = self._violated_rows = np.flatnonzero(flows.worst > TOLERANCE)
        self._allowed = np.where(flows.violation[rows] > TOLERANCE, flows.violation[rows], 0.0)
        self._directions = self._off_middle(flows)
        # The grid's own tool is slow to give up, so it is asked only if the grid needs it anyway.
        self._needs_reference = not flows.operation.solve()[1].all()
        self._load_mw = flows.operation.port_mva.real.sum(axis=(0, 1))
        if not flows.keeps_limits or (self._at_connections > TOLERANCE).any():
            note(
                "violated_as_given",
                "with no control the grid violates limits as it is: a bus's capacity is the power "
                "that adds no violation, and makes none worse",
            )
        if case.has_controls:
            note(
                "controls_held",
                "for a bus's own capacity, the grid's controls stay at each step where they are "
                "without the further power",
                caveat="each bus's capacity with the grid's controls held",
            )

    def table(self, seed: int, progress: Callable[[str], None] | None) -> pd.DataFrame:
        """As `Hosting.buses`."""
        sun = sunshine(self._series, seed)
        shapes = {"pv": -sun / (sun.max() or 1), "load": np.ones(len(sun))}
        names = names_of(self._case.net, ["bus"] * len(self._buses), self._buses)
        table = pd.DataFrame({"name": names}, self._buses)
        others = pd.DataFrame({"element": "", "index": -1, "limit": ["power flow", ""]})
        limits = pd.concat([self._probes.limits[LIMIT], others])
        for side, shape in shapes.items():
            say = partial(_say, progress, side.replace("pv", "PV")) if progress else None
            table[f"{side}_mw"], limit = self._search(shape, say)
            for column in LIMIT:
                table[f"{side}_{column}"] = limits[column].to_numpy()[limit]
        if not sun.any():
            table["pv_mw"] = np.nan
            note("no_sun", "the sun never shines in this period, so no bus has a capacity for PV")
        return table

    def _search(self, shape: Floats, say: _Count | None) -> tuple[Floats, Ints]:
        """Each bus's largest multiple of this consumption, and the limit that sets it."""
        size_mw, limit = self._connection_room(shape)
        untried = np.tile(shape != 0, (len(size_mw), 1))
        # It begins at the sunniest step, or at that of the heaviest load.
        step = np.full(len(size_mw), np.lexsort((shape * self._load_mw, abs(shape)))[-1])
        bus, fails = np.flatnonzero(untried.any(axis=1)), False
        while len(bus):
            size_mw[bus], found = self._bisect(bus, step[bus], shape, size_mw[bus], fails)
            limit[bus] = np.where(found == _NOTHING, limit[bus], found)
            untried[bus, step[bus]] = False
            bus, at = np.nonzero(untried)
            excess = np.full(untried.shape, -np.inf)
            excess[bus, at] = self._excess(bus, at, size_mw[bus] * shape[at], say)
            untried = excess > 0
            bus, fails = np.flatnonzero(untried.any(axis=1)), True
            step[bus] = excess[bus].argmax(axis=1)
        if len(bus := np.flatnonzero(limit >= 0)):  # as many as make one batch
            bus = bus[:: -(-len(bus) * self._probes.network.nodes // _BATCH)]
            self._probes.powerflow.confirm(
                *self._solved(bus, step[bus], size_mw[bus] * shape[step[bus]])
            )
        return np.where(limit == _NOTHING, np.inf, size_mw), limit

    def _connection_room(self, shape: Floats) -> tuple[Floats, Ints]:
        """The most that each bus's own connection allows, and that limit."""
        metered, used = self._probes.metered, shape != 0
        room_mw, limit = np.full(len(self._buses), _MOST_MW), np.full(len(self._buses), _NOTHING)
        if len(metered) and used.any():
            row = metered.searchsorted(self._buses) + len(metered) * (shape.min() < 0)
            left_mw = np.maximum(-self._at_connections[row][:, used], 0) / PER_MW
            room_mw = np.minimum((left_mw / abs(shape[used])).min(axis=1), _MOST_MW)
            first = len(self._probes.limits) - 2 * len(metered)
            limit = np.where(room_mw < _MOST_MW, first + row, _NOTHING)
        return room_mw, limit

    def _bisect(
        self, bus: Ints, step: Ints, shape: Floats, bad: Floats, fails: bool
    ) -> tuple[Floats, Ints]:
        """Up to `bad`, the most that holds at one step each. Unless that `fails`, it doubles."""
        good, failed = np.zeros(len(bus)), np.full(len(bus), fails)
        while len(
            k := np.flatnonzero(bad - good > np.maximum(_PRECISION * good, _LEAST_MW) * failed)
        ):
            trial = np.where(failed, (good + bad) / 2, np.clip(2 * good, _FIRST_MW, bad))[k]
            holds = self._excess(bus[k], step[k], trial * shape[step[k]]) <= 0
            good[k[holds]], bad[k[~holds]], failed[k[~holds]] = trial[holds], trial[~holds], True
        limit = np.full(len(bus), _NOTHING)
        for k in self._batches(np.flatnonzero(failed)):
            limit[k] = self._violated(bus[k], step[k], bad[k] * shape[step[k]])
        return good, limit

    def _batches(self, trials: Ints) -> list[Ints]:
        size = max(_BATCH // self._probes.network.nodes, 32)
        return [trials[first : first + size] for first in range(0, len(trials), size)]

    def _solved(self, bus: Ints, step: Ints, power_mw: Floats) -> tuple[NetSeries, Flows]:
        """The voltages of a trial that diverges are NaN."""
        probes, network = self._probes, self._probes.network
        drawn_mw = np.zeros((len(self._buses), len(bus)))
        drawn_mw[bus, np.arange(len(bus))] = power_mw
        series = probes.series(self._series.window(step), drawn_mw)

        def by_reference(trials: Ints) -> Complexes:
            voltage = np.full((network.nodes, network.conductors, len(trials)), np.nan, complex)
            for k in range(len(trials)) if self._needs_reference else ():
                with suppress(PowerFlowError):
                    voltage[..., [k]] = probes.powerflow.voltages_at(series, trials[[k]])
            return voltage

        return series, Flows.of(probes.powerflow.operation(series), by_reference)

    def _off_middle(self, flows: Flows) -> Complexes:
        """The quantities that are violated anyway, from the middle of their bands."""
        return (
            flows.quantities[0][self._violated_rows]
            - flows.operation.band.middle[self._violated_rows]
        )

    def _beyond(self, flows: Flows, step: Ints) -> Floats:
        """`[row, trial]`: by how much each limit is violated beyond what is allowed."""
        beyond = flows.violation - TOLERANCE
        same_way = (self._off_middle(flows) * self._directions[:, step].conj()).real > 0
        beyond[self._violated_rows] -= same_way * self._allowed[:, step]
        return beyond

    def _excess(self, bus: Ints, step: Ints, power_mw: Floats, say: _Count | None = None) -> Floats:
        """The most that each trial goes `_beyond`. It holds at zero and below."""
        excess = np.empty(len(bus))
        for k in self._batches(np.arange(len(bus))):
            flows = self._solved(bus[k], step[k], power_mw[k])[1]
            excess[k] = self._beyond(flows, step[k]).max(axis=0)
            if say:
                say(k[-1] + 1, len(bus))
        return np.nan_to_num(excess, nan=np.inf)

    def _violated(self, bus: Ints, step: Ints, power_mw: Floats) -> Ints:
        """Of the limits at which each of these trials fails, the one that it violates most."""
        network, flows = self._probes.network, self._solved(bus, step, power_mw)[1]
        values, fails = (
            network.by_entry(flows.values),
            network.by_entry(self._beyond(flows, step)) > 0,
        )
        violation = np.where(np.tile(fails, (2, 1)), self._probes.at_grid(values), -np.inf)
        return np.where(np.isnan(values).any(axis=0), _DIVERGES, violation.argmax(axis=0))
