"""Scan a SimBench year by `violations`, against a plain `runpp` loop on sampled steps.

python benchmarks/year_scan.py [CODE] [SAMPLES]
"""

import copy
import logging
import sys
import time

import numpy as np
import pandapower as pp
import simbench

import hadmm_pp as hp
from hadmm_pp.study.replay import Replay
from hadmm_pp.study.scan import violations


def main(code: str = "1-LV-rural1--2-sw", samples: str = "200") -> None:
    logging.disable(logging.WARNING)
    net = hp.load_grid(code)
    violations(net)  # compiles both sides' kernels
    started = time.perf_counter()
    scan = violations(net, day="all")
    scan_s, count = time.perf_counter() - started, len(scan.steps)

    plain, replay = copy.deepcopy(net), Replay(net, None, None, {"day": "all"})
    plain.storage["p_mw"] = 0.0
    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    sampled = np.random.default_rng(0).choice(count, int(samples) - 1, replace=False)
    loop_s = error_pu = 0.0
    for step in [scan.steps.excess.argmax(), *sampled]:
        for table, column in (("load", "p_mw"), ("load", "q_mvar"), ("sgen", "p_mw")):
            plain[table][column] = values[table, column].iloc[step]
        started = time.perf_counter()
        pp.runpp(plain)
        loop_s += time.perf_counter() - started
        pp.runpp(plain, tolerance_mva=1e-10)  # the default leaves an error of its own
        # A scan keeps each step's extremes only, so solve the step again for all its buses.
        vm_pu = replay.powerflow.values(replay.window(slice(step, step + 1))[1]).vm_pu
        true, found = plain.res_bus.vm_pu[vm_pu.columns], scan.steps.iloc[step]
        extremes = [found.min_vm_pu - true.min(), found.max_vm_pu - true.max()]
        error_pu = np.abs([error_pu, *extremes, *(vm_pu.iloc[0] - true)]).max()

    scan_step, loop_step = scan_s / count, loop_s / int(samples)
    print(f"{code}: {count} steps in {scan_s:.2f} s, {1e6 * scan_step:.1f} us a step")
    print(f"runpp: {1e3 * loop_step:.1f} ms a step, over {samples} steps")
    print(f"ratio: {loop_step / scan_step:.0f} (target: at least 100)")
    print(f"largest difference: {error_pu:.1e} pu (target: at most 1e-8)")


if __name__ == "__main__":
    main(*sys.argv[1:])
