"""The one place that reads pandapower's private attributes."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from types import FunctionType
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus, idx_gen, idx_svc
from pandapower.pypower.makeYbus import branch_vectors

from hadmm_pp.grid.pandapower.model import Model
from hadmm_pp.model.arrays import Complexes, Floats, sum_by
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import note

_MORE_ITERATIONS = 10  # times the limit, for a second attempt
_TOLERANCE_MVA = 1e-8


@contextmanager
def _running(how: str = "") -> Iterator[None]:
    """Keep pandapower's advice on numba, and a diverging solver's overflows, off the screen."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except MemoryError:
        raise
    except Exception as error:  # pandapower raises many types for nets that it cannot build
        raise InputError(
            f"pandapower cannot run a power flow{how} on this net ({type(error).__name__}: "
            f"{error}): check its user_pf_options, and the net with pandapower.diagnostic"
        ) from error
    finally:
        logger.setLevel(level)


def _start(net: pp.pandapowerNet, from_results: bool) -> dict[str, Any]:
    """The options that tell `runpp` where to start, unless the net has its own.

    Its default, the sources' mean voltage, is passed too, since `runpp` takes long to work it out.
    """
    if any(name.startswith("init") for name in net.user_pf_options):
        return {}
    if from_results:
        return {"init": "results"}
    sources = (net.ext_grid, net.gen)
    held = [rows.vm_pu.to_numpy(float)[rows.in_service.to_numpy(bool)] for rows in sources]
    return {"init_vm_pu": float(np.concatenate(held).mean())}


def converges(net: pp.pandapowerNet, from_results: bool = False) -> bool:
    """Run plain `runpp` on a private net. Numba stays off: compiling for it takes seconds.

    Its Jacobian leaves out the loads' voltage dependence, so with such loads it converges only
    linearly. A run that fails is therefore repeated with more iterations.
    """

    def attempt(**options: float) -> bool:
        start = _start(net, from_results)
        with _running():
            try:
                pp.runpp(net, numba=False, lightsim2grid=False, **start, **options)
            except pp.LoadflowNotConverged:
                return False
        return True

    # It applies `tolerance_mva` in per unit, which under a large base is too loose to judge by.
    if (net.sn_mva > 1 and attempt(tolerance_mva=_TOLERANCE_MVA / net.sn_mva)) or attempt():
        return True
    usual = net._options["max_iteration"]
    if not attempt(max_iteration=_MORE_ITERATIONS * max(usual, 10)):
        return False
    note(
        "slow_power_flow",
        f"runpp needs more than its {usual} iterations at some steps, and is given more: to "
        "repeat the result with pandapower, raise its max_iteration",
        routine=True,
    )
    return True


def converges_recycled(net: pp.pandapowerNet) -> bool:
    """Solve a net again after `converges`, with only its powers and transformers taken anew."""
    with _running(), suppress(pp.LoadflowNotConverged):
        pp.runpp(net, recycle={"bus_pq": True, "trafo": True, "gen": False})
        return bool(net._ppc["success"])
    return False


def convert(net: pp.pandapowerNet) -> None:
    """Have `runpp` build its model of a private net, and stop at its starting voltages."""
    nothing = {"max_iteration": 0, "tolerance_mva": 0.0, "only_v_results": True}
    with _running(), suppress(pp.LoadflowNotConverged):
        pp.runpp(net, numba=False, lightsim2grid=False, **_start(net, False), **nothing)


def _runpp_3ph(start: Complexes | None) -> Callable[..., None]:
    """pandapower's own `runpp_3ph` with other helpers. This is a copy, so that stays as it is.

    Its products of admittances and voltages stay sparse, where dense ones take most of its time on
    5,000 buses and 40 GB on 50,000. And it can `start` from voltages like `node_voltages`, where
    `init="results"` fails on the nodes of open switches. A source's own voltage is never replaced.
    """
    own = pp.runpp_3ph

    def converted(net: pp.pandapowerNet, sequence: int, recycle: object) -> tuple[Any, Any]:
        whole, supplied = own.__globals__["_pd2ppc_recycle"](net, sequence, recycle=recycle)
        if start is not None:
            bus = supplied["bus"]
            free = (bus[:, idx_bus.BUS_TYPE] != idx_bus.REF) | (sequence != 1)
            voltage = start[free, (sequence - 1) % 3]
            bus[free, idx_bus.VM], bus[free, idx_bus.VA] = abs(voltage), np.angle(voltage, deg=True)
            net._options["init_va_degree"] = "flat"  # or Newton's method starts from a DC flow
        return whole, supplied

    def currents(y_0: Any, y_1: Any, y_2: Any, voltages: Complexes) -> Complexes:
        return np.array([y @ v for y, v in zip((y_0, y_1, y_2), np.asarray(voltages), strict=True)])

    helpers = {
        "_pd2ppc_recycle": converted,
        "I1_from_V012": lambda voltages, y_1: y_1 @ np.asarray(voltages)[1],
        "_current_from_voltage_results": currents,
    }
    return FunctionType(own.__code__, own.__globals__ | helpers, argdefs=own.__defaults__)


def converges_by_phase(net: pp.pandapowerNet, start: Complexes | None) -> bool:
    """Run plain `runpp_3ph` on a private net. It can report success with NaN for a result."""
    with _running(" by phase"):
        try:
            _runpp_3ph(start)(net, numba=False, max_iteration=100)
        except pp.LoadflowNotConverged:
            return False
    return bool(net._ppc1["success"] and np.isfinite(node_voltages(net, 3)).all())


def _cases(net: pp.pandapowerNet, phases: int) -> list[dict[str, Any]]:
    return [net._ppc] if phases == 1 else [net._ppc1, net._ppc2, net._ppc0]


def node_voltages(net: pp.pandapowerNet, phases: int = 1) -> Complexes:
    """The last power flow's voltages `[node, sequence]`, in pandapower's order of nodes."""
    cases = _cases(net, phases)
    supplied = cases[0]["bus"][:, idx_bus.BUS_TYPE] != idx_bus.NONE
    buses = np.stack([case["bus"][supplied] for case in cases], axis=1)
    return buses[..., idx_bus.VM] * np.exp(1j * np.deg2rad(buses[..., idx_bus.VA]))


def with_sequences(net: pp.pandapowerNet, balanced: Model) -> Model:
    """Read the three sequences from a net that `converges_by_phase` has just solved."""
    two_ports, shunts = [], []
    for case in _cases(net, 3):  # they are for one phase's power
        bus, branch = case["bus"][: len(balanced.slack)], case["branch"]
        shunts.append(3 * (bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]))
        two_ports.append(3 * case["baseMVA"] * _two_ports(branch[case["internal"]["branch_is"]]))
    shunt, in_source = np.column_stack(shunts), np.outer(balanced.slack, [False, True, True])
    return replace(
        balanced,
        admittance=np.stack(two_ports, axis=-1),
        shunt=shunt * ~in_source,
        source=shunt * in_source,
        slack_weight=0 * balanced.slack_weight,
        needs_runpp="",
    )


def _needs_runpp(net: pp.pandapowerNet) -> str:
    """What the net uses that a circuit does not model, if anything."""
    options = net._options
    causes = [table for table in ("svc", "dcline") if net[table].in_service.any()]
    causes += [name for name in ("distributed_slack", "enforce_p_lims") if options[name]]
    limited = len(net.gen) or "max_q_mvar" in net.sgen or "min_q_mvar" in net.sgen
    if options["enforce_q_lims"] and limited:
        causes.append("enforce_q_lims")
    return ", ".join(causes)


def _two_ports(branch: Floats) -> Complexes:
    to_to, from_from, from_to, to_from = branch_vectors(branch, len(branch))
    return np.stack([from_from, from_to, to_from, to_to], 1).reshape(-1, 2, 2)


def model(net: pp.pandapowerNet) -> Model:
    """Read the balanced model from a net that has just been through `converges` or `convert`."""
    ppc = net._ppc
    base, voltage = float(ppc["baseMVA"]), node_voltages(net)[:, 0]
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

    gen = ppc["gen"][ppc["gen"][:, idx_gen.GEN_STATUS] > 0]
    gen = gen[gen[:, idx_gen.GEN_BUS] < count]
    shares = [[idx_bus.CID_P, idx_bus.CZD_P], [idx_bus.CID_Q, idx_bus.CZD_Q]]
    slack, holds = (bus[:, idx_bus.BUS_TYPE] == kind for kind in (idx_bus.REF, idx_bus.PV))
    setpoint = np.full(count, np.nan)
    at = gen[:, idx_gen.GEN_BUS].astype(int)
    setpoint[at], holds[at] = gen[:, idx_gen.VG], ~slack[at]  # also those now at a reactive limit

    # An SVC either holds its bus's voltage, or is a fixed susceptance.
    svc = ppc["internal"].get("svc", np.zeros((0, idx_svc.svc_cols)))
    svc = svc[np.nan_to_num(svc[:, idx_svc.SVC_STATUS]) > 0]
    svc_at, controls = svc[:, idx_svc.SVC_BUS].astype(int), svc[:, idx_svc.SVC_CONTROLLABLE] > 0
    holds[svc_at[controls]] = True
    setpoint[svc_at[controls]] = svc[controls, idx_svc.SVC_SET_VM_PU]
    fixed = sum_by(svc_at[~controls], -1j / svc[~controls, idx_svc.SVC_X_PU], count)
    return Model(
        node_of_bus=pd.Series(np.where(node < count, node, -1), net.bus.index),
        base_kv=bus[:, idx_bus.BASE_KV].copy(),
        slack=slack,
        setpoint_pu=np.where(holds, setpoint, np.nan),
        slack_weight=np.nan_to_num(bus[:, idx_bus.SL_FAC]) * net._options["distributed_slack"],
        voltage=voltage,
        zip_shares=bus[:, shares] * bool(net._options["voltage_depend_loads"]),
        ends=branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(np.int64),
        admittance=base * _two_ports(branch)[..., None],
        shunt=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS] + base * fixed)[:, None],
        source=np.zeros((count, 1), complex),
        branch_table=table[live],
        branch_row=row[live],
        winding=winding[live],
        trafo_loading_on_power=net._options["trafo_loading"] == "power",
        needs_runpp=_needs_runpp(net),
    )
