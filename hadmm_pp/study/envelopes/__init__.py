"""Operating envelopes: limits on each customer's import and export, within which the grid holds."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

import pandapower as pp
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.dayahead.past import Past
from hadmm_pp.io.folders import staged
from hadmm_pp.io.outputs import ENVELOPES
from hadmm_pp.io.results import FORMAT_VERSION, write_json
from hadmm_pp.io.tabular.tables import write_csv
from hadmm_pp.model.keywords import check_values, chosen, public
from hadmm_pp.model.notes import Note, caveat, collect, stored
from hadmm_pp.model.options import EnvelopeOptions, EnvelopeRule
from hadmm_pp.report.pages.envelopes import envelopes_page, envelopes_top
from hadmm_pp.report.pages.rendering import notebook_card, write_page
from hadmm_pp.report.wording import counted
from hadmm_pp.results.envelope_context import EnvelopeContext
from hadmm_pp.results.episodes import KEPT_WITHIN
from hadmm_pp.study.envelopes.context import context_of
from hadmm_pp.study.envelopes.customers import SIDES
from hadmm_pp.study.envelopes.from_history import envelopes_from
from hadmm_pp.study.envelopes.trials import envelopes_of

__all__ = ["Envelopes", "envelopes", "envelopes_of"]
PAGE = "envelopes.html"


@dataclass(frozen=True, repr=False, eq=False)
class Envelopes:
    """What `envelopes` found.

    Attributes:
        limits: A row for each step, and the columns `bus.<index>.max_import_mw` and
            `bus.<index>.max_export_mw`. It can be joined to the profiles.
        failed: A row for each step for which no envelope was found that keeps the limits, with the
            `element`, `index` and `quantity` that is violated most. The `element` is empty where
            the power flow diverges.
        rule: How the grid's capacity was shared.
        status: `feasible` if no step failed. It is `infeasible` if at some step customers can
            violate a limit within the narrowest envelopes, and else `not_converged`.
        headroom: Whether the limits hold for any power, and not only for the known devices.
        set_by: Like `limits`, with what keeps each from being wider: a limit of the grid such as
            `line.3.max_loading_percent` or, with its phase, `bus.7.max_vm_pu.a`; the customer's
            `connection` limit; or what its `devices` could use. Where none of these binds, it is
            the rating of `switchgear`, or a `power flow` that diverges or jumps.
    """

    limits: pd.DataFrame
    failed: pd.DataFrame
    rule: str
    notes: list[Note]
    status: str
    headroom: bool
    set_by: pd.DataFrame
    context: EnvelopeContext

    @property
    def ok(self) -> bool:
        """Whether the grid keeps its limits at every step, whatever customers do within them."""
        return self.failed.empty

    def summary(self) -> dict[str, Any]:
        """What `envelopes.json` holds."""
        return {
            "format_version": FORMAT_VERSION,
            "ok": self.ok,
            "status": self.status,
            "rule": self.rule,
            "headroom": self.headroom,
            "failed_steps": self._failures(),
            **stored(self.notes),
        }

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the two tables, `envelopes.html` and `envelopes.json`, whole or not at all."""
        with staged(folder, ENVELOPES) as scratch:
            write_csv(self.limits, scratch / "envelopes.csv")
            write_csv(self.set_by, scratch / "set_by.csv")
            write_json(self.summary(), scratch / "envelopes.json")
            write_page(envelopes_page(self), scratch / PAGE)

    @property
    def verdict(self) -> str:
        """What was found, in a line that ends with what was made up or left unchecked."""
        if self.ok:
            return "AC power flow keeps every limit at its own worst corner" + caveat(self.notes)
        keeps = "keeps" if self.status == "infeasible" else "was found that is sure to keep"
        steps = counted(len(self.failed), "step")
        return f"no envelope {keeps} the limits at {steps}{caveat(self.notes)}"

    def _repr_html_(self) -> str:
        return notebook_card(envelopes_top(self))

    def _failures(self) -> list[str]:
        rows = self.failed.itertuples(name=None)
        return [
            f"{time:%Y-%m-%d %H:%M}: "
            + (f"{quantity} of {table} {i}" if table else "the power flow diverges")
            for time, table, i, quantity in rows
        ]

    def __repr__(self) -> str:
        steps, buses = len(self.limits), self.limits.shape[1] // 2
        kind = f"{self.rule} envelopes" + " with headroom" * self.headroom
        lines = [f"{kind} for {buses} buses and {steps} steps"]
        for way, column in zip(("import", "export"), SIDES, strict=True):
            kw = 1e3 * self.limits.filter(like=column).to_numpy()
            lines.append(
                f"  {way}: {kw.min():.3g} to {kw.max():.3g} kW, {kw.mean():.3g} on average"
            )
        lines.append(KEPT_WITHIN)
        failures = self._failures()
        lines += [self.verdict + ":" * bool(failures), *(f"  {line}" for line in failures[:8])]
        return "\n".join(lines + ([f"  and {len(failures) - 8} more"] if len(failures) > 8 else []))


@public
def envelopes(
    net: pp.pandapowerNet,
    profiles: object = None,
    *,
    progress: Callable[[float], None] | None = None,
    **options: Unpack[EnvelopeOptions],
) -> Envelopes:
    """Give each meter that has a device a limit on its import and on its export, for each step.

    The grid keeps its limits whatever each customer does within them. Batteries, vehicles, heat
    pumps and generators count as devices, and every generator as one that can be curtailed. With
    `headroom`, every meter gets limits, and they hold for any power, whatever device draws it.

    Args:
        net: The grid. It is not changed.
        profiles: As for `schedule`.
        progress: Called with the share of the steps that is done.

    Returns:
        The `limits` in MW, and the steps at which none can keep the grid's limits.
    """
    allocation = chosen(EnvelopeRule, options)
    check_values(EnvelopeRule, allocation)
    rule, headroom = allocation["rule"], allocation["headroom"]
    with collect() as notes:
        if past := Past.asked(net, profiles, {**options, "curtail": True}):
            case, headroom = past.case, headroom is None or bool(headroom)
            found = envelopes_from(past, rule, progress, headroom)
        else:
            case, headroom = Case.of(net, profiles, {**options, "curtail": True}), bool(headroom)
            found = envelopes_of(case, rule, progress, headroom=headroom)
        context = context_of(case, found, headroom)
    return Envelopes(
        limits=found.limits,
        failed=found.failed,
        rule=rule,
        notes=notes,
        status=found.status,
        headroom=headroom,
        set_by=found.set_by,
        context=context,
    )
