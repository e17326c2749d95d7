"""Finite voltage and loading limits on every bus and branch."""

from numbers import Real

import numpy as np
from pandapower import pandapowerNet

from hadmm_pp.grid.clean.checks import optional_numbers, refuse
from hadmm_pp.grid.net_columns import put
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note

_HUGE = 99999.0
# pandapower writes 0 and 2 pu for "no limit", so a real limit lies strictly between them.
_NO_VM_PU = 2.0


def fill_limits(
    net: pandapowerNet,
    min_vm_pu: float | None,
    max_vm_pu: float | None,
    max_loading_percent: float | None,
) -> None:
    """Set each limit from its argument, else from the net, else from the default."""
    _fill(net, "bus", "min_vm_pu", min_vm_pu, default=0.9, below=_NO_VM_PU)
    _fill(net, "bus", "max_vm_pu", max_vm_pu, default=1.1, below=_NO_VM_PU)
    crossed = (net.bus.min_vm_pu > net.bus.max_vm_pu).to_numpy()
    refuse(net, "bus", crossed, "min_vm_pu is above max_vm_pu")
    for table in ("line", "trafo", "trafo3w"):
        _fill(net, table, "max_loading_percent", max_loading_percent, default=100.0, below=np.inf)
    _fill_ratings(net)


def _fill(
    net: pandapowerNet, table: str, column: str, given: float | None, default: float, below: float
) -> None:
    if given is not None:
        if not (isinstance(given, Real) and 0 < given < below):
            span = "finite" if np.isinf(below) else f"below {below:g}"
            raise InputError(f"{column} must be a number above 0 and {span}, not {given!r}")
        net[table][column] = float(given)
        return
    values = optional_numbers(net, table, column)
    refuse(net, table, np.isfinite(values) & (values < 0), f"{column} is negative")
    if table == "bus":
        refuse(net, table, (values > 50) & (values < 150), f"{column} is in percent, not in pu,")
    else:
        values[values == np.inf] = _HUGE
    gap = ~((values > 0) & (values < below))
    if gap.any():
        where = "" if gap.all() else f" at index {some(net[table].index[gap])}"
        note("default_limit", f"{table}.{column} is not set{where}: using {default:g}")
    put(net[table], column, np.where(gap, default, values))


def _fill_ratings(net: pandapowerNet) -> None:
    # A transformer's sn_mva also sets its impedance, so only its derating factor can lift it.
    for table, rating in (("line", "max_i_ka"), ("trafo", "df")):
        rows = net[table]
        derating = optional_numbers(net, table, "df")
        derating[np.isnan(derating)] = 1.0
        put(rows, "df", derating)
        values = optional_numbers(net, table, rating)
        unrated = ~(np.isfinite(values) & np.isfinite(derating) & (values > 0) & (derating > 0))
        put(rows, "df", np.where(unrated, 1.0, derating))
        put(rows, rating, np.where(unrated, _HUGE, values))
        if unrated.any():
            note(
                "no_rating",
                f"{table} {some(rows.index[unrated])} has no rating: its loading is not limited",
            )
