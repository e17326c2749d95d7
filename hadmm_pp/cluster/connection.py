"""From the options `workers` and `scheduler` to a cluster."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from numbers import Integral
from typing import TYPE_CHECKING

from hadmm_pp.cluster.local import LOOPBACK, LocalProcesses
from hadmm_pp.cluster.workers import ClusterError, Workers
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import named

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_S = 10.0


@contextmanager
def connected(
    count: int | None, scheduler: "str | Client | None", module: str
) -> Iterator[Workers | None]:
    """That many new workers on this machine, those of a scheduler or of a user's client, or none.

    New workers import `module` at once, so that they are ready when the work is.
    """
    if count is None and scheduler is None:
        yield None
        return
    if count is not None and scheduler is not None:
        raise InputError(
            f"{named('workers')} starts a local cluster and {named('scheduler')} joins one: "
            "give only one"
        )
    if count is not None and (not isinstance(count, Integral) or count < 1):
        raise InputError(f"{named('workers')} must be a whole number from 1 up, not {count!r}")
    try:
        from distributed import Client
    except ImportError:
        option = named("workers" if count else "scheduler")
        raise InputError(f'{option} needs Dask: pip install "dask[distributed]"') from None

    if count:
        with _on_loopback(int(count), module) as workers:
            yield workers
    elif isinstance(scheduler, Client):
        yield Workers(scheduler)
    elif isinstance(scheduler, str):
        try:
            client = Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ClusterError(f"no Dask scheduler answers at {scheduler}: {error}") from None
        with client:
            yield Workers(client)
    else:
        raise InputError(f"scheduler must be an address or a Dask Client, not {scheduler!r}")


@contextmanager
def _on_loopback(count: int, module: str) -> Iterator[Workers]:
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=0,
            host=LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False, direct_to_workers=True) as client,
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        closing(LocalProcesses(count, cluster.scheduler_address, module, folder)) as processes,
    ):
        processes.replace()
        yield Workers(client, processes)
