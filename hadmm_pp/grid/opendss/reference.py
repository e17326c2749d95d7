"""OpenDSS itself, one step at a time: the reference that a feeder's verdicts are confirmed by."""

from functools import cached_property

import numpy as np
import pandas as pd

from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.grid.opendss.commands import NAME, acting, names_of
from hadmm_pp.grid.opendss.elements import Element, parts
from hadmm_pp.grid.opendss.engine import built, node_names, node_volts, phasors, solves
from hadmm_pp.grid.opendss.loads import DELTA, WYE, Kind
from hadmm_pp.grid.opendss.network import FeederNetwork
from hadmm_pp.grid.series import Cells
from hadmm_pp.model.arrays import Complexes, Floats, Ints

TAPS, STEPS = ("trafo", "tap_pos"), ("shunt", "step")


class Reference:
    """An engine with the feeder's network, and a load or a generator at each port that is used.

    Attributes:
        voltage: `[node, conductor]` as in the circuit, from the last call of `converges`.
    """

    voltage: Complexes

    def __init__(self, network: FeederNetwork) -> None:
        self._network, net = network, network.net
        self._names = {table: names_of(net[table]) for table in ("trafo", "shunt", "ext_grid")}
        self._winding = np.nan_to_num(numbers(net.trafo, "tap_winding")).astype(int).tolist()
        self._tap_step = numbers(net.trafo, "tap_step_percent") / 100
        self._dss = dss = built(network.model.commands)
        self._as_built = {key: np.nan_to_num(numbers(net[key[0]], key[1])) for key in (TAPS, STEPS)}
        self._shown = {key: values.copy() for key, values in self._as_built.items()}
        in_service = set(acting(net).name)
        for kind, controls in (("regcontrol", dss.RegControls), ("capcontrol", dss.CapControls)):
            for name in controls.AllNames() if controls.Count() else ():
                if f"{kind}.{name}" not in in_service:
                    dss.Circuit.Disable(f"{kind}.{name}")

    @cached_property
    def _ports(self) -> tuple[tuple[Ints, Ints], tuple[Ints, Ints]]:
        """Add the loads and the generators, and give the bank and the port of each."""
        network, banks = self._network, self._network.banks
        bank, port = np.nonzero(banks.used)
        nodes = network.topology.order[banks.ports.node[bank]].tolist()
        kinds = [banks.kinds[number] for number in banks.kind[bank]]
        lines = [*map(self._new_port, range(len(bank)), kinds, nodes, port.tolist()), "makebuslist"]
        bases = zip(network.net.bus[NAME], network.net.bus.vn_kv, network.node_of_bus, strict=True)
        lines += [f'setkvbase bus="{bus}" kvll={kv}' for bus, kv, node in bases if node >= 0]
        self._dss("\n".join(lines))
        generates = np.array([bool(kind.generator) for kind in kinds], bool)
        return (bank[~generates], port[~generates]), (bank[generates], port[generates])

    def _new_port(self, number: int, kind: Kind, node: int, phase: int) -> str:
        conductors = self._network.model.conductors
        back, kv = (phase + 1) % 3 + 1, kind.rated_pu * conductors.base_kv[node]
        if kind.connection != DELTA:
            back, kv = conductors.neutral[node] if kind.connection == WYE else 0, kv / 3**0.5
        port = (
            f'port{number} phases=1 bus1="{conductors.buses[node]}.{phase + 1}.{back}" kv={kv} '
            f"kw=0 kvar=0 model={kind.model:g} vminpu={kind.vminpu} vmaxpu={kind.vmaxpu}"
        )
        if kind.generator:
            return f"new generator.{port} conn={'delta' if kind.generator > 1 else 'wye'}"
        cvr = f"cvrwatts={kind.cvrwatts} cvrvars={kind.cvrvars}"
        return f"new load.{port} vlowpu={kind.vlowpu} {cvr} zipv={list(kind.zipv)}"

    def _positions(self, key: tuple[str, str], rows: Ints) -> Floats:
        """Where some taps stand, or how many steps of some capacitors are on."""
        dss, values = self._dss, []
        for row in rows.tolist():
            name = self._names[key[0]][row].partition(".")[2]
            if key == TAPS:
                dss.Transformers.Name(name)
                dss.Transformers.Wdg(self._winding[row])
                values.append(round((dss.Transformers.Tap() - 1) / self._tap_step[row], 6) + 0.0)
            else:
                dss.Capacitors.Name(name)
                values.append(sum(dss.Capacitors.States()) * (not dss.CktElement.IsOpen(1, 0)))
        return np.array(values, float)

    def move(self, cells: Cells) -> None:
        """Put taps and capacitors at one step's positions. NaN leaves one where it is."""
        dss = self._dss
        for key in cells.keys() & {TAPS, STEPS}:
            wanted = cells[key][:, 0]
            for row in np.flatnonzero(abs(wanted - self._shown[key]) > 1e-6):
                name = self._names[key[0]][row].partition(".")[2]
                self._shown[key][row] = wanted[row]
                if key == TAPS:
                    dss.Transformers.Name(name)
                    dss.Transformers.Wdg(self._winding[row])
                    dss.Transformers.Tap(1 + wanted[row] * self._tap_step[row])
                else:
                    dss.Capacitors.Name(name)
                    on = np.arange(dss.Capacitors.NumSteps()) < round(wanted[row])
                    dss.Capacitors.States(on.astype(int).tolist())
                    (dss.CktElement.Close if on.any() else dss.CktElement.Open)(1, 0)

    def changed_elements(self) -> list[Element]:
        """The transformers and capacitors that no longer stand as the commands left them."""
        dss, changed = self._dss, list[Element]()
        dss.Solution.BuildYMatrix(2, False)
        for key, shown in self._shown.items():
            for name in self._names[key[0]][shown != self._as_built[key]]:
                dss.Circuit.SetActiveElement(name)
                changed += parts(dss, *name.split(".", 1))
        return changed

    def show(self, port_mva: Complexes, source_pu: Floats) -> None:
        """Set the ports `[bank, port]`, and the voltage of each row of `net.ext_grid`."""
        dss, net = self._dss, self._network.net
        (at_loads, at_generators), kva = self._ports, 1e3 * port_mva
        for api, powers in ((dss.Loads, kva[at_loads]), (dss.Generators, -kva[at_generators])):
            for number, power in enumerate(powers.tolist(), 1):
                api.Idx(number)
                api.kW(power.real)
                api.kvar(power.imag)
        kv = source_pu * net.bus.vn_kv[net.ext_grid.bus].to_numpy()
        for name, between_phases in zip(self._names["ext_grid"], kv, strict=True):
            dss.Vsources.Name(name.partition(".")[2])
            rated = dss.Vsources.BasekV() * (3**0.5 if dss.Vsources.Phases() == 1 else 1.0)
            dss.Vsources.PU(between_phases / rated)

    def converges(self, start: Complexes | None = None) -> bool:
        """Solve with the controls at rest, from the last solution or from these voltages.

        Some load models jump at the edge of their band, and then have two solutions.
        """
        dss, order = self._dss, self._network.topology.order
        conductors, in_volts = self._network.model.conductors, self._in_volts
        if start is not None:
            volts = node_volts(dss)
            volts[in_volts] = conductors.volts(start[np.argsort(order)])
            dss.YMatrix.VVector()[2 : 2 + 2 * len(volts)] = volts.view(
                float
            ).tolist()  # after earth
            dss.YMatrix.SolutionInitialized(True)
        dss.YMatrix.LoadsNeedUpdating(True)
        converged = solves(dss, dss.Solution.SolveNoControl)
        self.voltage = conductors.node_voltages(node_volts(dss)[in_volts])[order]
        return converged

    @cached_property
    def _in_volts(self) -> Ints:
        """Where the model's conductors stand among OpenDSS's nodes, once the ports are there."""
        self._dss.Solution.BuildYMatrix(2, True)
        return node_names(self._dss).get_indexer(self._network.model.conductors.names)

    def forget(self) -> None:
        """Reset the controls and the solution. The capacitors must then be moved anew."""
        self._dss.CtrlQueue.ClearQueue()
        self._dss("reset controls")
        self._dss.YMatrix.SolutionInitialized(False)
        self._shown[STEPS][:] = -1

    def settles(self, hour: float, moving: dict[tuple[str, str], Ints]) -> Cells | None:
        """Let the controls act at an hour. This gives their positions, unless it diverges."""
        self._dss.Solution.DblHour(hour)
        converged = solves(self._dss, self._dss.Solution.SolveSnap)
        for key, rows in moving.items():
            self._shown[key][rows] = self._positions(key, rows)
        return {key: self._shown[key][:, None].copy() for key in moving} if converged else None

    @cached_property
    def _in_currents(self) -> Ints:
        """Where the model's `currents` stand among all that OpenDSS gives."""
        api, model = self._dss.PDElements, self._network.model
        sizes = np.multiply(api.AllNumTerminals(), api.AllNumConductors())
        first = pd.Series(sizes.cumsum() - sizes, [name.lower() for name in api.AllNames()])
        of_branch = first[[branch.name for branch in model.branches]].to_numpy()
        return of_branch[model.currents.branch, None] + model.currents.in_element

    def loading_percent(self) -> Floats:
        """That of each of the model's `currents` in the last solution."""
        amps = abs(phasors(self._dss.PDElements.AllCurrents()))[self._in_currents]
        return 100 * amps.max(axis=1) / self._network.rated_a
