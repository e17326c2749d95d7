"""Sensitivities of voltages and loadings at one operating point, as labelled tables."""

from functools import cached_property

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.sparse.linalg import splu

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.linear import linearize
from hadmm_pp.grid.backends import power_flow
from hadmm_pp.grid.clean import working_copy
from hadmm_pp.grid.clean.phases import choose_phases
from hadmm_pp.grid.net_columns import FEEDER
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.model.keywords import public

_TABLES = "dvm_dp (pu/MW), dvm_dq (pu/Mvar), dloading_dp (%/MW) and dloading_dq (%/Mvar)"
_MOST_ROWS_SHOWN = 3000  # beyond this, a dense table takes too long to build just for display


class Sensitivities:
    """Derivatives by the consumption at each supplied bus, which the columns name.

    By phase, rows and columns have `phase` as a first level, and the consumption is that of one
    phase to earth. Each table is dense, and built on first use. The solvers never build them.
    """

    def __init__(self, network: Network, flows: Flows) -> None:
        self._network = network
        self._flows, self._grid = flows, linearize(flows, every_node=True)

    @cached_property
    def dvm_dp(self) -> pd.DataFrame:
        """pu/MW, with a row for each observed bus."""
        return self._table("vm_pu", reactive=False)

    @cached_property
    def dvm_dq(self) -> pd.DataFrame:
        """pu/Mvar, with a row for each observed bus."""
        return self._table("vm_pu", reactive=True)

    @cached_property
    def dloading_dp(self) -> pd.DataFrame:
        """Percent/MW, with a row for each line and transformer, as `(element, index)`."""
        return self._table("loading_percent", reactive=False)

    @cached_property
    def dloading_dq(self) -> pd.DataFrame:
        """Percent/Mvar, with a row for each line and transformer, as `(element, index)`."""
        return self._table("loading_percent", reactive=True)

    def __repr__(self) -> str:
        buses = int((self._network.node_of_bus >= 0).sum())
        return f"Sensitivities to the consumption at {buses:,} buses: {_TABLES}"

    def _repr_html_(self) -> str:
        network = self._network
        if network.nodes * network.phases > _MOST_ROWS_SHOWN:
            return f"<p>{self!r}</p>"
        table = self.dvm_dp.to_html(max_rows=12, max_cols=12, float_format="{:.3g}".format)
        return f"<p>{self!r}. This is <code>dvm_dp</code>:</p>{table}"

    def _table(self, quantity: str, *, reactive: bool) -> pd.DataFrame:
        network, grid, n = self._network, self._grid, self._network.conductors
        limits, quantities = network.limits, self._flows.quantities[0][:, 0]
        # A current's magnitude has no derivative at zero; there it is given as zero.
        magnitude = np.where(np.abs(quantities) > 1e-12, np.abs(quantities), np.inf)
        along = quantities.conj() / (magnitude * limits.unit)
        slopes, whole = np.zeros((len(limits), len(grid.island), n)), grid.equations()
        inputs = np.arange(whole.inject.shape[1]) // n % 2 == reactive
        state = splu(whole.matrix).solve(whole.inject[:, inputs].toarray())
        change = (whole.output.multiply(along[whole.rows, None]) @ state).real
        slopes[whole.rows] = change.reshape(len(whole.rows), -1, n)

        # Of a transformer's rows, the most loaded gives its loading.
        limited = network.limited.assign(entry=network.entry_of, bus=network.limited["index"])
        observed, buses = (limited[limited.quantity == name] for name in (quantity, "vm_pu"))
        by_value = observed.iloc[np.argsort(self._flows.values[observed.row, 0])]
        observed = by_value.drop_duplicates("entry", keep="last").sort_values("entry")
        place, first = network.circuit.unreduced.place[buses.node], ["phase"] if n > 1 else []
        names = ["bus"] if quantity == "vm_pu" else ["element", "index"]
        return pd.DataFrame(
            slopes[observed.row.to_numpy()[:, None], place, buses.row.to_numpy() % n],
            observed.set_index(first + names).index,
            buses.set_index([*first, "bus"]).index,
        )


@public
def sensitivities(net: pp.pandapowerNet, *, phases: int | None = None) -> Sensitivities:
    """The sensitivities at the net's own operating point, from the Jacobian at its AC solution.

    Args:
        net: The grid. It is not changed.
        phases: 3 for those of each phase by each phase's consumption. Otherwise they are
            balanced, also for a net with unbalanced elements. An OpenDSS feeder is always by phase.

    Returns:
        Tables of derivatives by consumption, in pu and in percent per MW and per Mvar.
    """
    work = working_copy(net)
    powerflow = power_flow(
        work, choose_phases(work, 1 if phases is None and FEEDER not in work else phases)
    )
    return Sensitivities(
        powerflow.network, powerflow.solve(NetSeries(work, pd.DatetimeIndex([0]), {}))
    )
