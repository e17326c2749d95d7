"""Whether a net is solved by phase, and the data that it then needs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import create_switches, pandapowerNet
from pandapower.topology import connected_components, create_nxgraph, unsupplied_buses

from hadmm_pp.devices import KINDS
from hadmm_pp.devices.kind import column_of
from hadmm_pp.grid.clean.checks import in_service, optional_numbers, refuse
from hadmm_pp.grid.net_columns import FEEDER, labels_of, numbers
from hadmm_pp.grid.phases import ALL, ASYMMETRIC, NAMES, in_delta, phase_of
from hadmm_pp.grid.series import rows_of
from hadmm_pp.model.arrays import Bools, Complexes
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

_SINGLE_PHASE_MW = 0.0046  # 20 A at 230 V, a usual limit for a single-phase device
_FAULT_KA = 20.0
_NO_MAGNETISING = 1e9  # as mag0_percent
_GROUPS = {"dyn": "Dyn", "ynyn": "YNyn", "yzn": "Yzn"}
_NO_MODEL = ("gen", "xward", "trafo3w", "svc", "dcline")


def choose_phases(
    net: pandapowerNet,
    phases: int | None,
    seed: int = 0,
    max_unbalance_percent: float | None = None,
) -> int:
    """The number of phases to solve a working copy with. For 3, complete the copy in place.

    By default that is 3 if the net has unbalanced elements, and otherwise 1.
    """
    if phases not in (None, 1, 3):
        raise InputError(f"{named('phases')} is {phases!r}: it must be 1 or 3")
    if max_unbalance_percent is not None:
        net.bus["max_unbalance_percent"] = float(max_unbalance_percent)
    if FEEDER in net:
        if phases == 1:
            raise InputError(
                f"an OpenDSS feeder has no balanced model: leave out {named('phases')}"
            )
        return 3
    if phases == 3 and net.get("benchmark") and not _unbalanced(net):
        _add_synthetic_phases(net, seed)
    count = sum(marked.sum() for marked in _unbalanced(net).values())
    if phases == 3 or (count and phases is None):
        if causes := _obstacles(net):
            raise InputError(
                f"the net cannot be solved by phase: {'; '.join(causes)}. Change that, or set "
                f"{named('phases')} to 1, which leaves single phases unchecked"
            )
        _complete_zero_sequence(net)
        return 3
    if count and max_unbalance_percent is not None:
        raise InputError(f"{named('max_unbalance_percent')} needs three phases")
    if count:
        note(
            "treated_as_balanced",
            f"{count} unbalanced elements are treated as balanced: single phases can violate "
            "limits that the balanced power flow keeps",
            caveat="in the balanced model: single phases were not checked",
        )
    return 1


def _unbalanced(net: pandapowerNet) -> dict[str, Bools]:
    """For each table that has any, mark its unbalanced elements in service."""
    unbalanced = {}
    for table in ("load", "sgen", *KINDS, *ASYMMETRIC):
        rows = rows_of(net, table)
        marked = in_service(rows) & ((table in ASYMMETRIC) | (phase_of(rows) != ALL))
        if marked.any():
            unbalanced[table] = marked
    return unbalanced


def _add_synthetic_phases(net: pandapowerNet, seed: int) -> None:
    """Give each LV bus a phase at random, and put its small elements on it."""
    drawn = pd.Series(np.random.default_rng(seed).choice(NAMES, len(net.bus)), net.bus.index)
    count = 0
    for table in ("load", "sgen", "storage"):
        rows = net[table]
        power = column_of(rows, "max_p_mw" if table == "storage" else "p_mw", 0.0)
        small = np.abs(power * column_of(rows, "scaling", 1.0)) <= _SINGLE_PHASE_MW
        small &= (net.bus.vn_kv[rows.bus].to_numpy() < 1) & ~in_delta(rows)
        rows["phase"] = np.where(small, drawn[rows.bus].to_numpy(), None)
        count += small.sum()
    if count:
        note(
            "synthetic_phases",
            f"the phases are synthetic: {count} LV loads, generators and batteries of up to "
            f"{1e3 * _SINGLE_PHASE_MW:g} kW are single-phase, on a phase drawn for each bus with "
            f"the seed {seed}",
            caveat="with made-up phases",
        )


def _vector_groups(net: pandapowerNet) -> pd.Series:
    """Each transformer's group in lower case, or "". `shift_degree` replaces its clock number."""
    words = pd.Series(labels_of(net.trafo, "vector_group"), net.trafo.index, object)
    return words.str.lower().str.rstrip("0123456789").replace(["nan", "none"], "")


def _obstacles(net: pandapowerNet) -> list[str]:
    """The reasons why `runpp_3ph` cannot model this net, as parts of a message."""
    causes = []
    for table in ("load", "sgen", *KINDS):
        rows = rows_of(net, table)
        if (unknown := (phase_of(rows) < ALL) & in_service(rows)).any():
            which = f"{table} {some(rows.index[unknown])}"
            causes.append(f"the phase of {which} is not a, b, c or empty")
    for table in _NO_MODEL:
        if (active := in_service(net[table])).any():
            causes.append(f"{table} {some(net[table].index[active])} has no three-phase model")
    if not len(net.line) + len(net.trafo) + len(net.impedance):
        causes.append("runpp_3ph needs a line or a transformer")
    options = net.user_pf_options
    if options.get("trafo_model") == "pi":
        causes.append("the power-flow option trafo_model='pi' has no three-phase model")
    if options.get("distributed_slack") and net.ext_grid.in_service.sum() > 1:
        causes.append("the power-flow option distributed_slack has no three-phase model")
    return causes or _unearthed(net)


def _unearthed(net: pandapowerNet) -> list[str]:
    """The first reason, if any, why zero-sequence current has no path that `runpp_3ph` models."""
    groups, trafo = _vector_groups(net), net.trafo
    opened = net.switch.element[(net.switch.et == "t") & ~net.switch.closed]
    active = trafo.in_service & ~trafo.index.isin(opened)
    # Zero-sequence current stays within a zone: only a YNyn transformer lets it through.
    graph = create_nxgraph(net, include_trafos=trafo.index[groups == "ynyn"])
    zone = pd.Series(-1, net.bus.index)
    for number, buses in enumerate(connected_components(graph)):
        zone[list(buses)] = number
    single = [net[t].bus[marked & ~in_delta(net[t])] for t, marked in _unbalanced(net).items()]
    unbalanced_zones = zone[np.concatenate([np.zeros(0, int), *single])]
    at_lv, at_hv = (zone[trafo[end]].isin(unbalanced_zones).values for end in ("lv_bus", "hv_bus"))
    carries_zero = at_lv | (groups.str.match("yn|zn") & at_hv)
    if (bad := active & carries_zero & ~groups.isin(["", *_GROUPS])).any():
        return [f"the vector group of trafo {some(trafo.index[bad])} is not Dyn, YNyn or Yzn"]
    unmodelled = (labels_of(trafo, "tap_side") == "lv") | (groups == "ynyn")
    if (bad := active & carries_zero & unmodelled & (_earthing_ohm(net) != 0)).any():
        return [
            f"trafo {some(trafo.index[bad])} has rn_ohm or xn_ohm, which is not modelled for YNyn "
            "or with taps on the LV side: add three times that impedance to its zero sequence"
        ]
    sources = [net.ext_grid.bus[net.ext_grid.in_service], trafo.lv_bus[active]]
    floating = zone.index[(zone >= 0) & ~zone.isin(zone[np.concatenate(sources)])]
    if len(floating) and len(floating := floating.difference(list(unsupplied_buses(net)))):
        return [f"bus {some(floating)} is fed through a winding that is not earthed"]
    return []


def _fill(
    net: pandapowerNet, table: str, typical: Mapping[str, Any], words: str, placeholders: Bools
) -> None:
    """Fill empty cells with one note. In the rows of `placeholders`, a zero is empty too."""
    rows, filled = net[table], placeholders.copy()
    for column, value in typical.items():
        given = optional_numbers(net, table, column)
        missing = (placeholders & (given == 0)) | ~np.isfinite(given)
        rows[column] = np.where(missing, value, given)
        filled |= missing
    if (filled := filled & in_service(rows)).any():
        where = f"every {table}" if filled.all() else f"{table} {some(rows.index[filled])}"
        note("default_zero_sequence", f"{where} lacks zero-sequence data: using {words}")


def _complete_zero_sequence(net: pandapowerNet) -> None:
    line, impedance = net.line, net.impedance
    _open_dead_ends(net)
    typical = {f"{part}0_ohm_per_km": 4 * numbers(line, f"{part}_ohm_per_km") for part in "rx"}
    zero = (numbers(line, "r0_ohm_per_km") == 0) & (numbers(line, "x0_ohm_per_km") == 0)
    words = "4 times its r and x, as with a neutral like the phases, and its own c"
    _fill(net, "line", typical | {"c0_nf_per_km": numbers(line, "c_nf_per_km")}, words, zero)

    kv = net.bus.vn_kv[net.ext_grid.bus].to_numpy(float)
    source = {"s_sc_max_mva": np.sqrt(3) * kv * _FAULT_KA, "rx_max": 0.1}
    words = f"a fault current of {_FAULT_KA:g} kA, R/X of 0.1 and X0/X of 1"
    _fill(net, "ext_grid", source | {"x0x_max": 1.0, "r0x0_max": 0.1}, words, kv < 0)
    for column in ("s_sc_max_mva", "x0x_max"):
        refuse(net, "ext_grid", numbers(net.ext_grid, column) <= 0, f"{column} is not positive")

    names = ("rft", "xft", "rtf", "xtf", "gf", "bf", "gt", "bt")
    typical = {f"{name}0_pu": numbers(impedance, f"{name}_pu") for name in names}
    for column in list(typical)[4:]:
        impedance[column] = np.nan_to_num(numbers(impedance, column))
    _fill(net, "impedance", typical, "its positive sequence", np.zeros(len(impedance), bool))

    _complete_transformers(net)
    negative = (numbers(line, "r0_ohm_per_km") < 0) & in_service(line)
    refuse(net, "line", negative, "r0_ohm_per_km is negative")
    unbalance = optional_numbers(net, "bus", "max_unbalance_percent")
    refuse(net, "bus", unbalance <= 0, "max_unbalance_percent is not positive")


def _open_dead_ends(net: pandapowerNet) -> None:
    """`runpp_3ph` cannot solve a line that ends at a bus out of service, but one that ends open.

    So such a line is led back to its other bus, and opened there. It keeps its charging current.
    """
    line, switch, dead = net.line, net.switch, net.bus.index[~net.bus.in_service]
    if not (loose := line.in_service & (line.from_bus.isin(dead) ^ line.to_bus.isin(dead))).any():
        return
    on_line = (switch.et == "l") & switch.element.isin(line.index[loose])
    at_dead = switch.bus.isin(dead)
    isolated = line.index.isin(switch.element[on_line & ~at_dead & ~switch.closed])
    line.loc[isolated, "in_service"] = False
    live = line.from_bus.mask(line.from_bus.isin(dead), line.to_bus)[loose & ~isolated]
    line.loc[live.index, "from_bus"] = line.loc[live.index, "to_bus"] = live
    net["switch"] = switch[~(on_line & at_dead)].copy()
    if len(live):
        create_switches(net, live.to_numpy(), live.index.to_numpy(), et="l", closed=False)


def _complete_transformers(net: pandapowerNet) -> None:
    # Seen from its terminals, a Yzn transformer without data of its own is a Dyn.
    trafo, groups = net.trafo, _vector_groups(net)
    unknown = ~(numbers(trafo, "vk0_percent") > 0)
    known = groups.map(_GROUPS).where(~(unknown & (groups == "yzn")))
    if (other := known.isna() & ~groups.isin(["yzn"]) & trafo.in_service).any():
        note(
            "default_vector_group",
            f"trafo {some(trafo.index[other])} is taken as Dyn: its vector_group is not set, or "
            "is one that runpp_3ph does not support and feeds no single-phase element",
        )
    trafo["vector_group"] = known.astype(object).where(known.notna(), "Dyn")
    zigzag = (trafo.vector_group == "Yzn").to_numpy()
    vk, vkr, vk0 = (numbers(trafo, f"{name}_percent") for name in ("vk", "vkr", "vk0"))
    winding = {
        "vk0_percent": vk,
        "vkr0_percent": np.where(unknown | (vkr < vk0), vkr, vk0 * vkr / vk),
    }
    core = {
        "mag0_percent": np.where(zigzag, 100.0, _NO_MAGNETISING),
        "mag0_rx": 0.0,
        "si0_hv_partial": 0.9,
    }
    _fill(net, "trafo", winding | core, "its positive-sequence impedance", unknown)
    active = in_service(trafo)
    refuse(net, "trafo", active & (trafo.mag0_percent <= 0), "mag0_percent is not positive")
    beyond = trafo.vkr0_percent > trafo.vk0_percent.abs()
    refuse(net, "trafo", active & beyond, "vkr0_percent is above vk0_percent")
    _add_earthing(net)


def _earthing_ohm(net: pandapowerNet) -> Complexes:
    r, x = (np.nan_to_num(optional_numbers(net, "trafo", f"{part}n_ohm")) for part in "rx")
    valid = np.isfinite(r + x) & (r >= 0) & (x >= 0)
    refuse(net, "trafo", ~valid, "rn_ohm or xn_ohm is negative or infinite")
    return r + 1j * x


def _add_earthing(net: pandapowerNet) -> None:
    """Add three times the impedance between star point and earth to the zero sequence.

    `runpp_3ph` takes it once at most, and inside the T of leakage and magnetising impedances.
    """
    trafo, ohm = net.trafo, _earthing_ohm(net)
    if not (earthed := (ohm != 0) & (trafo.vector_group != "YNyn").to_numpy()).any():
        return
    rows = trafo[earthed]
    leakage = rows.vkr0_percent + 1j * np.sqrt(rows.vk0_percent**2 - rows.vkr0_percent**2)
    magnetising = (
        rows.vk0_percent * rows.mag0_percent / 100 * np.exp(1j * np.arctan2(1, rows.mag0_rx))
    )
    upper = rows.si0_hv_partial * leakage * (rows.vector_group == "Dyn")
    percent = leakage - upper + upper * magnetising / (upper + magnetising)
    percent = percent.to_numpy() + 300 * ohm[earthed] * (rows.sn_mva / rows.vn_lv_kv**2).to_numpy()
    trafo.loc[earthed, "vk0_percent"] = abs(percent)
    trafo.loc[earthed, "vkr0_percent"] = percent.real
    trafo.loc[earthed, "vector_group"] = "Dyn"
    trafo.loc[earthed, "mag0_percent"] = _NO_MAGNETISING
    trafo.loc[earthed, ["rn_ohm", "xn_ohm"]] = 0.0
    note(
        "earthing_impedance",
        f"the earthing impedance of trafo {some(rows.index)} is added to its vk0_percent and "
        "vkr0_percent, since runpp_3ph takes too little of rn_ohm and xn_ohm",
        routine=True,
    )
