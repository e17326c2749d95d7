"""The proximal step of a user's own objects."""

from hadmm_pp.model.agents import Agents, Choices
from hadmm_pp.model.arrays import Floats


class AgentStep:
    """Takes the agents' steps, and remembers the last."""

    def __init__(self, agents: Agents) -> None:
        self._agents = agents

    def __call__(self, centre: Floats, rho: Floats) -> Floats:
        self._last, self._choices = self._agents.prox(centre, rho), list[Choices]()
        return self._last[0]

    def choices(self) -> Choices:
        """Their costs are asked for once, since a lower bound may disturb what those rest on."""
        self._choices = self._choices or [self._agents.choices(*self._last)]
        return self._choices[0]
