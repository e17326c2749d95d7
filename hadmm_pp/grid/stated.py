"""Check the ratings and the supply of a net against its profiles, before anything is solved.

No schedule can mend a fault here. So it is refused, or a caveat says what is left unchecked.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np
import pandas as pd

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.clean.checks import in_service
from hadmm_pp.grid.clean.limits import UNRATED
from hadmm_pp.grid.clean.tap_changers import check_characteristics
from hadmm_pp.grid.limits import POWER_TOLERANCE_MW
from hadmm_pp.grid.meters import voltage_dependent
from hadmm_pp.grid.net_columns import numbers
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.grid.series import CONSTANT, NetSeries, bounds_of, power_tables, rows_of
from hadmm_pp.grid.tariffs import has_connection_limits
from hadmm_pp.model.arrays import Bools, Floats, Ints, compact
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

_TOLERANCE_SHARE = 1e-3  # a rating may be exceeded by this share of it, like a branch's
_UNITS = {"mw": "MW", "mvar": "Mvar", "mva": "MVA"}


def within_stated(
    network: Network,
    profiles: pd.DataFrame,
    *,
    curtail: bool,
    reactive: bool,
    whole: bool = True,
    controlled: Ints | tuple[()] = (),
) -> pd.DataFrame:
    """Check a network against its matched profiles, and return the profiles to schedule with.

    Args:
        curtail: Whether the active power of `sgen` is chosen. It is then cut to the rating.
        reactive: Whether the reactive power of `sgen` and `storage` is chosen.
        whole: Whether the profiles are those of the whole period, and not just of its start.
        controlled: The rows of `sgen` whose power a control has the last word on.
    """
    series = NetSeries.of(network.net, profiles)
    check_supply(network, series, whole)
    _check_sources(network)
    for table in ("trafo", "trafo3w"):
        if (table, "tap_pos") in series.cells:
            check_characteristics(network.net, table, series.positions(table, "tap_pos"))
    if curtail and not (cut := _cut_to_ratings(network, series, reactive)).empty:
        profiles = profiles.assign(**cut)
        series = series.overlaid(cut)
    _check_generators(network, series, reactive, controlled)
    _note_unrated(network)
    _note_opf_ranges(network, series)
    dependent = any(voltage_dependent(network)) or not network.circuit.ports.constant.all()
    if dependent and has_connection_limits(network.net, profiles):
        note(
            "connection_at_nominal_voltage",
            "connection limits hold for the power at nominal voltage, from which that of "
            "voltage-dependent loads differs",
            caveat="connection limits were checked at nominal voltage",
        )
    return profiles


def _live(network: Network, table: str) -> Bools:
    """Mark the elements that are in service and supplied, and that are not a slack."""
    rows = network.net[table]
    return in_service(rows) & (network.node_of(table) >= 0) & (numbers(rows, "slack") != 1)


def check_supply(network: Network, series: NetSeries, whole: bool) -> None:
    """Refuse a device whose demand has no supply, and name the energy that loads do not get."""
    if (network.node_of_bus >= 0).all():
        return
    names, mwh = list[str](), 0.0
    for table in (*(t for t in KINDS if KINDS[t].need), "load", "asymmetric_load", *CONSTANT):
        rows = rows_of(network.net, table)
        if not (dead := in_service(rows) & (network.node_of(table) < 0)).any():
            continue
        if table in KINDS:
            raise InputError(
                f"{KINDS[table].need} cannot be met, since no supply reaches {table} "
                f"{some(rows.index[dead])} at bus {some(rows.bus[dead].unique())}: connect that "
                "bus, or move the device or take it out of service"
            )
        if table in CONSTANT:
            drawn = series.constant_mva(table).real[dead]
        else:
            drawn = series.active_mw(table)[dead]
        lacking = series.hours * np.maximum(drawn, 0).sum(axis=1)
        names += [f"{table} {i}" for i in rows.index[dead][(lacking > 0) | (not whole)]]
        mwh += lacking.sum()
    if names:
        energy = f"{1e3 * mwh:,.0f} kWh" if mwh >= 0.1 else f"{1e3 * mwh:.3g} kWh"
        amount = f"{energy} not served" if whole else f"{some(names, 3)} not served"
        note("energy_not_served", f"no supply reaches {some(names)}: {amount}", caveat=amount)


def note_beyond_ratings(series: NetSeries, controls: pd.DataFrame | None) -> None:
    """Name the generators that the grid's own `controls` take beyond their rating in a series."""
    named_cells = {} if controls is None else columns_of(controls).by_element
    indices = [
        named_cells[key][1] for key in named_cells.keys() & {("sgen", "p_mw"), ("sgen", "q_mvar")}
    ]
    if not indices:
        return
    sgen = series.net.sgen
    mva = np.hypot(series.values("sgen", "p_mw"), series.values("sgen", "q_mvar"))
    over = _exceeds(mva * (series.weight("sgen") != 0), _rating_mva(series, "sgen")).any(axis=1)
    if len(index := sgen.index[over & sgen.index.isin(np.concatenate(indices))]):
        note(
            "controlled_beyond_rating",
            f"the control of sgen {some(index)} takes it beyond its sn_mva, as in pandapower: a "
            "DERController keeps to its saturate_sn_mva",
            caveat=f"with sgen {some(index, 3)} beyond its sn_mva",
        )


def _check_sources(network: Network) -> None:
    """Refuse a bounded slack whose share of its node's power is unknown; note unchecked ratings."""
    limited, sources = network.limited, network.sources
    bounded = limited[(limited.element == "gen") & (limited.quantity == "p_mw")]
    for index, node in zip(bounded["index"], bounded.node, strict=True):
        there = sources[sources.node == node]
        alike = (there.element == "gen").all() and there.balances.all()
        if len(there) > 1 and (network.circuit.slack_weight.any() or not alike):
            raise InputError(
                f"gen {index} balances the grid within bounds, and shares its bus with another "
                "kind of source: make that an sgen, or give it a bus of its own"
            )
    gen = network.net.gen
    rated = (numbers(gen, "sn_mva") > 0) & in_service(gen)
    held = (numbers(gen, "slack") != 1) & bool(network.net.user_pf_options.get("enforce_q_lims"))
    if (unchecked := rated & ~held).any():
        which = f"gen {some(gen.index[unchecked], 3)}"
        note(
            "rating_not_checked",
            f"{which}: its P and its Q are each held within sn_mva, but not both together",
            caveat=f"the apparent power of {which} was not checked",
        )


def _rating_mva(series: NetSeries, table: str) -> Floats:
    """Each element's `sn_mva` as a column, infinite where none is stated."""
    rating = numbers(series.net[table], "sn_mva")
    return np.where(rating > 0, rating, np.inf)[:, None]


def _used_share(series: NetSeries, table: str, rows: Ints) -> Floats:
    """The factor from a profile to one unit's power. A `scaling` above 1 means several units."""
    weight = abs(compact(series.weight(table)))[rows]
    return weight / np.maximum(weight.max(axis=1, keepdims=True), 1)


def _exceeds(values: Floats, bound: Floats) -> Bools:
    return values > bound + _TOLERANCE_SHARE * abs(bound) + POWER_TOLERANCE_MW / 100


def _peak(values: Floats) -> Floats:
    return np.maximum(values.max(axis=1, keepdims=True), -values.min(axis=1, keepdims=True))


def _cut_to_ratings(network: Network, series: NetSeries, reactive: bool) -> pd.DataFrame:
    """The profiles of the generators that exceed their ratings, without that excess."""
    sgen, p, q = series.net.sgen, series.values("sgen", "p_mw"), series.values("sgen", "q_mvar")
    rating, most = _rating_mva(series, "sgen"), bounds_of(sgen, "p_mw")[1][:, None]
    near = (np.hypot(_peak(p), _peak(q) * (not reactive)) > rating) | (_peak(p) > most)
    rows = np.flatnonzero(near[:, 0] & _live(network, "sgen"))
    share = _used_share(series, "sgen", rows)
    room = np.sqrt(np.maximum(rating[rows] ** 2 - (share * q[rows] * (not reactive)) ** 2, 0))
    room = np.maximum(np.minimum(room, most[rows]), 0)
    over = _exceeds(share * p[rows], room)
    cut, index = p[rows], sgen.index[rows[over.any(axis=1)]]
    np.divide(room, share, out=cut, where=over)
    if len(index):
        note(
            "generation_cut_to_rating",
            f"sgen {some(index)}: what its profile has above its sn_mva or max_p_mw is not "
            "available, and does not count as curtailed",
        )
    return pd.DataFrame(cut[over.any(axis=1)].T, series.time, [f"sgen.{i}.p_mw" for i in index])


def _generator_checks(
    network: Network, series: NetSeries, table: str, reactive: bool
) -> Iterator[tuple[str, Ints, Floats, Floats]]:
    """For each rating: its column, the rows that may exceed it, their values, and their bound."""
    elements, live, pairs = series.net[table], _live(network, table), power_tables()[table][1]
    # A battery's active power is scheduled, or checked as a device's.
    active = [name for name, _ in pairs if table != "storage"]
    fixed = [name for _, name in pairs if name and not (reactive and len(pairs) == 1)]
    none = [np.zeros((len(elements), 1))]
    p, q = (
        reduce(np.add, [compact(series.values(table, name)) for name in names] or none)
        for names in (active, fixed)
    )
    (least_q, most_q), rating = bounds_of(elements, "q_mvar"), _rating_mva(series, table)
    rows = np.flatnonzero(live & (np.hypot(_peak(p), _peak(q)) > rating)[:, 0])
    yield "sn_mva", rows, np.hypot(p[rows], q[rows]), rating[rows]
    limits = [("max_p_mw", p, bounds_of(elements, "p_mw")[1])]
    limits += [("max_q_mvar", q, most_q), ("min_q_mvar", -q, -least_q)] if fixed else []
    for column, values, most in limits:
        rows = np.flatnonzero(live & (values.max(axis=1) > most))
        yield column, rows, values[rows], most[rows, None]


def _check_generators(
    network: Network, series: NetSeries, reactive: bool, controlled: Ints | tuple[()]
) -> None:
    """Refuse a generator or battery whose given power exceeds one of its ratings."""
    for table in ("sgen", "asymmetric_sgen", "gen", "storage"):
        elements = series.net[table]
        for column, rows, values, most in _generator_checks(network, series, table, reactive):
            values = values * _used_share(series, table, rows)
            is_given = ~np.isin(rows, controlled if (table, column) == ("sgen", "sn_mva") else ())
            if (over := _exceeds(values, most) & is_given[:, None]).any():
                row, step = np.unravel_index(np.where(over, values - most, 0).argmax(), over.shape)
                sign, unit = -1 if column.startswith("min") else 1, _UNITS[column.split("_")[-1]]
                option = "reactive" if "_q_" in column else "curtail"
                lever = f", or set {named(option)}" if table == "sgen" else ""
                raise InputError(
                    f"{table} {some(elements.index[rows[over.any(axis=1)]])} exceeds its {column}, "
                    f"with {sign * values[row, step]:.4g} {unit} against {sign * most[row, 0]:g} "
                    f"at {series.time[step]}: correct that power or the rating{lever}"
                )
    curved = (numbers(series.net.sgen, "reactive_capability_curve") > 0) & _live(network, "sgen")
    if curved.any() and reactive:
        raise InputError(
            f"sgen {some(series.net.sgen.index[curved])} has a reactive_capability_curve, which "
            f"{named('reactive')} cannot follow: give it min_q_mvar and max_q_mvar in its place"
        )


def _note_unrated(network: Network) -> None:
    net = network.net
    unrated = {
        "line": numbers(net.line, "max_i_ka") >= UNRATED,
        "trafo": numbers(net.trafo, "df") >= UNRATED,
        "impedance": np.ones(len(net.impedance), bool),
    }
    listed, count = list[str](), 0
    for table, marks in unrated.items():
        supplied = np.sort(network.branch_row[network.branch_table == table])
        if len(index := net[table].index[supplied[marks[supplied]]]):
            listed.append(f"{table} {some(index)}")
            count += len(index)
    if count:
        note(
            "no_rating",
            f"{' and '.join(listed)} has no rating: its loading is not limited",
            caveat=f"{count} {'branch has' if count == 1 else 'branches have'} no rating",
        )


def _note_opf_ranges(network: Network, series: NetSeries) -> None:
    """Name the elements whose profile leaves the range that an optimal power flow would keep."""
    names = list[str]()
    for table, column in (("load", "p_mw"), ("load", "q_mvar"), ("sgen", "p_mw"), ("gen", "p_mw")):
        low, high = bounds_of(series.net[table], column)
        rows = np.flatnonzero(np.isfinite([low, high]).any(axis=0) & _live(network, table))
        if not len(rows):  # a long profile is then not even assembled
            continue
        values, index = series.values(table, column)[rows], series.net[table].index[rows]
        below = _exceeds(-values, -low[rows, None]) & (values != 0)
        above = _exceeds(values, high[rows, None]) & (table == "load")
        names += [f"{table} {i}" for i in index[(below | above).any(axis=1)]]
    if outside := list(dict.fromkeys(names)):
        note(
            "outside_opf_range",
            f"{some(outside)} follows its profile beyond its range for an optimal power flow, "
            "which is no limit here: bus.max_import_mw limits a connection",
            caveat=f"{some(outside, 3)} outside its own range of power",
        )
