"""A private copy of the user's net, with every gap either filled or refused."""

import copy
from collections import Counter
from functools import cache

import pandas as pd
from pandapower import create_empty_network, pandapowerNet

from hadmm_pp.grid.clean.batteries import fill_batteries
from hadmm_pp.grid.clean.checks import check_net, tidy_types
from hadmm_pp.grid.clean.limits import fill_limits
from hadmm_pp.grid.clean.lines import add_reactance, fuse_zero_lines, part_rated_switches
from hadmm_pp.model.notes import note

__all__ = ["blank", "working_copy"]

_LEFT_OUT = ("controller", "output_writer", "loadcases")


def working_copy(
    net: pandapowerNet,
    *,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    max_loading_percent: float | None = None,
) -> pandapowerNet:
    """Copy a net and give it finite limits, complete batteries and no zero-impedance lines.

    The arguments replace the net's own limits everywhere. Cleaning the copy again changes nothing
    and makes no note.
    """
    check_net(net)
    work = _copy(net)
    tidy_types(work)
    fuse_zero_lines(work)
    add_reactance(work)
    part_rated_switches(work)
    fill_limits(work, min_vm_pu, max_vm_pu, max_loading_percent)
    fill_batteries(work)
    _note_controllers(net)
    return work


@cache
def blank() -> pandapowerNet:
    """An empty net, which is slow to make. It is shared, so copy what is to change."""
    return create_empty_network()


def _copy(net: pandapowerNet) -> pandapowerNet:
    """Copy tables and settings. Results, solver state and profiles start afresh."""
    entries = dict(blank())
    for key, value in net.items():
        stale = key in _LEFT_OUT or (key.startswith(("_", "res_")) and key != "res_bus")
        plain = isinstance(value, pd.DataFrame) or pd.api.types.is_scalar(value)
        if key in ("std_types", "user_pf_options") or (plain and not stale):
            entries[key] = value
    return pandapowerNet(
        {
            key: value.copy() if isinstance(value, pd.DataFrame) else copy.deepcopy(value)
            for key, value in entries.items()
        }
    )


def _note_controllers(net: pandapowerNet) -> None:
    controllers = net.get("controller")
    if isinstance(controllers, pd.DataFrame) and len(controllers):
        kinds = Counter(type(controller).__name__ for controller in controllers["object"])
        listed = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        note(
            "controllers_ignored",
            f"the net's controllers are ignored ({listed}): taps and setpoints stay as they are",
        )
