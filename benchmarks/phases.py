"""Scheduling by phase: the European feeder against `runpp_3ph`, and MVLV against its balanced run.

python -m benchmarks.phases [feeder] [mvlv]
"""

import sys
import time
import warnings

import pandapower as pp

import hadmm_pp as hp
from benchmarks.cases import scenario
from benchmarks.harness import Figures, best_of, isolated, store, stored
from hadmm_pp.grid.pandapower.plain import PhaseSnapshot
from hadmm_pp.io.scenario import complete


def _figures(seconds: float, result: hp.Result) -> Figures:
    found = {"status": result.status, "iterations": result.iterations, "seconds": seconds}
    return found | {"max_vm_pu": result.after.figures()["max_vm_pu"]}


def feeder() -> Figures:
    """Every customer has 5 kW of PV and a battery on its own phase."""
    net, profiles = complete(hp.load_grid("ieee_european_lv"), pv_kw=5.0, battery_kw=3.0)
    options = {"max_vm_pu": 1.1, "curtail": True, "peak_weight": 10.0}
    seconds, result = best_of(lambda: hp.schedule(net, profiles, **options), least=3)

    # pandapower at its best: with numba, and with the looser tolerance of the net's own base.
    snapshot, plain_s = PhaseSnapshot(result.net), 0.0
    snapshot.net.sn_mva = net.sn_mva
    warnings.simplefilter("ignore")
    for count, step in enumerate([0, *range(len(profiles))]):
        shown = snapshot.show(result.series[1], step)
        started = time.perf_counter()
        pp.runpp_3ph(shown)
        plain_s += (time.perf_counter() - started) * (count > 0)  # the first call compiles
    return _figures(seconds, result) | {"plain_s": plain_s, "steps": len(profiles)}


def mvlv(phases: int, single_phase: bool) -> Figures:
    case = stored("phases")
    if not single_phase:
        del case.net["benchmark"]
    options = {"peak_weight": case.peak_weight, "phases": phases}
    hp.schedule(case.net, case.profiles.iloc[48:50], max_iterations=6, **options)  # loads kernels
    return _figures(*best_of(lambda: hp.schedule(case.net, case.profiles, **options)))


def _line(name: str, found: Figures) -> str:
    if "ended" in found:
        return f"{name}: {found['ended']} at {found['peak_mb']} MB"
    return (
        f"{name}: {found['status']} at {found['max_vm_pu']:.4f} pu, {found['iterations']} "
        f"iterations, {found['seconds']:.2f} s, {found['peak_mb']} MB"
    )


def main(*names: str) -> None:
    if "feeder" in names or not names:
        found = isolated(feeder)
        print(_line("European LV feeder", found))
        share = found["seconds"] / found["plain_s"]
        print(f"  {found['steps']} calls of runpp_3ph: {found['plain_s']:.2f} s")
        print(f"  share of that: {share:.2f} (target: at most 0.25)")
    if "mvlv" in names or not names:
        store("phases", scenario("5000"))
        balanced = isolated(mvlv, 1, False)
        print(_line("MVLV, balanced", balanced))
        for name, single_phase in (("three-phase", False), ("single-phase", True)):
            found = isolated(mvlv, 3, single_phase)
            print(_line(f"MVLV by phase, {name} customers", found))
            ratio = found.get("seconds", float("nan")) / balanced["seconds"]
            print(f"  times the balanced run: {ratio:.1f} (target: at most 6, within 4096 MB)")


if __name__ == "__main__":
    main(*sys.argv[1:])
