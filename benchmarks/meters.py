"""A long table of 1,000 meters for a month of quarter hours, against `pandas.read_csv`.

The targets are 5 times that call for the whole month, and 2 GB for a day that is cut from it.
"""

import csv
import json
import logging
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import hadmm_pp as hp
from benchmarks.harness import OUT, Figures, best_of, isolated

_METERS = 1000
_FORMS = {
    "plain": {},
    "quoted, decimal comma": {"sep": ";", "decimal": ",", "quoting": csv.QUOTE_ALL},
}


def _write(path: Path, form: str) -> Figures:
    time = pd.date_range("2024-07-01", "2024-07-31 23:45", freq="15min").strftime("%Y-%m-%d %H:%M")
    names = [f"M{number:06}" for number in range(_METERS)]
    energy = np.random.default_rng(0).gamma(2, 0.06, _METERS * len(time)).round(3)
    table = {"meter": np.repeat(names, len(time)), "time": np.tile(time, _METERS), "kWh": energy}
    pd.DataFrame(table).to_csv(path, index=False, **_FORMS[form])
    return {"rows": len(energy)}


def _month(path: Path, form: str) -> Figures:
    pandas_s, table = best_of(partial(pd.read_csv, path, **_FORMS[form]), least=3)
    read_s, profiles = best_of(partial(hp.read_profiles, path), least=3)
    np.testing.assert_allclose(250 * profiles.sum(), table.groupby("meter").kWh.sum())
    times = {"read_csv_s": pandas_s, "read_profiles_s": read_s, "ratio": read_s / pandas_s}
    return {name: round(value, 2) for name, value in times.items()}


def _day(path: Path) -> Figures:
    assert hp.read_profiles(path, day="2024-07-15").shape == (96, _METERS)
    return {}


def main() -> None:
    logging.getLogger("hadmm_pp").setLevel(logging.ERROR)
    OUT.mkdir(parents=True, exist_ok=True)
    path, rows = OUT / "meters.csv", []
    for form in _FORMS:
        row = {"form": form} | isolated(_write, path, form) | isolated(_month, path, form)
        rows.append(row | isolated(_day, path))
        print(rows[-1], flush=True)
    path.unlink()
    (OUT / "meters.json").write_text(json.dumps(rows, indent=2), encoding="utf-8")


if __name__ == "__main__":
    main()
