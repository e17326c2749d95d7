"""The iterations with each heuristic of `model/tuning.py` turned off, one at a time.

python -m benchmarks.heuristics [--feeders 50]
"""

import argparse
import logging
import math
from dataclasses import replace
from unittest.mock import patch

import pandas as pd

import hadmm_pp as hp
from benchmarks.cases import Scenario, scenario
from benchmarks.feeders import feeder
from benchmarks.hard import hard_rows
from hadmm_pp.cases.case import Case
from hadmm_pp.engine.schedule import schedule_devices
from hadmm_pp.model import tuning
from hadmm_pp.solve.sweep.solver import Sweep

MOST_ITERATIONS = 1000
WITHOUT = {
    "nothing": {"RELAXATION": tuning.RELAXATION},
    "over-relaxation": {"RELAXATION": 1.0},
    "adapting rho": {"RHO_FACTOR": 1.0},
    "adapting the limits' rho": {
        "LEAST_LIMIT_RHO": tuning.FIRST_LIMIT_RHO,
        "MOST_LIMIT_RHO": tuning.FIRST_LIMIT_RHO,
    },
    "dropping slack limits": {"DROPPING_CHECKS": 0},
    "raising rho once the cost has converged": {"COST_CONVERGED": -math.inf},
    "rough rounds": {"FIRST_INEXACTNESS": 0.0},
    "stopping at the first proof": {"FIRST_PROOF": math.inf},
    "the trust region": {"POOR_RATIO": -math.inf, "STALL": math.inf},
    "choosing modes early": {"MODES_FROM_GAP": 0.0},
    "searching other modes": {"MODE_SEARCHES": 0},
}


def catalogue() -> list[Case]:
    """Pandapower's grids with synthetic data, and the voltage limited to two thirds of its rise."""
    cases = []
    for name in (
        "case33bw",
        "cigre_lv",
        "cigre_mv_der",
        "kerber_landnetz_kabel_1",
        "kerber_dorfnetz",
        "synthetic_lv_rural_1",
    ):
        net = hp.load_grid(name)
        idle = hp.violations(net).steps
        highest, source = idle.max_vm_pu.max(), net.ext_grid.vm_pu.max()
        cases.append(
            Case.of(net, None, {"max_vm_pu": source + max(2 / 3 * (highest - source), 0.005)})
        )
    return cases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeders", type=int, default=50)
    logging.getLogger("hadmm_pp").setLevel(logging.ERROR)
    medium, large = scenario("1000"), scenario("5000")

    def case_of(given: Scenario, **options: float) -> Case:
        return Case.of(given.net, given.profiles, {"peak_weight": given.peak_weight} | options)

    groups = {
        "catalogue": catalogue(),
        "hard": [Case.of(*row[1:]) for row in hard_rows()],
        "large": [case_of(large)],
        "tight": [case_of(medium, max_vm_pu=pu) for pu in (1.065, 1.06, 1.057)],
        "feeders": [Case.of(*feeder(seed)) for seed in range(parser.parse_args().feeders)],
    }
    rows = {}
    for name, constants in WITHOUT.items():
        row = rows[name] = {"feasible": 0, "no verdict": 0}
        with patch.multiple(tuning, **constants):
            for group, cases in groups.items():
                for case in cases:
                    settings = replace(case.settings, max_iterations=MOST_ITERATIONS)
                    found = schedule_devices(case.plant, Sweep(), settings)
                    row[group] = row.get(group, 0) + sum(each.iterations for each in found.rounds)
                    row["feasible"] += found.status == "feasible"
                    row["no verdict"] += found.status == "not_converged"
        print(name, row, flush=True)
    print(pd.DataFrame(rows).T.rename_axis("without").to_string())


if __name__ == "__main__":
    main()
