"""Make tap positions take effect where pandapower would ignore or misread them."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.clean.checks import in_service, refuse
from hadmm_pp.grid.net_columns import labels_of, numbers, put
from hadmm_pp.model.arrays import Bools, Floats
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note

_TABLES = ("trafo", "trafo3w")
_ID, _CHARACTERISTICS = "id_characteristic_table", "trafo_characteristic_table"


def complete_tap_changers(net: pandapowerNet) -> None:
    """Mend a working copy in place, and refuse a position whose effect is not known."""
    for table in (table for table in _TABLES if len(net[table])):
        _fill_tabular(net, table)
        _check_positions_act(net, table)
        if _tabular(net[table]).any():
            _copy_shared_characteristics(net, table)
            check_characteristics(net, table, numbers(net[table], "tap_pos")[:, None])
    if (at_star := numbers(net.trafo3w, "tap_at_star_point") == 1).any():
        degree = numbers(net.trafo3w, "tap_step_degree")
        net.trafo3w["tap_step_degree"] = np.where(at_star & np.isnan(degree), 0.0, degree)


def check_characteristics(net: pandapowerNet, table: str, positions: Floats) -> None:
    """Refuse positions `[transformer, step]` that the characteristic lacks: pandapower takes 1."""
    rows, steps = net[table], _characteristics(net)
    ids = numbers(rows, _ID)
    for row in np.flatnonzero(_tabular(rows) & in_service(rows)):
        listed = numbers(steps, "step")[numbers(steps, "id_characteristic") == ids[row]]
        if len(lacking := np.setdiff1d(positions[row], listed)):
            raise InputError(
                f"net.{_CHARACTERISTICS} has no row for {table} {rows.index[row]} at tap position "
                f"{some(f'{each:g}' for each in lacking)}: add one, and check its {_ID}"
            )


def _tabular(rows: pd.DataFrame) -> Bools:
    return numbers(rows, "tap_dependency_table") == 1


def _characteristics(net: pandapowerNet) -> pd.DataFrame:
    return net.get(_CHARACTERISTICS, pd.DataFrame())


def _fill_tabular(net: pandapowerNet, table: str) -> None:
    """Make `Tabular` tap changers use their characteristic. An empty position means neutral."""
    rows = net[table]
    if (unused := (labels_of(rows, "tap_changer_type") == "Tabular") & ~_tabular(rows)).any():
        listed = np.isin(numbers(rows, _ID), numbers(_characteristics(net), "id_characteristic"))
        rows["tap_dependency_table"] = _tabular(rows) | (unused & listed)
        rows["tap_changer_type"] = rows.tap_changer_type.mask(unused & ~listed, "Ratio")
        note(
            "taps_applied",
            f"{table} {some(rows.index[unused])} is Tabular without tap_dependency_table: its "
            "characteristic is used, or its tap_step_percent where it has none",
        )
    position = numbers(rows, "tap_pos")
    if (empty := _tabular(rows) & np.isnan(position)).any():
        put(rows, "tap_pos", np.where(empty, numbers(rows, "tap_neutral"), position))


def _check_positions_act(net: pandapowerNet, table: str) -> None:
    rows, tabular = net[table], _tabular(net[table])
    position, neutral = numbers(rows, "tap_pos"), numbers(rows, "tap_neutral")
    typed = np.isin(labels_of(rows, "tap_changer_type"), ("Ratio", "Symmetrical", "Ideal"))
    moved = (typed | tabular) & (abs(position - np.nan_to_num(neutral)) > 0)
    step = np.fmax(*(abs(numbers(rows, f"tap_step_{unit}")) for unit in ("percent", "degree")))
    for column, lacking in (
        ("tap_side", ~np.isin(labels_of(rows, "tap_side"), ("hv", "mv", "lv"))),
        ("tap_neutral", np.isnan(neutral) & ~tabular),
        ("tap_step_percent", np.isnan(step) & ~tabular),
    ):
        ignored = moved & lacking & in_service(rows)
        refuse(net, table, ignored, f"{column} is not set, so tap_pos would have no effect,")


def _copy_shared_characteristics(net: pandapowerNet, table: str) -> None:
    """pandapower reads one row for all transformers that share a characteristic, so copy it."""
    rows, steps = net[table], _characteristics(net)
    ids, listed = numbers(rows, _ID), numbers(steps, "id_characteristic")
    used = pd.Series(np.where(_tabular(rows) & np.isin(ids, listed), ids, np.nan))
    if not (shared := (used.duplicated() & used.notna()).to_numpy()).any():
        return
    taken = np.concatenate([listed, *(numbers(net[each], _ID) for each in _TABLES)])
    new_ids = int(np.nanmax(taken)) + 1 + np.arange(shared.sum())
    copies = [
        steps[listed == old].assign(id_characteristic=new)
        for old, new in zip(ids[shared], new_ids, strict=True)
    ]
    net[_CHARACTERISTICS] = pd.concat([steps, *copies], ignore_index=True)
    ids[shared] = new_ids
    rows[_ID] = pd.array(ids, "Int64")
