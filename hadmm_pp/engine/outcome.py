"""What the engine gives back."""

import math
from dataclasses import dataclass

import pandas as pd

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.model.arrays import Complexes, Floats, Ints
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.problem import Check
from hadmm_pp.model.termination import Termination


@dataclass(frozen=True)
class Round:
    """One linear solve and its AC check. The errors are the linear model's largest."""

    iterations: int
    gap: float
    gap_eur: float
    objective_eur: float
    ac_excess: float
    vm_error_pu: float
    loading_error_percent: float


@dataclass(frozen=True)
class LastModel:
    """What the last linear problem says of a schedule.

    `row`, `step`, `limit` and `system` are the solution's `Duals`, and `predicted` stands for
    `Flows.values`. Each of those limits was narrower in the problem by its `margin`.
    """

    row: Ints
    step: Ints
    limit: Complexes
    system: Floats
    predicted: Floats
    margin: Floats | float = 0.0


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """`dispatch` is physical and `after` are its flows. `before` are those at the start.

    `last` and `termination` are None for a dispatch that is no one problem's solution. `taps` are
    the positions that were chosen, as setpoints, and `taps_eur` is the cost of their moves.
    `controls` are the cells that the grid's own controls set in `before` and in `after`.
    A plan from past days has `setpoints` for any day, and says how they do on the `recent_days`.
    """

    status: str
    dispatch: Dispatch
    before: Flows
    after: Flows
    rounds: list[Round]
    history: list[Check]
    last: LastModel | None = None
    termination: Termination | None = None
    gap: float = math.nan
    gap_eur: float = math.nan
    taps: pd.DataFrame | None = None
    taps_eur: float = 0.0
    controls: tuple[pd.DataFrame, pd.DataFrame] | None = None
    setpoints: pd.DataFrame | None = None
    recent_days: pd.DataFrame | None = None
