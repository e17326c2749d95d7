"""The energy balance that every kind of store obeys."""

from dataclasses import dataclass

import numpy as np

from hadmm_pp.model.arrays import Floats, kernel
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
    column for each step, or one for all. `end_mwh` is the least energy after the last step.
    """

    power_mw: tuple[Floats, Floats]
    gain_h: tuple[Floats, Floats]
    band_mwh: tuple[Floats, Floats]
    start_mwh: Floats
    retention: Floats
    drain_mwh: Floats
    end_mwh: Floats | float = -np.inf

    def lowest_mwh(self) -> Floats:
        """The band's lower bound at each step, with the end condition."""
        lowest = np.array(np.broadcast_to(self.band_mwh[0], self.drain_mwh.shape), order="C")
        lowest[:, -1] = np.maximum(lowest[:, -1], self.end_mwh)
        return lowest

    def stores(self) -> Stores:
        return Stores.from_energy(
            np.arange(len(self.start_mwh)),
            power_mw=self.power_mw,
            gain_h=self.gain_h,
            band_mwh=(self.lowest_mwh(), self.band_mwh[1]),
            start_mwh=self.start_mwh,
            retention=self.retention,
            drain_mwh=self.drain_mwh,
        )

    def reachable_mwh(self) -> Floats:
        """`lowest_mwh`, as far as full power can keep it."""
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
