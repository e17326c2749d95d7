"""A table of setpoints as a plan, and the case in which it can be replayed."""

from itertools import product
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.grid.inverters import GENERATORS
from hadmm_pp.grid.pandapower.controllers import in_service, named, outputs
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.mpc.corrected_forecast import has_column
from hadmm_pp.mpc.planner import Plan
from hadmm_pp.mpc.policy import MEASURED

_SETPOINTS = {
    *GENERATORS,
    *product(("storage", "sgen"), ("p_mw", "q_mvar")),
    *product(("trafo", "trafo3w"), ("tap_pos",)),
}


def plan_of(case: Case, first: int, setpoints: pd.DataFrame) -> Plan:
    """The plan in a table of setpoints. An element without a column stays uncontrolled."""
    setpoints = setpoints.drop(columns=setpoints.filter(like=".tap_pos"))
    commands = {
        key: np.where(has_column(case.net, setpoints, key)[:, None], values, np.nan)
        for key, values in NetSeries.of(case.net, setpoints).cells.items()
    }
    return Plan(first, len(setpoints), commands)


def all_controllable(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """A net in which every battery follows its setpoints."""
    storage = net.storage.drop(columns="controllable", errors="ignore")
    return pp.pandapowerNet(dict(net) | {"storage": storage})


def replay_case(
    net: pp.pandapowerNet, setpoints: pd.DataFrame, profiles: object, options: dict[str, Any]
) -> Case:
    """A case that lets the devices do what a schedule says, and asks no end charge of them."""
    if options or profiles is not None:
        unused = some(options) or "profiles"
        raise InputError(f"a schedule is replayed as it is, so {unused} would have no effect")
    kinds = {(name.split(".")[0], name.split(".")[-1]) for name in setpoints}
    if other := kinds - _SETPOINTS:
        raise InputError(
            f"setpoints are for storage, generators and taps, not for {some(map('.'.join, other))}"
        )
    if absent := [i for i in net.storage.index if f"storage.{i}.p_mw" not in setpoints]:
        raise InputError(f"the setpoints have no column p_mw for storage {some(absent)}")
    allowed = {
        "end_soc_percent": 0.0,
        "curtail": bool(kinds & set(GENERATORS)),
        "reactive": any(column == "q_mvar" for _, column in kinds),
    }
    return Case.of(all_controllable(net), setpoints, MEASURED | allowed)


def refuse_shared_cells(net: pp.pandapowerNet, case: Case, setpoints: pd.DataFrame | None) -> None:
    """Refuse a controller of pandapower's that would undo these setpoints, or those of a plan."""
    fleet = case.fleet
    ours = fleet.series.frame(fleet.cells(fleet.idle)) if setpoints is None else setpoints
    for index, each in in_service(net.controller)["object"].items():
        names = [
            f"{table}.{element}.{column}"
            for (table, column), elements, _ in outputs(each)
            for element in np.atleast_1d(elements)
        ]
        if shared := [name for name in names if name in ours]:
            raise InputError(
                f"{named(index, each)} sets {some(shared)} too, and would undo this controller's "
                "values: take it out of service, or leave those cells to it"
            )
