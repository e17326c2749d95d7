"""100 draws of a day of LV-semiurb4, in 10 stages each, against 100 scans of that day.

python -m benchmarks.adoption
"""

import logging
import time

import hadmm_pp as hp

DRAWS = 100
SHARES = {"pv_share": 0.8, "ev_share": 0.8, "heat_pump_share": 0.8, "battery_share": 0.3}
CASES = {
    "the grid's own limits": {},
    "loading up to 45 %": {"max_loading_percent": 45},
    "loading up to 40 %": {"max_loading_percent": 40},
}


def main() -> None:
    logging.getLogger("hadmm_pp").setLevel(logging.ERROR)
    net, day = hp.load_grid("1-LV-semiurb4--0-sw"), "2016-01-20"
    hp.adoption(net, day=day, draws=1, max_loading_percent=40, **SHARES)  # loads kernels
    started = time.perf_counter()
    for _ in range(DRAWS):
        hp.violations(net, day=day)
    scans_s = time.perf_counter() - started
    print(f"{DRAWS} scans: {scans_s:.1f} s")
    for name, limits in CASES.items():
        started = time.perf_counter()
        study = hp.adoption(net, day=day, draws=DRAWS, **SHARES, **limits)
        seconds, last = time.perf_counter() - started, hp.violations(*study.case(DRAWS - 1))
        error_pu = abs(last.steps.min_vm_pu.min() - study.draws.min_vm_pu[DRAWS - 1])
        print(
            f"{name}: {seconds:.1f} s, {seconds / scans_s:.2f} times the scans (target: at most "
            f"2). {study.runs.violated.sum()} of {len(study.runs)} runs violate a limit, and the "
            f"last draw differs from its scan by {error_pu:.0e} pu"
        )


if __name__ == "__main__":
    main()
