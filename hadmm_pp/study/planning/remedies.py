"""Each remedy's size and cost, checked over the whole period."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.sizing.batteries import enlarged, no_batteries, with_batteries
from hadmm_pp.cases.sizing.search import Budget, size_batteries
from hadmm_pp.devices import KINDS
from hadmm_pp.grid.inverters import GENERATORS
from hadmm_pp.grid.net_columns import FEEDER
from hadmm_pp.grid.powerflow import cell_names
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.io.outputs import REMEDIES
from hadmm_pp.model.settings import Settings
from hadmm_pp.report.wording import reached
from hadmm_pp.study.chargers import without_sessions
from hadmm_pp.study.planning.costs import Costs, Price
from hadmm_pp.study.planning.days import Done
from hadmm_pp.study.planning.measures import Measure, Place, built, places
from hadmm_pp.study.planning.period import Checked, Operated, Period
from hadmm_pp.study.planning.reinforcement import Reinforcement

_MOST_SCANS = 12  # each of which adds critical steps
_MARGINS = (1.01, 1.03, 1.06, 1.12, 1.25)  # on a battery's size, until the scheduler gets by
_LEFT = (0.0, 0.15, 0.3, 0.5, 0.75)  # the shares of each violation that a mix leaves to operation


@dataclass(frozen=True, kw_only=True)
class Remedy:
    """What is built, and how the grid is then operated.

    Attributes:
        prices: Those of all that is bought.
        settings: With which the days are scheduled, or None if none is.
        coordinates: Whether the owners' devices take part.
        failure: Why it does not keep the limits, or nothing.
    """

    net: pp.pandapowerNet | None = None
    measures: Sequence[Measure] = ()
    batteries: pd.DataFrame = field(default_factory=no_batteries)
    prices: Sequence[Price] = ()
    settings: Settings | None = None
    coordinates: bool = False
    operated: Operated = field(default_factory=Operated)
    failure: str = ""

    @property
    def investment_eur(self) -> float:
        return math.nan if self.failure else sum(p.investment_eur for p in self.prices) + 0.0

    @property
    def yearly_eur(self) -> float:
        annuities = sum(price.yearly_eur for price in self.prices)
        return math.nan if self.failure else annuities + self.operated.yearly_eur


def _side_by_side(steps: list[NetSeries], net: pp.pandapowerNet) -> NetSeries:
    keys = {key for step in steps for key in step.cells}
    cells = {key: np.hstack([step.values(*key) for step in steps]) for key in keys}
    time = steps[0].time.append([step.time for step in steps[1:]])
    return NetSeries(net, time, cells, any(step.exact for step in steps))


def _remaining(checked: list[Checked]) -> str:
    """The worst violation in words, or nothing."""
    scan = max((each.scan for each in checked), key=lambda each: each.steps.excess.max())
    return "".join(reached(scan.episodes)[:1])


class Remedies:
    """Finds the remedies of a period. `curtailing` are its settings with curtailment."""

    def __init__(self, period: Period, costs: Costs, curtailing: Settings) -> None:
        self._period, self._costs, self._curtailing = period, costs, curtailing
        self._case, self._critical = period.case, list[NetSeries]()
        self._search: Reinforcement | None = None

    def find(self, wanted: Collection[str]) -> dict[str, Remedy]:
        """These remedies. The cheapest needs all the others."""
        case, found = self._case, dict[str, Remedy]()
        if not _remaining(self._period.before):
            return dict.fromkeys(wanted, Remedy(net=case.net))
        needed = {*REMEDIES} if "cheapest" in wanted else {*wanted}
        flexible = self._flexible(Remedy(net=case.net), case.settings, "coordination")
        if needed & {"coordination", "grid_battery"}:
            found["coordination"] = next(flexible)
            if len(self._period.before) == 1:
                none = "the grid has no battery, vehicle or heat pump in service to coordinate"
                found["coordination"] = replace(found["coordination"], failure=none)
        if "grid_battery" in needed:
            found["grid_battery"] = next(flexible, found["coordination"])
        if "curtailment" in needed:
            found["curtailment"] = self._curtailment()
        if "reinforcement" in needed:
            found["reinforcement"] = self._reinforcement()
        if "cheapest" in needed:
            found["cheapest"] = self._cheapest(found)
        return {name: found[name] for name in wanted}

    def _controls(self, *, coordinates: bool, curtails: bool) -> Price:
        """The price of controlling each device, with one for all sessions at a place."""
        period, count = self._period, 0
        for table, rows in period.devices.items() if coordinates else ():
            has_sessions = KINDS[table].sessions
            count += len(period.replay.network.net[table]) if has_sessions else len(rows)
        for table in {table for table, _ in GENERATORS} if curtails else ():
            count += len(period.replay.active(table))
        return self._costs.price("control", count * self._costs["control.eur_per_device"])

    def _with_operation(self, remedy: Remedy, operated: Operated) -> Remedy:
        if operated.failed:
            return replace(remedy, failure=operated.failed.failure)
        curtails = bool(remedy.settings and remedy.settings.curtail)
        prices = (*remedy.prices, self._controls(coordinates=remedy.coordinates, curtails=curtails))
        return replace(remedy, operated=operated, prices=prices)

    def _curtailment(self) -> Remedy:
        settings = replace(self._curtailing, reactive=False, min_power_factor=None)
        remedy = Remedy(net=self._case.net, settings=settings)
        return self._with_operation(remedy, self._period.curtailed(settings))

    def _flexible(
        self, grid: Remedy, settings: Settings, text: str, most_eur: float = math.inf
    ) -> Iterator[Remedy]:
        """A grid with its devices coordinated and, if that fails, then with further batteries.

        Each day that fails joins the critical ones, for which the batteries are sized again.
        """
        assert grid.net is not None
        period, costs = self._period, self._costs
        checked = period.checked(built(self._case.net, grid.measures))
        if not _remaining(checked):
            yield grid
            return
        scan = checked[-1].scan
        grid = replace(grid, settings=settings, coordinates=len(checked) > 1)
        operated = period.coordinated(grid.net, scan, settings, text, most_eur - grid.yearly_eur)
        yield (remedy := self._with_operation(grid, operated))
        if not operated.failed:
            return
        critical, margins, sizes = dict[str, tuple[Case, pd.DataFrame]](), [*_MARGINS], None
        while (failed := operated.failed) and margins:
            if str(failed.day) in critical:
                del margins[0]
            else:
                period.progress(f"sizing a battery for {failed.day}", None)
                critical[str(failed.day)] = _without_batteries(failed, grid.net, settings)
                sizes = size_batteries(list(critical.values()), costs.battery, Budget())
            if sizes is None or sizes.empty or not margins:
                break
            batteries = enlarged(sizes, margins[0])
            prices = [costs.price("battery", eur) for eur in costs.battery.eur(batteries)]
            net = with_batteries(grid.net, batteries)
            larger = replace(grid, net=net, batteries=batteries, prices=(*grid.prices, *prices))
            if larger.yearly_eur >= most_eur:
                return
            operated = period.coordinated(
                net, scan, settings, "battery", most_eur - larger.yearly_eur
            )
            remedy = self._with_operation(larger, operated)
        if failed:
            cause = f"no battery was found that clears {failed.day} and ends it as full as it began"
            remedy = replace(grid, failure=cause)
        yield remedy

    @cached_property
    def _places(self) -> list[Place]:
        case = self._case
        varying = [*case.profiles, *cell_names(case.net, case.powerflow.controlled)]
        return list(places(self._period.replay.network, self._costs, varying))

    def _reinforced(self, measures: list[Measure]) -> Remedy:
        net = pp.pandapowerNet(dict(self._case.net) | built(self._case.net, measures))
        return Remedy(net=net, measures=measures, prices=[each.price for each in measures])

    def _reinforcement(self) -> Remedy:
        """Each step that fails joins the critical ones, for which the measures are chosen again."""
        period, network = self._period, self._period.replay.network
        if FEEDER in network.net:
            return Remedy(
                failure="reinforcement is refused for an OpenDSS feeder, whose lines and "
                "transformers only its script can change"
            )
        checked, remedy, holds = period.before, Remedy(), True
        for _ in range(_MOST_SCANS):
            known = {_content(step) for step in self._critical}
            steps = [step for each in checked for step in each.critical_steps()]
            steps = [step for step in steps if _content(step) not in known]
            if not (steps and holds):
                break
            self._critical += steps
            period.progress("choosing cables, transformers and taps", None)
            series = _side_by_side(self._critical, network.net)
            self._search = Reinforcement(network, self._places, series)
            measures, holds = self._search.cheapest()
            remedy = self._reinforced(measures)
            checked = period.checked(built(network.net, measures))
        left = _remaining(checked)
        return replace(
            remedy, failure=left and f"none was found that keeps the limits: at best, {left}"
        )

    def _cheapest(self, single: dict[str, Remedy]) -> Remedy:
        """The best of the single remedies, and of mixes that reinforce in part or not at all."""
        held = [each for each in single.values() if not each.failure]
        none = Remedy(failure="no remedy and no mix was found that keeps the limits")
        best, seen = min(held, key=lambda each: each.yearly_eur, default=none), list[set[Measure]]()
        if len(self._period.before) == 1 and not single["curtailment"].failure:
            seen.append(set())  # that is all that the grid as it is has to offer
        for left in (1.0, *_LEFT) if self._search else (1.0,):
            most_eur = math.inf if best.failure else best.yearly_eur
            measures = self._search.cheapest(left, most_eur)[0] if self._search else []
            grid = self._reinforced(measures)
            if {*measures} not in seen and grid.yearly_eur < most_eur:
                seen.append({*measures})
                for mix in self._flexible(grid, self._curtailing, "a mix", most_eur):
                    best = mix if mix.yearly_eur < most_eur else best
        return best


def _content(step: NetSeries) -> bytes:
    """All that decides a step's flows."""
    return b"".join(step.cells[key].tobytes() for key in sorted(step.cells))


def _without_batteries(
    failed: Done, net: pp.pandapowerNet, settings: Settings
) -> tuple[Case, pd.DataFrame]:
    """The case of a day that failed and its setpoints, with only the batteries of this net."""
    assert failed.net is not None and failed.setpoints is not None
    added = failed.net.storage.index.difference(net.storage.index)
    names = [f"storage.{index}.{column}" for index in added for column in ("p_mw", "q_mvar")]
    setpoints = failed.setpoints.drop(columns=names, errors="ignore")
    of_day = pp.pandapowerNet(dict(failed.net) | {"storage": net.storage})
    return Case(of_day, without_sessions(failed.day.profiles), settings), setpoints
