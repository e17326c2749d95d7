"""Taps and envelopes on the MVLV grid, as multiples of the time of its plain schedule.

python -m benchmarks.levers [SIZE]
"""

import logging
import sys

import hadmm_pp as hp
from benchmarks.cases import scenario
from benchmarks.harness import best_of, schedule

_SAMPLED = 24  # envelopes are timed on every such step, since steps are independent


def main(size: str = "5000") -> None:
    logging.getLogger("hadmm_pp").setLevel(logging.ERROR)
    case = scenario(size)
    plain_s, plain = best_of(lambda: schedule(case), least=2)
    print(f"plain: {plain.status}, {plain.objective_eur:.2f} EUR, {plain_s:.1f} s")
    if (case.net.trafo.vn_lv_kv > 1).any():
        seconds, result = best_of(lambda: schedule(case, control_taps=True))
        print(f"taps: {result.status}, {result.objective_eur:.2f} EUR, {seconds:.1f} s")
        print(f"  times the plain run: {seconds / plain_s:.1f} (target: at most 5)")
    seconds, found = best_of(lambda: hp.envelopes(case.net, case.profiles.iloc[::_SAMPLED]))
    print(f"envelopes: {len(found.failed)} of {len(found.limits)} steps fail, {seconds:.1f} s")
    print(f"  a day, times the plain run: {_SAMPLED * seconds / plain_s:.1f} (target: at most 5)")


if __name__ == "__main__":
    main(*sys.argv[1:])
