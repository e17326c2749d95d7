"""A scan and a schedule of an OpenDSS feeder, against OpenDSS's own time series.

    python -m benchmarks.opendss MASTER

The figures in the manual are for `Master-unbal.dss` of the IEEE 8500-node feeder, which comes with
OpenDSS. It gets a made-up day of 96 steps, and a battery at every load. Its controls are frozen.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd

import hadmm_pp as hp
from benchmarks.harness import Figures, best_of, isolated

HOURS = np.arange(96) / 4
DEMAND = 0.3 + 0.1 * np.exp(-((HOURS - 8) ** 2) / 4) + 0.25 * np.exp(-((HOURS - 19) ** 2) / 6)
PRICE = 120 + 80 * np.cos(2 * np.pi * (HOURS - 19) / 24)
LIMITS = {"min_vm_pu": 0.93, "max_vm_pu": 1.1, "max_loading_percent": 200}


def _engine(script: Path) -> object:
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    dss(f'redirect "{script}"')
    return dss


def write_day(master: Path, folder: Path) -> Path:
    """The feeder with its day."""
    (script := folder / "day.dss").write_text(f"""redirect "{master}"
        new loadshape.made_up npts=96 minterval=15 mult={DEMAND.round(4).tolist()}
        batchedit load..* daily=made_up yearly=made_up
        set controlmode=off mode=daily stepsize=15m number=96
    """)
    return script


def with_batteries(day: Path, share: float) -> Path:
    """The same with a battery of two hours at each load, at this share of the load's power."""
    dss, lines = _engine(day), [day.read_text()]
    for load in dss.Loads:
        where = " ".join(f"{k}={dss.Properties.Value(k)}" for k in ("phases", "bus1", "conn", "kv"))
        kw = share * load.kW()
        size = f"kwrated={kw} kva={kw} kwhrated={2 * kw} %stored=50 %reserve=0 %idlingkw=0"
        lines.append(f"new storage.{load.Name()} {where} {size}")
    (script := day.with_name(f"batteries_{share}.dss")).write_text("\n".join(lines))
    return script


def opendss(script: Path) -> Figures:
    read_s, dss = best_of(lambda: _engine(script))
    return {"read_s": read_s, "seconds": best_of(lambda: dss("set hour=0\nsolve"))[0]}


def _read(script: Path) -> tuple[object, Figures]:
    small = hp.load_grid(Path(__file__).parents[1] / "grids/ieee13.dss")
    hp.schedule(small, run_control=False, max_vm_pu=1.08)  # so that the kernels are loaded
    started = time.perf_counter()
    return hp.load_grid(script), {"read_s": time.perf_counter() - started}


def scan(script: Path) -> Figures:
    net, figures = _read(script)
    seconds, result = best_of(lambda: hp.violations(net, **LIMITS), least=2)
    return figures | {"seconds": seconds, "outcome": f"{len(result.episodes)} episodes"}


def schedule(script: Path) -> Figures:
    net, figures = _read(script)
    time_index = pd.date_range("2016-06-21", periods=96, freq="15min")
    prices = pd.DataFrame({"price.buy": PRICE, "price.sell": 40.0}, time_index)
    seconds, result = best_of(lambda: hp.schedule(net, prices=prices, **LIMITS))
    outcome = (
        f"{result.status}: {len(net.storage)} batteries, {len(result.shadow_prices)} limits and "
        f"steps that bind, {result.iterations} iterations in {len(result.rounds)} rounds"
    )
    return figures | {"seconds": seconds, "outcome": outcome}


def main(master: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        day = write_day(Path(master).resolve(), Path(folder))
        rows = {"OpenDSS": isolated(opendss, day), "scan": isolated(scan, day)}
        for share in (0.1, 0.25, 0.5):
            rows[f"schedule, {share:.0%}"] = isolated(schedule, with_batteries(day, share))
    table = pd.DataFrame(rows).T
    table["times_opendss"] = table.seconds / table.seconds["OpenDSS"]
    print(table.to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
