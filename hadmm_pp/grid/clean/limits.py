"""Give every bus and branch finite limits, and make those of generators take effect."""

from numbers import Real

import numpy as np
from pandapower import pandapowerNet

from hadmm_pp.grid.clean.checks import in_service, optional_numbers, refuse
from hadmm_pp.grid.net_columns import numbers, put
from hadmm_pp.grid.series import bounds_of
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note

UNRATED = 99999.0  # as a rating or a limit on loading, like pandapower's own benchmarks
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
        values[values == np.inf] = UNRATED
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
        put(rows, rating, np.where(unrated, UNRATED, values))


def take_gen_bands(net: pandapowerNet) -> None:
    """Narrow each bus's voltage band to those that its generators state."""
    for column, tighter in (("min_vm_pu", np.fmax), ("max_vm_pu", np.fmin)):
        bound = numbers(net.gen, column)
        if (stated := (bound > 0) & (bound < _NO_VM_PU) & in_service(net.gen)).any():
            band = optional_numbers(net, "bus", column)
            band[band == 0] = np.nan
            tighter.at(band, net.bus.index.get_indexer(net.gen.bus[stated]), bound[stated])
            net.bus[column] = band


def enforce_reactive_limits(net: pandapowerNet) -> None:
    """Have power flow hold generators to their reactive limits, unless the net says otherwise."""
    gen = net.gen
    for column in ("p_mw", "q_mvar"):
        crossed = np.greater(*bounds_of(gen, column)) & in_service(gen)
        refuse(net, "gen", crossed, f"min_{column} is above max_{column}")
    limited = np.isfinite(bounds_of(gen, "q_mvar")).any(axis=0) | (numbers(gen, "sn_mva") > 0)
    limited |= numbers(gen, "reactive_capability_curve") > 0
    limited &= in_service(gen) & ~(numbers(gen, "slack") > 0)
    links = net.dcline[in_service(net.dcline)].filter(regex="^m(in|ax)_q_")
    has_limits = limited.any() or links.notna().any(axis=None)
    if has_limits and "enforce_q_lims" not in net.user_pf_options:
        net.user_pf_options["enforce_q_lims"] = True
        note(
            "reactive_limits_enforced",
            "generators are held to their reactive limits, and let the voltage go there: to "
            "repeat the result with pandapower, set enforce_q_lims",
        )
