"""The paper's experiment: convergence and time on random trees, checked against a central solve."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from hadmm_pp.io.folders import staged
from hadmm_pp.io.outputs import EXPERIMENT
from hadmm_pp.io.results import write_json
from hadmm_pp.io.tabular.tables import write_csv
from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.keywords import public
from hadmm_pp.model.notes import collect
from hadmm_pp.paper.prosumers import Tracking
from hadmm_pp.paper.scenarios import TOLERANCE, Scenario, scenario
from hadmm_pp.paper.sharing import simultaneous_homes, solve
from hadmm_pp.paper.tree import check_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TIGHT_TOLERANCE = 1e-5
MATCH = 1e-4  # the share by which an objective may differ from the central one


@dataclass(frozen=True, repr=False, eq=False)
class Experiment:
    """`scenarios` has a row for each scenario, and `residuals` its primal residual by iteration.

    Those in `checks` were solved again at a tight tolerance and centrally. `example` has four
    levels, with one aggregator on each of the first three.
    """

    seed: int
    scenarios: pd.DataFrame
    residuals: list[Floats]
    checks: pd.DataFrame
    example: Scenario

    @property
    def matched(self) -> int:
        return int((self.checks.converged & (self.checks.error <= MATCH)).sum())

    @property
    def passed(self) -> bool:
        return bool(self.scenarios.converged.all()) and self.matched == len(self.checks)

    def by_level(self) -> pd.DataFrame:
        """The number of scenarios with each number of levels, and their medians."""
        groups = self.scenarios.groupby("levels")
        columns = ["prosumers", "iterations", "ms_per_prosumer", "us_per_prosumer_iteration"]
        return pd.concat([groups.size().rename("scenarios"), groups[columns].median()], axis=1)

    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        worst = float(self.checks.error.max(skipna=False))
        return {
            "format_version": 1,
            "seed": self.seed,
            "scenarios": len(self.scenarios),
            "tolerance": TOLERANCE,
            "converged": int(self.scenarios.converged.sum()),
            "most_iterations": int(self.scenarios.iterations.max()),
            "checked": len(self.checks),
            "tight_tolerance": TIGHT_TOLERANCE,
            "matched": self.matched,
            "largest_error": worst if math.isfinite(worst) else None,
            "by_level": self.by_level().reset_index().to_dict("records"),
        }

    def plot(self, *, shown: bool = True) -> dict[str, "Figure"]:
        """The paper's three figures: `example`, `residuals` and `times`."""
        from hadmm_pp.paper.figures import figures

        return figures(self.example, self.scenarios, self.residuals, shown)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, the figures and `summary.json`, whole or not at all."""
        with staged(folder, EXPERIMENT) as scratch:
            write_csv(self.scenarios, scratch / "scenarios.csv")
            write_csv(self.checks, scratch / "checks.csv")
            for name, figure in self.plot(shown=False).items():
                figure.savefig(scratch / f"{name}.png", dpi=130)
            write_json(self.summary(), scratch / "summary.json")

    def __repr__(self) -> str:
        summary = self.summary()
        lines = [
            f"{summary['converged']} of {summary['scenarios']} scenarios converge at "
            f"{TOLERANCE:g}, in at most {summary['most_iterations']} iterations"
        ]
        if len(self.checks):
            lines.append(
                f"at {TIGHT_TOLERANCE:g}, {self.matched} of {len(self.checks)} match the central "
                f"optimum to {MATCH:g}; the largest error is {self.checks.error.max():.1e}"
            )
        return "\n".join([*lines, self.by_level().to_string(float_format="{:.1f}".format)])


def _measured(drawn: Scenario) -> dict[str, Any]:
    tree, solution, count = drawn.tree, drawn.solution, len(drawn.homes)
    (within,) = (solution.primal_residual <= TOLERANCE).nonzero()
    return {
        "levels": tree.levels,
        "aggregators": len(tree.branching()),
        "prosumers": count,
        "binding_limits": drawn.binding,
        "wasting_batteries": len(simultaneous_homes(tree, solution.power)),
        "converged": solution.converged,
        "iterations": solution.iterations,
        "primal_iterations": next(iter(within + 1), math.nan),
        "objective": solution.objective,
        "ms_per_prosumer": 1e3 * drawn.seconds / count,
        "us_per_prosumer_iteration": 1e6 * drawn.seconds / count / solution.iterations,
    }


def _checked(drawn: Scenario) -> tuple[bool, float, float, float]:
    from hadmm_pp.paper.central import central_optimum  # cvxpy takes a second to import

    with collect(quiet=True):
        tight = solve(drawn.tree, Tracking(), tolerance=TIGHT_TOLERANCE)
    assert tight.objective is not None
    central = central_optimum(drawn.tree, Tracking())
    return tight.converged, tight.objective, central, abs(tight.objective - central) / abs(central)


@public
def experiment(
    scenarios: int = 500,
    seed: int = 0,
    *,
    checked: int = 50,
    progress: Callable[[int], None] | None = None,
) -> Experiment:
    """Solve random scenarios, and check the first `checked` of them against the central optimum.

    Args:
        scenarios: How many random trees to solve.
        seed: Seeds the trees, profiles and limits.
        checked: How many of them to compare with the central optimum.
        progress: Called with the number of scenarios done.

    Returns:
        A row of figures for each scenario, the residuals and the checks. It can be saved.
    """
    check_count("scenarios", scenarios, 1)
    check_count("checked", checked, 0)
    # The example comes first, so that compiling is in no scenario's time.
    example = scenario(seed, 0, levels=4, chain=True)
    rows, residuals, checks = [], [], []
    for number in range(scenarios):
        drawn = scenario(seed, number)
        rows.append(_measured(drawn))
        residuals.append(drawn.solution.primal_residual)
        if number < checked:
            checks.append(_checked(drawn))
        if progress:
            progress(number + 1)
    kinds = {"converged": bool, "objective": float, "central": float, "error": float}
    return Experiment(
        int(seed),
        pd.DataFrame(rows).rename_axis("scenario"),
        residuals,
        pd.DataFrame(checks, columns=list(kinds)).astype(kinds).rename_axis("scenario"),
        example,
    )
