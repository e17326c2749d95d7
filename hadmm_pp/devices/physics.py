"""The energy balance that every kind of store obeys."""

from dataclasses import dataclass, replace

import numpy as np

from hadmm_pp.model.arrays import Bools, Floats, kernel
from hadmm_pp.model.devices import Stores
from hadmm_pp.solve.modes import highest_sum

ROUNDING_MWH = 1e-9


@kernel
def _accumulate(start: Floats, retention: Floats, change: Floats) -> None:
    """In place, `energy[t] = retention * energy[t - 1] + change[t]`."""
    for s in range(len(change)):
        energy = start[s]
        for t in range(change.shape[1]):
            energy = change[s, t] = retention[s] * energy + change[s, t]


@dataclass(frozen=True)
class Physics:
    """Every element of one table, in the table's own units, before `scaling`.

        energy[t] = retention * energy[t - 1] + gain * p[t] - drain[t]

    Pairs are (lowest, highest), and (charging, discharging) for the gain. Their tables have a
    column for each step, or one for all.

    Attributes:
        end_mwh: The least energy after each of the `end_steps`, and `most_end_mwh` the most.
        start_slack_mwh: How much more than `start_mwh` a store may have held at the start.
        open_ended: Marks the stores that are free to be charged outside the horizon instead.
        uncontrolled_mw: The power with no control. Where it is NaN, `Kind.uncontrolled` gives it.
    """

    power_mw: tuple[Floats, Floats]
    gain_h: tuple[Floats, Floats]
    band_mwh: tuple[Floats, Floats]
    start_mwh: Floats
    retention: Floats
    drain_mwh: Floats
    end_mwh: Floats | float = -np.inf
    most_end_mwh: Floats | float = np.inf
    end_steps: tuple[int, ...] = (-1,)
    start_slack_mwh: Floats | float = 0.0
    open_ended: Bools | bool = False
    uncontrolled_mw: Floats | None = None

    def lowest_mwh(self) -> Floats:
        """The band's lower bound at each step, with the end condition."""
        lowest = np.array(np.broadcast_to(self.band_mwh[0], self.drain_mwh.shape), order="C")
        for step in self.end_steps:
            lowest[:, step] = np.maximum(lowest[:, step], self.end_mwh)
        lowest -= np.reshape(self.start_slack_mwh, (-1, 1))
        return lowest

    def _highest_mwh(self) -> Floats:
        if np.isinf(self.most_end_mwh).all():
            return self.band_mwh[1]
        highest = np.array(np.broadcast_to(self.band_mwh[1], self.drain_mwh.shape), order="C")
        for step in self.end_steps:
            highest[:, step] = np.minimum(highest[:, step], self.most_end_mwh)
        return highest

    def started_for(self, power_mw: Floats) -> "Physics":
        """Fix each uncertain start at the least energy with which this power keeps the band."""
        if not np.any(self.start_slack_mwh):
            return self
        firm = replace(self, start_slack_mwh=0.0)
        lack = (firm.lowest_mwh() - self.energy_mwh(power_mw)).max(axis=1)
        return replace(firm, start_mwh=self.start_mwh + np.clip(lack, 0, self.start_slack_mwh))

    def stores(self) -> Stores:
        return Stores.from_energy(
            np.arange(len(self.start_mwh)),
            power_mw=self.power_mw,
            gain_h=self.gain_h,
            band_mwh=(self.lowest_mwh(), self._highest_mwh()),
            start_mwh=self.start_mwh,
            retention=self.retention,
            drain_mwh=self.drain_mwh,
        )

    def reachable_mwh(self) -> Floats:
        """`lowest_mwh`, lowered wherever even charging at full power would fall short of it."""
        stores, lowest = self.stores(), self.lowest_mwh()
        decay = self.retention[:, None] ** np.arange(1.0, lowest.shape[1] + 1)
        return lowest - np.maximum(stores.min_sum - highest_sum(stores), 0) * decay

    def energy_mwh(self, power_mw: Floats) -> Floats:
        """The energy at the end of each step."""
        energy = np.ascontiguousarray(np.where(power_mw > 0, *self.gain_h))
        energy *= power_mw
        energy -= self.drain_mwh
        _accumulate(np.array(self.start_mwh, float), np.array(self.retention, float), energy)
        return energy
