"""The losses of all branches to second order: their exact gradient, and a curvature near theirs."""

import numpy as np
from scipy import sparse

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.operation import joined
from hadmm_pp.circuit.reduction import Reduction
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.linear import LinearGrid, Losses
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.sensitivity import SensitivityOperator


def _consumption_slope(flows: Flows) -> Floats:
    """`[node, conductor, step]`: the MW that shunts and loads draw for each pu of more voltage."""
    circuit, voltage = flows.circuit, flows.voltage
    slope, at = np.zeros(voltage.shape), np.flatnonzero(circuit.shunt.any(axis=(1, 2)))
    slope[at] = 2 * (voltage[at] * (circuit.shunt[at] @ voltage[at]).conj()).real
    banks, n = np.flatnonzero(~circuit.ports.constant), circuit.conductors
    by_x = flows.port_state(banks).slope(flows.operation.port_mva[banks])
    np.add.at(slope, circuit.ports.node[banks], by_x[:, :n, :n].sum(axis=1))
    return slope / np.abs(voltage)


def _source_slope(flows: Flows, node: Ints) -> Floats:
    """`[node, entry of v, step]`: the slopes of the losses inside the sources at some nodes."""
    sources, voltage = flows.circuit.sources, flows.voltage[node]
    source = sources.node.searchsorted(node)
    admittance = np.linalg.pinv(sources.impedance[source], rcond=1e-9)
    conductance = admittance + admittance.conj().transpose(0, 2, 1)
    by_x = (conductance @ (voltage - flows.operation.source_pu[source])).conj() * voltage
    return np.concatenate([by_x.real, -by_x.imag[:, 1:]], axis=1)


def _gradient(
    flows: Flows, operator: SensitivityOperator, nodes: Reduction, holds_roots: bool
) -> Floats:
    """The losses are what the sources supply, less what loads, shunts and the sources take."""
    n, grid = flows.circuit.conductors, operator.grid
    by_flows, terminals = np.zeros(grid.input_shape), nodes.place[nodes.node[nodes.ideal]]
    by_flows[nodes.roots, :n] = holds_roots
    by_v = _source_slope(flows, nodes.node[nodes.ideal])
    by_flows[terminals] -= np.einsum("rit,rijt->rjt", by_v, grid.tree.impedance[terminals])
    by_mesh = grid.mesh.supply.sum(axis=0) if grid.mesh else np.zeros(0)
    # Shunts and voltage-dependent loads act through the rows of their voltages.
    slope = joined([(steps, _consumption_slope(part)) for steps, part in flows.by_position()])
    row, step = np.nonzero(slope := slope.reshape(-1, flows.steps))
    gradient = operator.prices(row, step, -slope[row, step].astype(complex), (by_flows, by_mesh))
    gradient[:, :n] -= grid.tree.gain[:, :n]
    return gradient


def _in_tree(flows: Flows, nodes: Reduction) -> Floats:
    """`Losses.resistance`. A branch that the reduction joins counts as one."""
    n, voltage = flows.circuit.conductors, flows.voltage[nodes.node]
    resistance = np.trace(nodes.branch[:, 1], axis1=1, axis2=2).real.clip(0) / n
    resistance[(nodes.parent < 0) | np.isin(nodes.parent, nodes.ideal)] = 0.0
    return resistance[:, None] / (voltage.real**2 + voltage.imag**2).mean(axis=1)


def _in_mesh(flows: Flows, grid: LinearGrid) -> sparse.csr_array:
    """`Losses.in_mesh`, from the currents that the limits on loading see."""
    if not grid.mesh:
        return sparse.csr_array((0, 0))
    resistance = flows.circuit.limits.resistance[grid.mesh.rows]
    rows = np.flatnonzero(resistance)
    root = sparse.diags_array(np.sqrt(resistance[rows]).repeat(flows.steps))
    currents = (
        root @ grid.mesh.output[(flows.steps * rows[:, None] + np.arange(flows.steps)).ravel()]
    )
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
    curvature = _in_tree(flows, nodes), _in_mesh(flows, grid)
    losses = Losses(
        lost_mw, _gradient(flows, operator, nodes, communicator.holds_roots), *curvature
    )
    if power is None:
        return losses
    state, none = operator.state(power), np.zeros(0, np.int64)
    gradient = losses.gradient - operator.prices(
        none, none, np.zeros(0, complex), losses.slopes(state)
    )
    lost_mw -= float(np.einsum("nft,nft->", gradient, power)) + losses.quadratic_mw(state)
    return Losses(lost_mw, gradient, *curvature)
