"""What all draws share: the grid as it is, the shares of each stage, and the devices' sizes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case, filled_in
from hadmm_pp.grid.clean.batteries import DEFAULT_HOURS
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.stores import check_batteries
from hadmm_pp.io.scenario.generation import with_missing
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import check_values, named, require_number, whole_number
from hadmm_pp.model.notes import collect, note
from hadmm_pp.model.options import STAGES, AdoptionOptions
from hadmm_pp.model.settings import Settings
from hadmm_pp.study.adoption import demand
from hadmm_pp.study.adoption.customers import Customers
from hadmm_pp.study.sun import sunshine

# Each kind of device, with the options that describe it.
KINDS = {
    "pv": ("pv_kw",),
    "ev": ("ev_kw",),
    "heat_pump": ("heat_kw", "outdoor_c"),
    "battery": ("battery_kw", "battery_kwh"),
}
SINGLE_PHASE_KW = 7.4  # 32 A at 230 V
STORE_HOURS = 2.0  # for which a heat store covers the demand at the design temperature
_PV_KW, _CHARGER_KW, _HEAT_KW, _BATTERY_KW = 7.0, 11.0, 8.0, 5.0
_RESERVE = 1.2  # a heat pump's power, over the most that its demand needs


def _shares(options: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each stage, and a column for each kind. Stage 0 is the grid as it is."""
    given = {}
    for kind, sizes in KINDS.items():
        if options.get(name := f"{kind}_share") is not None:
            given[name] = np.atleast_1d(np.array(options[name], object)).tolist()
        elif unused := [named(size) for size in sizes if options.get(size) is not None]:
            raise InputError(f"{some(unused)} has no effect without {named(name)}")
    if not given:
        names = ", ".join(named(f"{kind}_share") for kind in KINDS)
        raise InputError(f"give at least one of {names}, as a share of the customers from 0 to 1")
    for name, shares in given.items():
        for share in shares or [shares]:
            require_number(name, share, 0, 1)
        if shares != sorted(shares):
            raise InputError(f"{named(name)} is {shares}: it must not fall from stage to stage")
    count, stages = max(map(len, given.values())), options.get("stages")
    if any(1 < len(shares) < count for shares in given.values()):
        raise InputError(f"give {some(map(named, given))} equally many shares, or a single one")
    if count > 1 and stages not in (None, count):
        raise InputError(f"{named('stages')} is {stages!r}, but {count} shares are listed")
    rise = np.ones(count)
    if count == 1:
        count = whole_number("stages", STAGES if stages is None else stages)
        rise = np.arange(1, count + 1) / count
    table = {
        name: np.append(0.0, rise * np.array(given.get(name, 0), float)).round(12)
        for name in (f"{kind}_share" for kind in KINDS)
    }
    return pd.DataFrame(table).rename_axis("stage")


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """`net` is a working copy. The arrays by step are those of one adopter.

    Attributes:
        settings: Those of a coordinated day.
        charger_mw: On three phases, and for a customer who has only one.
        pump_mw: The electric power that a heat pump is rated at.
        design_mw: A home's demand for heat at the design temperature.
    """

    net: pp.pandapowerNet
    profiles: pd.DataFrame
    settings: Settings
    customers: Customers
    shares: pd.DataFrame
    seed: int
    pv_mw: float
    sun: Floats
    charger_mw: tuple[float, float]
    pump_mw: float
    design_mw: float
    heat_mw: Floats
    cop: Floats
    battery_mw: float
    battery_mwh: float

    @classmethod
    def of(cls, net: pp.pandapowerNet, profiles: object, options: Mapping[str, Any]) -> Self:
        check_values(AdoptionOptions, options)
        shares, seed = _shares(options), options.get("seed", 0)
        sizes = {name: options.get(name) for names in KINDS.values() for name in names}
        if zero := [named(name) for name, kw in sizes.items() if kw == 0 and "_kw" in name]:
            raise InputError(f"{some(zero)} is 0: give a size, or leave out that device's share")
        # Whether a schedule keeps the limits does not depend on how cheap it is.
        asked = {"gap": 1.0} | {k: value for k, value in options.items() if k not in sizes}
        net, given = filled_in(net, profiles, asked, add_pv=False, add_batteries=False)
        with collect(quiet=True):  # a draw's profiles must say so of each steady generator
            frame = with_missing(net, given, "constant", from_tables=False)
        frame.attrs = given.attrs  # they name the currency
        case = Case.checked(net, frame, asked, pd.DataFrame())
        check_batteries(case.net, case.profiles, case.settings)

        series, last = NetSeries.of(case.net, case.profiles), shares.iloc[-1]
        middles = series.time + pd.Timedelta(hours=series.hours / 2)
        celsius = demand.outdoor_c(middles, sizes["outdoor_c"])
        design_mw = (sizes["heat_kw"] or _HEAT_KW) / 1e3
        coldest = celsius.min(initial=demand.DESIGN_C)
        battery_kw = sizes["battery_kw"] or (sizes["battery_kwh"] or 0) / DEFAULT_HOURS
        battery_kw, charger_kw = battery_kw or _BATTERY_KW, sizes["ev_kw"]
        scenario = cls(
            net=case.net,
            profiles=case.profiles,
            settings=case.settings,
            customers=Customers.of(case.network, series),
            shares=shares,
            seed=seed,
            pv_mw=(sizes["pv_kw"] or _PV_KW) / 1e3,
            sun=sunshine(series, seed) if last.pv_share else np.zeros(len(middles)),
            charger_mw=((charger_kw or _CHARGER_KW) / 1e3, (charger_kw or SINGLE_PHASE_KW) / 1e3),
            pump_mw=float(_RESERVE * design_mw * demand.heat_share(coldest) / demand.cop(coldest)),
            design_mw=design_mw,
            heat_mw=design_mw * demand.heat_share(celsius),
            cop=demand.cop(celsius),
            battery_mw=battery_kw / 1e3,
            battery_mwh=(sizes["battery_kwh"] or DEFAULT_HOURS * battery_kw) / 1e3,
        )
        scenario._note_devices(celsius)
        return scenario

    @property
    def hours(self) -> float:
        return NetSeries(self.net, self.profiles.index, {}).hours

    @property
    def grid_model(self) -> dict[str, Any]:
        """The options that the net itself does not carry."""
        return {"phases": self.settings.phases, "run_control": self.settings.run_control}

    def _note_devices(self, celsius: Floats) -> None:
        three, one = (f"{1e3 * mw:g} kW" for mw in self.charger_mw)
        by_phase = self.settings.phases == 3
        texts = {
            "pv": f"each made-up PV system has {1e3 * self.pv_mw:g} kW, and gives up to "
            f"{1e3 * self.pv_mw * self.sun.max():.3g} kW in this period",
            "ev": "each made-up vehicle is at home from about 18:00 to about 07:30, and charges "
            f"about {1e3 * demand.DAILY_MWH:g} kWh at {three}"
            + f", or at {one} where its customer has one phase"
            * (by_phase and one != three),
            "heat_pump": f"each made-up heat pump serves a home that needs "
            f"{1e3 * self.design_mw:g} kW at {demand.DESIGN_C:g} °C, in made-up weather of "
            f"{celsius.min():z.0f} to {celsius.max():z.0f} °C",
            "battery": f"each made-up battery has {1e3 * self.battery_mw:g} kW and "
            f"{1e3 * self.battery_mwh:g} kWh, starts half full, and is idle unless coordinated",
        }
        for kind, text in texts.items():
            if self.shares[f"{kind}_share"].any():
                note(f"synthetic_adopted_{kind}", text, caveat="with made-up devices")
        if by_phase:
            note(
                "synthetic_adopted_phases",
                "a made-up device is on the phases of its customer. Where those are three, below "
                f"1 kV, one of up to {SINGLE_PHASE_KW:g} kW is on a phase drawn for that customer",
                routine=True,
            )
