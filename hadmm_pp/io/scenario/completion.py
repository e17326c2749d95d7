"""Complete a grid to a case that can be scheduled: profiles, prices and batteries."""

from numbers import Integral
from typing import Unpack

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.devices import KINDS
from hadmm_pp.grid.clean.checks import check_net
from hadmm_pp.grid.pandapower.controllers import PROFILED, is_foreign
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.io.devices import check_session_clock
from hadmm_pp.io.grids import lacks_tap_changer_type, with_ratio_taps
from hadmm_pp.io.grids.controls import check_controls
from hadmm_pp.io.profiles import match_profiles, read_series
from hadmm_pp.io.scenario import assumptions, generation, made_up, net_profiles
from hadmm_pp.io.series.prices import priced, with_spots, without_spot
from hadmm_pp.io.series.reading import check_reading
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import check_values, chosen, named
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import Period, Prices, ScenarioOptions, Synthetic


def complete(
    net: pandapowerNet,
    profiles: object = None,
    *,
    add_pv: bool = True,
    add_batteries: bool = True,
    add_prices: bool = True,
    ext_grid_limits: bool | None = None,
    run_control: bool = True,
    currency: str | None = None,
    **options: Unpack[ScenarioOptions],
) -> tuple[pandapowerNet, pd.DataFrame]:
    """Give a net and matched profiles with both prices, noting all that is made up.

    The net returned shares its unchanged tables with the given one, which stays as it is.

    Args:
        profiles: Anything that `match_profiles` takes. Without it, the data of the net's
            `ConstControl` objects is used, else its SimBench profiles, else synthetic ones.
        add_pv: Whether a net without generation gets PV along with synthetic profiles.
        add_batteries: Whether a net without devices gets batteries along with synthetic profiles.
        add_prices: Whether the case is to be scheduled: missing prices then get defaults, and
            sessions outside the horizon are dropped.
        ext_grid_limits: As in `Settings`, like `run_control` and `currency`. Bounds that are
            not to be limits are removed from the net.
    """
    asked = chosen(ScenarioOptions, options)
    _check_options(asked, profiles is not None)
    check_net(net)
    net = pandapowerNet(dict(net))
    check_controls(net, run_control)
    made_up.note_earlier(net)
    if add_prices:
        assumptions.note_unused_columns(net)
    tables, prices = read_series(net, profiles, asked)
    if tables and add_prices and prices is None:
        tables = with_spots(tables, asked["price_column"])
    elif tables:
        tables = list(map(without_spot, tables))
    frame, is_made_up = _profiles(net, tables, asked, add_pv)
    net_profiles.set_clock(net, frame.index[0], 0)
    if any(map(is_foreign, net.get("controller", {}).get("object", ()))):
        net[PROFILED] = pd.DataFrame({"name": frame.columns})
    _put_in_service(net, frame)
    if asked["timezone"] is None:
        check_session_clock(net, frame.index)
    assumptions.note_scaled_to_zero(net, frame)
    enable_taps(net, frame)
    if not ext_grid_limits:
        _lift_ext_grid_bounds(net, every=is_made_up or ext_grid_limits is False)
    sized = asked["battery_kw"] is not None or asked["battery_kwh"] is not None
    if sized and len(net.storage):
        raise InputError(
            f"{named('battery_kw')} and {named('battery_kwh')} size synthetic batteries, but the "
            "net has its own"
        )
    if sized or (add_batteries and is_made_up and not any(len(net.get(t, ())) for t in KINDS)):
        made_up.add_batteries(net, frame, asked["battery_kw"], asked["battery_kwh"], asked["seed"])
    if not add_prices:
        return net, frame
    frame = priced(net, frame, tables or (), prices or (), asked, currency)
    return assumptions.within_horizon(net, frame)


def _check_options(options: ScenarioOptions, has_profiles: bool) -> None:
    if not isinstance(seed := options["seed"], Integral) or seed < 0:
        raise InputError(f"{named('seed')} must be a whole number from 0 up, not {seed!r}")
    check_values(Synthetic, options)
    check_values(Prices, options)
    check_values(Period, options)
    check_reading(options)
    for name in ("price_day",) if has_profiles else ("price_day", "price_column"):
        if options.get(name) is not None and options["prices"] is None:
            raise InputError(f"{named(name)} has no effect without {named('prices')}")


def _profiles(
    net: pandapowerNet, profiles: object, asked: ScenarioOptions, add_pv: bool
) -> tuple[pd.DataFrame, bool]:
    """The given profiles, with the net's own for all else, and whether the power is made up."""
    day, given = asked["day"], None
    if profiles is not None:
        given = match_profiles(net, profiles, day)
        generation.check_sign(net, given)
    if not net_profiles.exist(net) and (given is None or _only_limits(given)):
        day = day if given is None else net_profiles.days_of(given.index)
        frame = made_up.made_up_profiles(net, day, asked["pv_kw"], asked["seed"], add_pv)
        return (frame if given is None else net_profiles.joined(given, frame)), True
    if asked["pv_kw"] is not None:
        raise InputError(
            f"{named('pv_kw')} sizes synthetic PV, but this case has its own profiles: leave it out"
        )
    if given is None:
        frame = net_profiles.of_day(net, day, asked)
    else:
        frame = net_profiles.beside(net, given, asked)
    frame = generation.with_missing(net, frame, asked["missing_generation"], given is not None)
    assumptions.note_constant(net, frame)
    return frame, False


def _put_in_service(net: pandapowerNet, frame: pd.DataFrame) -> None:
    """An element with a profile of `in_service` is in the net, and that profile says when."""
    for (table, column), (_, indices) in columns_of(frame).by_element.items():
        if column == "in_service":
            net[table] = net[table].copy()
            net[table].loc[indices, column] = True


def _only_limits(frame: pd.DataFrame) -> bool:
    """Whether a table limits the meters, as envelopes do, and says nothing of their power."""
    return {table for table, _ in columns_of(frame).by_element} == {"bus"}


def _lift_ext_grid_bounds(net: pandapowerNet, *, every: bool) -> None:
    """Drop `every` bound on power, or only a Q range of 0 to 0, which converters write for none."""
    bounds = net.ext_grid.filter(items=["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"])
    if bounds.empty:
        return
    no_range = (bounds.reindex(columns=["min_q_mvar", "max_q_mvar"]) == 0).all(axis=1)
    lifted = bounds.notna() & (every | np.outer(no_range, bounds.columns.str.endswith("q_mvar")))
    if len(bounded := bounds.index[lifted.any(axis=1)]):
        net["ext_grid"] = net.ext_grid.assign(**bounds.mask(lifted))
        note(
            "ext_grid_bounds_lifted",
            f"the bounds on {'P and ' * every}Q of ext_grid {some(bounded)} are not kept: "
            f"{named('ext_grid_limits')} makes them limits",
            caveat=f"without the external grid's bounds{'' if every else ' on Q'}",
        )


def enable_taps(net: pandapowerNet, frame: pd.DataFrame) -> None:
    """Make a tap changer without a type a ratio one if it has a profile, so that this acts."""
    for table in ("trafo", "trafo3w"):
        rows = net[table]
        given = columns_of(frame).positions(table, "tap_pos", rows.index) >= 0
        if given.any() and (idle := given & lacks_tap_changer_type(rows)).any():
            net[table] = with_ratio_taps(rows, idle)
            note(
                "taps_applied",
                f"{table} {some(rows.index[idle])} has no tap_changer_type: its profile of tap_pos "
                "is applied as a ratio tap changer",
            )
