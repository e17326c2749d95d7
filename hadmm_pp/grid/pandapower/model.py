"""What is read from pandapower's own model of a net, as plain arrays."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints

SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w", "b": "switch"}  # the branch, by `et`


@dataclass(frozen=True)
class Model:
    """The supplied part of a net, in pandapower's order of nodes.

    Nodes are fused buses, and the extra ones inside transformers and behind open switches.
    Admittances are in MVA per pu², for the power of all phases together. Their last axis is the
    sequence: positive, and by phase then negative and zero.

    Attributes:
        setpoint_pu: The voltage that a generator holds at each node, or NaN.
        voltage: Each node's voltage with no load, or at the start of Newton's method.
        zip_shares: `[node, P or Q]`, the shares of constant current and of constant impedance.
        admittance: `[branch, end, end, sequence]`.
        shunt: `[node, sequence]`.
        source: Like `shunt`, inside the external grids. In the positive sequence they are ideal.
        branch_table: With `branch_row`, where a branch stands in the net.
        winding: Its winding, of a three-winding transformer.
        needs_runpp: What the net uses that a circuit does not hold, if anything.
    """

    node_of_bus: pd.Series
    base_kv: Floats
    slack: Bools
    setpoint_pu: Floats
    slack_weight: Floats
    voltage: Complexes
    zip_shares: Floats
    ends: Ints
    admittance: Complexes
    shunt: Complexes
    source: Complexes
    branch_table: np.ndarray
    branch_row: Ints
    winding: Ints
    trafo_loading_on_power: bool
    needs_runpp: str
