"""Flexible devices as arrays: a row for each device and a column for each step."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hadmm_pp.model.agents import Choices
from hadmm_pp.model.arrays import Floats, Ints, compact, steady, widened


@dataclass(frozen=True)
class Rows:
    """A table whose fields are arrays with one row for each item."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def take(self, rows: Ints | slice) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})

    @classmethod
    def stack(cls, parts: list[Self]) -> Self:
        columns = ([getattr(part, f.name) for part in parts] for f in fields(cls))
        return cls(*(np.ascontiguousarray(np.concatenate(column)) for column in columns))


@dataclass(frozen=True)
class Meters(Rows):
    """Prosumers: where each is connected, and its power with every device at zero."""

    node: Ints
    island: Ints
    base_mw: Floats


@dataclass(frozen=True)
class Stores(Rows):
    """Anything with one state in time: batteries, charging sessions and heat stores.

    A step at power `p` adds `charge_gain * p` to a running sum if `p > 0`, and otherwise
    `discharge_gain * p`. After each step the sum lies within `min_sum..max_sum`.

    A store drives the input of the linear grid's `node`, which is its meter's or a leaf directly
    below that. `phase` is one of that node's ports, or several as in `phase_shares`.

    Most tables of batteries are `steady`, and they stay so when they are cut, joined or pickled.
    """

    meter: Ints
    node: Ints
    phase: Ints
    min_mw: Floats
    max_mw: Floats
    charge_gain: Floats
    discharge_gain: Floats
    min_sum: Floats
    max_sum: Floats

    @classmethod
    def of(cls, steps: int, meter: Ints, node: Ints, phase: Ints, *tables: Floats) -> Self:
        """From tables that have a column for each step, or one for all."""
        return cls(meter, node, phase, *(widened(table, steps) for table in tables))

    @classmethod
    def from_energy(
        cls,
        meter: Ints,
        *,
        power_mw: tuple[Floats, Floats],
        gain_h: tuple[Floats, Floats],
        band_mwh: tuple[Floats, Floats],
        start_mwh: Floats,
        retention: Floats,
        drain_mwh: Floats,
    ) -> "Stores":
        """Model `energy[t] = retention * energy[t - 1] + gain * p[t] - drain[t]`.

        Dividing by `retention ** (t + 1)` makes that a plain running sum. `drain_mwh` has a column
        for each step, `start_mwh` and `retention` are vectors, and the pairs broadcast. All stand
        at node 0.
        """
        steps = drain_mwh.shape[1]
        growth = retention[:, None] ** -np.arange(1.0, (steps if (retention != 1).any() else 1) + 1)
        idle = start_mwh[:, None]
        if compact(drain_mwh).any():
            idle = idle - np.cumsum(drain_mwh * growth, axis=1)
        low, high = (bound + np.zeros((len(meter), 1)) for bound in power_mw)
        charge, discharge = (gain * growth for gain in gain_h)
        empty, full = (bound * growth - idle for bound in band_mwh)
        tables = map(np.ascontiguousarray, (low, high, charge, discharge, empty, full))
        node, phase = np.zeros(len(meter), np.int64), np.full(len(meter), -1)
        return cls.of(steps, np.asarray(meter, np.int64), node, phase, *tables)

    @classmethod
    def none(cls, steps: int) -> "Stores":
        index = np.zeros(0, np.int64)
        return cls(index, index, index, *np.zeros((6, 0, steps)))

    @property
    def steps(self) -> int:
        return self.min_mw.shape[1]

    def compacted(self) -> list[NDArray[Any]]:
        """Its fields as `of` takes them: one column for each `steady` table."""
        return [compact(table) for table in vars(self).values()]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (self.steps, *self.compacted())

    def take(self, rows: Ints | slice) -> Self:
        return self.of(self.steps, *(table[rows] for table in self.compacted()))

    @classmethod
    def stack(cls, parts: list[Self]) -> Self:
        def joined(tables: tuple[NDArray[Any], ...]) -> NDArray[Any]:
            widest = max(table.shape[1:] for table in tables)
            whole = np.concatenate([np.broadcast_to(x, (len(x), *widest)) for x in tables])
            return np.ascontiguousarray(compact(steady(whole)) if widest else whole)

        used = [part.compacted() for part in parts if len(part)]
        return cls.of(parts[0].steps, *map(joined, zip(*used, strict=True))) if used else parts[0]

    def gain(self, power_mw: Floats) -> Floats:
        """What each step adds to the running sum."""
        return power_mw * np.where(power_mw > 0, self.charge_gain, self.discharge_gain)

    def power(self, gain: Floats) -> Floats:
        """The inverse of `gain`."""
        return gain / np.where(gain > 0, self.charge_gain, self.discharge_gain)


@dataclass(frozen=True)
class Inverters(Rows):
    """Inverters of PV and batteries. Their variables are changes from `base_mw` and `base_mvar`.

    The active change lies within `min_mw..max_mw`. It is the power of the store `store`, or
    curtailed generation where that is -1. Total power stays within `rating_mva`, and
    `|q| <= q_ratio * side * p`, where `side` is 1 or -1. An infinite `q_ratio`, or a `side` of 0,
    lifts that bound. The reactive change lies within `min_mvar..max_mvar`, as far as
    those bounds allow. With an infinite rating, `q` does not change. `node` and `phase` are as in
    `Stores`, and a battery's inverter has those of its store.
    """

    meter: Ints
    node: Ints
    phase: Ints
    store: Ints
    min_mw: Floats
    max_mw: Floats
    min_mvar: Floats
    max_mvar: Floats
    base_mw: Floats
    base_mvar: Floats
    rating_mva: Floats
    q_ratio: Floats
    side: Floats

    @classmethod
    def none(cls, steps: int) -> "Inverters":
        index, vector, table = np.zeros(0, np.int64), np.zeros(0), np.zeros((0, steps))
        empty: list[Any] = [*[index] * 4, *[table] * 6, vector, vector, table]
        return cls(*empty)


def phase_shares(phase: Ints, ports: int) -> Floats:
    """`[device, port]`: the share of a device's power at each port. The first three are phases.

    A negative `phase` has a bit set for each phase that takes an equal share, so -1 is all three.
    """
    if ports == 1:
        return np.ones((len(phase), 1))
    port, phase = np.arange(ports), phase[:, None]
    used = np.where(phase >= 0, phase == port, (phase >> port & 1) * (port < 3))
    return used / np.maximum(used.sum(axis=1, keepdims=True), 1)


@dataclass(frozen=True)
class Dispatch:
    """What every device does. `inverter_mw` is curtailed power, and zero for a battery's.

    `own` and `objective` are for the market's agents of those names, which stay in one process.
    """

    store_mw: Floats
    inverter_mw: Floats
    inverter_mvar: Floats
    own: Choices | None = None
    objective: Choices | None = None

    @property
    def tables(self) -> tuple[Floats, Floats, Floats]:
        return self.store_mw, self.inverter_mw, self.inverter_mvar

    @property
    def choices(self) -> list[Choices]:
        return [each for each in (self.own, self.objective) if each]

    @property
    def unstated_eur(self) -> float:
        """As in `Choices`."""
        return sum(each.unstated_eur for each in self.choices)

    @classmethod
    def of_stores(cls, store_mw: Floats, inverters: Inverters) -> "Dispatch":
        """With no curtailment and no change of reactive power."""
        curtailed, reactive = np.zeros((2, *inverters.min_mw.shape))
        return cls(store_mw, curtailed, reactive)

    @classmethod
    def of(cls, steps: int, *tables: Floats) -> "Dispatch":
        """From tables that have a column for each step, or one for all."""
        store, active, reactive = (widened(table, steps) for table in tables)
        return cls(store, active, reactive)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (self.store_mw.shape[1], *map(compact, self.tables))

    def toward(self, other: "Dispatch", share: float) -> "Dispatch":
        """The dispatch that lies this share of the way to the other."""
        pairs = zip(self.tables, other.tables, strict=True)
        store, active, reactive = (mine + share * (theirs - mine) for mine, theirs in pairs)
        own, objective = (
            mine and theirs and mine.toward(theirs, share)
            for mine, theirs in ((self.own, other.own), (self.objective, other.objective))
        )
        return Dispatch(store, active, reactive, own, objective)
