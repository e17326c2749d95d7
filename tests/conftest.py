import copy
import functools
import gc
import os
import signal

import pandapower as pp
import pytest

os.environ.setdefault("HADMM_PP_ALWAYS_COMPILE", "1")  # for the processes that tests start, too


@pytest.fixture(scope="session", autouse=True)
def copied_empty_networks():
    """Copying an empty net is many times quicker than building its tables."""
    built = functools.cache(pp.create_empty_network)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pp, "create_empty_network", lambda *a, **k: copy.deepcopy(built(*a, **k)))
        yield


@pytest.fixture(scope="session", autouse=True)
def ctrl_c():
    """A shell starts its background jobs with Ctrl-C ignored, and some tests press it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def frozen_imports():
    """Spare the garbage collector the objects of all that was imported."""
    gc.freeze()


@pytest.fixture
def threads():
    """A Dask client whose two workers are threads of this process."""
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            processes=False,
            n_workers=2,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client
