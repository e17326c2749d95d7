"""The linear grid at solved flows: radial subtrees in tree form, and meshed cores as Jacobians."""

from dataclasses import replace

import numpy as np

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.linear.losses import loss_model
from hadmm_pp.circuit.linear.mesh import joined_meshes, mesh_form
from hadmm_pp.circuit.linear.tree import Loads, tree_form
from hadmm_pp.circuit.operation import joined
from hadmm_pp.model.arrays import Complexes, Floats, row_blocks, widened
from hadmm_pp.model.linear import LinearGrid, Mesh, State, Tree
from hadmm_pp.solve.communicator import ALONE, Communicator
from hadmm_pp.solve.sensitivity import SensitivityOperator

_BY_STEP = ("voltage_gain", "impedance", "transfer", "gain", "row_weights", "magnitude")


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

    Its nodes are the circuit's `reduced` ones, or with `every_node` the `unreduced`. With
    `slopes`, keep that model's and only make its quantities match these flows. With `losses`, add
    a model of them.
    """
    nodes = flows.circuit.unreduced if every_node else flows.circuit.reduced
    tree, mesh = (slopes.tree, slopes.mesh) if slopes else _slopes(flows, every_node, communicator)
    middle, bound = flows.operation.band
    grid = LinearGrid(tree, mesh, nodes.island, flows.quantities[0], widened(bound, flows.steps))
    if losses:
        grid = replace(grid, losses=loss_model(flows, grid, nodes, power, communicator))
    if power is not None and communicator.any(power.any()):
        operator = SensitivityOperator(grid, communicator)
        offset = operator.quantities_in(operator.state(-power, overwrite=True))
    else:
        offset = grid.offset.copy()
    offset.real -= middle
    return replace(grid, offset=offset)


def _slopes(flows: Flows, every_node: bool, communicator: Communicator) -> tuple[Tree, Mesh | None]:
    trees, meshes = [], []
    for steps, part in flows.by_position():
        nodes = part.circuit.unreduced if every_node else part.circuit.reduced
        loads = Loads.of(part, nodes)
        trees.append((steps, tree_form(part, nodes, loads, communicator)))
        meshes += [(steps, mesh_form(part, nodes, loads))] if len(nodes.core) else []
    tables = {name: joined([(at, getattr(tree, name)) for at, tree in trees]) for name in _BY_STEP}
    return replace(trees[0][1], **tables), joined_meshes(meshes) if meshes else None


def values_of(flows: Flows, quantities: Complexes, rows: slice = slice(None)) -> Floats:
    """The quantities of a linear grid in their own units, like the `values` of its flows."""
    middle = flows.operation.band.middle[rows]
    return flows.circuit.limits.values(quantities + middle, rows, middle)


def predicted_values(flows: Flows, operator: SensitivityOperator, state: State) -> Floats:
    """`values_of` a state's quantities, which are never held all at once."""
    values: Floats = np.empty(operator.grid.offset.shape)
    for rows in row_blocks(*values.shape):
        values[rows] = values_of(flows, operator.quantities_in(state, rows), rows)
    return values
