"""A pandapower net as a circuit, from pandapower's own model of it."""

import numpy as np
import pandapower as pp

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.topology import topology
from hadmm_pp.circuit.wiring import Sources, Subtrees, Wiring
from hadmm_pp.grid.limits import voltage_limits
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.pandapower.banks import banks_of
from hadmm_pp.grid.pandapower.model import Model
from hadmm_pp.grid.pandapower.ratings import loading_limits
from hadmm_pp.grid.phases import phase_matrices, to_phases
from hadmm_pp.model.arrays import Complexes, Floats, Ints, sum_by

_ISOLATED = 1e-9  # of a node's positive-sequence admittance, for that of another sequence


def _earthed(model: Model) -> Complexes:
    """`model.shunt`, with a path to earth at each node that is isolated in some sequence.

    That happens at the open switch of a delta winding, and would make the equations singular. No
    current of that sequence reaches such a node, so the path only fixes its voltage at zero.
    """
    at_ends = model.admittance[:, [0, 1], [0, 1]].reshape(-1, model.shunt.shape[1])
    total = abs(sum_by(model.ends.ravel(), at_ends, len(model.shunt), model.shunt + model.source))
    return model.shunt - 1j * total[:, :1] * (total < _ISOLATED * total[:, :1])


def _wiring(model: Model) -> Wiring:
    shape = topology(
        model.ends, model.slack, np.isfinite(model.setpoint_pu), model.slack_weight != 0
    )
    order, phases = shape.order, model.shunt.shape[1]
    node = np.flatnonzero(model.slack[order])
    inside = model.source[order[node]]
    impedance = np.divide(phases, inside, out=np.zeros_like(inside), where=inside != 0)
    voltage = np.outer(model.voltage[order[node]], to_phases(phases)[:, 0])
    return Wiring(
        topology=shape,
        admittance=phase_matrices(model.admittance / phases),
        shunt=phase_matrices(_earthed(model)[order] / phases),
        sources=Sources(node, voltage, phase_matrices(impedance)),
        setpoint_pu=model.setpoint_pu[order],
        slack_weight=model.slack_weight[order],
        subtrees=Subtrees.at(node[:0], phases),
    )


class PandapowerNetwork(Network):
    """The `model` may be that of a net with other devices, loads and limits, or other taps."""

    def __init__(self, net: pp.pandapowerNet, model: Model, ext_grid_limits: bool) -> None:
        super().__init__(
            net,
            _wiring(model),
            node_of_bus=model.node_of_bus.to_numpy(),
            has_phase=np.ones(model.shunt.shape, bool),
            base_kv=model.base_kv,
            branch_table=model.branch_table,
            branch_row=model.branch_row,
        )
        self.model = model
        zip_shares = model.zip_shares[self.topology.order] if self.phases == 1 else None
        self._assemble(
            banks_of(net, self.node_of, zip_shares),
            voltage_limits(self),
            loading_limits(self, model),
            ext_grid_limits=ext_grid_limits,
            complete=not model.needs_runpp,
        )

    def neutral_ka(self, flows: Flows, lines: Ints) -> Floats:
        return flows.residual_currents(lines, self.base_kv[self.topology.ends[lines]] / np.sqrt(3))
