"""The study that the paper promises: its method on benchmark grids, judged by AC power flow."""

import json
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandapower as pp
import pandas as pd

from hadmm_pp.io.folders import staged
from hadmm_pp.io.grids import load_grid
from hadmm_pp.io.outputs import GRID_STUDY
from hadmm_pp.io.results import FORMAT_VERSION, write_json
from hadmm_pp.io.tabular.tables import write_csv
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import public
from hadmm_pp.model.notes import Note, caveat, caveat_clauses, collect, note
from hadmm_pp.paper.grids.cases import binding_case
from hadmm_pp.paper.grids.runs import RUNS, measured
from hadmm_pp.paper.tree import check_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Source = str | os.PathLike[str]
GRIDS = (
    *("cigre_mv", "cigre_lv", "case33bw", "ieee_european_lv", "kerber_dorfnetz"),
    *("kerber_vorstadtnetz_kabel_1", "mv_oberrhein", "mv_oberrhein_substations", "lv_schutterwald"),
)
_SHOWN = ["iterations", "ms_per_prosumer", "vm_error_pu", "violations", "worst_excess_pu"]


@dataclass(frozen=True, repr=False, eq=False)
class GridStudy:
    """What `grid_study` found.

    Attributes:
        grids: A row for each grid: its size, its limits, and the `caveat` of what was made up.
        runs: A row for each `(grid, run)`. Times are processor time, and errors are the largest of
            the run's last linear model.
        cases: By grid, the arguments with which `schedule` solves the same case.
        notes: By grid, the assumptions that were made.
    """

    seed: int
    grids: pd.DataFrame
    runs: pd.DataFrame
    cases: dict[str, dict[str, Any]]
    notes: dict[str, list[Note]]

    @property
    def passed(self) -> bool:
        """Whether every run converged, and the loops keep every limit."""
        loops = self.runs.index.get_level_values("run").str.endswith("loop")
        return bool(self.runs.converged.all() and not self.runs.violations[loops].any())

    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        return {
            "format_version": FORMAT_VERSION,
            "seed": self.seed,
            "passed": self.passed,
            "runs": json.loads(self.runs.reset_index().to_json(orient="records")),
            "notes": self.notes,
        }

    def plot(self, *, shown: bool = True) -> dict[str, "Figure"]:
        """The figures `iterations`, `times`, `times_by_level`, `errors` and `violations`."""
        from hadmm_pp.paper.grids.figures import figures

        return figures(self.grids, self.runs, shown)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, the figures and `summary.json`, whole or not at all."""
        with staged(folder, GRID_STUDY) as scratch:
            write_csv(self.grids, scratch / "grids.csv")
            write_csv(self.runs, scratch / "runs.csv")
            for name, figure in self.plot(shown=False).items():
                figure.savefig(scratch / f"{name}.png", dpi=300)
            write_json(self.summary(), scratch / "summary.json")

    def __repr__(self) -> str:
        runs, made_up = self.runs, caveat(n for notes in self.notes.values() for n in notes)
        kept = (runs.violations == 0).groupby("run", sort=False).sum()
        counts = ", ".join(f"{run} on {count}" for run, count in kept.items())
        lines = [
            self.grids[["buses", "prosumers", "levels", "depth"]].to_string(),
            runs[_SHOWN].to_string(float_format="{:.3g}".format),
            "times are processor time",
            f"grids, of {len(self.grids)}, on which every limit is kept: {counts}{made_up}",
        ]
        if failed := [f"{run} on {grid}" for grid, run in runs.index[~runs.converged]]:
            lines.append(f"not converged: {some(failed)}")
        return "\n".join(lines)


def _nets(grids: object) -> dict[str, pp.pandapowerNet]:
    """All are loaded first, so that a wrong name costs no time."""
    if isinstance(grids, pp.pandapowerNet) or not isinstance(grids, os.PathLike | Iterable):
        raise InputError("grids must be names or paths, or a dict of nets by name")
    if isinstance(grids, Mapping):
        named = [(str(name), grid) for name, grid in grids.items()]
    else:
        sources = [grids] if isinstance(grids, str | os.PathLike) else grids
        named = [(str(source), source) for source in sources]
    if not named:
        raise InputError("grids is empty: name at least one")
    if len(twice := (names := pd.Index([name for name, _ in named]))[names.duplicated()]):
        raise InputError(f"the grid {some(twice)} is given twice")
    return {name: grid if isinstance(grids, Mapping) else load_grid(grid) for name, grid in named}


@public
def grid_study(
    grids: Source | Iterable[Source] | Mapping[str, pp.pandapowerNet] = GRIDS,
    seed: int = 0,
    *,
    progress: Callable[[int, int], None] | None = None,
) -> GridStudy:
    """Solve each grid in four ways, and judge every schedule by AC power flow.

    The study sets the tariff, the peak weight and the limits on voltage and loading, by one rule
    that makes limits bind. A grid gets made-up profiles, PV and batteries as in `schedule`.

    - `paper`: one solve by `sharing`, on the grid linearised at idle, where a limit depends only on
      the prosumers below its own aggregator;
    - `single solve`: the same with all sensitivities;
    - `sharing loop`, `sweep loop`: the full AC loop, by each method.

    Args:
        grids: Anything that `load_grid` takes, a list of those, or a dict of nets by name. By
            default, nine LV and MV benchmark grids with 13 to 1,506 prosumers.
        seed: Seeds all that is made up.
        progress: Called with the number of runs done and the number in all.

    Returns:
        A row of figures for each grid, and one for each run on it. It can be saved.
    """
    check_count("seed", seed, 0)
    nets, rows, runs, cases, notes = _nets(grids), {}, {}, {}, {}
    for name, net in nets.items():
        try:
            with collect(quiet=True) as noted:
                made = binding_case(net, seed)
            for run in RUNS:
                with collect(quiet=True):  # a warm-up does not converge, and would say so
                    runs[name, run] = measured(made.case, run, made.figures["prosumers"])
                if progress:
                    progress(len(runs), len(RUNS) * len(nets))
        except InputError as error:
            raise type(error)(f"{name}: {error}") from error
        notes[name] = [each for each in noted if each.code != "default_prices"]
        if not any(runs[name, run]["binding_limits"] for run in RUNS):
            note(
                "no_binding_limit", f"on {name} no limit binds: flattening does not ease its worst"
            )
        rows[name] = made.figures | {"caveat": caveat_clauses(notes[name])}
        cases[name] = made.arguments
    return GridStudy(
        int(seed),
        pd.DataFrame(list(rows.values()), pd.Index(rows, name="grid")),
        pd.DataFrame(list(runs.values()), pd.MultiIndex.from_tuples(runs, names=["grid", "run"])),
        cases,
        notes,
    )
