"""The linear grid at solved flows: radial subtrees in tree form, and meshed cores as Jacobians."""

from dataclasses import replace

import numpy as np

from hadmm_pp.grid.linearize.losses import loss_model
from hadmm_pp.grid.linearize.mesh import joined_meshes, mesh_form
from hadmm_pp.grid.linearize.tree import tree_form
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.powerflow.flows import Flows, SteppedFlows, joined
from hadmm_pp.model.arrays import Complexes, Floats, Ints, row_blocks, widened
from hadmm_pp.model.linear import LinearGrid, Mesh, State, Tree
from hadmm_pp.solve.communicator import ALONE, Communicator
from hadmm_pp.solve.sensitivity import SensitivityOperator


def linearize(
    flows: Flows,
    power: Floats | None = None,
    slopes: LinearGrid | None = None,
    *,
    every_node: bool = False,
    losses: bool = False,
    communicator: Communicator = ALONE,
) -> LinearGrid:
    """Linearise at `flows`, in which the devices already draw `power[node, flow, step]`.

    Its nodes are the network's `reduced` ones, or with `every_node` the `unreduced`. With
    `slopes`, keep that model's and only make its quantities match these flows. With `losses`, add
    a model of them.
    """
    network = flows.network
    nodes = network.unreduced if every_node else network.reduced
    tree, mesh = (slopes.tree, slopes.mesh) if slopes else _slopes(flows, every_node, communicator)
    bound = widened(network.bound[:, None], len(flows.time))
    grid = LinearGrid(tree, mesh, nodes.island, flows.quantities[0], bound)
    if losses:
        grid = replace(grid, losses=loss_model(flows, grid, nodes, power, communicator))
    if power is not None and communicator.any(power.any()):
        operator = SensitivityOperator(grid, communicator)
        offset = operator.quantities_in(operator.state(-power, overwrite=True))
    else:
        offset = grid.offset.copy()
    offset.real -= network.limits.middle[:, None]
    return replace(grid, offset=offset)


def _slopes(flows: Flows, every_node: bool, communicator: Communicator) -> tuple[Tree, Mesh | None]:
    if isinstance(flows, SteppedFlows):
        parts = [(steps, *_slopes(own, every_node, communicator)) for steps, own in flows.parts]
        names = ("voltage_gain", "impedance", "transfer", "gain", "row_weights", "magnitude")
        arrays = {n: joined([(steps, getattr(tree, n)) for steps, tree, _ in parts]) for n in names}
        meshes = [(steps, mesh) for steps, _, mesh in parts if mesh]
        return replace(parts[0][1], **arrays), joined_meshes(meshes) if meshes else None
    nodes = flows.network.unreduced if every_node else flows.network.reduced
    (gain, slope), drawn = _voltage_dependence(flows, nodes.node), flows.drawn_mva[nodes.node]
    tree, core = tree_form(flows, nodes, gain, drawn, slope, communicator), nodes.core
    return tree, mesh_form(flows, nodes, drawn[core], slope[core]) if len(core) else None


def values_of(network: Network, quantities: Complexes, rows: slice = slice(None)) -> Floats:
    """A linear grid's quantities of these rows in their own units, like `Flows.values`."""
    return network.limits.values(quantities + network.limits.middle[rows, None], rows)


def predicted_values(network: Network, operator: SensitivityOperator, state: State) -> Floats:
    """`values_of` a state's quantities, which are never held all at once."""
    values: Floats = np.empty(operator.grid.offset.shape)
    for rows in row_blocks(*values.shape):
        values[rows] = values_of(network, operator.quantities_in(state, rows), rows)
    return values


def _voltage_dependence(flows: Flows, nodes: Ints) -> tuple[Floats, Floats]:
    """The derivatives of some nodes' consumption by their nominal power, and by `dV / V`.

    pandapower scales all that a bus draws, batteries included, by its loads' dependence. A load
    between two phases has constant power, but how much of it each supplies depends on both.
    """
    n, steps = flows.network.phases, len(flows.time)
    gain, slope = np.ones((1, 2 * n, steps)), np.zeros((len(nodes), 2 * n, 2 * n, steps))
    if (shares := flows.network.zip_shares[nodes]).any():
        v, load = np.abs(flows.voltage[nodes]), flows.load_mva[nodes]
        gain = flows.load_factors()[nodes]
        nominal = np.concatenate([load.real, load.imag], axis=1)
        slope[:, :, 0] = nominal * (shares[..., :1] * v + 2 * shares[..., 1:] * v**2)
    if flows.delta_mva is not None:
        at = np.flatnonzero(flows.delta_mva[nodes].any(axis=(1, 2)))
        power, voltage = flows.delta_mva[nodes[at]], flows.voltage[nodes[at]]
        for i, j in ((0, 1), (1, 2), (2, 0)):
            moved = (
                power[:, i] * voltage[:, i] * voltage[:, j] / (voltage[:, i] - voltage[:, j]) ** 2
            )
            for row, column, sign in ((i, i, -1), (i, j, 1), (j, i, 1), (j, j, -1)):
                slope[at, row, column] += sign * moved.real
                slope[at, row, n + column] -= sign * moved.imag
                slope[at, n + row, column] += sign * moved.imag
                slope[at, n + row, n + column] += sign * moved.real
    return gain, slope
