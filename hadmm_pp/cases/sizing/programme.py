"""One case's part of the linear programme that sizes batteries."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hadmm_pp.cases.case import Case
from hadmm_pp.cases.sizing.batteries import with_batteries
from hadmm_pp.circuit.half_spaces import HalfSpaces
from hadmm_pp.circuit.linear import linearize
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.devices import phase_shares
from hadmm_pp.model.linear import TOLERANCE
from hadmm_pp.solve.sensitivity import SensitivityOperator

_NEAR = 2e-3  # a limit that is violated is also stated where it is kept by less than this
# Costs against 1 for a MWh of capacity. At this cost of a MWh that a store loses, it seldom pays to
# charge and discharge at once. The other is for each MWh that is moved, and only breaks ties.
_LOSS_COST, _TIE_COST = 1.2, 1e-3
# For each MWh by which a site is off its first energy when another day follows. It is worth more
# capacity, but not charging and discharging at once.
_AWAY_COST = 1.1
_ROUNDING_MW = 1e-7


class Part(NamedTuple):
    """`low <= own @ x + shared @ sizes <= high`, with `x` within its `bounds`.

    `x` is the devices' charging, their discharging, and what the stores have gained, each by device
    and step; then how far each site ends above its energy at the start, and how far below. `sizes`
    are the sites' power, their room at the start, and their energy at the start.
    """

    own: sparse.csr_array
    shared: sparse.csr_array
    low: Floats
    high: Floats
    bounds: Floats
    cost: Floats


class Midnight(NamedTuple):
    """What the sites have gained since the start of the period, and where the controls stand."""

    gained_mwh: Floats
    controls: pd.DataFrame | None = None


def with_sites(case: Case, sites: Ints) -> Case:
    """With a battery of some size at each."""
    any_size = {"bus": sites, "max_p_mw": 1.0, "max_e_mwh": 1.0, "soc_percent": 50.0}
    net = with_batteries(case.net, pd.DataFrame(any_size))
    return Case(net, case.profiles, case.settings, case.powerflow.varied(net))


class Operating:
    """A case `with_sites`, and the limits that it has violated so far.

    The variables are the powers of the `_stores`, of which the sites are the first, and of the
    `_generators` that may be curtailed. If those would be more than `most_powers`, or share their
    inverters with reactive power, all but the sites keep their `setpoints`. A day of a longer
    period begins with what the sites have `gained_mwh`, and unless it `is_last` may end anywhere.
    """

    def __init__(
        self,
        case: Case,
        setpoints: pd.DataFrame,
        sites: Ints,
        most_powers: int,
        *,
        gained_mwh: Floats | float = 0.0,
        is_last: bool = True,
    ) -> None:
        self.case, self._gained_mwh, self._is_last = case, gained_mwh, is_last
        fleet, market = self.case.fleet, self.case.fleet.market
        self._dispatch = fleet.dispatch_of(fleet.series.overlaid(setpoints).cells)
        self._sites, last = len(sites), len(fleet.store_rows["storage"])
        self._stores = np.roll(np.arange(len(market.stores)), len(sites) - last)
        self._generators = np.flatnonzero(market.inverters.max_mw.any(axis=1))
        powers = (len(self._stores) + len(self._generators)) * market.steps
        if case.settings.reactive or powers > most_powers:
            self._stores, self._generators = self._stores[: len(sites)], self._generators[:0]
        self._sides = HalfSpaces.of(self.case.plant.operation)
        self._stated = np.zeros((len(self._sides), market.steps), bool)
        self._margin = np.zeros(self._stated.shape)
        self._barred = np.zeros((2, *self._power_mw.shape), bool)  # from charging, and discharging
        self._check()

    @property
    def is_out_of_reach(self) -> bool:
        """Whether a source holds a voltage outside its limits."""
        return bool((self._flows.worst[self._flows.circuit.held_rows] > TOLERANCE).any())

    @property
    def end(self) -> Midnight:
        """Under the last solution."""
        gain = self.case.fleet.market.stores.gain(self._dispatch.store_mw)
        gained_mwh = self._gained_mwh + gain[self._stores[: self._sites]].sum(axis=1)
        return Midnight(gained_mwh, self.case.settled(self._dispatch).controls)

    def _of_devices(self, name: str) -> np.ndarray:
        market = self.case.fleet.market
        stores, inverters = getattr(market.stores, name), getattr(market.inverters, name)
        return np.concatenate([stores[self._stores], inverters[self._generators]])

    @property
    def _power_mw(self) -> Floats:
        stores, inverters, _ = self._dispatch.tables
        return np.vstack([stores[self._stores], inverters[self._generators]])

    def follow(self, x: Floats, *, narrowing: bool) -> bool:
        """Take a solution, and say whether it is physical and AC power flow keeps its limits.

        A store that charges and discharges at once is held to its net direction at that step.
        With `narrowing`, each limit moves inwards by what the linear model has missed.
        """
        charging, discharging = x[: 2 * self._power_mw.size].reshape(2, *self._power_mw.shape)
        both = np.minimum(charging, discharging) > _ROUNDING_MW
        self._barred |= [both & (charging < discharging), both & (charging >= discharging)]
        stores, inverters = self._dispatch.store_mw.copy(), self._dispatch.inverter_mw.copy()
        stores[self._stores], inverters[self._generators] = np.split(
            charging - discharging, [len(self._stores)]
        )
        self._dispatch = replace(self._dispatch, store_mw=stores, inverter_mw=inverters)
        was_stated = self._stated.copy()
        self._margin += self._check().clip(0) * (was_stated & narrowing)
        return not both.any() and self.case.plant.keeps_limits(self._dispatch, self._flows)

    def _check(self) -> Floats:
        """Run AC power flow, state the limits that it violates, and give each side's violation."""
        flows = self._flows = self.case.flows(self._dispatch)
        violation = self._sides.violation(flows.quantities[0])
        peaks = flows.circuit.peaks(flows.violation)[self._sides.row]
        worst = (violation * peaks).max(axis=1, keepdims=True)
        self._stated |= (worst > TOLERANCE) & (violation > -np.maximum(worst, _NEAR))
        return violation

    def _limits(self) -> Iterator[tuple[Floats, Ints, Floats]]:
        """Each `slope[device, step]`, with the steps and the room: `slope @ change <= room`."""
        flows, sides, market = self._flows, self._sides, self.case.fleet.market
        operator, node = SensitivityOperator(linearize(flows)), self._of_devices("node")
        shares = phase_shares(self._of_devices("phase"), operator.grid.phases)
        room = sides.room(flows.quantities[0] - flows.operation.band.middle) - self._margin
        for side in np.flatnonzero(self._stated.any(axis=1)):
            steps = np.flatnonzero(self._stated[side])
            row, normal = (np.full(len(steps), each[side]) for each in (sides.row, sides.normal))
            prices = operator.prices(row, steps, normal)[node, : shares.shape[1]][..., steps]
            yield np.einsum("dp,dpt->dt", shares, prices), steps, room[side, steps]
        if limits := market.connection:
            bus = limits.bus[self._of_devices("meter")]
            drawn = limits.bus_mw(market.powers(self._dispatch)["meter"])
            for meter, power in zip(limits.first, drawn, strict=True):
                for sign, most in ((1.0, limits.max_import_mw), (-1.0, limits.max_export_mw)):
                    if (at_bus := bus == limits.bus[meter]).any():
                        steps = np.flatnonzero(np.isfinite(most[meter]))
                        slope = np.outer(sign * at_bus, np.ones(len(steps)))
                        yield slope, steps, (most[meter] - sign * power)[steps]

    def _rows(self) -> tuple[sparse.csr_array, Floats]:
        """The `_limits` as `matrix @ power <= most`."""
        power = self._power_mw
        blocks, most = [sparse.csr_array((0, power.size))], [np.zeros(0)]
        for slope, steps, room in self._limits():
            strongest = abs(slope).max(initial=0) or 1.0
            slope = np.where(abs(slope) > 1e-3 * strongest, slope / strongest, 0.0)
            device, row = np.nonzero(slope)
            entries = slope[device, row], (row, device * power.shape[1] + steps[row])
            blocks.append(sparse.csr_array(entries, (len(steps), power.size)))
            most.append(room / strongest + blocks[-1] @ power.ravel())
        return sparse.vstack(blocks, "csr"), np.concatenate(most)

    def part(self) -> Part:
        """On the grid linearised at the last solution. No site ends the period lower."""
        market, sites, eye = self.case.fleet.market, self._sites, sparse.eye_array
        stores, steps, (slope, most) = market.stores.take(self._stores), market.steps, self._rows()
        powers, energies, sized = slope.shape[1], len(stores) * steps, sites * steps
        charged, given = (
            sparse.diags_array(gain.ravel(), shape=(energies, powers))
            for gain in (stores.charge_gain, stores.discharge_gain)
        )
        gained = sparse.kron(eye(len(stores)), eye(steps) - eye(steps, k=-1))
        moved, held = eye(sized, powers), eye(sized, energies)
        rating, room, start = (
            sparse.kron(eye(sites, 3 * sites, k=k * sites), np.ones((steps, 1))) for k in range(3)
        )
        ends, away = held.tocsr()[steps - 1 :: steps], sparse.kron([[-1.0, 1.0]], eye(sites))
        matrix = sparse.block_array(
            [
                [-charged, given, gained, None, None],
                [None, None, ends, away, None],
                [slope, -slope, None, None, None],
                [moved, moved, None, None, -rating],
                [None, None, held, None, -room],
                [None, None, -held, None, -start],
            ],
            format="csr",
        )
        high = np.concatenate([np.zeros(energies + sites), most, np.zeros(3 * sized)])
        high[:sized:steps] = self._gained_mwh
        low = np.where(np.arange(len(high)) < energies + sites, high, -np.inf)

        power = np.array([self._of_devices("min_mw"), self._of_devices("max_mw")])
        energy = np.array([stores.min_sum, stores.max_sum])
        power[:, :sites] = energy[:, :sites] = [[[-np.inf]], [[np.inf]]]
        ways = np.where(self._barred[:, None], 0.0, [power.clip(0), (-power[::-1]).clip(0)])
        above = 0.0 if self._is_last and self.case.settings.cyclic else np.inf
        most_away = np.repeat([above, 0.0 if self._is_last else np.inf], sites)
        bounds = np.hstack([*ways, energy]).reshape(2, -1)
        bounds = np.hstack([bounds, [np.zeros(2 * sites), most_away]])
        ties = _TIE_COST * market.hours * np.random.default_rng(0).uniform(1, 2, powers)
        lost = _LOSS_COST * (given - charged).sum(axis=0)
        for_away = np.full(2 * sites, 0.0 if self._is_last else _AWAY_COST)
        cost = np.concatenate([ties, ties + lost, np.zeros(energies), for_away])
        return Part(matrix[:, : -3 * sites], matrix[:, -3 * sites :], low, high, bounds, cost)
