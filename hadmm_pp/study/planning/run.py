"""The call `plan`."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Unpack

import pandapower as pp

from hadmm_pp.cases.case import Case
from hadmm_pp.cluster.connection import connected
from hadmm_pp.grid.meters import prosumers
from hadmm_pp.grid.tariffs import connection_limits
from hadmm_pp.io.outputs import REMEDIES
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named, public, suggestion
from hadmm_pp.model.notes import collect, note
from hadmm_pp.model.options import PlanOptions
from hadmm_pp.model.settings import Settings
from hadmm_pp.report.wording import counted, stated_limits
from hadmm_pp.study.planning import days
from hadmm_pp.study.planning.costs import Costs, level
from hadmm_pp.study.planning.period import Period, Progress
from hadmm_pp.study.planning.remedies import Remedies
from hadmm_pp.study.planning.result import Plan
from hadmm_pp.study.resuming import refuse_end_charges

_UNFIT = {
    "curtail": "curtailment is one of its remedies",
    "control_taps": "it chooses fixed tap settings, and a controller in the net moves a tap",
    "end_soc_percent": "its days end with the charge that they began with",
    "least_violating": "its remedies keep every limit",
    "peak_weight": "it compares only money that is paid",
    "loss_price": "it does not price the grid's losses",
}
_OF_CURTAILMENT = ("curtail_penalty", "fair_curtailment")


def _refuse_unfit(options: Mapping[str, Any]) -> None:
    for name, reason in _UNFIT.items():
        if options.get(name) or (name == "end_soc_percent" and options.get(name) is not None):
            raise InputError(f"a plan takes no {named(name)}: {reason}")


def _chosen(remedies: str | Iterable[str] | None) -> list[str]:
    if remedies is None:
        return [*REMEDIES]
    text = ",".join(map(str, [remedies] if isinstance(remedies, str) else remedies))
    names = [re.sub(r"[-\s]+", "_", name.strip().lower()) for name in text.split(",")]
    for name in names:
        if name not in REMEDIES:
            raise InputError(f"{named('remedies')} has {name!r}: {suggestion(name, REMEDIES)}")
    return [name for name in REMEDIES if name in names]


def _note_costs(costs: Costs, levels: set[str], currency: str) -> None:
    def each(section: str, unit: str) -> str:
        return " or ".join(f"{costs[f'{section}.{lv}_{unit}']:,.0f}" for lv in sorted(levels))

    def lasting(section: str) -> str:
        years, upkeep = (costs[f"{section}.{key}"] for key in ("lifetime_years", "upkeep_percent"))
        return f"over {years:g} years with {upkeep:g} % upkeep"

    battery = costs.battery
    note(
        "equipment_costs",
        f"in {currency} and at {costs['interest_percent']:g} % interest, a km of cable costs "
        f"{each('cable', 'eur_per_km')} plus {costs['cable.eur_per_km_and_mm2']:g} a mm², "
        f"{lasting('cable')}. A transformer costs {each('transformer', 'eur')} plus "
        f"{costs['transformer.eur_per_kva']:g} a kVA, {lasting('transformer')}. A battery costs "
        f"{battery.eur_per_site:,.0f} plus {battery.eur_per_kw:g} a kW and "
        f"{battery.eur_per_kwh:g} a kWh, {lasting('battery')}. Control of a device costs "
        f"{costs['control.eur_per_device']:g}. The grid's losses are not priced",
        routine=True,
    )
    if indicative := costs.indicative(levels):
        some = (
            f"{len(indicative)} of the costs are" if costs.given else "the costs of equipment are"
        )
        note(
            "indicative_costs",
            f"{some} indicative defaults and no quotation: set your own with the option "
            f"{named('costs')}",
            caveat="with indicative costs",
        )


def _note_period(period: Period) -> None:
    if period.per_year > 1.02:
        span = counted(max(round(365 / period.per_year), 1), "day")
        note(
            "part_of_a_year",
            f"the period has {span}: a year's operation is taken as {period.per_year:.3g} such "
            "periods, and no other day was checked",
            caveat=f"a year's costs are scaled from {span}",
        )
    if len(period.before) > 1:
        note(
            "cyclic_days",
            "each day ends with the charge that it began with. Operation costs what the owners pay "
            "beyond the bills that they would reach with no regard for the grid",
            routine=True,
        )


@public
def plan(
    net: pp.pandapowerNet,
    profiles: object = None,
    *,
    remedies: str | Iterable[str] | None = None,
    progress: Progress | None = None,
    **options: Unpack[PlanOptions],
) -> Plan:
    """Find the size and the yearly cost of each remedy for a grid's violations.

    The remedies are `coordination`, `curtailment`, `grid_battery`, `reinforcement` and the
    `cheapest` mix. Each is sized on critical days, and checked by AC power flow at every step.

    Args:
        net: The grid. It is not changed.
        profiles: As for `schedule`. With `day="all"` the period is all of them, at best a year.
        remedies: Some of those names. Default: all.
        progress: Called with what is being done, and the share of that which is done or None.

    Returns:
        A row for each remedy in `remedies`, what it builds in `measures`, and its net in `nets`.
    """
    _refuse_unfit(options)
    wanted, costs = _chosen(remedies), Costs.read(options.get("costs"))
    given: dict[str, Any] = dict(options)
    curtailing = {name: given.pop(name) for name in _OF_CURTAILMENT if name in given}
    Settings(curtail=True, **curtailing)  # refuses those that cannot be used
    with collect() as notes:
        case = Case.of(net, profiles, given | {"cyclic": True}, add_batteries=False)
        refuse_end_charges(case.net)
        levels = {
            *map(level, case.net.bus.vn_kv[[*case.net.line.from_bus, *case.net.trafo.lv_bus]])
        }
        costs.check_currency(case.currency, levels)
        _note_costs(costs, levels, case.currency)
        meters = prosumers(case.network).table
        limits = stated_limits(case.network, connection_limits(case.net, meters, case.profiles))
        cluster = options.get("workers"), options.get("scheduler"), days.__name__
        with connected(*cluster) as workers:
            period = Period(case, workers, progress or (lambda text, share: None))
            settings = replace(case.settings, curtail=True, **curtailing)
            with collect(quiet=True):
                found = Remedies(period, costs, settings).find(wanted)
        _note_period(period)
    return Plan(
        before=[replace(each.scan, notes=notes) for each in period.before],
        profiles=case.profiles,
        limits=limits,
        notes=notes,
        _found=found,
        _settings=case.settings,
        _costs=costs,
    )
