"""Taps on the MVLV grid and envelopes on an LV grid, against the time of a plain schedule.

python -m benchmarks.levers
"""

import logging

import hadmm_pp as hp
from benchmarks.cases import scenario
from benchmarks.harness import best_of, schedule


def main() -> None:
    logging.getLogger("hadmm_pp").setLevel(logging.ERROR)
    large, small = scenario("5000"), scenario("120")
    plain_s, plain = best_of(lambda: schedule(large), least=2)
    seconds, result = best_of(lambda: schedule(large, control_taps=True))
    print(f"MVLV, plain: {plain.status}, {plain.objective_eur:.2f} EUR, {plain_s:.1f} s")
    print(f"MVLV, taps: {result.status}, {result.objective_eur:.2f} EUR, {seconds:.1f} s")
    print(f"  times the plain run: {seconds / plain_s:.1f} (target: at most 5)")

    # On the MVLV grid, envelopes take over a minute for each step.
    plain_s, _ = best_of(lambda: schedule(small), least=2)
    seconds, found = best_of(lambda: hp.envelopes(small.net, small.profiles))
    print(f"LV, envelopes: {len(found.failed)} of {len(found.limits)} steps fail, {seconds:.1f} s")
    print(f"  times the plain run: {seconds / plain_s:.1f}")


if __name__ == "__main__":
    main()
