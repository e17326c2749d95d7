"""What it costs to assume, as the paper does, that a prosumer does not affect other subtrees.

    python benchmarks/own_subtree.py [GRID] [--day DATE] [--max-lv-pu PU] [--peak-weight W]

Each model is linearised once, with idle batteries, and solved by `sharing`. Its prediction for its
own schedule is then held against AC power flow. Last, the AC loop runs on both models.
SimBench's data is by the SimBench project, under the Open Database License.
"""

import argparse

import numpy as np
import pandas as pd

import hadmm_pp as hp
from hadmm_pp.cases.case import Case
from hadmm_pp.cases.methods import heads_of
from hadmm_pp.circuit.linear import linearize, values_of
from hadmm_pp.engine.physical import physical
from hadmm_pp.model import tuning
from hadmm_pp.model.arrays import Ints
from hadmm_pp.model.linear import LinearGrid
from hadmm_pp.model.problem import Problem, Stop
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.solve.sharing.own_subtree import own_subtree
from hadmm_pp.solve.sharing.solver import Sharing

_MOST_ITERATIONS = 3000


def one_solve(case: Case, grid: LinearGrid, low_voltage: Ints) -> dict[str, object]:
    market, nodes = case.fleet.market, case.network.nodes
    problem = Problem(market, grid, tuning.FIRST_PENALTY * market.hourly_turnover_eur)
    solution = Sharing().solve(problem, Stop(iterations=_MOST_ITERATIONS))
    dispatch = physical(market, solution.dispatch)
    flows, power = case.flows(dispatch), case.plant.node_power(dispatch)
    predicted, actual = values_of(flows, SensitivityOperator(grid).quantities(power)), flows.values
    return {
        "converged": solution.converged,
        "voltage error, pu": abs(predicted - actual)[:nodes].max(),
        "loading error, %": abs(predicted - actual)[nodes:].max(),
        "highest LV voltage predicted, pu": predicted[low_voltage].max(),
        "highest LV voltage by AC, pu": actual[low_voltage].max(),
        "highest loading by AC, %": actual[nodes:].max(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("grid", nargs="?", default="1-MVLV-rural-1.108-2-sw")
    parser.add_argument("--day", default="2016-07-25")
    parser.add_argument("--max-lv-pu", type=float, default=1.055, help="the limit below 1 kV")
    parser.add_argument("--peak-weight", type=float, default=0.1)
    options = vars(parser.parse_args())
    net = hp.load_grid(options.pop("grid"))
    low_voltage = net.bus.index[net.bus.vn_kv < 1]
    net.bus["max_vm_pu"] = 1.1
    net.bus.loc[low_voltage, "max_vm_pu"] = options.pop("max_lv_pu")
    case = Case.of(net, None, options)
    idle = case.plant.node_power(case.fleet.idle)
    flows = case.flows(case.fleet.idle)
    full, heads = linearize(flows, idle), heads_of(case)
    kinds = {node.id: node.kind for node in hp.hierarchy(case.net)}
    at_transformers = [node for node, id in heads.items() if kinds[id] == "transformer"]
    models = {
        "full": full,
        "own transformer": own_subtree(full, np.array(at_transformers, np.int64), idle),
        "own subtree": own_subtree(full, np.array(list(heads), np.int64), idle),
    }
    nodes = case.network.node_of_bus[low_voltage].to_numpy(np.int64)
    highest = flows.values[nodes].max()
    print(f"{len(net.bus)} buses, {len(case.net.storage)} batteries, {highest:.4f} pu when idle")
    solved = {name: one_solve(case, grid, nodes) for name, grid in models.items()}
    print(pd.DataFrame(solved).to_string())
    for own in (False, True):
        result = hp.schedule(
            net, method="sharing", own_subtree=own, max_iterations=_MOST_ITERATIONS, **options
        )
        print(
            f"AC loop, own_subtree={own}: {result.status} after {len(result.rounds)} rounds, "
            f"{result.after.vm_pu[low_voltage].max(axis=None):.4f} pu, "
            f"{result.objective_eur:.2f} EUR, gap {result.gap:.1e}"
        )


if __name__ == "__main__":
    main()
