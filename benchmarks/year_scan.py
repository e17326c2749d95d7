"""Scan a SimBench year by `violations`, against a `runpp` loop and against power-grid-model.

python -m benchmarks.year_scan [CODE]

`violations` is timed whole: it checks the net, multiplies out the profiles, solves, finds the
episodes, judges EN 50160, and has pandapower confirm the worst steps. power-grid-model gets its
model built and each bus's power summed beforehand, and is asked only for voltages and loadings.
"""

import copy
import logging
import sys
import time
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import numba
import numpy as np
import pandapower as pp
import pandas as pd
import power_grid_model as pgm
import simbench

import hadmm_pp as hp
from benchmarks.harness import best_of

_METHODS = ("newton_raphson", "iterative_current", "linear", "linear_current")
_SAME_PU = 1e-6  # a method that is further off does not solve the AC power flow
_RUNPP_STEPS, _TRIAL_STRIDE, _ROUNDS = 50, 25, 2
_OUTPUTS = {"node": ["u_pu"], "line": ["loading"], "transformer": ["loading"]}


def _model(net: pp.pandapowerNet, buses: np.ndarray, kind: str) -> pgm.PowerGridModel:
    """A grid of lines and Dyn transformers, with a load of this `kind` at each of the `buses`."""
    data = {}

    def add(name: str, count: int, **columns: object) -> None:
        first = sum(map(len, data.values()))
        data[name] = pgm.initialize_array("input", name, count)
        for column, values in {"id": first + np.arange(count), **columns}.items():
            data[name][column] = np.asarray(values)

    line, trafo, node = net.line, net.trafo, net.bus.index.get_indexer
    closed = {"from_status": 1, "to_status": 1}
    add("node", len(net.bus), u_rated=1e3 * net.bus.vn_kv)
    sizes = {}
    for theirs, ours, unit in (("r", "ohm", 1), ("x", "ohm", 1), ("c", "nf", 1e-9)):
        positive = line[f"{theirs}_{ours}_per_km"]
        zero = line.get(f"{theirs}0_{ours}_per_km", positive)
        sizes[f"{theirs}1"] = unit * line.length_km * positive
        sizes[f"{theirs}0"] = unit * line.length_km * zero
    ends = {"from_node": node(line.from_bus), "to_node": node(line.to_bus)}
    add("line", len(line), **ends, **closed, **sizes, tan1=0, tan0=0, i_n=1e3 * line.max_i_ka)
    add(
        "transformer",
        len(trafo),
        from_node=node(trafo.hv_bus),
        to_node=node(trafo.lv_bus),
        u1=1e3 * trafo.vn_hv_kv,
        u2=1e3 * trafo.vn_lv_kv,
        sn=1e6 * trafo.sn_mva,
        uk=trafo.vk_percent / 100,
        pk=1e4 * trafo.vkr_percent * trafo.sn_mva,
        winding_from=pgm.WindingType.delta,
        winding_to=pgm.WindingType.wye_n,
        clock=trafo.shift_degree / 30,
        **closed,
        **dict.fromkeys(("tap_side", "tap_pos", "tap_min", "tap_max", "tap_size", "i0", "p0"), 0),
    )
    source = net.ext_grid
    add("source", len(source), node=node(source.bus), status=1, u_ref=source.vm_pu, sk=1e15)
    constant = {"type": pgm.LoadGenType.const_power, "p_specified": 0, "q_specified": 0}
    add(kind, len(buses), node=node(buses), status=1, **constant)
    return pgm.PowerGridModel(data)


def _peer(net: pp.pandapowerNet, year: dict, phases: int) -> Callable[[str, slice, int], dict]:
    """Gives power-grid-model's results by some method, for some steps, on so many threads."""
    buses, kind = np.union1d(net.load.bus, net.sgen.bus), "sym_load" if phases == 1 else "asym_load"

    def watts(table: str, column: str) -> np.ndarray:
        rows = net[table]
        shares = np.ones((len(rows), 1))
        if phases > 1:
            shares = np.array([[phase == name for name in "abc"] for phase in rows.phase], float)
            shares[~shares.any(axis=1)] = 1 / 3
        onto = (rows.bus.to_numpy()[:, None] == buses)[..., None] * shares[:, None]
        return 1e6 * np.tensordot(year[table, column].to_numpy(), onto.squeeze(), 1)

    power = {
        "p_specified": watts("load", "p_mw") - watts("sgen", "p_mw"),
        "q_specified": watts("load", "q_mvar"),
    }
    model = _model(net, buses, kind)
    return lambda method, steps, threads: model.calculate_power_flow(
        symmetric=phases == 1,
        calculation_method=method,
        update_data={kind: {name: np.ascontiguousarray(w[steps]) for name, w in power.items()}},
        threading=threads if threads > 1 else -1,
        output_component_types=_OUTPUTS,
    )


def _differences(steps: pd.DataFrame, theirs: dict) -> tuple[float, float]:
    """The largest in each step's extreme voltages, and in its highest loading of a line."""
    vm_pu = theirs["node"]["u_pu"].reshape(len(steps), -1)
    off = np.abs([steps.min_vm_pu - vm_pu.min(axis=1), steps.max_vm_pu - vm_pu.max(axis=1)])
    loading = steps.max_line_loading_percent - 100 * theirs["line"]["loading"].max(axis=1)
    return off.max(), np.abs(loading.to_numpy()).max()


def against_peer(net: pp.pandapowerNet, year: dict, phases: int) -> None:
    scan = partial(hp.violations, net, day="all", phases=phases)
    found = scan()
    peer, trial, exact_s = _peer(found.net, year, phases), slice(None, None, _TRIAL_STRIDE), {}
    print("balanced" if phases == 1 else "by phase, with single-phase customers")
    for method in _METHODS:
        seconds, theirs = best_of(partial(peer, method, trial, 1), budget_s=0.5, least=2)
        off_pu, count = _differences(found.steps[trial], theirs)[0], len(found.steps[trial])
        print(f"  {method}: {1e6 * seconds / count:.0f} us a step, off by {off_pu:.0e} pu")
        if off_pu <= _SAME_PU:
            exact_s[method] = seconds
    method = min(exact_s, key=exact_s.get)
    for threads in sorted({1, numba.config.NUMBA_NUM_THREADS}):
        ours_s = theirs_s = np.inf
        for _ in range(_ROUNDS):  # they take turns, so that both meet the same load
            with patch("hadmm_pp.model.arrays._THREADS", threads):
                ours_s = min(ours_s, best_of(scan, budget_s=0)[0])
            seconds, theirs = best_of(partial(peer, method, slice(None), threads), budget_s=0)
            theirs_s = min(theirs_s, seconds)
        print(
            f"  {len(found.steps)} steps, threads={threads}: violations {ours_s:.2f} s, {method} "
            f"{theirs_s:.2f} s, ratio {theirs_s / ours_s:.2f} (target: at least 2)"
        )
    off_pu, off_percent = _differences(found.steps, theirs)
    print(f"  largest differences: {off_pu:.1e} pu, {off_percent:.1e} % of loading")


def against_runpp(net: pp.pandapowerNet, year: dict) -> None:
    scan_s, scan = best_of(partial(hp.violations, net, day="all"), budget_s=0, least=2)
    plain, count = copy.deepcopy(net), len(scan.steps)
    plain.storage["p_mw"] = 0.0
    sampled = np.random.default_rng(0).choice(count, _RUNPP_STEPS - 1, replace=False)
    times, errors = [], []
    for step in [scan.steps.excess.argmax(), *sampled]:
        for table, column in (("load", "p_mw"), ("load", "q_mvar"), ("sgen", "p_mw")):
            plain[table][column] = year[table, column].iloc[step]
        started = time.perf_counter()
        pp.runpp(plain)
        times.append(time.perf_counter() - started)
        pp.runpp(plain, tolerance_mva=1e-10)  # the default leaves an error of its own
        true, found = plain.res_bus.vm_pu, scan.steps.iloc[step]
        errors += [found.min_vm_pu - true.min(), found.max_vm_pu - true.max()]
    scan_step, loop_step = scan_s / count, np.median(times)
    print(f"violations: {1e6 * scan_step:.1f} us a step; runpp: {1e3 * loop_step:.1f} ms a step")
    print(f"  ratio: {loop_step / scan_step:.0f} (target: at least 100)")
    print(f"  largest difference: {np.abs(errors).max():.1e} pu (target: at most 1e-8)")


def main(code: str = "1-LV-rural3--2-sw") -> None:
    logging.disable(logging.WARNING)
    net = hp.load_grid(code)
    year = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    print(code)
    against_runpp(net, year)
    # The two tools model a transformer's core and a source's impedance differently.
    net.trafo[["pfe_kw", "i0_percent"]], net.ext_grid["s_sc_max_mva"] = 0.0, 1e9
    for phases in (1, 3):
        against_peer(net, year, phases)


if __name__ == "__main__":
    main(*sys.argv[1:])
