"""Logs under their own headers give the sessions that they were written from."""

import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.cli.inputs import Inputs

EVERY = ["*=bus.5", "*=11 kW"]
STATIONS = [
    "Id,CP ID,Model,Start,End,Total kWh",
    "1,007,Rapid,2016-05-20 01:00,2016-05-20 02:00,30",
    "2,7,Slow,2016-05-20 02:00,2016-05-20 03:00,2",
    "3,2,Slow,2016-05-20 03:00,2016-05-20 04:00,4",
]


@pytest.mark.parametrize(
    ("header", "row", "rules"),
    [
        ("Start Date,End Date,Energy (kWh)", "5/20/2016 18:00,5/21/2016 7:00,12.5", []),
        (
            "Start Date,Start Time,End Date,End Time,Total kWh",
            "2016-05-20T00:00:00,18:00,2016-05-21T00:00:00,07:00,12.5",
            [],
        ),
        (
            "connectionTime,disconnectTime,doneChargingTime,kWhDelivered",
            '"Fri, 20 May 2016 16:00:00 GMT","Sat, 21 May 2016 05:00:00 GMT",,12.5',
            [],
        ),
        (
            "UTCTransactionStart,UTCTransactionStop,ConnectedTime,TotalEnergy",
            "2016-05-20 16:00,2016-05-21 05:00,13,12.5",
            ["TotalEnergy=ev.energy_kwh"],
        ),
        (
            "Date de début,Date de fin,L'énergie (Wh)",
            "Fri May 20 2016 18:00:00 GMT+0200 (CEST),"
            "Sat May 21 2016 07:00:00 GMT+0200 (CEST),12500",
            [],
        ),
        (
            "In,Out,Arrival,Used (Wh)",
            "20.05.2016 18:00,21.05.2016 07:00,18.0,12500",
            ["in=ev.arrival", "Out=ev.departure", "Used (Wh)=ev.energy_kwh"],
        ),
    ],
)
def test_a_log_is_read_under_its_own_headers(village, saved, header, row, rules):
    log, zone = saved([header, row]), "Europe/Berlin"
    ev = hp.add_devices(village, ev=log, map=EVERY + rules, timezone=zone).ev.iloc[0]
    assert (ev.bus, ev.energy_mwh, ev.max_p_mw) == (5, 0.0125, 0.011)
    assert pd.Timestamp(ev.arrival) == pd.Timestamp("2016-05-20 18:00", tz=zone)
    assert pd.Timestamp(ev.departure) == pd.Timestamp("2016-05-21 07:00", tz=zone)


def test_a_command_parts_its_rules_between_sessions_and_series(village, saved, tmp_path):
    pp.to_json(village, grid := str(tmp_path / "net.json"))
    rules = ["007=bus.9", "CP ID 2=bus.5", "*=ev.none", "rapid=50 kW", "*=7.4 kW", "*=-load.3"]
    logs = [saved(STATIONS), saved(STATIONS[:2], "more.csv")]
    inputs = Inputs(grid, {"ev": logs, "map": rules}, [], [])
    ev = inputs.read()[0].ev
    assert ev.bus.tolist() == [9, 5, 9]
    assert (1e3 * ev.energy_mwh).tolist() == [30, 4, 30]
    assert (1e3 * ev.max_p_mw).tolist() == pytest.approx([50, 7.4, 50])
    assert inputs.options["map"] == ["*=-load.3"]


@pytest.mark.parametrize(
    ("header", "rules", "message"),
    [
        (None, [], r'bus, max_p_mw is missing.*"\*=bus.7".*"\*=11 kW"'),
        (None, ["007=bus.9", "*=11 kW"], "row 3: no rule of map gives its bus"),
        (None, ["2=bus.9", *EVERY], "fits cells under 'Id', 'CP ID'"),
        (None, ["7=bus.9", "Slow=bus.2", *EVERY], "row 3 fits both"),
        (None, ["Quick=50 kW", *EVERY], "Quick=50 kW fits no header or cell"),
        (None, ["Rapid=ev.none", "*=bus.6", "*=11 kW"], "row 3: the net has no bus '6'"),
        (None, ["*=load.3"], "is not for sessions"),
        ("Id,CP ID,Model,Start,End,TotalEnergy", EVERY, "TotalEnergy.* ev.energy_kwh"),
        ("Id,CP ID,Model,Start,Created,Total kWh", EVERY, "each of 'Start', 'Created' can be"),
        ("Id,bus,Model,Start,End,Total kWh", EVERY, "bus is given twice"),
    ],
)
def test_what_a_log_leaves_open_is_asked_for(village, saved, header, rules, message):
    with pytest.raises(hp.InputError, match=message):
        hp.add_devices(village, ev=saved([header or STATIONS[0], *STATIONS[1:]]), map=rules)


def test_a_date_alone_is_not_taken_for_midnight(village, saved):
    log = saved(["Start Date,End Date,Total kWh", "20.05.2016,21.05.2016,3"])
    with pytest.raises(hp.InputError, match="arrival, departure is missing"):
        hp.add_devices(village, ev=log, map=EVERY)


def test_false_starts_and_named_sessions_are_left_out(village, saved):
    log = saved([*STATIONS, "4,2,Slow,2016-05-20 05:00,2016-05-20 05:00,0"])
    rules = ["Id 2=ev.none", "Slow=bus.9", *EVERY]
    ev = hp.add_devices(village, ev=log, map=rules).ev
    assert (ev.bus.tolist(), ev.energy_mwh.tolist()) == ([5, 9], [0.03, 0.004])
