"""Sensitivities of voltages and loadings at one operating point, as labelled tables."""

from functools import cached_property

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.sparse.linalg import splu

from hadmm_pp.grid.clean import working_copy
from hadmm_pp.grid.linearize import linearize
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.powerflow import Flows, PowerFlow
from hadmm_pp.grid.series import Series
from hadmm_pp.model.keywords import public
from hadmm_pp.model.linear import PERCENT


class Sensitivities:
    """Derivatives by the consumption at each supplied bus, which the columns name.

    Each table is dense, and built on first use. The solvers never build them.
    """

    def __init__(self, flows: Flows) -> None:
        self._flows, self._grid = flows, linearize(flows)

    @cached_property
    def dvm_dp(self) -> pd.DataFrame:
        """pu/MW, with a row for each observed bus."""
        return self._table(voltage=True, reactive=False)

    @cached_property
    def dvm_dq(self) -> pd.DataFrame:
        """pu/Mvar, with a row for each observed bus."""
        return self._table(voltage=True, reactive=True)

    @cached_property
    def dloading_dp(self) -> pd.DataFrame:
        """Percent/MW, with a row for each line and transformer, as `(element, index)`."""
        return self._table(voltage=False, reactive=False)

    @cached_property
    def dloading_dq(self) -> pd.DataFrame:
        """Percent/Mvar, with a row for each line and transformer, as `(element, index)`."""
        return self._table(voltage=False, reactive=True)

    def _table(self, *, voltage: bool, reactive: bool) -> pd.DataFrame:
        network, grid = self._flows.network, self._grid
        limited = network.limited
        buses, observed = (
            limited[limited.element == "bus"],
            limited[(limited.element == "bus") == voltage],
        )
        # Of a three-winding transformer's rows, the most loaded gives its loading.
        by_value = observed.iloc[np.argsort(self._flows.values[observed.row, 0])]
        observed = by_value.drop_duplicates(["element", "index"], keep="last").sort_index()

        slopes = np.zeros((len(grid.bound), network.nodes))
        for nodes, part in grid.parts():
            state = splu(part.matrix).solve(part.inject[:, int(reactive) :: 2].toarray())
            quantity = grid.offset[part.rows]
            # A current's magnitude has no derivative at zero; there it is given as zero.
            size = np.where(np.abs(quantity) > 1e-12, np.abs(quantity), np.inf)
            along = 1.0 if voltage else quantity.conj() / (size * PERCENT)
            slopes[part.rows, nodes] = (part.output.multiply(along) @ state).real
        columns = pd.Index(buses["index"], name="bus")
        index = columns if voltage else observed.set_index(["element", "index"]).index
        return pd.DataFrame(slopes[np.ix_(observed.row, buses.row)], index, columns)


@public
def sensitivities(net: pp.pandapowerNet) -> Sensitivities:
    """The sensitivities at the net's own operating point, from the Jacobian at its AC solution.

    Args:
        net: The grid. It is not changed.

    Returns:
        Tables of derivatives by consumption, in pu and in percent per MW and per Mvar.
    """
    network = Network(working_copy(net))
    return Sensitivities(PowerFlow(network).solve(Series(network.net, pd.DatetimeIndex([0]), {})))
