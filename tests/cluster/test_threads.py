"""Parts that share a process, and with it any lock of a class."""

from concurrent.futures import ThreadPoolExecutor

import hadmm_pp as hp
from tests.cluster.test_spread import TIGHT, assert_same
from tests.nets import day_profiles, two_level_net


def test_two_schedules_at_once_on_workers_that_are_threads_of_the_caller(threads):
    net = two_level_net()
    options = TIGHT | {"profiles": day_profiles(net), "max_vm_pu": 1.03}  # it needs a proof
    alone, pool = hp.schedule(net, **options), ThreadPoolExecutor(2)
    runs = [pool.submit(hp.schedule, net, scheduler=threads, **options) for _ in range(2)]
    for run in runs:
        assert_same(run.result(timeout=120), alone)
    assert alone.status == "infeasible"
