"""Why a strategy has more episodes of violation than no control at all."""

from collections.abc import Mapping

import pandas as pd

from hadmm_pp.model.notes import note
from hadmm_pp.results.episodes import describe, total_hours
from hadmm_pp.results.record import Record

_SELFISH = "the devices follow their own tariffs, whatever the grid can carry"
_SPREAD = (
    "where the limits are out of reach, a schedule accepts small violations to ease large ones, "
    "and weighs them against money"
)
_MODEL = "the schedule goes right up to the limits of a linear model that is not exact"
_REBOUND = "the devices catch up on what dimming has held back"
# For violations that `selfish` does not have.
_OWN_CAUSES = {
    "Q(U)": "the generators' reactive power adds current and moves the voltage elsewhere",
    "P(U)": "the generators are curtailed, while the batteries charge as if they were not",
    "export cap": "the cap moves the devices' power to other steps",
    "envelopes": "not every customer can keep its envelope, or no envelope keeps that limit",
    "dimming": _REBOUND,
    "selfish dimming": _REBOUND,
    "balanced schedule": "its plan does not see the single phases",
}


def _overlaps(episodes: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """The pairs of episodes of one limit that share a step, by their rows `own` and `other`."""
    key = episodes.columns.intersection(["element", "index", "limit", "phase"]).tolist()
    own, other = episodes.reset_index(names="own"), others.reset_index(names="other")
    pairs = own.merge(other, on=key)
    return pairs[(pairs.start_x < pairs.end_y) & (pairs.start_y < pairs.end_x)]


def _by_cause(
    name: str, new: pd.DataFrame, selfish: pd.DataFrame | None, result: Record
) -> dict[str, pd.DataFrame]:
    in_reach = result.status == "feasible" and not result.settings.get("control_taps")
    if name == "full method":
        return {_SPREAD if result.status == "infeasible" else "the run did not converge": new}
    if name == "single solve":
        return {_MODEL if in_reach else f"{_MODEL}, and {_SPREAD}": new}
    if name == "balanced schedule" and not in_reach:
        return {f"{_OWN_CAUSES[name]}, and {_SPREAD}": new}
    if selfish is None or name in ("balanced schedule", "dimming"):
        return {_OWN_CAUSES[name]: new}
    shared = new.index.isin(_overlaps(new, selfish).own)
    return {_SELFISH: new[shared], _OWN_CAUSES.get(name, ""): new[~shared]}


def note_more_violations(
    name: str, by_strategy: Mapping[str, pd.DataFrame], result: Record
) -> None:
    """An episode is either new, or a piece of one at `idle`. Say how many of each, and why."""
    own, idle = by_strategy[name], by_strategy["idle"]
    if len(own) <= len(idle):
        return
    pairs = _overlaps(own, idle)
    new = own.drop(pairs.own)
    sentences = [
        f"{name} has {len(own)} episodes of violation against {len(idle)} at idle, which last "
        f"{total_hours(own):g} h in sum against {total_hours(idle):g} h"
    ]
    if (pieces := pairs.own.nunique()) > (whole := pairs.other.nunique()):
        sentences.append(f"It interrupts those at idle, so that {whole} of them count as {pieces}")
    sentences += [
        f"{len(part)} {'is' if len(part) == 1 else 'are'} new, since {cause}. "
        f"The worst is {describe(part[:1])[0]}"
        for cause, part in _by_cause(name, new, by_strategy.get("selfish"), result).items()
        if len(part)
    ]
    note("more_violations_than_idle", ". ".join(sentences))
