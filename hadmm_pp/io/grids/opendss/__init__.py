"""An OpenDSS script as a net that carries its network, checked against OpenDSS's own solution."""

from pathlib import Path
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from hadmm_pp.grid.clean import copied_blank, working_copy
from hadmm_pp.grid.opendss.commands import CONTROLS, keep
from hadmm_pp.grid.opendss.engine import (
    SOLVER,
    check_names,
    failing_as,
    node_names,
    node_volts,
    renew_admittances,
    solves,
)
from hadmm_pp.grid.opendss.model import model_for
from hadmm_pp.grid.opendss.powerflow import FeederFlow
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.io.grids.caveats import attach_note
from hadmm_pp.io.grids.controls import list_unread
from hadmm_pp.io.grids.opendss.bases import complete_bases
from hadmm_pp.io.grids.opendss.customers import Customers
from hadmm_pp.io.grids.opendss.script import Script
from hadmm_pp.io.grids.opendss.shapes import Shapes
from hadmm_pp.io.grids.opendss.tables import Tables
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import collect


def read_feeder(path: Path) -> pandapowerNet:
    """Read a master file. A feeder whose circuit would differ from OpenDSS's is refused."""
    script = Script(path)
    if not script.dss.Basic.NumCircuits():
        raise InputError(f"{path.name} defines no circuit: give the feeder's master file")
    with failing_as(InputError, f"OpenDSS cannot solve {path.name}: "):
        dss, net = script.dss, copied_blank()
        net.update(name=dss.Circuit.Name(), f_hz=dss.Solution.Frequency())
        check_names(dss)
        _run_switches(dss, script.runs_controls)
        chosen_kv = complete_bases(dss, stated="voltagebases" in script.options)
        tables = Tables(dss, net, script.runs_controls)
        network = [command for name, command in script.network if name not in tables.unread]
        keep(net, network + tables.commands)
        _as_snapshot(dss, [*net[CONTROLS].name, *tables.unread])
        shapes = Shapes(dss, script.mode)
        customers = Customers(dss, net, model_for(net).conductors, shapes)
        _check_against(dss, net, shapes, path.name)
        shapes.add_to(net)
        for option, column in (("normvminpu", "min_vm_pu"), ("normvmaxpu", "max_vm_pu")):
            if option in script.options:
                dss(f"get {option}")
                net.bus[column] = float(dss.Text.Result())
    if chosen_kv:
        levels = " and ".join(f"{kv:g}" for kv in chosen_kv)
        attach_note(
            net,
            "opendss_bases",
            f"{path.name} sets no voltagebases: {levels} kV are used, by its source and windings",
        )
    if script.protection:
        attach_note(
            net,
            "opendss_protection",
            f"the protection of {path.name} is left out: {some(script.protection)}",
            caveat="fuses and relays were not checked",
        )
    unread = script.other_controls + tables.unread + customers.dispatched
    list_unread(net, unread if script.runs_controls else [])
    return net


def _run_switches(dss: Any, controls_act: bool) -> None:
    """A `SwtControl` acts once, at the first solution."""
    for switch in dss.SwtControls if controls_act else ():
        if not switch.IsLocked() and (action := switch.Action()) != switch.State():
            command = "open" if action == 1 else "close"
            dss(f'{command} "{switch.SwitchedObj()}" term={switch.SwitchedTerm()} cond=0')


def _as_snapshot(dss: Any, controls: list[str]) -> None:
    """Stop the controls, which a change of mode would reset, and renew the loads' admittances."""
    for name in controls:
        dss.Circuit.Disable(name)
    dss(f"batchedit swtcontrol..* enabled=no\nset mode=snapshot controlmode=off\n{SOLVER}")
    renew_admittances(dss)
    dss.Solution.BuildYMatrix(2, True)
    dss.Solution.SolveDirect()


def _check_against(dss: Any, net: pandapowerNet, shapes: Shapes, source: str) -> None:
    """Refuse a net whose circuit does not give the script's own voltages at its extreme steps."""
    with collect(quiet=True):
        powerflow = FeederFlow.of(working_copy(net), False)
    network, conductors = powerflow.network, powerflow.network.model.conductors
    for step in shapes.shown(shapes.extreme_steps()):
        if not solves(dss, dss.Solution.SolveSnap):
            continue
        volts = node_volts(dss)[node_names(dss).get_indexer(conductors.names)]
        theirs = conductors.node_voltages(volts)[network.topology.order, :, None]
        series = NetSeries.of(network.net, shapes.at([step]))
        ours, converged = powerflow.operation(series).solve(theirs)
        across = conductors.judged()[network.topology.order]
        off = abs(abs(across @ ours) - abs(across @ theirs))[:, :3, 0] * network.has_phase
        if converged.all() and not off.max() <= TOLERANCE:
            bus = conductors.buses[network.topology.order[np.argmax(off.max(axis=1))]]
            raise InputError(
                f"{source} uses something that is not modelled: its voltages would differ from "
                f"OpenDSS's by {off.max():.1e} pu at bus {bus}. Look near that for a load with "
                "rneut or a cvrcurve, or a generator with a model other than 1 and 2"
            )
