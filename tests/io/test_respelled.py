"""Seeded cases, cut, split and spelled at random, give the clean case's result or a refusal."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp

SEEDS = 12
ZONES = ("Europe/Madrid", "America/Chicago", "Australia/Adelaide")
FIRST_DAYS = ("2023-03-11", "2023-03-25", "2023-04-01", "2023-07-14", "2023-10-28", "2023-11-04")
HOUR = pd.Timedelta(hours=1)
POWER_UNITS = {"W": 1e6, "kW": 1e3, "MW": 1.0, "kWh": 1e3, "Wh": 1e6}  # a step is an hour
PRICE_UNITS = {"EUR/MWh": 1.0, "ct/kWh": 0.1, "€/kWh": 1e-3}
NAMES = {"load.0": "Mill", "load.1": "Inn 2", "sgen.0": "Barn roof"}


@pytest.fixture(scope="module")
def net():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 0.4, name=["Busbar", "3.1", "3.10"], min_vm_pu=0.95, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1], [1, 2], 0.25, "NAYY 4x50 SE")
    pp.create_loads(net, [1, 2], 0.005, name=["Mill", "Inn 2"])
    pp.create_sgen(net, 2, 0.01, name="Barn roof", type="PV")
    pp.create_storage(net, 2, 0.0, 0.008, soc_percent=50.0, min_p_mw=-0.003, max_p_mw=0.003)
    return net


def clean_case(random, zone):
    """Three days of power, prices and sessions. Some evenings are too heavy for the feeder."""
    first = pd.Timestamp(random.choice(FIRST_DAYS).item())
    time = pd.date_range(first, first + 72 * HOUR, freq="h", tz=zone, inclusive="left")
    use = random.integers(1, 6, (2, len(time))) + random.integers(4, 22) * (time.hour == 19)
    sun = random.integers(0, 9, len(time)) * (abs(time.hour - 13) < 4)
    power = pd.DataFrame(np.vstack([use, sun]).T / 1e3, time, [f"{name}.p_mw" for name in NAMES])
    buy = random.integers(100, 400, len(time))
    prices = pd.DataFrame({"price.buy": buy, "price.sell": buy - 90}, time, dtype=float)
    arrival = time[time.hour == 8].repeat(2) + pd.to_timedelta(random.integers(0, 8, 6), unit="h")
    sessions = pd.DataFrame(
        {"bus": [1, 2] * 3, "arrival": arrival, "departure": arrival + 5 * HOUR}
    ).assign(energy_mwh=random.integers(2, 12, 6) / 1e3, max_p_mw=0.004)
    return power, prices, sessions


class Speller:
    """Writes tables as people might. `zone` is the local one."""

    def __init__(self, random, folder, zone):
        self.random, self.folder, self.zone = random, folder, zone
        self.lacks_hours = False

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def clock(self):
        """What a header adds to its name, and how a time is written under it."""
        dotted = self.pick("%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M")
        return self.pick(
            ("", lambda time: time.astype(str)),
            ("", lambda time: time.strftime(dotted)),
            ("", lambda time: time.tz_convert("UTC").strftime("%Y-%m-%dT%H:%MZ")),
            (" (UTC)", lambda time: time.tz_convert("UTC").strftime(dotted)),
            (f" [{self.zone}]", lambda time: time.strftime(dotted)),
        )

    def series(self, table):
        (zone, write), starts = self.clock(), table.index
        columns = self.pick(
            {f"time{zone}": write(starts)},
            {f"IntervalEnd{zone}": write(starts + HOUR)},
            {f"to{zone}": write(starts + HOUR), f"from{zone}": write(starts)},
            {"time": starts.tz_convert(None), "local_time": starts.tz_localize(None)},
        )
        for name, values in table.items():
            units = PRICE_UNITS if name.startswith("price") else POWER_UNITS
            unit, element = self.pick(*units), name.removesuffix(".p_mw")
            label = self.pick(element, NAMES.get(element, element))
            columns[f"{label} [{unit}]"] = (units[unit] * values.to_numpy()).round(9)
        return pd.DataFrame(columns)[:: self.pick(1, -1)]

    def sessions(self, table):
        (zone, write), unit = self.clock(), self.pick("Wh", "kWh", "MWh")
        bus = self.pick(table.bus, table.bus.map({1: "3.1", 2: "3.10"}))
        times = {f"{end}{zone}": write(pd.Index(table[end])) for end in ("arrival", "departure")}
        energy = {f"Energy ({unit})": POWER_UNITS.get(unit, 1.0) * table.energy_mwh}
        return pd.DataFrame({"bus": bus, **times, **energy, "max_p_kw": 1e3 * table.max_p_mw})

    def parts(self, table, first, last):
        """Cut somewhere around these days, and split. Now and then a part lacks some hours."""
        margin, wall = self.random.integers(15, 24) * HOUR, table.index.tz_localize(None)
        table = table[(wall >= first - margin) & (wall < last + 24 * HOUR + margin)]
        border = int(self.random.integers(1, table.shape[1] + 1))
        left, right = table.iloc[:, :border], table.iloc[:, border:]
        row = self.random.integers(3, len(table) - 3)
        parts = self.pick([left], [left[row:], left[:row]])
        if right.shape[1] and self.random.random() < 0.15:
            right, self.lacks_hours = right[30:], True
        return [*parts, right] if right.shape[1] else parts

    def save(self, name, tables):
        """As the sheets of one workbook, or as a file each."""
        if self.pick(True, False):
            with pd.ExcelWriter(self.folder / f"{name}.xlsx") as writer:
                for number, table in enumerate(tables):
                    table.to_excel(writer, sheet_name=f"part {number}", index=False)
            return self.folder / f"{name}.xlsx"
        paths = [self.folder / f"{name}_{number}.csv" for number in range(len(tables))]
        for path, table in zip(paths, tables, strict=True):
            sep, decimal = self.pick(",.", ";,", "\t.")
            table.to_csv(path, index=False, sep=sep, decimal=decimal)
        return paths


def test_a_respelled_case_gives_the_clean_verdict_and_bills_or_is_refused(net, tmp_path):
    statuses = []
    for seed in range(SEEDS):
        random = np.random.default_rng(seed)
        zone = ZONES[seed % len(ZONES)]
        power, prices, sessions = clean_case(random, zone)
        first, last = sorted(map(pd.Timestamp, random.choice(np.unique(power.index.date), 2)))
        day = f"{first.date()}..{last.date()}"
        speller = Speller(random, tmp_path, zone)
        options = speller.pick({}, {"timezone": zone}, {"timezone": zone})
        profiles, market = (
            speller.save(name, list(map(speller.series, speller.parts(table, first, last))))
            for name, table in (("power", power), ("prices", prices))
        )
        ev = speller.save("ev", [speller.sessions(sessions[:4]), speller.sessions(sessions[4:])])
        try:
            with_ev = hp.add_devices(net, ev=ev, **options)
            found = hp.schedule(with_ev, profiles, prices=market, day=day, **options)
        except hp.InputError:
            assert speller.lacks_hours or not options, seed
            continue
        # Days are those of the profiles' own clock, which may be UTC.
        whole = power.join(prices).tz_convert(found.setpoints.index.tz or zone)
        clean = hp.schedule(hp.add_devices(net, ev=sessions), whole, day=day)
        assert found.status == clean.status, seed
        pd.testing.assert_frame_equal(found.bills, clean.bills, atol=1e-3, obj=f"seed {seed}")
        statuses.append(found.status)
    assert len(statuses) > SEEDS / 2 and {"feasible", "infeasible"} <= set(statuses)
