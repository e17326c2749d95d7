"""What a search under the grid's own controls tries, and how its trials compare."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from hadmm_pp.cases.case import Case
from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.limits import Band
from hadmm_pp.circuit.plant import Change, Plant
from hadmm_pp.engine.connections import connection_violation
from hadmm_pp.engine.outcome import Outcome
from hadmm_pp.engine.taps import violation_norm
from hadmm_pp.model.arrays import Bools, Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.model.market import Market
from hadmm_pp.model.notes import Note

_SETTLED = 5 * TOLERANCE


def violation_by_step(market: Market, dispatch: Dispatch, flows: Flows) -> Floats:
    """The norm of the grid's violations, and the worst of the connections'."""
    return violation_norm(flows) + connection_violation(market, dispatch).clip(min=0)


def narrowed(above: Floats, below: Floats, change: Change, plant: Plant) -> Plant:
    """Changed, and with each row's band narrower at each step, from above and from below."""
    plant = change(plant)
    middle, bound = plant.operation.band
    band = Band(middle + (below - above) / 2, np.maximum(bound - (below + above) / 2, 0))
    return replace(plant, operation=replace(plant.operation, band=band))


def pinned(steps: Bools, power_mw: Floats, change: Change, plant: Plant) -> Plant:
    """Changed, and with the stores at this power at some steps."""
    plant = change(plant)
    stores = plant.market.stores
    least, most = (np.where(steps, power_mw, end) for end in (stores.min_mw, stores.max_mw))
    stores = replace(stores, min_mw=least, max_mw=most)
    return replace(plant, market=replace(plant.market, stores=stores))


@dataclass(frozen=True, kw_only=True)
class Solved:
    """The schedule of a case that is `held` as under its `origin`, with a `change` of its plant."""

    held: Case
    origin: Dispatch
    change: Change
    outcome: Outcome
    notes: list[Note]
    cost_eur: float


@dataclass(frozen=True, kw_only=True)
class Trial:
    """A dispatch with the controls acting. It is that of `solved`, or is derived from it."""

    solved: Solved
    dispatch: Dispatch
    controls: pd.DataFrame
    flows: Flows
    violation: float
    cost_eur: float

    def beats(self, other: "Trial") -> bool:
        if not math.isclose(self.violation, other.violation, rel_tol=0.02):
            return self.violation < other.violation
        is_cut, other_is_cut = (t.solved.outcome.status == "not_converged" for t in (self, other))
        return (is_cut, self.cost_eur) < (other_is_cut, other.cost_eur)

    @property
    def is_settled(self) -> bool:
        """Whether the flows near the limits are those that the solve reckoned with."""
        outcome, flows = self.solved.outcome, self.flows
        if self.dispatch is not outcome.dispatch:
            return False
        held = flows.violation_at(outcome.after.values)
        near = np.maximum(flows.violation, held) > -_SETTLED
        return bool((abs(flows.violation[near] - held[near]) <= _SETTLED).all())

    def unused_eur(self, hours: float) -> float:
        """What the room at the limits that bound the solve is worth, at their shadow prices."""
        if not (last := self.solved.outcome.last):
            return 0.0
        return hours * float(
            abs(last.limit) @ -self.flows.violation[last.row, last.step].clip(max=0)
        )


def best_of(trials: Iterable[Trial]) -> Trial:
    return reduce(lambda best, trial: trial if trial.beats(best) else best, trials)
