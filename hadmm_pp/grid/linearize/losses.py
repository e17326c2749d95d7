"""The losses of all branches to second order: their exact gradient, and a curvature near theirs."""

import numpy as np
from scipy import sparse

from hadmm_pp.grid.linearize.mesh import source_losses
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.powerflow.flows import Flows, SteppedFlows, joined
from hadmm_pp.grid.reduction import Reduction
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.linear import PERCENT, LinearGrid, Losses
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.sensitivity import SensitivityOperator


def _shunt_mw(flows: Flows) -> Floats:
    """`[node, step]`: what the shunts at each node draw at 1 pu."""
    if isinstance(flows, SteppedFlows):
        return joined([(steps, _shunt_mw(own)) for steps, own in flows.parts])
    network = flows.network
    shunt = (network.sequences.ybus[0] - network.branch_ybus(0)).diagonal().real
    return np.repeat(shunt[:, None], len(flows.time), axis=1)


def _gradient(flows: Flows, operator: SensitivityOperator, nodes: Reduction) -> Floats:
    """The losses are what the sources supply, less what loads, shunts and the sources take."""
    network, n, steps, grid = flows.network, flows.network.phases, len(flows.time), operator.grid
    roots, by_flows = nodes.sources, np.zeros(grid.input_shape)
    by_flows[roots, :n] = 1.0
    if n > 1:
        at, terminals = nodes.node[roots], nodes.place[nodes.node[roots]]
        by_v = np.delete(source_losses(flows, at), n, axis=1)
        by_flows[terminals] -= np.einsum("rit,rijt->rjt", by_v, grid.tree.impedance[terminals])
    by_mesh = grid.mesh.supply.sum(axis=0) if grid.mesh else np.zeros(0)

    # Shunts and voltage-dependent loads act through the rows of their voltages.
    shunt_mw, shares = _shunt_mw(flows), network.zip_shares[:, 0]
    at = np.flatnonzero(((abs(shunt_mw) > 1e-9).any(axis=1) | shares.any(axis=1)) & ~network.slack)
    v, shares = np.abs(flows.voltage[at]), shares[at, :, None, None]
    slope = 2 * shunt_mw[at, None] * v / n
    slope += flows.load_mva[at].real * (shares[:, 0] + 2 * shares[:, 1] * v)
    node, phase, step = np.indices((len(at), n, steps)).reshape(3, -1)
    rows = n * at[node] + phase, step, -slope.ravel().astype(complex)
    gradient = operator.prices(*rows, (by_flows, by_mesh))
    gradient[:, :n] -= grid.tree.gain[:, :n]
    return gradient


def _in_tree(flows: Flows, nodes: Reduction) -> Floats:
    """`Losses.resistance`. A branch that the reduction joins counts as one."""
    n, voltage = flows.network.phases, flows.voltage[nodes.node]
    resistance = np.trace(nodes.branch[:, 1], axis1=1, axis2=2).real.clip(0) / n
    resistance[(nodes.parent < 0) | (nodes.node[nodes.parent] == nodes.node)] = 0.0  # of sources
    return resistance[:, None] / (voltage.real**2 + voltage.imag**2).mean(axis=1)


def _in_mesh(network: Network, grid: LinearGrid) -> sparse.csr_array:
    """`Losses.in_mesh`, from the current that a rating sees in each phase of each branch."""
    if not grid.mesh:
        return sparse.csr_array((0, 0))
    n, rated, steps = network.phases, network.ratings, grid.offset.shape[1]
    rated = rated[rated.element != "switch"].drop_duplicates("branch", keep="last")
    ends = network.topology.ends[rated.branch.to_numpy(np.int64)]
    rated = rated[network.topology.core[ends].all(axis=1) & (ends[:, 0] != ends[:, 1])]
    admittance = network.sequences.admittance[rated.branch.to_numpy(np.int64), 0]
    # A phase shift cancels in the product.
    resistance = np.abs((1 / np.sqrt(admittance[:, 0, 1] * admittance[:, 1, 0])).real) / n
    scale = PERCENT * rated[["from_scale", "to_scale"]].max(axis=1).to_numpy(float)
    rows = n * (network.nodes + rated.index.to_numpy(np.int64)[:, None]) + np.arange(n)
    taken = (grid.mesh.rows.searchsorted(rows.reshape(-1, 1)) * steps + np.arange(steps)).ravel()
    root = (np.sqrt(resistance) / scale).repeat(n * steps)
    currents = sparse.diags_array(root) @ grid.mesh.output[taken]
    return sparse.vstack([currents.real, currents.imag], format="csr")


def loss_model(
    flows: Flows,
    grid: LinearGrid,
    nodes: Reduction,
    power: Floats | None,
    communicator: Communicator,
) -> Losses:
    """The `Losses` of a grid that is linearised at `flows`, where the devices draw `power`.

    Their value and their gradient are exact there.
    """
    operator, lost_mw = SensitivityOperator(grid, communicator), float(flows.losses_mw().sum())
    curvature = _in_tree(flows, nodes), _in_mesh(flows.network, grid)
    losses = Losses(lost_mw, _gradient(flows, operator, nodes), *curvature)
    if power is None:
        return losses
    state, none = operator.state(power), np.zeros(0, np.int64)
    gradient = losses.gradient - operator.prices(
        none, none, np.zeros(0, complex), losses.slopes(state)
    )
    lost_mw -= float(np.einsum("nft,nft->", gradient, power)) + losses.quadratic_mw(state)
    return Losses(lost_mw, gradient, *curvature)
