import time

import numba

from hadmm_pp.model import clock


def test_the_clock_stands_still_while_numba_compiles():
    def slow_to_compile():
        raise NotImplementedError

    @numba.extending.overload(slow_to_compile)
    def _():
        time.sleep(0.3)
        return lambda: 1

    ours, real = clock.now(), time.monotonic()
    assert numba.njit(lambda: slow_to_compile())() == 1
    assert (time.monotonic() - real) - (clock.now() - ours) >= 0.3
