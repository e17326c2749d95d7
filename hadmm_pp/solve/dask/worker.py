"""A subtree's side of a distributed solve: the plain solver, in a thread of its own."""

import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue

import numpy as np

from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.linear import LinearGrid
from hadmm_pp.model.market import Market
from hadmm_pp.model.problem import Problem, Solution, Stop
from hadmm_pp.solve.communicator import ByNode, Communicator
from hadmm_pp.solve.sweep.solver import Sweep

_ABANDONED_S = 3600  # a solve that hears nothing for this long has lost its coordinator

Message = Floats | Solution


class _Abandoned(Exception):
    """The coordinator has given this solve up."""


class _BranchCommunicator(Communicator):
    """Messages up are held until the part needs a reply, so they share one round trip."""

    holds_roots = False

    def __init__(self) -> None:
        self.roots = np.zeros(0, np.int64)
        self.held: list[Message] = []
        self.inbox: SimpleQueue[Floats | None] = SimpleQueue()
        self.outbox: SimpleQueue[list[Message] | Exception] = SimpleQueue()

    def flush(self) -> None:
        held, self.held = self.held, []
        self.outbox.put(held)

    def _reply(self) -> Floats:
        self.flush()
        with suppress(Empty):
            if (reply := self.inbox.get(timeout=_ABANDONED_S)) is not None:
                return reply
        raise _Abandoned

    def up(self, name: str, values: ByNode, run: Callable[[], None]) -> None:
        run()
        self.held.append(values[self.roots])

    def down(self, name: str, values: ByNode, run: Callable[[], None]) -> None:
        values[self.roots] = self._reply()
        run()

    def total(self, sums: Floats, maxima: Floats) -> tuple[Floats, Floats]:
        self.held.append(np.concatenate([sums, maxima]))
        reply = self._reply()
        return reply[: len(sums)], reply[len(sums) :]


class Branch:
    """Lives on a worker with its prosumers' data and the solver's state.

    `start` and `resume` return the messages that the part sends before it next waits. The last
    one of a solve is its solution.
    """

    def __init__(self) -> None:
        self._communicator = _BranchCommunicator()
        self._solver = Sweep(self._communicator)

    def start(
        self, market: Market | None, grid: LinearGrid, penalty: float, stop: Stop
    ) -> list[Message]:
        """Begin a solve. Without a market, the last one still holds."""
        if market is not None:
            self._market = market
        self._communicator.roots = np.flatnonzero(grid.tree.parent < 0)
        problem = Problem(self._market, grid, penalty)
        threading.Thread(target=self._solve, args=(problem, stop), daemon=True).start()
        return self._sent()

    def resume(self, reply: Floats) -> list[Message]:
        self._communicator.inbox.put(reply)
        return self._sent()

    def abandon(self) -> None:
        self._communicator.inbox.put(None)

    def _solve(self, problem: Problem, stop: Stop) -> None:
        try:
            solution = self._solver.solve(problem, stop)
            self._communicator.held.append(solution)
            self._communicator.flush()
        except Exception as error:
            self._communicator.outbox.put(error)

    def _sent(self) -> list[Message]:
        sent = self._communicator.outbox.get()
        if isinstance(sent, Exception):
            raise sent
        return sent
