"""Complete, consistent ratings for every row of `net.storage`."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.clean.checks import in_service, optional_numbers, refuse
from hadmm_pp.grid.net_columns import numbers, put
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note

DEFAULT_HOURS = 2.0
DEFAULT_EFFICIENCY_PERCENT = 95.0
# The codes of the notes that `fill_batteries` can make.
BATTERY_NOTES = (
    "simbench_storage",
    "default_storage_power",
    "default_storage_energy",
    "default_soc",
    "storage_not_controllable",
    "efficiency_as_fraction",
    "default_efficiency",
)
_ASSUMED_SIZE = "with assumed sizes of batteries"
_SIMBENCH_LEAK = "self-discharge_percent_per_day"


def fill_batteries(net: pandapowerNet) -> None:
    """Fill gaps with a note and refuse contradictions. Rows out of service are filled silently."""
    _fill_controllable(net)
    _fill_power(net)
    _fill_energy(net)
    _fill_charge(net)
    _fill_losses(net)


def is_simbench_storage(storage: pd.DataFrame) -> np.ndarray:
    """Mark the rows that SimBench models as PV plus battery, which therefore never charge."""
    if _SIMBENCH_LEAK in storage:
        return storage[_SIMBENCH_LEAK].notna().to_numpy()
    if "type" in storage:
        return storage["type"].isin(["PV_Storage"]).to_numpy()
    return np.zeros(len(storage), bool)


def _finite(net: pandapowerNet, column: str) -> np.ndarray:
    values = optional_numbers(net, "storage", column)
    return np.where(np.isfinite(values), values, np.nan)


def _refuse(net: pandapowerNet, bad: np.ndarray, fault: str) -> None:
    refuse(net, "storage", bad & in_service(net.storage), fault)


def _note(
    net: pandapowerNet,
    rows: np.ndarray,
    code: str,
    text: str,
    caveat: str = "",
    *,
    routine: bool = False,
) -> None:
    rows = rows & in_service(net.storage)
    if rows.any():
        note(code, f"storage {some(net.storage.index[rows])}: {text}", caveat, routine=routine)


def _fill_controllable(net: pandapowerNet) -> None:
    """An empty cell means controllable, since pandapower has no such column until it is set."""
    if "controllable" not in net.storage:
        return
    words = net.storage.controllable.astype(str).str.strip().str.lower()
    fixed = words.isin(["false", "0", "0.0"]).to_numpy()
    readable = fixed | words.isin(["true", "1", "1.0"]) | net.storage.controllable.isna()
    _refuse(net, ~readable.to_numpy(), "controllable is neither True nor False")
    simbench = is_simbench_storage(net.storage)
    _note(
        net,
        fixed & simbench,
        "simbench_storage",
        "SimBench's batteries are scheduled whatever controllable says, unless out of service",
        routine=True,
    )
    _note(
        net,
        fixed & ~simbench,
        "storage_not_controllable",
        "controllable is False, so it follows its profile or its p_mw. pandapower also writes "
        "False into the other rows once one is set: make it True to have the battery scheduled",
    )
    put(net.storage, "controllable", ~fixed | simbench)


def _fill_power(net: pandapowerNet) -> None:
    low, high, rated = (_finite(net, column) for column in ("min_p_mw", "max_p_mw", "sn_mva"))
    simbench = is_simbench_storage(net.storage) & (high == 0) & (rated > 0)
    _note(
        net,
        simbench,
        "simbench_storage",
        "SimBench lets it only discharge, so it is scheduled within +-sn_mva",
        routine=True,
    )
    low[simbench], high[simbench] = -rated[simbench], rated[simbench]
    net.storage["p_mw"] = np.where(simbench, 0.0, net.storage.p_mw)
    _refuse(net, low > 0, "min_p_mw is positive, though discharging is negative,")
    _refuse(net, high < 0, "max_p_mw is negative, though charging is positive,")
    scheduled = numbers(net.storage, "controllable") != 0
    by_energy = _finite(net, "max_e_mwh") / DEFAULT_HOURS
    for source, size, caveat in (
        ("the opposite limit", np.fmax(-low, high), ""),
        ("sn_mva", rated, ""),
        ("p_mw", np.abs(_finite(net, "p_mw")), ""),
        (f"max_e_mwh over {DEFAULT_HOURS:g} h", by_energy, _ASSUMED_SIZE),
    ):
        sized = np.isnan(low + high) & (size > 0)
        _note(
            net,
            sized & scheduled,
            "default_storage_power",
            f"min_p_mw or max_p_mw is not set, so it is taken from {source}",
            caveat,
        )
        low = np.where(sized & np.isnan(low), -size, low)
        high = np.where(sized & np.isnan(high), size, high)
    unsized = np.isnan(low + high) & (_finite(net, "max_e_mwh") != 0)
    _refuse(net, unsized & scheduled, "max_p_mw is not set, nor is sn_mva or max_e_mwh,")
    net.storage["min_p_mw"], net.storage["max_p_mw"] = np.fmin(low, 0.0), np.fmax(high, 0.0)


def _fill_energy(net: pandapowerNet) -> None:
    low, high = np.nan_to_num(_finite(net, "min_e_mwh")), _finite(net, "max_e_mwh")
    _refuse(net, low < 0, "min_e_mwh is negative")
    _refuse(net, high < low, "max_e_mwh is below min_e_mwh")
    _note(
        net,
        np.isnan(high) & (numbers(net.storage, "controllable") != 0),
        "default_storage_energy",
        f"max_e_mwh is not set: using {DEFAULT_HOURS:g} h at full power",
        _ASSUMED_SIZE,
    )
    power = np.maximum(-_finite(net, "min_p_mw"), _finite(net, "max_p_mw"))
    low = np.maximum(low, 0.0)
    high = np.where(np.isnan(high), low + DEFAULT_HOURS * power, np.maximum(high, low))
    net.storage["min_e_mwh"], net.storage["max_e_mwh"] = low, high


def _fill_charge(net: pandapowerNet) -> None:
    soc, full = _finite(net, "soc_percent"), _finite(net, "max_e_mwh")
    slack = 1e-6  # a simulated charge ends a rounding error outside its band
    _refuse(net, (soc < -slack) | (soc > 100 + slack), "soc_percent is outside 0 to 100")
    floor = 100 * np.divide(
        _finite(net, "min_e_mwh"), full, out=np.zeros(len(full)), where=full > 0
    )
    _note(net, np.isnan(soc), "default_soc", "soc_percent is not set: it starts half full")
    if (below := (soc < floor - slack) & in_service(net.storage)).any():
        raise InputError(
            f"storage {some(net.storage.index[below])}: soc_percent, which is a share of "
            f"max_e_mwh, puts it below min_e_mwh. Raise it to {floor[below][0]:.6g} or more, or "
            "lower min_e_mwh"
        )
    soc = np.where(np.isnan(soc), (floor + 100) / 2, soc)
    net.storage["soc_percent"] = np.clip(soc, floor, 100.0)


def _fill_losses(net: pandapowerNet) -> None:
    given, default = _finite(net, "efficiency_percent"), DEFAULT_EFFICIENCY_PERCENT
    percent = np.where(given <= 1, 100 * given, given)
    wrong = (percent <= 1) | (percent > 100)
    _refuse(net, wrong, "efficiency_percent is not above 1 and at most 100")
    _note(
        net,
        given <= 1,
        "efficiency_as_fraction",
        "efficiency_percent is at most 1, so it is read as a fraction",
        routine=bool(is_simbench_storage(net.storage)[given <= 1].all()),
    )
    _note(
        net,
        np.isnan(given),
        "default_efficiency",
        f"efficiency_percent is not set: using {default:g} each way",
    )
    put(net.storage, "efficiency_percent", np.where(wrong | np.isnan(given), default, percent))

    leak = _finite(net, "self_discharge_percent_per_day")
    leak = np.nan_to_num(np.where(np.isnan(leak), _finite(net, _SIMBENCH_LEAK), leak))
    wrong = (leak < 0) | (leak >= 100)
    _refuse(net, wrong, "self_discharge_percent_per_day is not from 0 to below 100")
    net.storage["self_discharge_percent_per_day"] = np.where(wrong, 0.0, leak)
