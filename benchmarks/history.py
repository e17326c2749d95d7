"""A plan from 90 days of history on LV-rural3, against the time of a plain schedule.

python -m benchmarks.history
"""

import logging

import hadmm_pp as hp
from benchmarks.cases import scenario
from benchmarks.harness import best_of, schedule


def main() -> None:
    logging.getLogger("hadmm_pp").setLevel(logging.ERROR)
    case, past = scenario("120"), scenario("120", "2016-02-28..2016-05-27").profiles
    schedule(case)  # loads kernels
    plain_s, plain = best_of(lambda: schedule(case), least=5)
    print(f"plain: {plain.status}, {plain.iterations} iterations, {plain_s:.2f} s")
    for confidence in (0.8, 0.95, 0.99):
        options = {"history": past, "confidence": confidence, "peak_weight": case.peak_weight}
        seconds, plan = best_of(lambda options=options: hp.schedule(case.net, **options), least=3)
        print(
            f"at {confidence}: {plan.status}, {plan.iterations} iterations, {seconds:.2f} s, "
            f"{seconds / plain_s:.1f} times the plain run (target: at most 5)"
        )


if __name__ == "__main__":
    main()
