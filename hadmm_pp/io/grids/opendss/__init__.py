"""An OpenDSS feeder as a pandapower net with phases, checked against OpenDSS's own power flow.

pandapower's own converter is not used: it is balanced, and it runs the file as it stands.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pandapower import pandapowerNet

from hadmm_pp.io.grids.caveats import attach_note
from hadmm_pp.io.grids.controls import list_unread
from hadmm_pp.io.grids.opendss.comparison import compare
from hadmm_pp.io.grids.opendss.customers import add_customers
from hadmm_pp.io.grids.opendss.feeder import Feeder, listed
from hadmm_pp.io.grids.opendss.script import Script
from hadmm_pp.io.grids.opendss.simulation import Simulation
from hadmm_pp.model.errors import InputError, some


def read_feeder(path: Path) -> pandapowerNet:
    """Read a master file. A feeder that pandapower's model cannot hold is refused."""
    try:
        import opendssdirect
    except ImportError:
        raise InputError(
            f"{path.name} is an OpenDSS script, which needs: pip install OpenDSSDirect.py"
        ) from None
    # Otherwise each new engine moves the process to the folder in which OpenDSS was imported.
    changes_folder = opendssdirect.Basic.AllowChangeDir()
    opendssdirect.Basic.AllowChangeDir(False)
    try:
        dss = opendssdirect.NewContext()
        script = Script(dss, opendssdirect.NewContext(), opendssdirect.DSSException)
        script.run(path)
        return _converted(dss, script, path)
    except opendssdirect.DSSException as error:
        raise InputError(
            f"OpenDSS cannot solve {path.name}: {' '.join(str(error).split())}"
        ) from None
    finally:
        opendssdirect.Basic.AllowChangeDir(changes_folder)


def _converted(dss: Any, script: Script, path: Path) -> pandapowerNet:
    if not dss.Basic.NumCircuits():
        raise InputError(f"{path.name} defines no circuit: give the feeder's master file")
    chosen_kv = _complete_bases(dss, stated="voltagebases" in script.options)
    simulation = Simulation(dss, script.mode, script.runs_controls, path.name)
    feeder = Feeder(dss)
    customers = add_customers(feeder, simulation)
    if feeder.refused:
        raise InputError(
            f"pandapower's three-phase model cannot hold {listed(feeder.refused)}, in {path.name}"
        )
    net = feeder.net
    compare(feeder, simulation, customers, path.name)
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
    list_unread(net, script.controls + feeder.controls if script.runs_controls else [])
    return net


def _complete_bases(dss: Any, *, stated: bool) -> list[float]:
    """Give each bus that lacks one a voltage base. Returns the levels that had to be chosen."""
    dss("makebuslist")
    bases = {bus.Name(): bus.kVBase() for bus in _buses(dss)}
    if all(bases.values()):
        return []
    if not stated:
        levels = {source.BasekV() for source in dss.Vsources}
        for transformer in dss.Transformers:
            for winding in range(1, transformer.NumWindings() + 1):
                transformer.Wdg(winding)
                levels.add(transformer.kV())
        # Windings of 410 to 433 V feed grids of 400 V.
        dss.Settings.VoltageBases(sorted({0.4 if 0.4 < kv < 0.435 else kv for kv in levels}))
    dss("calcvoltagebases")
    for name, kv in bases.items():
        if kv:
            dss(f'setkvbase bus="{name}" kvln={kv}')
    return [] if stated else sorted({round(bus.kVBase() * 3**0.5, 6) for bus in _buses(dss)})


def _buses(dss: Any) -> Iterator[Any]:
    for number in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(number)
        yield dss.Bus
