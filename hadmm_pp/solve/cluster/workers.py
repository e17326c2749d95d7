"""What the trunk needs of its workers, wherever they run."""

from numbers import Integral
from typing import Any, Protocol

from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named


class ClusterError(InputError):
    """The cluster cannot do the work."""


class WorkerLost(ClusterError):
    """A worker that held part of the work has left the cluster."""


class Actor(Protocol):
    """An object on one worker, with at most one call under way."""

    def call(self, method: str, *arguments: object) -> None:
        """Start a method, after `answer` has ended the last. The caller works on while it runs."""

    def answer(self) -> Any:
        """Wait for the call that is under way, if there is one."""

    def release(self) -> None:
        """Have the worker drop the object."""


class Workers(Protocol):
    def living(self) -> list[str]:
        """Their names. There is at least one."""

    def actor(self, kind: type, worker: str) -> Actor:
        """A new object of a class that takes no arguments."""


def check_cluster(workers: object, scheduler: object) -> None:
    if workers is None:
        return
    if scheduler is not None:
        raise InputError(
            f"{named('workers')} starts a local cluster and {named('scheduler')} joins one: "
            "give only one"
        )
    if not isinstance(workers, Integral) or workers < 1:
        raise InputError(f"{named('workers')} must be a whole number from 1 up, not {workers!r}")
