"""An OpenDSS feeder as a pandapower net with phases, checked against OpenDSS's own power flow.

pandapower's own converter is not used: it is balanced, and it runs the file as it stands.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.clean import working_copy
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.powerflow import PowerFlow
from hadmm_pp.grid.series import Series
from hadmm_pp.io.grids.opendss.customers import add_customers, hold_constant_power
from hadmm_pp.io.grids.opendss.feeder import Feeder
from hadmm_pp.io.grids.opendss.script import Script
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import collect, note

_TOLERANCE_PU = 1e-3


def read_feeder(path: Path) -> pandapowerNet:
    """Read a master file. A feeder that pandapower's model cannot hold is refused."""
    try:
        import opendssdirect
    except ImportError:
        raise InputError(
            f"{path.name} is an OpenDSS script, which needs: pip install OpenDSSDirect.py"
        ) from None
    dss = opendssdirect.NewContext()
    try:
        Script(dss, opendssdirect.NewContext(), opendssdirect.DSSException).run(path)
        if not dss.Basic.NumCircuits():
            raise InputError(f"{path.name} defines no circuit: give the feeder's master file")
        hold_constant_power(dss)
        _solve(dss, path)
        feeder = Feeder(dss)
        add_customers(feeder)
    except opendssdirect.DSSException as error:
        raise InputError(
            f"OpenDSS cannot solve {path.name}: {' '.join(str(error).split())}"
        ) from None
    if feeder.refused:
        causes = "; ".join(f"{some(names)} ({why})" for why, names in feeder.refused.items())
        raise InputError(f"pandapower's three-phase model cannot hold {causes}, in {path.name}")
    _compare(feeder, path)
    return feeder.net


def _solve(dss: Any, path: Path) -> None:
    """One snapshot, with voltage bases from the source and the windings where it has none."""
    dss("makebuslist")
    bases = {round(bus.kVBase() * 3**0.5, 9) for bus in _buses(dss)}
    if 0 in bases:
        levels = bases - {0} or {source.BasekV() for source in dss.Vsources}
        for transformer in dss.Transformers:
            for winding in range(1, transformer.NumWindings() + 1):
                transformer.Wdg(winding)
                levels.add(transformer.kV())
        dss(f"set voltagebases={sorted(levels)}")
        dss("calcvoltagebases")
    dss("set mode=snapshot controlmode=off tolerance=1e-9 maxiterations=200")
    dss("solve")
    if not dss.Solution.Converged():
        raise InputError(
            f"OpenDSS's own power flow of {path.name} does not converge with loads of constant "
            "power: check that the feeder can carry them"
        )


def _buses(dss: Any) -> Iterator[Any]:
    for number in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(number)
        yield dss.Bus


def _compare(feeder: Feeder, path: Path) -> None:
    """Hold the voltage of every phase that OpenDSS supplies against the net's own power flow."""
    circuit = feeder.dss.Circuit
    theirs = pd.Series(circuit.AllBusMagPu(), circuit.AllNodeNames())
    theirs = theirs[theirs.index.str.contains(r"\.[123]$") & (theirs > 0.01)]
    places = [name.rpartition(".") for name in theirs.index]
    try:
        with collect(quiet=True):
            network = Network(working_copy(feeder.net), 3)
            flows = PowerFlow(network).solve(Series(network.net, pd.DatetimeIndex([0]), {}))
    except InputError as error:
        raise InputError(f"{path.name} cannot be solved as a pandapower net: {error}") from None
    nodes = network.node_of_bus[[feeder.buses[bus] for bus, _, _ in places]].to_numpy()
    ours = np.abs(flows.voltage[nodes, [int(phase) - 1 for _, _, phase in places], 0])
    difference = (theirs - np.where(nodes < 0, 0.0, ours)).abs().fillna(np.inf)
    found = f"{difference.max():.1e} pu, at {difference.idxmax()}"
    doubts = "; ".join(f"{some(names)} ({why})" for why, names in feeder.approximated.items())
    if not difference.max() <= _TOLERANCE_PU:
        raise InputError(
            f"pandapower's three-phase model cannot hold {path.name}: its voltages differ from "
            f"OpenDSS's by up to {found}" + (f". It only approximates {doubts}" if doubts else "")
        )
    note(
        "opendss_difference",
        f"{path.name}: at the stated powers, voltages differ from OpenDSS's by up to {found}",
    )
    if doubts:
        note("opendss_approximated", f"pandapower's model only approximates {doubts}")
