"""What `schedule` returns."""

import math
import os
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.io.results import staged, write_json
from hadmm_pp.io.tables import write_csv
from hadmm_pp.model.arrays import sum_by
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.study.ac_loop import Outcome
from hadmm_pp.study.case import Case
from hadmm_pp.study.episodes import describe, episodes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_VERDICTS = {
    "feasible": "AC power flow keeps every limit at every step",
    "infeasible": "the limits cannot be kept; this is the least-violating schedule",
    "not_converged": "out of iterations or time; this is the best schedule so far",
}


@dataclass(frozen=True, repr=False, eq=False)
class GridState:
    """The grid under one schedule, by full AC power flow. Tables have a row for each step.

    Attributes:
        vm_pu: A column for each supplied bus.
        loading_percent: A column for each line and transformer, as `(element, index)`.
        p_mw: The sum of the meters under each external grid, named by its bus.
        violations: A row for each episode in which a limit is passed.
    """

    vm_pu: pd.DataFrame
    loading_percent: pd.DataFrame
    p_mw: pd.DataFrame
    violations: pd.DataFrame
    objective_eur: float
    losses_mwh: float

    @classmethod
    def of(cls, case: Case, dispatch: Dispatch, flows: Flows) -> "GridState":
        market, network = case.fleet.market, case.network
        vm_pu, loading = flows.tables()
        metered = market.meters.base_mw + market.device_mw(dispatch)
        power = sum_by(network.topology.island[market.meters.node], metered, network.islands)
        return cls(
            vm_pu,
            loading,
            pd.DataFrame(power.T, flows.time, pd.Index(network.root_buses, name="bus")),
            episodes(case.net, vm_pu, loading, market.hours),
            case.objective_eur(dispatch),
            market.hours * float(flows.losses_mw().sum()),
        )

    def figures(self) -> dict[str, float]:
        """The headline numbers."""
        found = {
            "objective_eur": self.objective_eur,
            "peak_mw": self.p_mw.abs().to_numpy().max(),
            "losses_mwh": self.losses_mwh,
            "min_vm_pu": self.vm_pu.to_numpy().min(),
            "max_vm_pu": self.vm_pu.to_numpy().max(),
        }
        for element in self.loading_percent.columns.unique("element"):
            found[f"max_{element}_loading_percent"] = self.loading_percent[element].to_numpy().max()
        return {name: float(value) for name, value in found.items()} | {
            "violations": len(self.violations)
        }


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """A schedule and its AC verdict.

    Attributes:
        status: `feasible`, `infeasible` or `not_converged`.
        setpoints: A row for each step, and columns such as `storage.0.p_mw`.
        energy_mwh: What each store holds at the end of each step, as `(element, index)`.
        before: The grid with idle batteries, vehicles that charge on arrival, and heat pumps that
            follow their demand.
        after: The grid with the setpoints.
        gap: The certified optimality gap of the last linearised problem, as a share of turnover.
        rounds: A row for each linearisation, with the linear model's largest errors against AC.
        history: The solver's gap and worst linear violation at each check.
        notes: The assumptions that were made.
        net: The net that was scheduled, with its limits and anything synthetic.
        profiles: Its profiles and prices.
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
    notes: list[str]
    net: pp.pandapowerNet
    profiles: pd.DataFrame

    @classmethod
    def of(cls, case: Case, outcome: Outcome, seconds: float, notes: list[str]) -> "Result":
        fleet, time = case.fleet, case.profiles.index
        cells = fleet.cells(outcome.dispatch)
        energy = [model.energy_mwh(cells[table, "p_mw"]) for table, model in fleet.physics.items()]
        stores = [(table, index) for table in fleet.physics for index in case.net[table].index]
        columns = pd.MultiIndex.from_tuples(stores, names=["element", "index"])
        return cls(
            status=outcome.status,
            setpoints=fleet.series.frame(cells),
            energy_mwh=pd.DataFrame(
                np.concatenate([np.zeros((0, len(time))), *energy]).T, time, columns
            ),
            before=GridState.of(case, fleet.idle, outcome.before),
            after=GridState.of(case, outcome.dispatch, outcome.after),
            gap=outcome.rounds[-1].gap,
            seconds=seconds,
            rounds=pd.DataFrame(
                outcome.rounds, pd.RangeIndex(1, len(outcome.rounds) + 1, name="round")
            ),
            history=pd.DataFrame(outcome.history, columns=["iteration", "gap", "excess"]).set_index(
                "iteration"
            ),
            settings=asdict(case.settings),
            notes=notes,
            net=case.net,
            profiles=case.profiles,
        )

    @property
    def objective_eur(self) -> float:
        return self.after.objective_eur

    @property
    def iterations(self) -> int:
        return int(self.rounds.iterations.sum())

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

    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        return {
            "format_version": FORMAT_VERSION,
            "status": self.status,
            "objective_eur": self.objective_eur,
            "iterations": self.iterations,
            "seconds": self.seconds,
            "gap": self.gap if math.isfinite(self.gap) else None,
            "before": self.before.figures(),
            "after": self.after.figures(),
            "violations": describe(self.violations),
            "settings": self.settings,
            "notes": self.notes,
        }

    def plot(self) -> "Figure":
        """Voltage, loading, power and charge over time, before and after."""
        from matplotlib import pyplot

        from hadmm_pp.report.overview import overview

        return overview(self, pyplot.figure(figsize=(9, 9), layout="constrained"))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `setpoints.csv`, `summary.json` and `overview.png`, whole or not at all."""
        from matplotlib.figure import Figure

        from hadmm_pp.report.overview import overview

        with staged(folder) as scratch:
            write_csv(self.setpoints, scratch / "setpoints.csv")
            write_csv(self.violations, scratch / "violations.csv", index=False)
            overview(self, Figure((9, 9), layout="constrained")).savefig(scratch / "overview.png")
            write_json(self.summary(), scratch / "summary.json")

    def __repr__(self) -> str:
        figures = pd.DataFrame({"before": self.before.figures(), "after": self.after.figures()})
        first, last = self.rounds.iloc[0], self.rounds.iloc[-1]

        def error(row: pd.Series) -> str:
            return f"{row.vm_error_pu:.1e} pu and {row.loading_error_percent:.2f} %"

        lines = [
            f"{self.status}: {_VERDICTS[self.status]}",
            figures.to_string(
                float_format=lambda value: f"{value:.6g}" if abs(value) < 1e5 else f"{value:.0f}"
            ),
            f"linear model off by {error(first)} at first, by {error(last)} at last",
            f"{self.settings['method']}: {self.iterations} iterations in {len(self.rounds)} AC "
            f"rounds, gap {self.gap:.1e}, {self.seconds:.2f} s",
        ]
        if len(self.violations):
            lines += ["still violated:", *(f"  {line}" for line in describe(self.violations))]
        elif self.status != "feasible":
            lines.append(_VERDICTS["feasible"])
        return "\n".join(lines)
