"""The solver's progress through all AC rounds: at each check, or on request at every iteration."""

import math
from collections.abc import Callable
from dataclasses import replace

from hadmm_pp.model import clock
from hadmm_pp.model.problem import Check, Iteration, Problem, Stop
from hadmm_pp.solve.certificate import Certifier
from hadmm_pp.solve.communicator import Communicator

Progress = Callable[[int, Check], None]


class History:
    """Collects `rows`, and tells `progress` of each check.

    A trace has a certifier of its own, so that it leaves the solver's state alone. The time that it
    takes is left out of the rows' `seconds`.
    """

    def __init__(
        self, traces: bool, has_bounds: bool, communicator: Communicator, progress: Progress | None
    ) -> None:
        self.rows: list[Check] = []
        self._traces, self._communicator, self._progress = traces, communicator, progress
        self._has_bounds, self._started = has_bounds, clock.now()

    def watching(self, stop: Stop, ac_round: int, used: int) -> Stop:
        """The same stop, which reports here. Earlier rounds have `used` so many iterations."""
        certifier: Certifier | None = None

        def add(check: Check, now: float) -> None:
            if not self._has_bounds:
                check = replace(check, gap=math.nan, gap_eur=math.nan, bound_eur=math.nan)
            iteration, seconds = used + check.iteration, now - self._started
            self.rows.append(replace(check, iteration=iteration, round=ac_round, seconds=seconds))

        def report(check: Check) -> None:
            if not certifier:  # else the trace has this iteration already
                add(check, clock.now())
            if self._progress:
                self._progress(ac_round, self.rows[-1])

        def trace(problem: Problem, iteration: Iteration) -> None:
            nonlocal certifier
            now = clock.now()
            certifier = certifier or Certifier(problem, None, self._communicator)
            add(_evaluated(iteration, certifier, stop), now)
            self._started += clock.now() - now

        return replace(stop, report=report, trace=trace if self._traces else None)


def _evaluated(iteration: Iteration, certifier: Certifier, stop: Stop) -> Check:
    primal = certifier.evaluate(iteration.dispatch, iteration.duals, stop)
    bound_eur = certifier.bound_eur(iteration.duals, iteration.dispatch)
    check = primal.check(iteration.number, certifier.gaps(primal, bound_eur)[0])
    return replace(check, bound_eur=bound_eur, **vars(iteration.residuals))
