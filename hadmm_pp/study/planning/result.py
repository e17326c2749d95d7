"""What `plan` returns."""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandapower as pp
import pandas as pd

from hadmm_pp.io.folders import staged
from hadmm_pp.io.outputs import PLAN
from hadmm_pp.io.results import FORMAT_VERSION, write_json
from hadmm_pp.io.series.price_units import EUR, with_units
from hadmm_pp.io.tabular.tables import write_csv
from hadmm_pp.model.keywords import declared
from hadmm_pp.model.notes import Note, caveat, stored
from hadmm_pp.model.options import SolverOptions
from hadmm_pp.model.settings import Settings
from hadmm_pp.report import wording
from hadmm_pp.report.pages.plan import plan_page, plan_top, problem
from hadmm_pp.report.pages.rendering import notebook_card, write_page
from hadmm_pp.results.episodes import KEPT_WITHIN, names_of
from hadmm_pp.results.saving import write_net
from hadmm_pp.study.planning.costs import Costs
from hadmm_pp.study.planning.remedies import Remedy
from hadmm_pp.study.scan import Scan

PAGE, _PROFILES = "plan.html", "planned_profiles.parquet"
_MEASURE_COLUMNS = ["remedy", "element", "index", "name", "measure", "investment_eur", "yearly_eur"]
_IN_THE_NET = ("min_vm_pu", "max_vm_pu", "max_loading_percent", "max_import_kw", "max_export_kw")


def _battery_text(power_mw: float, energy_mwh: float) -> str:
    return f"{wording.amount(power_mw)} and {wording.amount(energy_mwh, 'Wh')}"


def _built(remedy: Remedy) -> Iterator[tuple[str, int, str, float, float]]:
    """Each element that is changed or gets a battery, what is done, and its `Price`."""
    for measure in remedy.measures:
        shares = (eur / len(measure.cells) for eur in measure.price)
        investment_eur, yearly_eur = shares
        for index in measure.cells:
            yield measure.table, index, measure.text, investment_eur, yearly_eur
    prices = remedy.prices[len(remedy.measures) :]
    for row, price in zip(remedy.batteries.itertuples(), prices, strict=False):
        text = f"add a battery of {_battery_text(row.max_p_mw, row.max_e_mwh)}"
        yield "bus", row.bus, text, *price


def _described(remedy: Remedy, name: str) -> str:
    """What a remedy consists of, in a few words, or why it fails."""
    if remedy.failure or remedy.net is None:
        return remedy.failure
    parts, batteries, operated = list[str](), remedy.batteries, remedy.operated
    changed = [(each, index) for each in remedy.measures for index in each.cells]
    if lines := [index for each, index in changed if each.table == "line"]:
        metres = 1e3 * remedy.net.line.length_km[lines].sum()
        parts.append(f"new cable along {metres:,.0f} m, in {wording.counted(len(lines), 'line')}")
    if count := sum(each.table == "trafo" and not each.taps for each, _ in changed):
        parts.append(f"more capacity at {wording.counted(count, 'transformer')}")
    if count := sum(bool(each.taps) for each, _ in changed):
        parts.append(f"another tap setting at {wording.counted(count, 'transformer')}")
    if len(batteries):
        size = _battery_text(batteries.max_p_mw.sum(), batteries.max_e_mwh.sum())
        parts.append(f"{wording.counted(len(batteries), 'battery', 'batteries')} of {size}")
    elif name == "grid_battery":
        parts.append("no battery is needed")
    if remedy.coordinates:
        parts.append("the owners' devices are scheduled for the grid")
    if operated.curtailed_mwh > wording.SMALLEST_MWH:
        parts.append(f"generators give up {wording.amount(operated.curtailed_mwh, 'Wh')} a year")
    return "; ".join(parts) or "nothing is needed"


def _study_file(settings: Settings) -> str:
    """The options under which a remedy's net is run. Its limits are in the net itself."""
    entries: dict[str, Any] = {"grid": "net.json", "profiles": f"../{_PROFILES}"}
    entries["missing_generation"] = "constant"
    for name, (_, option) in declared(SolverOptions).items():
        if name not in _IN_THE_NET and getattr(settings, name) != option.default:
            entries[name] = getattr(settings, name)
    plain = json.loads(json.dumps(entries, default=lambda value: value.item()))
    return "".join(f"{name} = {json.dumps(value)}\n" for name, value in plain.items())


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Plan:
    """The remedies for a grid's violations, and what they cost.

    Attributes:
        before: The `violations` of the grid as it is: with uncontrolled devices and, if it has any,
            with owners who each minimise their own bill.
        profiles: The period's profiles and prices, with which each of the `nets` is run.
        limits: The limits that were checked, in words.
    """

    before: list[Scan]
    profiles: pd.DataFrame
    limits: str
    notes: list[Note]
    _found: dict[str, Remedy]
    _settings: Settings
    _costs: Costs

    @property
    def currency(self) -> str:
        """That of every cost, also where a name ends in `_eur`."""
        return self._settings.currency or EUR

    @cached_property
    def remedies(self) -> pd.DataFrame:
        """A row for each remedy, as in `plan.csv`. One that does not keep the limits has no costs.

        `yearly_eur` has the annuities and the upkeep, and the `operation_eur` of a year.
        """
        rows = {
            name: {
                "investment_eur": each.investment_eur,
                "yearly_eur": each.yearly_eur,
                "keeps_limits": not each.failure,
                "operation_eur": None if each.failure else each.operated.yearly_eur,
                "curtailed_mwh": None if each.failure else each.operated.curtailed_mwh,
                "description": _described(each, name),
            }
            for name, each in self._found.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("remedy")
        return table.astype({"operation_eur": float, "curtailed_mwh": float})

    @cached_property
    def measures(self) -> pd.DataFrame:
        """A row for each element that a remedy changes, if it keeps the limits."""
        net = self.before[0].net
        rows = [
            (name, table, index, *names_of(net, [table], [index]), *rest)
            for name, remedy in self._found.items()
            for table, index, *rest in (() if remedy.failure else _built(remedy))
        ]
        return pd.DataFrame(rows, columns=_MEASURE_COLUMNS)

    @property
    def nets(self) -> dict[str, pp.pandapowerNet]:
        """By remedy, the net with all that it builds. If it fails, the best that was found."""
        return {name: each.net for name, each in self._found.items() if each.net is not None}

    @property
    def keeps_limits(self) -> bool:
        """Whether any remedy does."""
        return bool(self.remedies.keeps_limits.any())

    def summary(self) -> dict[str, Any]:
        """What `plan.json` holds."""
        return {
            "format_version": FORMAT_VERSION,
            "currency": self.currency,
            "remedies": json.loads(self.remedies.to_json(orient="index", double_precision=15)),
            "given_costs": self._costs.given,
            **stored(self.notes),
        }

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, `plan.html` and a folder for each of the `nets`, or nothing."""
        with staged(folder, PLAN) as scratch:
            write_csv(self.remedies, scratch / "plan.csv")
            write_csv(self.measures, scratch / "measures.csv", index=False)
            (scratch / "used_costs.toml").write_text(self._costs.as_toml(), encoding="utf-8")
            profiles = with_units(self.profiles, self.currency).rename_axis("time").reset_index()
            profiles.to_parquet(scratch / _PROFILES)
            for name, net in self.nets.items():
                (scratch / name).mkdir()
                write_net(net, scratch / name / "net.json")
                study = _study_file(self._found[name].settings or self._settings)
                (scratch / name / "study.toml").write_text(study, encoding="utf-8")
            write_json(self.summary(), scratch / "plan.json")
            write_page(plan_page(self), scratch / PAGE)

    def _repr_html_(self) -> str:
        return notebook_card(plan_top(self))

    def __repr__(self) -> str:
        lines = [*problem(self), f"remedies, by AC power flow at every step{caveat(self.notes)}:"]
        for name, row in self.remedies.iterrows():
            costs = (
                f"{row.yearly_eur:,.0f} {self.currency} a year, "
                f"{row.investment_eur:,.0f} {self.currency} invested: "
            )
            lines.append(f"  {name}: {costs * row.keeps_limits}{row.description}")
        return "\n".join([*lines, KEPT_WITHIN])
