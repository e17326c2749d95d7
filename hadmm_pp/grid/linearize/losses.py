"""The losses of all branches to second order: their exact gradient, and a curvature near theirs."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hadmm_pp.grid.limits.ratings import ratings
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.phases import to_phases, to_sequences
from hadmm_pp.grid.powerflow.flows import Flows, SteppedFlows, joined
from hadmm_pp.grid.reduction import Reduction
from hadmm_pp.model.arrays import Complexes, Floats, Ints
from hadmm_pp.model.linear import PERCENT, Equations, LinearGrid, Losses
from hadmm_pp.solve.sensitivity import SensitivityOperator


def _branch_ybus(network: Network, sequence: int) -> sparse.csr_array:
    """The admittance matrix without the shunts at buses."""
    ends, admittance = network.topology.ends, network.sequences.admittance[:, sequence]
    places = ends.repeat(2, axis=1).ravel(), np.tile(ends, 2).ravel()
    return sparse.csr_array((admittance.ravel(), places), (network.nodes, network.nodes))


def _shunt_mw(flows: Flows) -> Floats:
    """`[node, step]`: what the shunts at each node draw at 1 pu."""
    if isinstance(flows, SteppedFlows):
        return joined([(steps, _shunt_mw(own)) for steps, own in flows.parts])
    network = flows.network
    shunt = (network.sequences.ybus[0] - _branch_ybus(network, 0)).diagonal().real
    return np.repeat(shunt[:, None], len(flows.time), axis=1)


def _by_voltage(flows: Flows) -> Complexes:
    """`[node, phase, step]`: the losses change by the real part of this times `dV / V`."""
    if isinstance(flows, SteppedFlows):
        return joined([(steps, _by_voltage(own)) for steps, own in flows.parts])
    n, pulled = flows.network.phases, np.empty_like(flows.voltage)
    for s in range(n):
        ybus = _branch_ybus(flows.network, s)
        pulled[:, s] = (ybus + ybus.conj().T) @ flows.sequence_voltage[:, s]
    return (to_phases(n) @ pulled).conj() * flows.voltage / n


def _mesh_gradient(flows: Flows, mesh: Equations) -> Floats:
    """One adjoint solve with the Jacobian."""
    by_x = _by_voltage(flows)[flows.network.topology.tree_nodes :]
    by_x = np.concatenate([by_x.real, -by_x.imag], axis=1)
    by_state = np.pad(by_x.ravel(), (0, mesh.matrix.shape[0] - by_x.size))
    return (splu(mesh.matrix).solve(by_state, "T") @ mesh.inject).reshape(by_x.shape)


def _tree_gradient(flows: Flows, grid: LinearGrid, nodes: Reduction) -> Floats:
    """The losses are what the roots supply, less what loads, shunts and sources take."""
    network, tree, n, steps = flows.network, grid.tree, flows.network.phases, len(flows.time)
    roots = np.flatnonzero(tree.parent < 0)
    weights = np.zeros((len(roots), tree.voltages + 2 * n, steps), complex)
    weights[:, tree.voltages : tree.voltages + n] = 1.0
    hosts = roots
    if n > 1:
        at, terminals = nodes.node[roots], nodes.place[nodes.node[roots]]
        currents = network.sequences.source[at, :, None].real * flows.sequence_voltage[at]
        by_x = 2 * (to_sequences(n).T @ currents.conj()) * flows.voltage[at]
        by_v = np.concatenate([by_x.real, -by_x.imag[:, 1:]], axis=1)
        taken = np.zeros_like(weights)
        taken[:, tree.voltages :] = np.einsum("rit,rijt->rjt", by_v, tree.impedance[terminals])
        weights, hosts = np.concatenate([weights, -taken]), np.append(roots, terminals)

    # Shunts and voltage-dependent loads act through the rows of their voltages.
    count = network.topology.tree_nodes
    v, shares = np.abs(flows.voltage[:count]), network.zip_shares[:count, 0, :, None, None]
    slope = 2 * _shunt_mw(flows)[:count, None] * v / n
    slope += flows.load_mva[:count].real * (shares[:, 0] + 2 * shares[:, 1] * v)
    slope[network.slack[:count]] = 0.0
    varying = np.flatnonzero(np.abs(slope).reshape(-1, steps).max(axis=1) > 1e-9)
    position = SensitivityOperator(grid).position[varying]
    taken_by_rows = tree.row_weights[position] * slope.reshape(-1, 1, steps)[varying]
    weights, hosts = (
        np.concatenate([weights, -taken_by_rows]),
        np.append(hosts, tree.row_node[position]),
    )

    rows, step = np.indices((len(hosts), steps)).reshape(2, -1)
    balance = replace(tree, rows=np.arange(len(hosts)), row_node=hosts, row_weights=weights)
    island, nothing = grid.island[: len(tree.parent)], np.zeros((len(hosts), steps), complex)
    operator = SensitivityOperator(LinearGrid(balance, None, island, nothing, np.zeros(len(hosts))))
    gradient = operator.prices(rows, step, np.ones(len(rows), complex))
    gradient[:, :n] -= tree.gain[:, :n]
    return gradient


def _resistances(network: Network, nodes: Reduction) -> tuple[Ints, Floats]:
    """A row for each phase of each branch, and its losses per squared quantity.

    Branches that the reduction joins carry one current, so the last of them stands for all.
    """
    n, rated = network.phases, ratings(network)
    rated = rated[rated.element != "switch"].drop_duplicates("branch", keep="last")
    ends = network.topology.ends[rated.branch.to_numpy(np.int64)]
    place = nodes.place[ends.max(axis=1, initial=0)]
    series = network.sequences.admittance[rated.branch.to_numpy(np.int64), 0, 0, 1]
    back = network.sequences.admittance[rated.branch.to_numpy(np.int64), 0, 1, 0]
    resistance = (
        np.abs((1 / np.sqrt(series * back)).real) / n
    )  # a phase shift cancels in the product
    used = (place >= 0) & (ends[:, 0] != ends[:, 1])
    radial = used & (place < len(nodes.parent))
    parallel = np.bincount(place[radial], minlength=len(nodes.parent))[place[radial]]
    resistance[radial] = parallel * nodes.branch[place[radial], 1, 0, 0].real / n**2
    used &= resistance > 0
    scale = PERCENT * rated[["from_scale", "to_scale"]].max(axis=1).to_numpy(float)
    rows = n * (network.nodes + rated.index.to_numpy(np.int64)[used, None]) + np.arange(n)
    return rows.ravel(), (resistance / scale**2)[used].repeat(n)


def loss_model(flows: Flows, grid: LinearGrid, nodes: Reduction, power: Floats | None) -> Losses:
    """The `Losses` of a grid that is linearised at `flows`, where the devices draw `power`."""
    parts = [_tree_gradient(flows, grid, nodes)] if len(grid.tree.parent) else []
    gradient = np.concatenate(parts + ([_mesh_gradient(flows, grid.mesh)] if grid.mesh else []))
    rows, resistance = _resistances(flows.network, nodes)
    constant = flows.losses_mw().sum() - (0.0 if power is None else (gradient * power).sum())
    return Losses(rows, resistance, flows.quantities[0][rows], gradient, float(constant))
