"""The one place that reads pandapower's private attributes."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors, makeYbus
from scipy import sparse

from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints, sum_by


@dataclass(frozen=True)
class Circuit:
    """The supplied part of a net as pandapower solves it, with admittances in MVA per pu².

    Nodes are fused buses, and the extra ones inside transformers and behind open switches.
    `ends[branch]` are its two nodes, and `admittance[branch]` gives the currents into it from
    their voltages. `branch_table` and `branch_row` locate it in the net; a three-winding
    transformer has a branch for each `winding`. `zip_shares[node, P or Q]` are the shares of
    constant current and of constant impedance.
    """

    node_of_bus: pd.Series
    ybus: sparse.csr_array
    base_kv: Floats
    slack: Bools
    holds_voltage: Bools
    voltage: Complexes
    consumption_mva: Complexes
    generation_mw: Floats
    zip_shares: Floats
    ends: Ints
    admittance: Complexes
    branch_table: np.ndarray
    branch_row: Ints
    winding: Ints
    trafo_loading_on_power: bool
    needs_runpp: str


@contextmanager
def _hushed() -> Iterator[None]:
    """Keep pandapower's advice on numba, and a diverging solver's overflows, off the screen."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def converges(net: pp.pandapowerNet) -> bool:
    """Run plain `runpp` on a private net. Numba stays off: compiling for it takes seconds."""
    with _hushed():
        try:
            pp.runpp(net, numba=False, lightsim2grid=False)
        except pp.LoadflowNotConverged:
            return False
    return True


def node_voltages(net: pp.pandapowerNet) -> Complexes:
    """The last power flow's voltages, in pandapower's order of nodes."""
    bus = net._ppc["bus"]
    bus = bus[bus[:, idx_bus.BUS_TYPE] != idx_bus.NONE]
    return bus[:, idx_bus.VM] * np.exp(1j * np.deg2rad(bus[:, idx_bus.VA]))


def _unbatched(net: pp.pandapowerNet) -> str:
    """What the batch power flow does not model in this net, if anything."""
    options = net._options
    causes = [table for table in ("svc", "dcline") if net[table].in_service.any()]
    causes += [name for name in ("distributed_slack", "enforce_p_lims") if options[name]]
    limited = len(net.gen) or "max_q_mvar" in net.sgen or "min_q_mvar" in net.sgen
    if options["enforce_q_lims"] and limited:
        causes.append("enforce_q_lims")
    return ", ".join(causes)


def circuit(net: pp.pandapowerNet) -> Circuit:
    """Read the circuit from a net that `converges` has just solved."""
    ppc = net._ppc
    base, voltage = float(ppc["baseMVA"]), node_voltages(net)
    count, live = len(voltage), np.flatnonzero(ppc["internal"]["branch_is"])
    bus, branch = ppc["bus"][:count], ppc["branch"][live]
    node = net._pd2ppc_lookups["bus"][net.bus.index]

    table = np.full(len(ppc["branch"]), "", object)
    row, winding = np.zeros((2, len(table)), np.int64)
    for name, (first, last) in net._pd2ppc_lookups["branch"].items():
        table[first:last] = name
        elements = len(net.trafo3w) if name == "trafo3w" else max(last - first, 1)
        winding[first:last], row[first:last] = np.divmod(np.arange(last - first), elements)
    if "switch" in net._pd2ppc_lookups["branch"]:
        row[table == "switch"] = np.flatnonzero(net._impedance_bb_switches)

    to_to, from_from, from_to, to_from = branch_vectors(branch, len(branch))
    gen = ppc["gen"][ppc["gen"][:, idx_gen.GEN_STATUS] > 0]
    gen = gen[gen[:, idx_gen.GEN_BUS] < count]
    shares = [[idx_bus.CID_P, idx_bus.CZD_P], [idx_bus.CID_Q, idx_bus.CZD_Q]]
    return Circuit(
        node_of_bus=pd.Series(np.where(node < count, node, -1), net.bus.index),
        ybus=sparse.csr_array(makeYbus(base, bus, branch)[0]) * base,
        base_kv=bus[:, idx_bus.BASE_KV],
        slack=bus[:, idx_bus.BUS_TYPE] == idx_bus.REF,
        holds_voltage=bus[:, idx_bus.BUS_TYPE] == idx_bus.PV,
        voltage=voltage,
        consumption_mva=bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD],
        generation_mw=sum_by(gen[:, idx_gen.GEN_BUS].astype(int), gen[:, idx_gen.PG], count),
        zip_shares=bus[:, shares] * bool(net._options["voltage_depend_loads"]),
        ends=branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(np.int64),
        admittance=base * np.stack([from_from, from_to, to_from, to_to], 1).reshape(-1, 2, 2),
        branch_table=table[live],
        branch_row=row[live],
        winding=winding[live],
        trafo_loading_on_power=net._options["trafo_loading"] == "power",
        needs_runpp=_unbatched(net),
    )
