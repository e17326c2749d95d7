"""What the runs over many days share: the digests by which a rerun knows a day, and their ends."""

import hashlib
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any
from uuid import uuid4

import pandapower as pp

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.pandapower.controllers import UNREAD
from hadmm_pp.model.errors import InputError

_BUDGETS = ("time_limit_s", "max_iterations")  # a day that converged holds under any


def grid_digest(grid: Mapping[str, Any]) -> "hashlib._Hash":
    """Of the package's version and the entries of a `storable` net."""
    text = version("hadmm_pp") + pp.to_json(pp.pandapowerNet(grid))
    if UNREAD in grid:
        text += uuid4().hex  # no digest shows whether the code of such controllers has changed
    return hashlib.sha256(text.encode())


def deciding(options: Mapping[str, Any]) -> bytes:
    """The options on which a day that converged depends, for a digest."""
    return repr({name: value for name, value in options.items() if name not in _BUDGETS}).encode()


def refuse_end_charges(net: pp.pandapowerNet) -> None:
    for table in KINDS:
        if "end_soc_percent" in net.get(table, ()):
            raise InputError(
                f"{table}.end_soc_percent cannot be used where the days end as they began"
            )
