"""Phases and symmetrical components, and the power that elements draw on each phase.

A balanced grid has one phase and one sequence. Sequences are ordered positive, negative, zero.
Power is that of the phase alone, and a current is in MVA/pu, so that `S = V conj(I)` on each.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
import pandas as pd

from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.series import CONSTANT, Series, constant_mva, power_tables, rows_of
from hadmm_pp.model.arrays import Bools, Complexes, Ints, sum_by

NAMES = ("a", "b", "c")
ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
ALL, UNKNOWN = -1, -2
_CODES = {"": ALL, "abc": ALL, "a": 0, "b": 1, "c": 2, "l1": 0, "l2": 1, "l3": 2}


def to_phases(phases: int) -> Complexes:
    """`[phase, sequence]`: Fortescue's matrix, which turns sequences into phases."""
    turns = np.outer(np.arange(phases), [-1, 1, 0][:phases])
    return np.exp(2j * np.pi * turns / 3)


def to_sequences(phases: int) -> Complexes:
    """The inverse of `to_phases`."""
    return to_phases(phases).conj().T / phases


def phase_matrices(by_sequence: Complexes) -> Complexes:
    """`[..., phase, phase]` from the factors `[..., sequence]` that act on each sequence alone."""
    phases = by_sequence.shape[-1]
    return (to_phases(phases) * by_sequence[..., None, :]) @ to_sequences(phases)


def phase_of(rows: pd.DataFrame) -> Ints:
    """A table's `phase` column as 0, 1 or 2; `ALL` where it is empty, and else `UNKNOWN`."""
    if "phase" not in rows:
        return np.full(len(rows), ALL)
    codes, words = pd.factorize(rows["phase"])
    known = [_CODES.get(str(word).strip().lower(), UNKNOWN) for word in words]
    return np.array([*known, ALL], np.int64)[codes]


def in_delta(rows: pd.DataFrame) -> Bools:
    """Mark the elements that are connected between phases: phase a then means from a to b."""
    if "type" not in rows:
        return np.zeros(len(rows), bool)
    return rows["type"].isin(["delta"]).to_numpy(bool)


def loads_by(
    series: Series, place_of: Callable[[str], Ints], count: int, phases: int
) -> tuple[Complexes, Complexes | None]:
    """The consumption `[place, phase, step]` in wye and in delta, which is None if there is none.

    `place_of(table)` gives each element's place, or -1 to leave it out. `gen` is left out too.
    """
    slots, steps = 1 if phases == 1 else 4, len(series.time)
    totals: dict[bool, Complexes] = defaultdict(lambda: np.zeros((slots * count, steps), complex))
    for table in power_tables():
        rows = rows_of(series.net, table)
        if table == "gen" or not len(rows):
            continue
        place, delta = place_of(table), in_delta(rows) if phases > 1 else np.zeros(len(rows), bool)
        slot_of: dict[int | None, Ints] = {None: place}
        if phases > 1 and table in ASYMMETRIC:
            slot_of = {k: 4 * place + k for k in range(3)}
        elif phases > 1:  # `ALL` takes the fourth slot
            slot_of = {None: 4 * place + phase_of(rows) % 4}
        for kind in np.unique(delta).tolist():
            for phase, slot in slot_of.items():
                series.add_consumption(
                    table, np.where(delta == kind, slot, -1), totals[kind], phase
                )

    def by_phase(total: Complexes) -> Complexes:
        total = total.reshape(count, slots, steps)
        return total if phases == 1 else total[:, :3] + total[:, 3:] / 3

    wye = by_phase(totals[False])
    for table in (table for table in CONSTANT if len(series.net[table])):
        power = constant_mva(series.net, table) * column_of(series.net[table], "in_service", 1.0)
        wye += sum_by(place_of(table) + 1, power / phases, count + 1)[1:, None, None]
    return wye, by_phase(totals[True]) if True in totals else None


def wye_equivalent(delta_mva: Complexes, voltage: Complexes) -> Complexes:
    """What each phase supplies of the power between phases, both `[node, phase, step]`."""
    conjugate_current = delta_mva / (voltage - np.roll(voltage, -1, axis=1))
    return voltage * (conjugate_current - np.roll(conjugate_current, 1, axis=1))
