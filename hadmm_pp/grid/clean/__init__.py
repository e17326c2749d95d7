"""A private copy of the user's net, with every gap either filled or refused."""

import copy
from functools import cache

import pandas as pd
from pandapower import add_basic_std_types, pandapowerNet
from pandapower.network_structure import get_structure_dict
from pandapower.results import reset_results

from hadmm_pp.grid.clean.batteries import fill_batteries
from hadmm_pp.grid.clean.checks import check_indices, check_net, check_voltage_levels, tidy_types
from hadmm_pp.grid.clean.limits import enforce_reactive_limits, fill_limits, take_gen_bands
from hadmm_pp.grid.clean.lines import add_reactance, replace_zero_lines, separate_rated_switches
from hadmm_pp.grid.clean.tap_changers import complete_tap_changers
from hadmm_pp.grid.net_columns import FEEDER, empty_table

_LEFT_OUT = ("output_writer", "loadcases", "meter_per_battery")


def working_copy(
    net: pandapowerNet,
    *,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    max_loading_percent: float | None = None,
    checked: bool = False,
) -> pandapowerNet:
    """Copy a net and give it finite limits, complete batteries and no zero-impedance lines.

    The limits replace the net's own everywhere. A `checked` net has been through `check_net`.
    Cleaning the copy again changes nothing and makes no note.
    """
    if not checked:
        check_net(net)
    check_indices(net)
    work = _copy(net)
    take_gen_bands(work)
    _fill_gaps(work, min_vm_pu, max_vm_pu, max_loading_percent)
    if FEEDER not in work:  # its windings may be single-phase, and are checked on reading
        check_voltage_levels(work)
    complete_tap_changers(work)
    enforce_reactive_limits(work)
    return work


def stored_copy(net: pandapowerNet) -> pandapowerNet:
    """Copy a stored result's net, without the checks and changes that it may predate."""
    check_net(net)
    work = _copy(net)
    _fill_gaps(work, None, None, None)
    return work


def _fill_gaps(work: pandapowerNet, *limits: float | None) -> None:
    tidy_types(work)
    replace_zero_lines(work)
    add_reactance(work)
    separate_rated_switches(work)
    fill_limits(work, *limits)
    fill_batteries(work)


@cache
def blank() -> pandapowerNet:
    """What `create_empty_network` gives, several times as fast. It is shared: do not change it."""
    net = pandapowerNet(
        {k: empty_table(v) if isinstance(v, dict) else v for k, v in get_structure_dict().items()}
    )
    for table in ("load", "sgen", "storage"):
        net[f"_empty_res_{table}_3ph"] = net[f"_empty_res_{table}"]
    net["user_pf_options"] = {}
    add_basic_std_types(net)
    for mode in ("pf", "se", "sc", "pf_3ph"):
        reset_results(net, mode)
    return net


def copied_blank() -> pandapowerNet:
    """An empty net that the caller may change."""
    return _copy(blank())


def _copy(net: pandapowerNet) -> pandapowerNet:
    """Copy tables and settings. Results, solver state and profiles start afresh."""
    entries = dict(blank())
    for key, value in net.items():
        stale = key in _LEFT_OUT or (key.startswith(("_", "res_")) and key != "res_bus")
        plain = isinstance(value, pd.DataFrame) or pd.api.types.is_scalar(value)
        if key in ("std_types", "user_pf_options") or (plain and not stale):
            entries[key] = value
    # pandapower only ever copies its templates of result tables, so all nets can share them.
    return pandapowerNet(
        {k: v if k.startswith("_empty_res") else copy.deepcopy(v) for k, v in entries.items()}
    )
