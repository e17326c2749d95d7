"""Some steps of a long case as a case of their own, starting from the energy that is stored."""

from dataclasses import replace

import numpy as np

from hadmm_pp.cases.case import Case
from hadmm_pp.devices import KINDS
from hadmm_pp.devices.kind import column_of
from hadmm_pp.devices.physics import Physics
from hadmm_pp.grid.fleet import Fleet
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.stores import physics_of
from hadmm_pp.model.arrays import Floats

Energy = dict[str, Floats]  # by table, what each store holds in MWh


def _floor_mwh(model: Physics) -> Floats:
    """The least energy after each step from which charging at full power meets later bounds."""
    floor = model.lowest_mwh()
    rise = model.power_mw[1] * model.gain_h[0] - model.drain_mwh
    for step in range(floor.shape[1] - 1, 0, -1):
        before = (floor[:, step] - rise[:, step]) / model.retention
        floor[:, step - 1] = np.maximum(floor[:, step - 1], before)
    return floor


def _cut(pair: tuple[Floats, Floats], steps: slice) -> tuple[Floats, Floats]:
    first, second = (part if part.shape[1] == 1 else part[:, steps] for part in pair)
    return first, second


def _reachable(model: Physics, lowest: Floats) -> Physics:
    """The model with this lower bound on its energy, lowered to what full power can reach."""
    model = replace(model, band_mwh=(lowest, model.band_mwh[1]))
    return replace(model, band_mwh=(model.reachable_mwh(), model.band_mwh[1]))


def _ending_on(model: Physics, most_mwh: Floats | float) -> Physics:
    """The model with no more than this energy at its end, or else with as little as it can."""
    emptiest = model.energy_mwh(np.broadcast_to(model.power_mw[0], model.drain_mwh.shape))[:, -1]
    least = np.maximum(emptiest, model.band_mwh[0][:, -1])
    return replace(model, most_end_mwh=np.maximum(most_mwh, least))


def size_inverters(case: Case) -> None:
    """Give a generator without `sn_mva` the period's largest power, so that no window sizes it."""
    if case.settings.reactive and len(case.net.sgen):
        largest = abs(case.fleet.series.values("sgen", "p_mw")).max(axis=1)
        case.net.sgen["sn_mva"] = column_of(case.net.sgen, "sn_mva", largest)


class Period:
    """A whole case, and what its end conditions ask of each store at the steps before the end."""

    def __init__(self, case: Case) -> None:
        self.case, self._models = case, case.fleet.physics
        size_inverters(case)
        self._floor = {
            table: _floor_mwh(replace(model, drain_mwh=0 * model.drain_mwh))
            for table, model in self._models.items()
        }

    def _model(self, table: str, first: int, series: NetSeries, energy: Energy) -> Physics:
        model, steps = self._models[table], slice(first, first + len(series.time))
        gain, drain = _cut(model.gain_h, steps), model.drain_mwh[:, steps]
        if KINDS[table].profiles:
            measured = physics_of(series, table, self.case.settings)
            gain, drain = measured.gain_h, measured.drain_mwh
        band = (self._floor[table][:, steps], model.band_mwh[1])
        power = _cut(model.power_mw, steps)
        return Physics(power, gain, band, energy[table], model.retention, drain)

    def _fleet(
        self, first: int, series: NetSeries, models: dict[str, Physics], peak_mw: Floats | None
    ) -> Fleet:
        """A window's fleet, with its share of the turnover so that a gap means the same in all."""
        case, whole, steps = self.case, self.case.fleet, len(series.time)
        profiles = case.profiles.iloc[first : first + steps]
        turnover = whole.market.turnover_eur * steps / whole.market.steps
        network, prosumers = whole.network, whole.prosumers
        return Fleet(
            network,
            prosumers,
            series,
            profiles,
            models,
            case.settings,
            turnover,
            peak_mw,
            overridden=whole.overridden,
        )

    def _aim_mwh(self, table: str, stop: int) -> Floats:
        """The energy that a window which ends before step `stop` is to leave in each store.

        That is the end condition of the whole period. A charging session gets it pro rata.
        """
        model = self._models[table]
        end = np.maximum(model.band_mwh[0][:, -1], model.end_mwh)
        if not KINDS[table].sessions:
            return end
        past, total = model.power_mw[1][:, :stop].sum(axis=1), model.power_mw[1].sum(axis=1)
        share = np.divide(past, total, out=np.zeros_like(past), where=total > 0)
        return model.start_mwh + share * (end - model.start_mwh)

    def cuts_sessions(self, stop: int) -> bool:
        """Whether a window that ends before this step asks more of a session than it must."""
        return any(
            (
                self._aim_mwh(table, stop) > self._floor[table][:, stop - 1].clip(model.start_mwh)
            ).any()
            for table, model in self._models.items()
            if KINDS[table].sessions
        )

    def ahead(
        self,
        first: int,
        series: NetSeries,
        energy: Energy,
        peak_mw: Floats | None,
        open_ended: bool = False,
    ) -> Fleet:
        """The window to plan, at whose end each store holds at least its `_aim_mwh`.

        `peak_mw` is each meter's highest import so far, whose demand charge is already due. In an
        `open_ended` window, a session need not reach its aim, and takes what the grid carries.
        """
        models = {}
        for table in self._models:
            model = self._model(table, first, series, energy)
            lowest, aim = model.band_mwh[0].copy(), self._aim_mwh(table, first + len(series.time))
            if open_ended and KINDS[table].sessions:
                cut = aim > np.maximum(lowest[:, -1], energy[table])
                end = np.maximum(self._models[table].end_mwh, lowest[:, -1])
                model = replace(model, open_ended=cut, most_end_mwh=np.where(cut, end, np.inf))
            else:
                lowest[:, -1] = np.maximum(lowest[:, -1], aim)
            model = models[table] = _reachable(model, lowest)
            if self.case.settings.cyclic and first + len(series.time) == len(self.case.profiles):
                models[table] = _ending_on(model, self._models[table].most_end_mwh)
        return self._fleet(first, series, models, peak_mw)

    def now(self, first: int, series: NetSeries, energy: Energy) -> Fleet:
        """The first step alone. A store keeps only what it must, to meet the demand ahead."""
        present, models = series.window(slice(1)), {}
        for table in self._models:
            model = self._model(table, first, series, energy)
            floor = _floor_mwh(model) if model.drain_mwh.any() else model.band_mwh[0]
            floor = np.minimum(floor[:, :1], model.band_mwh[1])
            models[table] = _reachable(self._model(table, first, present, energy), floor)
        return self._fleet(first, present, models, None)
