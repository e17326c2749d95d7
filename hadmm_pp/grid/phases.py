"""Phases and symmetrical components, and how a net's elements are connected to them.

A balanced grid has one phase and one sequence. Sequences are ordered positive, negative, zero.
"""

import numpy as np
import pandas as pd

from hadmm_pp.model.arrays import Bools, Complexes, Ints

NAMES = ("a", "b", "c")
ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
# The codes of `phase_shares`. Only an OpenDSS feeder has elements on two phases.
ALL, UNKNOWN = -1, -8
WORDS = {ALL: "", 0: "a", 1: "b", 2: "c", -5: "ab", -3: "ac", -2: "bc"}
CONNECTIONS = ("wye", "delta", "earthed")  # the last is wye to earth, beside a feeder's neutral
_CODES = {word: code for code, word in WORDS.items()}
_CODES |= {"abc": ALL, "ca": -3, "l1": 0, "l2": 1, "l3": 2}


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
    """A table's `phase` column by the codes of `WORDS`, and `UNKNOWN` where it has none of them."""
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
