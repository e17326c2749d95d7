"""The habits of real exports. Each file counts its steps 1, 2, 3 and so on through a long night."""

import numpy as np
import pandas as pd
import pytest

import hadmm_pp as hp

ZONE = "America/Chicago"
TIME = pd.date_range("2022-11-05", "2022-11-08", freq="h", tz=ZONE, inclusive="left")
STEPS = list(enumerate(TIME, 1))
SECOND = TIME[TIME.tz_localize(None).duplicated()][0]


def with_revisions():
    """The instant at which the clocks go back is written on the old clock."""
    yield "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_KWH"
    for n, time in STEPS:
        start = "02:00" if time == SECOND else f"{time:%H:%M}"
        yield f"'1044372,{time:%Y-%m-%d},{time:%Y-%m-%d} 06:18:{time.day:02},{start},{n}"


def with_flag():
    yield "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag"
    for n, time in sorted(STEPS, key=lambda step: step[1] != SECOND):
        yield f"{time:%Y-%m-%d},{time.hour + 1:02}:00,HB_WEST,{n},{'Y' if time == SECOND else 'N'}"


def with_25_hours():
    yield "CUPS;Fecha;Hora;Consumo_kWh"
    for n, time in STEPS:
        hour = (time - time.normalize()) // pd.Timedelta(hours=1) + 1
        yield f"ES003;{time:%d/%b/%Y};{hour:02}:00;{n}"


def with_unit_in_register():
    yield "MPRN,Read Value,Read Type,Time"
    yield from (f"1002016,{n},Active Import Interval (kW),{time}" for n, time in STEPS)


def with_copies():
    yield "LCLid,DateTime,kWh"
    yield from (f"MAC2,{time},{n}" for n, time in [*STEPS, STEPS[5], ("Null", TIME[9])])


def with_stamps_of_entry():
    yield "meter,time,entered,kWh"
    for n, time in STEPS:
        yield from (f"{m},{time},2023-01-01 0{m}:{n // 60:02}:{n % 60:02},{n / 4}" for m in "1234")


@pytest.mark.parametrize(
    "lines",
    [
        with_revisions,
        with_stamps_of_entry,
        with_flag,
        with_25_hours,
        with_unit_in_register,
        with_copies,
    ],
)
def test_an_export_keeps_its_steps_in_order(saved, lines):
    rule, scale = (
        (None, 1)
        if lines is with_flag
        else ("kWh=load.3" if lines is with_stamps_of_entry else "*=load.3", 1e3)
    )
    read = hp.read_profiles(saved(list(lines())), timezone=ZONE, map=rule, layout="steps")
    assert read.index.equals(TIME)
    np.testing.assert_allclose(scale * read.to_numpy().ravel(), np.arange(len(TIME)) + 1)
