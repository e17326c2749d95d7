"""Plain pandapower, one step at a time: the reference that every verdict is confirmed by."""

from collections.abc import Iterable

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.circuit.ports import PortState
from hadmm_pp.devices import added_tables
from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.grid.pandapower import internals
from hadmm_pp.grid.pandapower.banks import banks_of
from hadmm_pp.grid.pandapower.model import SWITCHED, Model
from hadmm_pp.grid.phases import NAMES, to_phases, to_sequences
from hadmm_pp.grid.series import (
    ADMITTANCES,
    CONSTANT,
    STEPPED,
    NetSeries,
    bounds_of,
    power_tables,
    rows_of,
)
from hadmm_pp.model.arrays import Complexes, Floats, Ints

_SHORTCUTS, _TOLERANCE_MVA = ("recycle", "only_v_results"), 1e-8
# The tolerance of `runpp_3ph` is fixed in per unit: on a base of 100 MVA it leaves 6e-5 pu.
_BASE_MVA = 0.1
_MOST_REPEATS, _STEADY = 60, 1e-7  # of `runpp_3ph`, until the loads change by this share
_OPTIONS_BY_PHASE = (
    "calculate_voltage_angles",
    "consider_line_temperature",
    "neglect_open_switch_branches",
    "switch_rx_ratio",
)
_SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


def _private(net: pp.pandapowerNet, *changed: str) -> pp.pandapowerNet:
    """A copy that shares the empty tables, except those that will be `changed`."""
    filled = [key for key, table in net.items() if isinstance(table, pd.DataFrame) and len(table)]
    return pp.pandapowerNet(dict(net) | {key: net[key].copy() for key in {*filled, *changed}})


def without_idle_switches(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """Drop the unrated closed switches on branches, which change no flow but slow `runpp`."""
    switch = net.switch
    idle = switch.closed.to_numpy(bool) & (switch.et.to_numpy() != "b")
    kept = ~idle | np.isfinite(numbers(switch, "in_ka"))
    return pp.pandapowerNet(dict(net) | {"switch": switch[kept]})


def write_column(net: pp.pandapowerNet, key: tuple[str, str], values: Floats) -> None:
    table, column = key
    net[table][column] = values != 0 if column == "in_service" else values


def _show_cells(net: pp.pandapowerNet, now: NetSeries, keys: Iterable[tuple[str, str]]) -> None:
    """Write some columns of one step into a private net, whose tables may have further rows."""
    for key in keys:
        if key not in now.cells and key[1] not in now.net[key[0]]:
            net[key[0]] = net[key[0]].drop(columns=key[1], errors="ignore")
        elif len(cells := numbers(net[key[0]], key[1])):
            values = now.positions(*key) if key in STEPPED else now.values(*key)
            cells[: len(values)] = values[:, 0]
            write_column(net, key, cells)


class Snapshot:
    """A private net that shows one step of a series at a time, for plain `runpp`.

    Devices that pandapower does not know appear in it as further storage rows. `changed` are the
    columns that may differ from the net's own, which the next `show` puts back.
    """

    def __init__(self, net: pp.pandapowerNet) -> None:
        self.net = _private(net, "storage", "gen")
        # A verdict needs every result table, solved afresh and to pandapower's own tolerance.
        options = {k: v for k, v in net.user_pf_options.items() if k not in _SHORTCUTS}
        if options.get("init") == "flat":  # it fails behind 150-degree transformers
            del options["init"]
        if options.get("tolerance_mva", 0) > _TOLERANCE_MVA:
            del options["tolerance_mva"]
            options.pop("max_iteration", None)
        self.net["user_pf_options"] = options
        self._storages, self._from_results = len(net.storage), False
        self._gen, self._svc = net.gen, net.svc
        self.changed: set[tuple[str, str]] = set()
        buses = np.concatenate([rows_of(net, table).bus.to_numpy(int) for table in added_tables()])
        if len(buses):
            pp.create_storages(self.net, buses, 0.0, 0.0)

    def show(self, series: NetSeries, step: int) -> pp.pandapowerNet:
        now = series.window(slice(step, step + 1))
        keys = {key for key in now.cells if key[0] not in (*added_tables(), "controller")}
        _show_cells(self.net, now, keys | self.changed)
        self.changed = keys
        if len(self.net.storage) > self._storages:
            added = [now.consumption(table)[:, 0].real for table in added_tables()]
            batteries = self.net.storage.p_mw.to_numpy()[: self._storages]
            self.net.storage["p_mw"] = np.concatenate([batteries, *added])
        self._narrow_to_ratings()
        return self.net

    def _narrow_to_ratings(self) -> None:
        """Narrow each rated generator's range of Q to what `sn_mva` leaves beside its P."""
        gen, rating = self.net.gen, numbers(self._gen, "sn_mva")
        if (rated := (rating > 0) & (numbers(gen, "slack") != 1)).any():
            scaling, (low, high) = numbers(gen, "scaling"), bounds_of(self._gen, "q_mvar")
            squared = (rating * np.maximum(scaling, 1)) ** 2 - (numbers(gen, "p_mw") * scaling) ** 2
            room = np.sqrt(np.maximum(squared, 0))
            for column, bound in (("min_q_mvar", low), ("max_q_mvar", high)):
                gen[column] = np.where(
                    rated, np.clip(bound, -room, room), numbers(self._gen, column)
                )

    def start_at(self, model: Model, voltage: Complexes) -> None:
        """Start the next run at these voltages `[node, phase]`, in pandapower's order of nodes.

        Where they solve its equations, `runpp` need not build and factor a Jacobian.
        """
        if model.needs_runpp or len(self.net.trafo3w) or len(self.net.xward):
            return  # these have further state, which `runpp` would read from its results too
        if model.zip_shares.any():
            return  # a good start would hide that `runpp` is slow here, which needs a note

        def put(table: str, nodes: dict[str, Ints]) -> None:
            columns = self.net[f"_empty_res_{table}"].columns
            cells = np.full((len(self.net[table]), len(columns)), np.nan)
            for side, node in nodes.items():
                supplied = voltage[node[node >= 0], 0]
                cells[node >= 0, columns.get_loc(f"vm_{side}pu")] = np.abs(supplied)
                cells[node >= 0, columns.get_loc(f"va_{side}degree")] = np.angle(supplied, deg=True)
            self.net[f"res_{table}"] = pd.DataFrame(cells, self.net[table].index, columns)

        put("bus", {"": model.node_of_bus.to_numpy()})
        for table, sides in (("line", ("from_", "to_")), ("trafo", ("hv_", "lv_"))):
            ends, branches = np.full((len(self.net[table]), 2), -1), model.branch_table == table
            # These are not the nodes of the buses, since an open switch has a node of its own.
            ends[model.branch_row[branches]] = model.ends[branches]
            put(table, dict(zip(sides, ends.T, strict=True)))
        self._from_results = True

    def converges(self) -> bool:
        from_results, self._from_results = self._from_results, False
        if from_results and internals.converges(self.net, from_results=True):
            return True
        return internals.converges(self.net)

    def converges_within_limits(self) -> bool:
        """Like `converges`, but an SVC that leaves its range of firing angles is held at its end.

        `runpp` by itself lets an SVC take any susceptance.
        """
        if len(self._svc):
            self.net["svc"] = self._svc.copy()
        while (converged := self.converges()) and len(svc := self.net.svc):
            ends = [numbers(svc, f"{end}_angle_degree") for end in ("min", "max")]
            most, least = (_svc_siemens(svc, degrees) for degrees in ends)
            siemens = 1 / numbers(self.net.res_svc, "x_ohm")
            beyond = svc.controllable & svc.in_service & ((siemens > most) | (siemens < least))
            if not beyond.any():
                break
            angle = svc.thyristor_firing_angle_degree.mask(beyond, np.where(siemens > most, *ends))
            svc["thyristor_firing_angle_degree"] = angle
            svc["controllable"] &= ~beyond
        return converged

    def voltages(self) -> Complexes:
        """The last run's voltages `[node, phase]`, in pandapower's order of nodes."""
        return internals.node_voltages(self.net, 1)

    def results(self, element: str, quantity: str, phase: str) -> pd.Series:
        """A column of the result tables, for each element of a table."""
        if element == "switch":
            return _switch_percent(self, phase)
        column = self.net[f"res_{element}"][quantity]
        if element == "trafo3w" and column.isna().any():  # NaN as soon as one winding has no supply
            return column.fillna(self._winding_percent().max(axis=1))
        return column

    def _winding_percent(self) -> pd.DataFrame:
        rows, results, percent = self.net.trafo3w, self.net.res_trafo3w, {}
        for side in _SIDES["trafo3w"]:
            mva = np.sqrt(3) * results[f"i_{side}_ka"] * rows[f"vn_{side}_kv"]
            if self.net.user_pf_options.get("trafo_loading") == "power":
                mva = np.hypot(results[f"p_{side}_mw"], results[f"q_{side}_mvar"])
            percent[side] = 100 * mva / rows[f"sn_{side}_mva"]
        return pd.DataFrame(percent)

    def current_ka(self, table: str, side: str, phase: str) -> pd.Series:
        """The current at one side of each branch of a table; with no side, the larger one."""
        return self.net[f"res_{table}"][f"i_{side}_ka" if side else "i_ka"]


class PhaseSnapshot:
    """Like `Snapshot`, for plain `runpp_3ph`.

    `runpp_3ph` silently drops storage, motors, wards and most generators, so each bank of ports
    appears as a signed asymmetric load. It also takes all power as constant. Where loads depend on
    their voltage, it is therefore run again with what they draw, until that no longer changes.
    """

    def __init__(self, net: pp.pandapowerNet) -> None:
        tables = [table for table in (*power_tables(), *CONSTANT) if table in net]
        self._banks = banks_of(net, lambda table: net.bus.index.get_indexer(net[table].bus), None)
        ports = self._banks.ports
        self._source, self._changed = net, set[tuple[str, str]]()
        self._start: Complexes | None = None
        shown = self.net = _private(net, "trafo", "ward", "switch", "impedance")
        for table in {*tables, "trafo3w", "svc", "dcline"} - {"ward"}:
            shown[table] = net[table].iloc[:0].copy()
        shown["switch"] = shown.switch[shown.switch.et != "t3"].copy()
        shown.ward[["ps_mw", "qs_mvar"]] = 0.0
        shown["asymmetric_load"] = pd.DataFrame(
            {"bus": net.bus.index[ports.node], "type": np.where(ports.to_earth, "wye", "delta")}
        ).assign(scaling=1.0, in_service=True)
        options = net.user_pf_options
        shown["user_pf_options"] = {k: options[k] for k in _OPTIONS_BY_PHASE if k in options}

        # `runpp_3ph` takes a third of a switch's impedance, and nine times the shunts of an
        # impedance element. A Yzn transformer's zero-sequence admittance grows with the base,
        # and is right on one of 1 MVA.
        shown["sn_mva"] = _BASE_MVA
        shown.switch["z_ohm"] *= 3
        shunts = shown.impedance.filter(regex=r"^[gb][ft]0?_pu$").columns
        shown.impedance[shunts] /= 9
        if len(shown.trafo):
            zigzag = shown.trafo.vector_group == "Yzn"
            shown.trafo.loc[zigzag, ["vk0_percent", "vkr0_percent"]] *= _BASE_MVA

    _set_mva: Complexes
    _drawn: Complexes

    def _draw(self, power_mva: Complexes) -> None:
        for phase, values in zip(NAMES, power_mva[:, :, 0].T, strict=True):
            self.net.asymmetric_load[f"p_{phase}_mw"] = values.real
            self.net.asymmetric_load[f"q_{phase}_mvar"] = values.imag

    def _draw_at_results(self) -> float:
        """Set the loads to what they draw in `res_bus_3ph`, and give the largest change."""
        ports, results = self._banks.ports, self.net.res_bus_3ph.loc[self.net.asymmetric_load.bus]
        vm, va = (
            results[[f"{name}_{phase}_{unit}" for phase in NAMES]].to_numpy(float)
            for name, unit in (("vm", "pu"), ("va", "degree"))
        )
        voltage = vm * np.exp(1j * np.deg2rad(va))
        voltage = np.where(abs(voltage) > 0, voltage, to_phases(3)[:, 0])  # without supply
        last = self._drawn
        self._drawn = PortState(ports, voltage[..., None]).port_mva(self._set_mva)
        self._draw(self._drawn)
        return float((abs(self._drawn - last) / np.maximum(abs(self._set_mva), 1e-9)).max())

    def show(self, series: NetSeries, step: int) -> pp.pandapowerNet:
        now = series.window(slice(step, step + 1))
        self._set_mva = self._drawn = self._banks.set_mva(now)
        self._draw(self._set_mva)
        keys = {key for key in now.cells if key in ADMITTANCES or key[0] == "ext_grid"}
        _show_cells(self.net, now, keys | self._changed)
        self._changed = keys
        return self.net

    def start_at(self, model: Model, voltage: Complexes) -> None:
        """As for `Snapshot`. It saves most iterations."""
        columns: dict[str, Floats] = {}
        node = model.node_of_bus[model.node_of_bus >= 0]
        for phase, phasors in zip(NAMES, voltage[node].T, strict=True):
            columns[f"vm_{phase}_pu"] = np.abs(phasors)
            columns[f"va_{phase}_degree"] = np.angle(phasors, deg=True)
        self.net["res_bus_3ph"] = pd.DataFrame(columns, node.index).reindex(self.net.bus.index)
        self._start = voltage @ to_sequences(3).T

    def converges(self) -> bool:
        start, self._start = self._start, None
        if self._banks.ports.constant.all():
            return internals.converges_by_phase(self.net, start)
        if start is not None:
            self._draw_at_results()
        for _ in range(_MOST_REPEATS):
            if not internals.converges_by_phase(self.net, start):
                return False
            start = None if start is None else internals.node_voltages(self.net, 3)
            if self._draw_at_results() <= _STEADY:
                return True
        return False

    converges_within_limits = converges

    def voltages(self) -> Complexes:
        return internals.node_voltages(self.net, 3) @ to_phases(3).T

    def results(self, element: str, quantity: str, phase: str) -> pd.Series:
        """A column of the result tables, for each element of a table."""
        if element == "switch":
            return _switch_percent(self, phase)
        if element == "trafo" and self._source.user_pf_options.get("trafo_loading") == "power":
            flow, rows = self.net.res_trafo_3ph, self.net.trafo  # `runpp_3ph` fails on that option
            mva = [
                np.hypot(flow[f"p_{phase}_{s}_mw"], flow[f"q_{phase}_{s}_mvar"])
                for s in _SIDES[element]
            ]
            return 300 * np.maximum(*mva) / (rows.sn_mva * rows.df * rows.parallel)
        results, (name, unit) = self.net[f"res_{element}_3ph"], quantity.split("_")
        return results[f"{name}_{phase}_{unit}" if phase else quantity]

    def current_ka(self, table: str, side: str, phase: str) -> pd.Series:
        """The current at one side of each branch of a table; with no side, the larger one."""
        if table != "switch":
            return self.net[f"res_{table}_3ph"]["_".join(filter(None, ("i", phase, side, "ka")))]
        rows, results = self.net.switch.query("et == 'b' and z_ohm > 0"), self.net.res_bus_3ph
        turn = np.exp(1j * np.deg2rad(results[f"va_{phase}_degree"]))
        kv = results[f"vm_{phase}_pu"] * turn * self.net.bus.vn_kv / np.sqrt(3)
        return np.abs(kv[rows.bus].to_numpy() - kv[rows.element].to_numpy()) / (rows.z_ohm / 3)


def _svc_siemens(svc: pd.DataFrame, degrees: Floats) -> Floats:
    """The inductive susceptance of each SVC at a firing angle."""
    angle = np.deg2rad(degrees)
    reactor = (2 * (np.pi - angle) + np.sin(2 * angle)) / (np.pi * numbers(svc, "x_l_ohm"))
    return reactor + 1 / numbers(svc, "x_cvar_ohm")


def _switch_percent(snapshot: Snapshot | PhaseSnapshot, phase: str) -> pd.Series:
    """Each switch's loading, by the current of its line, of its transformer's side, or its own."""
    net, ka = snapshot.net, pd.Series(np.nan, snapshot.net.switch.index)
    for kind, switches in net.switch.groupby("et"):
        table = SWITCHED[kind]
        for side in _SIDES.get(table, ("",)):
            rows = switches
            if side:
                rows = rows[net[table][f"{side}_bus"][rows.element].to_numpy() == rows.bus]
            index = rows.index if kind == "b" else rows.element
            ka[rows.index] = snapshot.current_ka(table, side, phase).reindex(index).to_numpy(float)
    return 100 * ka / net.switch.in_ka
