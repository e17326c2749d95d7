"""Having pandapower turn a net into its own model."""

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.grid.pandapower import internals
from hadmm_pp.grid.pandapower.model import Model
from hadmm_pp.grid.pandapower.plain import PhaseSnapshot, Snapshot
from hadmm_pp.grid.series import NetSeries, power_tables, rows_of
from hadmm_pp.model.errors import InputError, PowerFlowError
from hadmm_pp.model.keywords import named

_UNSUPPORTED = ("tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")
# More across one branch at the start of Newton's method comes from wrong ratios or phase shifts.
_LARGEST_DROP_PU = 0.2


def _unloaded(net: pp.pandapowerNet) -> NetSeries:
    """One step with no load or generation, since the net's own values may not converge."""
    zeros = {
        (table, column): np.zeros((len(rows_of(net, table)), 1))
        for table, (_, pairs) in power_tables().items()
        for pair in pairs
        for column in filter(None, pair)
        if len(rows_of(net, table))
    }
    return NetSeries(net, pd.DatetimeIndex([0]), zeros)


def _solved(snapshot: Snapshot | PhaseSnapshot, unloaded: NetSeries) -> pp.pandapowerNet:
    snapshot.show(unloaded, 0)
    if not snapshot.converges():
        how = " by phase" if isinstance(snapshot, PhaseSnapshot) else ""
        raise PowerFlowError(
            f"the power flow{how} does not converge even with no load: check the net's "
            "impedances, voltage levels and power-flow options with pandapower.diagnostic"
        )
    return snapshot.net


def _balanced(net: pp.pandapowerNet, unloaded: NetSeries) -> Model:
    """The model of `runpp`. To save time it is not solved, unless its start looks doubtful."""
    if net.user_pf_options.get("algorithm", "nr") == "nr":
        internals.convert(shown := Snapshot(net).show(unloaded, 0))
        model = internals.model(shown)
        admittance = model.admittance[..., 0]
        currents = admittance @ model.voltage[model.ends, None]
        at_most = _LARGEST_DROP_PU * abs(admittance.diagonal(axis1=1, axis2=2))
        if not model.needs_runpp and (abs(currents[..., 0]) <= at_most).all():
            return model
    return internals.model(_solved(Snapshot(net), unloaded))


def model_of(net: pp.pandapowerNet, phases: int) -> Model:
    """What pandapower makes of a working copy."""
    for table in _UNSUPPORTED:
        if table in net and net[table].in_service.any():
            raise InputError(f"net.{table} is not supported: take its elements out of service")
    if net.user_pf_options.get("tdpf"):
        raise InputError("the power-flow option tdpf is not supported: remove it from the net")
    unloaded = _unloaded(net)
    balanced = _balanced(net, unloaded)
    if phases == 1:
        return balanced
    model = internals.with_sequences(_solved(PhaseSnapshot(net), unloaded), balanced)
    positive = model.admittance[..., :1]
    if positive.shape != balanced.admittance.shape or not np.allclose(
        positive, balanced.admittance
    ):
        raise InputError(
            "runpp_3ph and runpp give this net's branches different admittances, so it cannot be "
            f"solved by phase: set {named('phases')} to 1"
        )
    return model
