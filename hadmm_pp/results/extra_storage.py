"""The least further storage that would clear a schedule's violations.

It is a linear programme on the grid linearised at the schedule, whose own devices keep their
setpoints. It is solved by constraint generation: each round adds the worst violated limits, opens
a site that serves each, and sizes all sites again, until no limit is violated.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

from hadmm_pp.engine.case import Case
from hadmm_pp.grid.aggregators import aggregators
from hadmm_pp.grid.clean.batteries import DEFAULT_EFFICIENCY_PERCENT
from hadmm_pp.grid.linearize import linearize
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.results.state import STORAGE_COLUMNS
from hadmm_pp.solve.sensitivity import SensitivityOperator

_MARGIN = 1.1  # for what the linear model misses
_MOST_ROUNDS = 20
_SLIGHT = 0.03  # a site with less than this share of a row's strongest influence is left out of it
# Costs against 1 for a MWh of capacity. At this cost of throughput, burning energy never pays.
_POWER_COST, _THROUGHPUT_COST = 1.0, 0.1


def _groups(case: Case) -> Ints:
    """A group for each constrained quantity: the voltages, or the currents, of an aggregator."""
    network, shape = case.network, case.network.topology
    owner = aggregators(network, case.fleet.prosumers)[1]
    group = pd.factorize(np.array([id(node) for node in owner]))[0]
    group[shape.core] = network.nodes + np.arange(shape.core.sum())
    limits, kind = network.limits, pd.factorize(network.limits.quantity)[0]
    phase = np.zeros(len(limits), np.int64)
    phase[network.limited.row] = pd.factorize(network.limited.phase)[0]
    return (group[limits.nodes.max(axis=1)] * (kind.max() + 1) + kind) * 4 + phase


def _influence(sensitivity: SensitivityOperator, row: int) -> Floats:
    """`[node, step]`: what a MW does to a voltage, or to a current's active part."""
    step = np.arange(sensitivity.grid.offset.shape[1])
    prices = sensitivity.prices(np.full(len(step), row), step, np.ones(len(step), complex))
    return prices[:, : sensitivity.grid.phases].mean(axis=1)


def _site(network: Network, sensitivity: SensitivityOperator, row: int) -> int:
    """The node that moves a voltage most, or the first one behind a branch."""
    on_bus = network.bus_of_node[network.reduced.node] >= 0
    strength = np.abs(_influence(sensitivity, row)).sum(axis=1) * on_bus
    share = 1.0 if network.limits.quantity[row] == "vm_pu" else 0.8
    return int(np.argmax(strength >= share * strength.max()))


def _limits(
    sensitivity: SensitivityOperator,
    rows: list[int],
    sites: Ints,
    quantities: Complexes,
    power_mw: Floats,
) -> tuple[sparse.csr_array, Floats, Floats]:
    """Bounds on the sites' flattened power, exact at `power_mw`, which gave these quantities."""
    blocks, lows, highs = [], [], []
    for row in rows:
        slope = _influence(sensitivity, row)[sites]
        strongest = np.abs(slope).max() or 1.0
        slope[np.abs(slope).max(axis=1) < _SLIGHT * strongest] = 0.0
        site, step = np.nonzero(slope)
        entries = (slope[site, step] / strongest, (step, site * slope.shape[1] + step))
        blocks.append(sparse.csr_array(entries, (slope.shape[1], slope.size)))
        room = np.sqrt(np.maximum(sensitivity.grid.bound[row] ** 2 - quantities[row].imag ** 2, 0))
        rest = quantities[row].real - (slope * power_mw).sum(axis=0)
        lows.append((-room - rest) / strongest)
        highs.append((room - rest) / strongest)
    return sparse.vstack(blocks, "csr"), np.concatenate(lows), np.concatenate(highs)


def _sized(
    limits: tuple[sparse.csr_array, Floats, Floats], sites: int, steps: int, hours: float
) -> tuple[Floats, Floats] | None:
    """Each site's power by step, and its energy at the start and after each step."""
    slope, low, high = limits
    each, one, efficiency = (
        sparse.eye_array(sites),
        sparse.eye_array(sites * steps),
        DEFAULT_EFFICIENCY_PERCENT / 100,
    )
    change = sparse.eye_array(steps, steps + 1, k=1) - sparse.eye_array(steps, steps + 1)
    start_less_end = sparse.csr_array(([1.0, -1.0], ([0, 0], [0, steps])), (1, steps + 1))
    rating, capacity = (-sparse.kron(each, np.ones((count, 1))) for count in (steps, steps + 1))
    # The variables are charging, discharging, energy, power rating and capacity.
    blocks = [
        [slope, -slope, None, None, None],
        [
            -hours * efficiency * one,
            hours / efficiency * one,
            sparse.kron(each, change),
            None,
            None,
        ],
        [one, one, None, rating, None],
        [None, None, sparse.eye_array(sites * (steps + 1)), None, capacity],
        [None, None, sparse.kron(each, start_less_end), None, None],
    ]
    matrix, balanced = sparse.block_array(blocks, format="csr"), len(low) + sites * steps
    lower, upper = np.full(matrix.shape[0], -np.inf), np.zeros(matrix.shape[0])
    lower[:balanced], upper[: len(high)] = np.pad(low, (0, sites * steps)), high
    counts = sites * np.array([2 * steps, steps + 1, 1, 1])
    cost = np.repeat([_THROUGHPUT_COST * hours, 0.0, _POWER_COST, 1.0], counts)
    answer = milp(cost, constraints=LinearConstraint(matrix, lower, upper))
    if not answer.success:
        return None
    flows, energy, *_ = np.split(answer.x, np.cumsum(counts))
    charging, discharging = flows.reshape(2, sites, steps)
    return charging - discharging, energy.reshape(sites, steps + 1)


def extra_storage(case: Case, flows: Flows) -> pd.DataFrame:
    """A row for each battery to add, the largest first; none if none is needed or would do.

    By phase, each is a three-phase battery.
    """
    network, sensitivity, steps = (
        case.network,
        SensitivityOperator(linearize(flows)),
        len(flows.time),
    )
    group, power = _groups(case), np.zeros(sensitivity.grid.input_shape)
    rows, n = list[int](), network.phases
    sites, energy = np.zeros(0, np.int64), np.zeros((0, steps + 1))
    for _ in range(_MOST_ROUNDS):
        quantities = sensitivity.quantities(power)
        violation = pd.Series(sensitivity.grid.violation(quantities).max(axis=1))
        if (violated := violation[~(violation <= TOLERANCE)]).empty:
            used = _needed(sensitivity, power, sites)
            buses = network.bus_of_node[network.reduced.node[sites[used]]]
            return _batteries(buses, n * power[sites[used], 0], energy[used])
        new = [row for row in violated.groupby(group[violated.index]).idxmax() if row not in rows]
        rows += new
        sites = np.union1d(sites, [_site(network, sensitivity, row) for row in new]).astype(
            np.int64
        )
        limits = _limits(sensitivity, rows, sites, quantities, n * power[sites, 0])
        if not (found := _sized(limits, len(sites), steps, case.fleet.market.hours)):
            break
        power[sites, :n], energy = found[0][:, None] / n, found[1]
    return pd.DataFrame(columns=STORAGE_COLUMNS)


def _needed(sensitivity: SensitivityOperator, power: Floats, sites: Ints) -> Bools:
    """Mark the sites to keep. Tiny ones are dropped if the others' margin can replace them."""
    rating = np.abs(power[sites, 0]).max(axis=1)
    large, without = rating > 0.01 * rating.max(initial=0), (1 + _MARGIN) / 2 * power
    without[sites[~large]] = 0.0
    enough = sensitivity.grid.violation(sensitivity.quantities(without)).max() <= TOLERANCE
    return large if enough else rating > 1e-9


def _batteries(buses: Ints, power_mw: Floats, energy_mwh: Floats) -> pd.DataFrame:
    rating, full = np.abs(power_mw).max(axis=1), energy_mwh.max(axis=1)
    start = np.clip(100 * energy_mwh[:, 0] / full, 0, 100) + 0.0
    columns = (buses, _MARGIN * rating, _MARGIN * full, start)
    table = pd.DataFrame(dict(zip(STORAGE_COLUMNS, columns, strict=True)))
    return table.sort_values("max_e_mwh", ascending=False, ignore_index=True)
