"""Refuse a horizon that cannot fit in memory, before the work on it begins."""

from contextlib import suppress
from datetime import date
from pathlib import Path

import pandapower as pp
import psutil

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.clean.checks import check_net
from hadmm_pp.io.series.controllers import profile_controllers
from hadmm_pp.io.series.simbench_year import has_year, year_index
from hadmm_pp.io.tabular.dates import parse_days
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named

# Bytes for each step. They lie below the peaks measured on the catalogue's grids, so that a case
# which fits is not refused.
_PER_BUS = {1: 380, 3: 1600}
_PER_STORE = 50
_OVER_CALLER = 2  # how many times more one process needs than the caller of a cluster


def needed_bytes(net: pp.pandapowerNet, steps: int, phases: int) -> int:
    """A low estimate of what a schedule takes beyond its inputs."""
    stores = sum(len(net.get(table, ())) for table in KINDS)
    return steps * (_PER_BUS[phases] * len(net.bus) + _PER_STORE * stores)


def available_bytes() -> float:
    """The least of what the machine, the container and the process's own limit leave."""
    limits = [psutil.virtual_memory().available + psutil.swap_memory().free]
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (most := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(most - process.memory_info().vms)
    return min(limits)


def check_memory(
    net: pp.pandapowerNet, steps: int, phases: int | None, on_cluster: bool = False
) -> None:
    """Refuse a schedule that cannot fit. `on_cluster`, only the caller's part must fit here."""
    need, room = needed_bytes(net, steps, phases or 1), available_bytes()
    need = need // _OVER_CALLER if on_cluster else need
    if need > room:
        raise InputError(
            f"{len(net.bus):,} buses over {steps:,} steps need at least {need / 1e9:,.1f} GB of "
            f"memory, and {max(room, 0) / 1e9:,.1f} GB are free: choose fewer days with "
            f"{named('day')}, schedule them one by one with {named('days')}, or use longer steps"
        )


def check_made_up_period(net: pp.pandapowerNet, day: str | date | None, phases: int | None) -> None:
    """`check_memory` before SimBench's or synthetic profiles are made, since that takes long."""
    if day is None:
        return
    check_net(net)
    if profile_controllers(net).empty:
        days, year = parse_days(day), len(year_index(net)) if has_year(net) else 96 * 366
        check_memory(net, min(96 * ((days[1] - days[0]).days + 1), year) if days else year, phases)
