"""A schedule, its AC verdict and all that explains it, as tables."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case, with_more_power
from hadmm_pp.cases.sizing.batteries import BatteryPrices, enlarged, no_batteries
from hadmm_pp.cases.sizing.search import ASKED, Budget, size_batteries
from hadmm_pp.engine.outcome import Outcome, Round
from hadmm_pp.engine.strategies import selfish
from hadmm_pp.grid.inverters import capped
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.values import GridValues
from hadmm_pp.io.results import FORMAT_VERSION, as_text
from hadmm_pp.io.series.price_units import EUR, marked
from hadmm_pp.model.arrays import stacked
from hadmm_pp.model.notes import Note, caveat, codes_of, collect, stored
from hadmm_pp.model.problem import Check
from hadmm_pp.model.settings import Settings
from hadmm_pp.model.termination import Termination
from hadmm_pp.results.episodes import KEPT_WITHIN, describe
from hadmm_pp.results.linear_error import first_prediction
from hadmm_pp.results.prices import NodalPrices, binding_limits, shadow_prices
from hadmm_pp.results.state import GridState, in_currency

_GENERATORS = ("sgen", "asymmetric_sgen")
_STORAGE_MARGIN = 1.1  # on the sizes of `extra_storage`, so that a schedule has some room
# For results that were stored without their reason for stopping.
VERDICTS = {
    "feasible": "AC power flow keeps every limit at every step",
    "infeasible": "the limits cannot be kept; this is the least-violating schedule",
    "not_converged": "out of iterations or time; this is the best schedule so far",
}


def settings_of(given: dict[str, Any]) -> Settings:
    """A result's settings without those that only a simulation has."""
    return Settings(**{f.name: given[f.name] for f in fields(Settings) if f.name in given})


@dataclass(frozen=True, repr=False, eq=False)
class Record:
    """A schedule and its AC verdict.

    Attributes:
        status: `feasible`, `infeasible` or `not_converged`.
        setpoints: A row for each step, and columns such as `storage.0.p_mw`.
        energy_mwh: What each store holds at the end of each step, as `(element, index)`.
        before: The grid with idle batteries, vehicles that charge on arrival, and heat pumps that
            follow their demand.
        after: The grid with the setpoints.
        gap: The certified optimality gap of the last linearised problem, as a share of turnover.
        gap_eur: The same in money: no schedule of that problem costs less by more than this.
        rounds: A row for each linearisation, with the linear model's largest errors against AC.
        history: The solver's progress at each check, or with `trace` at every iteration.
        notes: The assumptions that were made. Each is a string that also has a `code`, and says
            whether it is `routine`, and so was not printed.
        net: The net that was scheduled, with its limits and anything synthetic.
        profiles: Its profiles and prices.
        prices: Nodal prices. Like the next two, None for a closed-loop simulation. In an
            infeasible run they reflect the penalty on violations, and are no costs.
        shadow_prices: A row for each limit and step that binds, priced per pu or per percent.
        predicted: What the last linear model makes of the setpoints, by `(element, index)`.
        termination: Why the AC loop stopped, such as `proven` or `time_limit`. `verdict` words it.
        recent_days: For a plan from history, a row for each recent day with its setpoints: whether
            it `holds`, and its worst `excess` over a limit in pu. Such a plan's `profiles` are the
            forecast, and a generator's setpoint is a cap.
    """

    status: str
    setpoints: pd.DataFrame
    energy_mwh: pd.DataFrame
    before: GridState
    after: GridState
    gap: float
    seconds: float
    rounds: pd.DataFrame
    history: pd.DataFrame
    settings: dict[str, Any]
    notes: list[Note]
    net: pp.pandapowerNet
    profiles: pd.DataFrame
    prices: NodalPrices | None = None
    shadow_prices: pd.DataFrame | None = None
    predicted: pd.DataFrame | None = None
    termination: str | None = None
    gap_eur: float = math.nan
    recent_days: pd.DataFrame | None = None
    solved: Case | None = None  # spares `case` the work of building it again

    def __post_init__(self) -> None:
        marked(self.profiles, self.currency)

    def __getstate__(self) -> dict[str, Any]:
        """Without the case, whose factored matrices cannot be pickled."""
        return {name: value for name, value in vars(self).items() if not isinstance(value, Case)}

    @classmethod
    def of(cls, case: Case, outcome: Outcome, seconds: float, notes: list[Note]) -> Self:
        fleet, time = case.fleet, case.profiles.index
        # These need the most memory for a while, so they come before the other tables.
        at_first = case.settled(fleet.idle, outcome.controls[0] if outcome.controls else None)
        before, at_last = GridState.of(at_first, fleet.idle, outcome.before), case.after(outcome)
        after = GridState.of(at_last, outcome.dispatch, outcome.after, outcome.taps_eur)
        explained: dict[str, Any] = {}
        if last := outcome.last:
            network, market, flows = case.network, fleet.market, outcome.after
            ac = case.values(flows) if network.phases > 1 else None  # chooses each bus's phase
            explained = {
                "prices": NodalPrices.of(network, time, flows, last, market.loss_price),
                "shadow_prices": shadow_prices(network, time, flows, last, market.hours),
                "predicted": GridValues.of_rows(network, time, last.predicted).table(ac),
            }
        cells = fleet.cells(outcome.dispatch)
        done = cells if after.controls is None else at_last.fleet.cells(outcome.dispatch)
        energy = [model.energy_mwh(done[table, "p_mw"]) for table, model in fleet.physics.items()]
        stores = [(table, index) for table in fleet.physics for index in case.net[table].index]
        labels = pd.DataFrame(stores, columns=["element", "index"]).astype({"index": int})
        columns = pd.MultiIndex.from_frame(labels)
        energy_mwh = pd.DataFrame(stacked(energy, len(time)).T, time, columns)
        if (setpoints := outcome.setpoints) is None:
            setpoints = fleet.setpoints(cells, outcome.taps)
        numbers = pd.RangeIndex(1, len(outcome.rounds) + 1, name="round")
        history = pd.DataFrame(map(vars, outcome.history), columns=[f.name for f in fields(Check)])
        return cls(
            status=outcome.status,
            setpoints=setpoints,
            energy_mwh=energy_mwh,
            before=before,
            after=after,
            gap=outcome.gap,
            gap_eur=outcome.gap_eur,
            termination=outcome.termination and outcome.termination.name.lower(),
            seconds=seconds,
            rounds=pd.DataFrame(outcome.rounds, numbers, [field.name for field in fields(Round)]),
            history=history.set_index("iteration"),
            settings=case.settings.stored(),
            notes=list(notes),
            net=case.net,
            profiles=case.profiles,
            recent_days=outcome.recent_days,
            **explained,
        )

    @property
    def verdict(self) -> str:
        """The status in words."""
        if self.termination is None:
            return VERDICTS[self.status] + self.caveat
        least = self.status == "infeasible" and self.settings.get("least_violating")
        choice = "; this is the least-violating schedule" if least else ""
        return Termination[self.termination.upper()].verdict + choice + self.caveat

    @property
    def remedies(self) -> list[str]:
        """What would help, if the limits cannot be kept."""
        codes = codes_of(self.notes)
        return [text for text, code in zip(self.notes, codes, strict=True) if code == "remedy"]

    @property
    def caveat(self) -> str:
        """What the verdict must add about all that was made up or left unchecked."""
        return caveat(self.notes)

    @property
    def currency(self) -> str:
        """That of every price and cost, also where a name ends in `_eur`."""
        return str(self.settings.get("currency") or EUR)

    @property
    def simulated(self) -> bool:
        return "open_loop" in self.settings

    @property
    def objective_eur(self) -> float:
        return self.after.objective_eur

    @property
    def iterations(self) -> int:
        return int(self.rounds.iterations.sum())

    @property
    def gap_text(self) -> str:
        """The gap as a share and in money, which a result of an early release lacks."""
        if math.isnan(self.gap):
            return "unknown"
        money = f" or {self.gap_eur:.2g} {self.currency}" if math.isfinite(self.gap_eur) else ""
        return f"{self.gap:.1e}{money}"

    @property
    def violations(self) -> pd.DataFrame:
        """What remains violated."""
        return self.after.violations

    @property
    def soc_percent(self) -> pd.DataFrame:
        """Each battery's charge at the end of each step."""
        if not len(self.net.storage):
            return pd.DataFrame(index=self.setpoints.index)
        capacity = self.net.storage.max_e_mwh
        return (100 * self.energy_mwh["storage"] / capacity.where(capacity > 0)).fillna(0.0)

    @property
    def cycles(self) -> pd.Series:
        """Each battery's equivalent full cycles: the energy that it gives, over `max_e_mwh`."""
        given_mwh = -self.hours * self._as_set[1].values("storage", "p_mw").clip(max=0).sum(axis=1)
        capacity = self.net.storage.max_e_mwh
        return (given_mwh / capacity.where(capacity > 0)).fillna(0.0).rename("cycles") + 0.0

    @property
    def hours(self) -> float:
        """The length of a step."""
        return NetSeries(self.net, self.profiles.index, {}).hours

    @cached_property
    def binding_limits(self) -> pd.DataFrame | None:
        """A row for each limit that binds, with what easing it at every step saves."""
        return None if self.shadow_prices is None else binding_limits(self.shadow_prices)

    @cached_property
    def case(self) -> Case:
        """The solver's view of the net, for the explanations that need it."""
        if self.solved and self.solved.net is self.net and self.solved.profiles is self.profiles:
            return self.solved
        with collect(quiet=True):
            case = Case(self.net, self.profiles, settings_of(self.settings))
            _ = case.fleet  # built here, so that its notes are not printed again
        return case

    @cached_property
    def _as_set(self) -> tuple[NetSeries, NetSeries]:
        fleet = self.case.fleet
        idle = fleet.dispatched(fleet.idle).overlaid(self.tap_positions)
        return idle, capped(idle, fleet.series.overlaid(self.setpoints))[0]

    @cached_property
    def series(self) -> tuple[NetSeries, NetSeries]:
        """The net over time, with its controls: with only the taps' setpoints, and with all."""
        idle, given = self._as_set
        return idle.with_controls(self.before.controls), given.with_controls(self.after.controls)

    @property
    def held_series(self) -> tuple[NetSeries, NetSeries]:
        """Like `series`, with the controls as under the schedule in both, as linear models need."""
        return self._as_set[0].with_controls(self.after.controls), self.series[1]

    @property
    def controls(self) -> pd.DataFrame:
        """What the grid's own controls set, in columns such as `("after", "trafo.0.tap_pos")`.

        These are no setpoints. The table has no columns for a grid without controls.
        """
        if self.after.controls is None:
            return pd.DataFrame(index=self.setpoints.index)
        return pd.concat({"before": self.before.controls, "after": self.after.controls}, axis=1)

    @property
    def tap_positions(self) -> pd.DataFrame:
        """The setpoints of the tap changers."""
        return self.setpoints.loc[:, self.setpoints.columns.astype(str).str.endswith(".tap_pos")]

    @cached_property
    def curtailed_mwh(self) -> float:
        """The generation that the setpoints give up."""
        idle, given = (sum(s.active_mw(t).sum() for t in _GENERATORS) for s in self._as_set)
        return self.hours * float(given - idle)

    @property
    def curtailment(self) -> pd.DataFrame:
        """For each prosumer with generation: `available_mwh`, `curtailed_mwh` and their `share`."""
        share, meters = self.case.fleet.prosumers.share, self.after.meters
        available, given = (
            -self.hours
            * sum(share[t] @ s.active_mw(t).clip(max=0).sum(axis=1) for t in _GENERATORS)
            for s in self._as_set
        )
        table = meters[["bus"]].assign(available_mwh=available, curtailed_mwh=available - given)
        table = table[table.available_mwh > 0]
        return table.assign(share=table.curtailed_mwh / table.available_mwh)

    @cached_property
    def first_predicted(self) -> pd.DataFrame:
        """Like `predicted`, by the first linear model: each step's Jacobian at `before`."""
        powerflow = self.case.powerflow
        ac = powerflow.values(self.series[1])
        return first_prediction(powerflow, *self.held_series).table(ac)

    @cached_property
    def bills(self) -> pd.DataFrame:
        """Each prosumer's bill: idle, alone with no regard for the grid, and as scheduled.

        The first use solves each prosumer's problem alone. In that, a load that had an object of
        the user's keeps its setpoints.
        """
        case, meters, own = self.case, self.after.meters, self.setpoints.filter(regex=r"^load\.")
        fleet = case.settled(case.fleet.idle, self.before.controls).fleet
        market = fleet.market
        if not own.empty:
            base_mw = fleet.prosumers.power_mw(fleet.series.overlaid(own))
            market = with_more_power(market, base_mw - market.meters.base_mw)
        alone = market.bills_eur(selfish(market)).sum(axis=1)
        if not own.empty:  # a meter with no other device has no choice, and may have no tariff
            flexible = np.append(market.stores.meter, market.inverters.meter)
            alone = np.where(np.isin(np.arange(len(meters)), flexible), alone, meters.bill_eur)
        return meters[["bus"]].assign(
            idle_eur=self.before.meters.bill_eur.to_numpy(),
            alone_eur=alone,
            scheduled_eur=meters.bill_eur.to_numpy(),
            extra_eur=meters.bill_eur.to_numpy() - alone,
        )

    @cached_property
    def extra_storage(self) -> pd.DataFrame:
        """An estimate of the batteries to add so that no violation remains.

        Columns are `bus`, `max_p_mw`, `max_e_mwh` and `soc_percent`. It has no rows if nothing is
        violated, or if no storage was found that would do. The first use solves linear programmes.
        """
        batteries = self._sized_storage(ASKED) if len(self.violations) else None
        return no_batteries() if batteries is None else batteries

    def _sized_storage(self, budget: Budget) -> pd.DataFrame | None:
        """The `extra_storage`, or None if that was not worked out within the budget."""
        case, held = self.case, self.setpoints.filter(regex=r"^(load|trafo|trafo3w)\.")
        others = case.profiles.drop(columns=held.columns, errors="ignore")
        case = case.with_profiles(others.join(held)) if len(held.columns) else case
        batteries = size_batteries([(case, self.setpoints)], BatteryPrices(), budget)
        return None if batteries is None else enlarged(batteries, _STORAGE_MARGIN)

    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        return {
            "format_version": FORMAT_VERSION,
            "status": self.status,
            "termination": self.termination,
            "objective_eur": self.objective_eur,
            "currency": self.currency,
            "iterations": self.iterations,
            "seconds": self.seconds,
            "step_minutes": 60 * self.hours,
            "gap": self.gap if math.isfinite(self.gap) else None,
            "gap_eur": self.gap_eur if math.isfinite(self.gap_eur) else None,
            "before": self.before.figures(),
            "after": self.after.figures(),
            "costs_eur": self.after.costs_eur.to_dict(),
            "controlled": [] if self.after.controls is None else list(self.after.controls),
            "violations": describe(self.violations, self.net),
            "settings": self.settings,
            **stored(self.notes),
        }

    def __repr__(self) -> str:
        figures = pd.DataFrame({"before": self.before.figures(), "after": self.after.figures()})
        table = as_text(in_currency(figures, self.currency))
        lines = [f"{self.status}: {self.verdict}", KEPT_WITHIN, table]
        if len(costs := self.after.costs_eur) > 1 or self.currency != EUR:
            terms = ", ".join(f"{name} {cost:.6g}" for name, cost in costs.items())
            lines.append(f"in {self.currency}: {terms}")
        if errors := [
            f"{row.vm_error_pu:.1e} pu and {row.loading_error_percent:.2f} %"
            for row in self.rounds.itertuples()
        ]:
            lines.append(f"linear model off by {errors[0]} at first, by {errors[-1]} at last")
        lines.append(
            f"{self.settings['method']}: {self.iterations} iterations in {len(self.rounds)} AC "
            f"rounds, gap {self.gap_text}, {self.seconds:.2f} s"
        )
        if len(self.violations):
            lines += [
                "still violated:",
                *(f"  {line}" for line in describe(self.violations, self.net)),
            ]
        elif self.status != "feasible":
            lines.append(VERDICTS["feasible"] + " of the forecast" * (self.recent_days is not None))
        lines += [f"what would help: {text}" for text in self.remedies]
        return "\n".join(lines)
