"""Read a MATPOWER case through pandapower's converter, as data: no line of it is run."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from matpowercaseframes.reader import parse_file
from pandapower import pandapowerNet
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_brch import (
    BR_B,
    BR_R,
    BR_STATUS,
    BR_X,
    F_BUS,
    RATE_A,
    SHIFT,
    T_BUS,
    TAP,
)
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_I, PD, QD
from pandapower.pypower.idx_gen import GEN_BUS, MBASE

from hadmm_pp.io.grids.caveats import attach_note
from hadmm_pp.io.grids.files import read_as
from hadmm_pp.io.tabular.files import file_format, read_text
from hadmm_pp.model.errors import InputError

_Case = dict[str, Any]
_MATRICES = {"bus": 13, "gen": 10, "branch": 11}  # with the columns that are needed
# MATPOWER's distribution cases are in kW and ohms, and end in these statements.
_FROM_KW = "mpc.bus(:,[PD,QD])=mpc.bus(:,[PD,QD])/1e3"
_FROM_OHMS = "mpc.branch(:,[BR_RBR_X])=mpc.branch(:,[BR_RBR_X])/(Vbase^2/Sbase)"
_BASES = ("Vbase=mpc.bus(1,BASE_KV)*1e3", "Sbase=mpc.baseMVA*1e6")
_DATA = re.compile(r"\bmpc\.[\w.]+\s*=\s*(\[[^\]]*\]|\{[^}]*\}|'[^'\n]*'|[-+.\deE]+(?=\s*[;\n]))")


def read_case(path: Path) -> pandapowerNet:
    """The net, whose bus indices are the case's bus numbers less one, as pandapower has them."""
    file_format(path)
    with read_as("a MATPOWER case", path):
        return _converted(_from_mat(path) if path.suffix.lower() == ".mat" else _from_m(path), path)


def _from_mat(path: Path) -> _Case:
    variables = scipy.io.loadmat(str(path), simplify_cells=True)
    return _matrices(next((v for v in variables.values() if isinstance(v, dict)), variables), path)


def _from_m(path: Path) -> _Case:
    text = re.sub(r"\r\n?", "\n", read_text(path))
    text = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", "", text)
    text = re.sub(r"%.*|\.\.\..*\n", " ", text)
    data = [
        re.sub(r"[;,]", lambda mark: "\n" if mark[0] == ";" else " ", m[0])
        for m in _DATA.finditer(text)
    ]
    plain = ";\n".join(reversed(data)) + ";"  # the last assignment counts
    names = ("baseMVA", "dcline", *_MATRICES)
    case = _matrices({name: rows for name in names if (rows := parse_file(name, plain))}, path)
    statements = ["".join(each.split()) for each in re.split(r"[;\n]", _DATA.sub("", text))]
    for statement in filter(None, statements):
        if statement == _FROM_KW:
            case["bus"][:, [PD, QD]] /= 1e3
        elif statement == _FROM_OHMS and set(_BASES) <= set(statements):
            case["branch"][:, [BR_R, BR_X]] *= case["baseMVA"] / case["bus"][0, BASE_KV] ** 2
        elif not (
            statement in _BASES
            or re.fullmatch(r"function.*|end|return|define_constants|\[.*\]=idx_\w+", statement)
        ):
            raise InputError(
                f"{path.name} has the code {statement[:60]!r}, which is not run: load the case in "
                "MATLAB or Octave, and write its numbers with savecase"
            )
    return case


def _matrices(entries: _Case, path: Path) -> _Case:
    if missing := [name for name in ("baseMVA", *_MATRICES) if name not in entries]:
        raise InputError(
            f"{path} is no MATPOWER case of version 2: it has no plain mpc.{missing[0]}"
        )
    if np.size(entries.get("dcline", ())):
        raise InputError(f"{path.name} has DC lines, which are not converted: remove mpc.dcline")
    case: _Case = {
        name: np.array(entries[name], float, ndmin=2)[:, :n] for name, n in _MATRICES.items()
    }
    return case | {"baseMVA": float(np.squeeze(entries["baseMVA"]))}


def _converted(case: _Case, path: Path) -> pandapowerNet:
    bus, gen, branch = (case[name] for name in _MATRICES)
    if not (bus[:, BASE_KV] > 0).all():
        raise InputError(f"{path.name} has buses without a voltage level: fill in their baseKV")
    _as_transformers(case)
    unrated = branch[:, RATE_A] == 0
    bus[:, BUS_I] -= 1
    gen[:, GEN_BUS] -= 1
    branch[:, [F_BUS, T_BUS]] -= 1
    gen[:, MBASE] = np.nan  # a base for per-unit values, which would become a rating
    net = from_ppc(case)
    is_trafo = (branch[:, TAP] != 1) | (branch[:, SHIFT] != 0)
    net.line.loc[unrated[~is_trafo], "max_i_ka"] = np.nan
    if count := int(unrated[is_trafo].sum()):
        attach_note(
            net,
            "unrated_transformers",
            f"{count} transformers of {path.name} have no rateA, and so no limit on their loading",
            caveat=f"without the loading of {count} transformers that have no rating",
        )
    return net


def _as_transformers(case: _Case) -> None:
    """Restate the transformers, to the same admittances, in the one form that the converter keeps.

    It drops the rating of one at its nominal ratio, puts each tap on the higher voltage, and takes
    charging for magnetising current.
    """
    bus, branch = case["bus"], case["branch"]
    rows = {number: row for row, number in enumerate(bus[:, BUS_I])}
    start, end = (np.array([rows[number] for number in branch[:, side]]) for side in (F_BUS, T_BUS))
    ratio = np.where(branch[:, TAP] == 0, 1.0, branch[:, TAP])
    ratio[(ratio == 1) & (bus[start, BASE_KV] != bus[end, BASE_KV])] += 1e-12
    is_trafo = (ratio != 1) | (branch[:, SHIFT] != 0)
    charging = is_trafo * branch[:, BR_STATUS] * branch[:, BR_B] * case["baseMVA"] / 2
    np.add.at(bus[:, BS], np.r_[start, end], np.r_[charging / ratio**2, charging])
    branch[is_trafo, BR_B] = 0
    upward = bus[start, BASE_KV] < bus[end, BASE_KV]
    branch[np.ix_(upward, [BR_R, BR_X])] *= ratio[upward, None] ** 2
    branch[np.ix_(upward, [F_BUS, T_BUS])] = branch[np.ix_(upward, [T_BUS, F_BUS])]
    branch[upward, SHIFT] *= -1
    branch[:, TAP] = np.where(upward, 1 / ratio, ratio)
