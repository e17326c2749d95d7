"""Compare a converted feeder's voltages with OpenDSS's, at the steps that strain it most."""

from collections import defaultdict

import numpy as np
import pandas as pd

from hadmm_pp.grid.backends import power_flow
from hadmm_pp.grid.clean import working_copy
from hadmm_pp.grid.net_columns import labels_of
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.io.grids.caveats import attach_note
from hadmm_pp.io.grids.opendss.customers import Customers, solved_power
from hadmm_pp.io.grids.opendss.feeder import Feeder, listed
from hadmm_pp.io.grids.opendss.simulation import Simulation
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.notes import collect

_CIRCUIT_PU = 1e-3  # the most by which the circuits may differ, under the same power
_MODELS_PU = 1e-2  # the most that the script's own load models may add


def compare(feeder: Feeder, simulation: Simulation, customers: Customers, source: str) -> None:
    """Refuse a net whose voltages differ by much. Attach a note that gives a small difference."""
    steps = _extreme_steps(feeder, customers)
    net_pu = _net_vm_pu(feeder, customers, steps, source)
    columns = []
    for step in simulation.solved(steps):
        _check_power(feeder, customers, step)
        columns.append(_vm_pu(feeder))
    opendss_pu = pd.concat(columns, axis=1)
    circuit_pu, node = _largest_difference(opendss_pu, net_pu)
    approximations = (
        f"only approximates {listed(feeder.approximated)}" if feeder.approximated else ""
    )
    if not circuit_pu <= _CIRCUIT_PU:
        raise InputError(
            f"pandapower's three-phase model cannot hold {source}: its voltages differ from "
            f"OpenDSS's by up to {circuit_pu:.1e} pu, at {node}"
            + (approximations and f". It {approximations}")
        )
    real = net_pu.loc[opendss_pu.index]
    if max((net_pu.max() - real.max()).max(), (real.min() - net_pu.min()).max()) > _CIRCUIT_PU:
        raise InputError(
            f"pandapower's three-phase model cannot hold {source}: its highest or lowest voltage "
            f"would be on a phase that the bus lacks. It {approximations}"
        )

    simulation.restore_models()
    opendss_pu = pd.concat([_vm_pu(feeder) for _ in simulation.solved(steps)], axis=1)
    models_pu, node = _largest_difference(opendss_pu, net_pu)
    dependent = [name for name, model in simulation.models.items() if model != 1]
    if (dependent or simulation.states_band) and not models_pu <= _MODELS_PU:
        raise InputError(
            f"loads and generators have constant power here, and the model, vminpu and vmaxpu of "
            f"{source} change voltages by up to {models_pu:.2g} pu, at {node}. To use constant "
            "power, end it with `batchedit load..* model=1 vminpu=0 vmaxpu=2`, and likewise for "
            "generator and pvsystem"
        )
    text = f"{source}: voltages differ from OpenDSS's by up to {models_pu:.1e} pu, at {node}"
    if models_pu > circuit_pu + TOLERANCE:
        text += f", and by {circuit_pu:.1e} pu if it holds power constant at any voltage too"
    if dependent:
        text += f". {some(dependent)} has constant power, whatever its model"
    caveat = f"in a model that is {models_pu:.2g} pu off OpenDSS at the script's own powers"
    if approximations or dependent:
        caveat += ", and may be more at others"
    elif models_pu <= TOLERANCE:
        caveat = ""
    attach_note(
        feeder.net,
        "opendss_difference",
        text + (approximations and f". The net {approximations}"),
        caveat,
    )


def _extreme_steps(feeder: Feeder, customers: Customers) -> list[int]:
    """The steps with the most and the least P and Q, in all and on each phase."""
    phases = {table: labels_of(feeder.net[table], "phase") for table in ("load", "sgen")}
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(1, complex))
    for (table, index), mva in customers.of_row.items():
        for group in ("all", phases[table][index]):
            totals[group] = totals[group] + (mva if table == "load" else -mva)
    parts = [part for mva in totals.values() for part in (mva.real, mva.imag)]
    return sorted({int(f(part)) for part in parts for f in (np.argmin, np.argmax)}) or [0]


def _check_power(feeder: Feeder, customers: Customers, step: int) -> None:
    """Refuse a shape that OpenDSS, which has just solved this step, applies in another way."""
    for name, curve in customers.of_element.items():
        feeder.dss.Circuit.SetActiveElement(name)
        power = solved_power(feeder, name)
        is_close = np.isclose(power, curve[step], rtol=1e-3, atol=1e-6)
        if not (is_close or name.startswith("pvsystem")):  # its curve is OpenDSS's own
            raise InputError(
                f"{name} has {1e3 * power:.4g} kVA in OpenDSS at step {step + 1}, but "
                f"{1e3 * curve[step]:.4g} by its shape: give its power by a shape alone"
            )


def _vm_pu(feeder: Feeder) -> pd.Series:
    """By name, each supplied phase's voltage to its bus's neutral, or else to earth."""
    circuit = feeder.dss.Circuit
    names = pd.Index(circuit.AllNodeNames())
    volts = pd.Series(np.asarray(circuit.AllBusVolts(), float).view(complex), names)
    buses = names.str.rpartition(".").get_level_values(0)
    neutral = volts.reindex(buses + ".4", fill_value=0).to_numpy()
    base_volts = 1e3 / np.sqrt(3) * feeder.net.bus.vn_kv[buses.map(feeder.buses)].to_numpy()
    vm_pu = (volts - neutral).abs() / base_volts
    return vm_pu[names.str.contains(r"\.[123]$") & ~(volts.abs() <= 0.01 * base_volts)]


def _net_vm_pu(feeder: Feeder, customers: Customers, steps: list[int], source: str) -> pd.DataFrame:
    """The net's voltages by OpenDSS's name of a node and by step."""
    power = {}
    for (table, index), mva in customers.of_row.items():
        power[f"{table}.{index}.p_mw"] = mva[steps].real
        power[f"{table}.{index}.q_mvar"] = mva[steps].imag
    profiles = pd.DataFrame(power, pd.date_range(0, periods=len(steps), freq="h"))
    try:
        with collect(quiet=True):
            powerflow = power_flow(working_copy(feeder.net), 3)
            network = powerflow.network
            flows = powerflow.solve(NetSeries.of(network.net, profiles))
    except InputError as error:
        raise InputError(f"{source} cannot be solved as a pandapower net: {error}") from None
    nodes = network.node_of_bus[list(feeder.buses.values())].to_numpy()
    names = [f"{bus}.{phase}" for bus in feeder.buses for phase in (1, 2, 3)]
    vm_pu = pd.DataFrame(np.abs(flows.voltage[nodes]).reshape(len(names), -1), names)
    return vm_pu[np.repeat(nodes >= 0, 3)]


def _largest_difference(opendss_pu: pd.DataFrame, net_pu: pd.DataFrame) -> tuple[float, str]:
    difference = (opendss_pu - net_pu.reindex(opendss_pu.index)).abs().fillna(np.inf).max(axis=1)
    return difference.max(), difference.idxmax()
