"""The commands that a feeder's net carries, from which OpenDSS builds its network again.

They define the sources, branches, shunts and controls. The customers are the net's own rows. A net
may come from any file, so only commands of one strict form are run, which can touch no file.
"""

import hashlib
import re
from functools import lru_cache

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.grid.net_columns import FEEDER, labels_of, numbers
from hadmm_pp.grid.series import rows_of
from hadmm_pp.model.errors import InputError, some

NAME = "opendss_name"  # the column that ties a row of the net to its element
CONTROLS = "opendss_control"  # the net's table of them: `name`, `element` and `in_service`
IN_SCRIPT = "The net is an OpenDSS feeder, so make that change in its script"
CLASSES = """circuit vsource line transformer capacitor reactor fault regcontrol capcontrol
    linecode xfmrcode wiredata cndata tsdata linegeometry linespacing""".split()  # noqa: SIM905
OPTIONS = """defaultbasefrequency basefrequency frequency earthmodel longlinecorrection cktmodel
    controlmode""".split()  # noqa: SIM905
_UNSAFE = ("debugtrace", "usermodel")
_VALUE = r"""(?:[\w.+-]+|"[^"=]*"|'[^'=]*'|\([^)=]*\)|\[[^\]=]*\]|\{[^}=]*\})"""
_COMMAND = re.compile(
    rf"(?:new|edit|batchedit|open) (?=.?(?:{'|'.join(CLASSES)})\.){_VALUE}(?: [\w%/-]+={_VALUE})*"
    rf"|set (?:{'|'.join(OPTIONS)})={_VALUE}|makebuslist",
    re.I,
)
# The columns that only describe what the commands define.
_DESCRIBED = {
    "bus": "in_service",
    "ext_grid": "bus va_degree in_service",
    "shunt": "bus p_mw q_mvar max_step in_service",
    "line": "from_bus to_bus length_km parallel r_ohm_per_km x_ohm_per_km c_nf_per_km",
    "trafo": """hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv parallel vk_percent vkr_percent tap_winding
        tap_neutral tap_min tap_max tap_step_percent""",
}
_NO_ROWS = "switch impedance trafo3w gen ward xward svc ssc tcsc vsc dcline".split()  # noqa: SIM905


def names_of(rows: pd.DataFrame) -> np.ndarray:
    """The name that each row's element has in OpenDSS."""
    return np.array(list(map(str, rows.get(NAME, [""] * len(rows)))), object)


def acting(net: pandapowerNet) -> pd.DataFrame:
    """The controls in service."""
    return net[CONTROLS][numbers(net[CONTROLS], "in_service") != 0]


def digest(net: pandapowerNet, table: str) -> str:
    """A checksum of what a table says of the network, whatever its order and its indices."""
    names = names_of(net[table]).astype(str)
    checksum, order = hashlib.sha256(), np.argsort(names)
    checksum.update("\n".join(names[order].tolist()).encode())
    for column in _DESCRIBED[table].split():
        values = numbers(net[table], column)[order]
        if "bus" in column:
            checksum.update("\n".join(map(str, net.bus[NAME].reindex(values).tolist())).encode())
        else:  # with fewer digits than any file keeps
            checksum.update(
                np.where(np.isnan(values), np.inf, values + 0.0).astype("<f4").tobytes()
            )
    return checksum.hexdigest()[:16]


def keep(net: pandapowerNet, commands: list[str]) -> None:
    """Give a net the commands that its tables describe."""
    net[FEEDER] = pd.DataFrame({"command": commands})
    net[f"{FEEDER}_digest"] = pd.DataFrame(
        [{table: f"#{digest(net, table)}" for table in _DESCRIBED}]
    )


def commands_of(net: pandapowerNet) -> str:
    """Those of a working copy, with the taps, capacitors and open branches of its tables."""
    if added := [f"net.{table}" for table in _NO_ROWS if len(rows_of(net, table))]:
        raise InputError(f"{some(added)} has rows, which would have no effect. {IN_SCRIPT}")
    digests = net.get(f"{FEEDER}_digest", pd.DataFrame())
    for table, columns in _DESCRIBED.items():
        if NAME not in net.bus or list(labels_of(digests, table)) != [f"#{digest(net, table)}"]:
            listed = ", ".join(columns.split())
            raise InputError(
                f"net.{table} has other rows than it had, or another {listed}. {IN_SCRIPT}"
            )
    lines = list(map(str, net[FEEDER].get("command", ())))
    taps = (
        1
        + np.nan_to_num(numbers(net.trafo, "tap_pos"))
        * numbers(net.trafo, "tap_step_percent")
        / 100
    )
    for name, winding, tap in zip(
        names_of(net.trafo), numbers(net.trafo, "tap_winding"), taps, strict=True
    ):
        lines.append(f'edit "{name}" wdg={winding:g} tap={tap}')
    for name, step, most in zip(
        names_of(net.shunt), net.shunt.step, net.shunt.max_step, strict=True
    ):
        if step not in range(int(most) + 1):
            raise InputError(f"net.shunt.step of {name} must be a whole number from 0 to {most:g}")
        lines.append(f'edit "{name}" states={[int(k < step) for k in range(int(most))]}')
        lines += [f'open "{name}" term=1 cond=0'] * (step == 0)
    for rows in (net.line, net.trafo):
        out = rows[~rows.in_service.to_numpy(bool)]
        for name, terminal in zip(names_of(out), numbers(out, "open_terminal"), strict=True):
            terminals = [int(terminal)] if terminal > 0 else [1, 2]
            lines += [f'open "{name}" term={number} cond=0' for number in terminals]
    return _checked(tuple(lines))


@lru_cache(2)
def _checked(lines: tuple[str, ...]) -> str:
    text = "\n".join(lines)
    names = {name.lower() for name in re.findall(r" ([\w%/-]+)=", text)}
    unsafe = any(each.startswith(name) for name in names for each in _UNSAFE)
    if unsafe or not all(line.isprintable() and _COMMAND.fullmatch(line) for line in lines):
        raise InputError(
            f"net.{FEEDER} has a command that is not run: load the feeder's script again"
        )
    return text
