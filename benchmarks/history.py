"""A plan from 90 days of history on LV-rural3, against the time of a plain schedule.

python -m benchmarks.history
"""

import logging
from functools import partial

import hadmm_pp as hp
from benchmarks.cases import scenario
from benchmarks.harness import best_of
from hadmm_pp.io.scenario import complete

PAST, DAY = "2016-02-28..2016-05-27", "2016-05-28"


def measure(name: str, plain: partial[hp.Result], planned: partial[hp.Result]) -> None:
    plain()  # loads kernels
    plain_s, result = best_of(plain, least=5)
    print(f"{name}, plain: {result.status}, {result.iterations} iterations, {plain_s:.2f} s")
    for confidence in (0.8, 0.95, 0.99):
        seconds, plan = best_of(partial(planned, confidence=confidence), least=3)
        print(
            f"at {confidence}: {plan.status}, {plan.iterations} iterations, {seconds:.2f} s, "
            f"{seconds / plain_s:.1f} times the plain run"
        )


def main() -> None:
    logging.getLogger("hadmm_pp").setLevel(logging.ERROR)
    net = hp.load_grid("1-LV-rural3--2-sw")
    own = partial(hp.schedule, net, max_vm_pu=1.05)
    day, past = (complete(net, day=days)[1] for days in (DAY, PAST))
    measure("as published", partial(own, day), partial(own, history=past))

    case, past = scenario("120"), scenario("120", PAST).profiles
    tight = partial(hp.schedule, case.net, peak_weight=case.peak_weight)
    measure("PV on every roof", partial(tight, case.profiles), partial(tight, history=past))


if __name__ == "__main__":
    main()
