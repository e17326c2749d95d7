"""Taps and envelopes on the MVLV grid, against the time of a plain schedule.

python -m benchmarks.levers
"""

import logging

import hadmm_pp as hp
from benchmarks.cases import scenario
from benchmarks.harness import best_of, schedule


def main() -> None:
    logging.getLogger("hadmm_pp").setLevel(logging.ERROR)
    small, case = scenario("15"), scenario("5000")
    hp.envelopes(small.net, small.profiles.iloc[48:50])  # loads kernels
    plain_s, plain = best_of(lambda: schedule(case), least=2)
    print(f"MVLV, plain: {plain.status}, {plain.objective_eur:.2f} EUR, {plain_s:.1f} s")

    seconds, result = best_of(lambda: schedule(case, control_taps=True))
    print(f"MVLV, taps: {result.status}, {result.objective_eur:.2f} EUR, {seconds:.1f} s")
    print(f"  times the plain run: {seconds / plain_s:.1f} (target: at most 5)")

    seconds, found = best_of(lambda: hp.envelopes(case.net, case.profiles))
    kept = len(found.limits) - len(found.failed)
    print(f"MVLV, envelopes: {kept} of {len(found.limits)} steps keep the limits, {seconds:.1f} s")
    print(f"  times the plain run: {seconds / plain_s:.1f} (target: at most 5)")


if __name__ == "__main__":
    main()
