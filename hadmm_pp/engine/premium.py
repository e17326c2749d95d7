"""Scheduling where a meter earns more for export than it pays for import, so its bill is concave.

The convex hull gives a lower bound and a first schedule. The convex-concave procedure (Yuille and
Rangarajan 2003) then improves it: take the steps at which each meter exports as given, and solve.
"""

from hadmm_pp.engine.iterate import Iterate, Step
from hadmm_pp.engine.modes import Modes
from hadmm_pp.model import tuning
from hadmm_pp.model.notes import collect, note, repeat


def minimise_with_premium(modes: Modes, start: Iterate) -> Step:
    rounds, market, settings = modes.rounds, modes.rounds.plant.market, modes.rounds.settings
    with collect(quiet=True) as notes:
        best = modes.choose(market.convex(), start)
    if not best.trial.keeps_limits:
        repeat(notes)
        return best
    least_eur, best_eur = modes.bound_eur(best), rounds.cost_eur(market, best.trial)
    near, last_eur = best.trial, best_eur
    if start.keeps_limits and rounds.cost_eur(market, start) < best_eur:
        near, last_eur = start, rounds.cost_eur(market, start)
    for _ in range(tuning.PREMIUM_STEPS):
        with collect(quiet=True) as further:
            step = modes.choose(market.convex(near.dispatch), near)
        cost_eur = rounds.cost_eur(market, step.trial)
        if step.trial.keeps_limits and cost_eur < best_eur:
            best, best_eur, notes = step, cost_eur, further
        if best is not step or last_eur - cost_eur < settings.gap * market.turnover_eur:
            break
        near, last_eur = step.trial, cost_eur
    repeat(notes)
    claim = (
        ", and a better schedule could save at most "
        f"{max(best_eur - least_eur, 0):.3g} {settings.currency or 'EUR'}"
    )
    note(
        "sell_above_buy",
        "at some steps export earns more than import costs, which makes the problem non-convex. "
        f"Bills are at the true prices{claim * market.certifiable}",
    )
    return best
