"""The call `plan`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import pandapower as pp

from hadmm_pp.cases.case import Case
from hadmm_pp.cluster.connection import connected
from hadmm_pp.grid.meters import prosumers
from hadmm_pp.grid.tariffs import connection_limits
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named, public
from hadmm_pp.model.notes import collect, note
from hadmm_pp.model.options import PlanOptions
from hadmm_pp.model.settings import Settings
from hadmm_pp.report.wording import counted, stated_limits
from hadmm_pp.study.planning import days
from hadmm_pp.study.planning.costs import DEFAULTS, Costs, level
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


def _note_costs(costs: Costs, levels: set[str]) -> None:
    text = f"interest is {costs['interest_percent']:g} %, and lifetimes are " + ", ".join(
        f"{costs[name]:g} years for a {name.partition('.')[0]}"
        for name in DEFAULTS
        if name.endswith("lifetime_years")
    )
    note("annuities", text)
    if indicative := costs.indicative(levels):
        some = (
            f"{len(indicative)} of the costs are" if costs.given else "the costs of equipment are"
        )
        note(
            "indicative_costs",
            f"{some} indicative defaults, which used_costs.toml lists: give your own as "
            f"{named('costs')}",
            caveat="with indicative costs",
        )


def _note_period(period: Period) -> None:
    if period.per_year > 1.02:
        span = counted(max(round(365 / period.per_year), 1), "day")
        note(
            "part_of_a_year",
            f"the period has {span}: a year's operation is taken as {period.per_year:.3g} such "
            f"periods, and no other day was checked. {named('day')} all takes all of the profiles",
            caveat=f"a year's costs are scaled from {span}",
        )
    if len(period.before) > 1:
        note(
            "cyclic_days",
            "each day ends with the charge that it began with. Operation costs what the owners pay "
            "beyond the bills that they would reach with no regard for the grid",
        )


@public
def plan(
    net: pp.pandapowerNet,
    profiles: object = None,
    *,
    progress: Progress | None = None,
    **options: Unpack[PlanOptions],
) -> Plan:
    """Find the size and the yearly cost of each remedy for a grid's violations.

    The remedies are `coordination`, `curtailment`, `grid_battery`, `reinforcement` and the
    `cheapest` mix. Each is sized on critical days, and checked by AC power flow at every step.

    Args:
        net: The grid. It is not changed.
        profiles: As for `schedule`. With `day="all"` the period is all of them, at best a year.
        progress: Called with what is being done, and the share of that which is done or None.

    Returns:
        A row for each remedy in `remedies`, what it builds in `measures`, and its net in `nets`.
    """
    _refuse_unfit(options)
    costs = Costs.read(options.get("costs"))
    given: dict[str, Any] = dict(options)
    curtailing = {name: given.pop(name) for name in _OF_CURTAILMENT if name in given}
    Settings(curtail=True, **curtailing)  # refuses those that cannot be used
    with collect() as notes:
        case = Case.of(net, profiles, given | {"cyclic": True}, add_batteries=False)
        refuse_end_charges(case.net)
        levels = {*map(level, case.net.bus.vn_kv.drop(case.net.ext_grid.bus))}
        costs.check_currency(case.currency, levels)
        _note_costs(costs, levels)
        meters = prosumers(case.network).table
        limits = stated_limits(case.network, connection_limits(case.net, meters, case.profiles))
        cluster = options.get("workers"), options.get("scheduler"), days.__name__
        with connected(*cluster) as workers, collect(quiet=True):
            period = Period(case, workers, progress or (lambda text, share: None))
            found = Remedies(
                period, costs, replace(case.settings, curtail=True, **curtailing)
            ).all()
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
