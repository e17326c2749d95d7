"""A grid and its profiles, checked and ready to be solved."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandapower as pp
import pandas as pd

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.plant import Change, Plant, unchanged
from hadmm_pp.engine.outcome import Outcome
from hadmm_pp.grid.backends import power_flow
from hadmm_pp.grid.clean import working_copy
from hadmm_pp.grid.clean.phases import choose_phases
from hadmm_pp.grid.fleet import Fleet
from hadmm_pp.grid.powerflow import PowerFlow, cell_names
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.stated import note_beyond_ratings, within_stated
from hadmm_pp.grid.stores import check_batteries, check_end_charge, controllable
from hadmm_pp.grid.taps import movable
from hadmm_pp.grid.tariffs import override_columns
from hadmm_pp.grid.values import GridValues
from hadmm_pp.io.grids import lacks_tap_changer_type, note_reading, with_ratio_taps
from hadmm_pp.io.scenario import complete
from hadmm_pp.io.series.price_units import EUR, currency_in
from hadmm_pp.model.arrays import Complexes, Floats, Ints, sum_by
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import chosen, frozen_option
from hadmm_pp.model.market import Market
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import ScenarioOptions
from hadmm_pp.model.settings import Settings


def _enable_taps(net: pp.pandapowerNet, profiles: pd.DataFrame) -> None:
    """A tap that pandapower ignores for want of a type is at its neutral position, and gets one."""
    for table, may_move in movable(net, profiles).items():
        if (ignored := may_move & lacks_tap_changer_type(net[table])).any():
            rows = net[table] = with_ratio_taps(net[table], ignored)
            rows["tap_pos"] = rows.tap_pos.mask(ignored, rows.tap_neutral)
            note(
                "taps_applied",
                f"{table} {some(rows.index[ignored])} has no tap_changer_type, and is taken as a "
                'ratio tap changer at its neutral position: set it to "Ratio" to repeat the result',
            )


def _refuse_overridden(
    case: "Case", profiles: pd.DataFrame, setpoints: pd.DataFrame | None
) -> None:
    """Refuse values for the cells that a control sets. A profile of no power says nothing."""
    names = cell_names(case.net, case.powerflow.overridden)
    given = [name for name in names if name in profiles]
    given = [n for n in given if profiles[n].any() or not n.endswith(("_mw", "_mvar"))]
    if given := given + [name for name in names if setpoints is not None and name in setpoints]:
        raise InputError(
            f"{some(given)} is given, but one of the grid's own controls sets it too: leave that "
            f"column out, take the control out of service, or give {frozen_option()}"
        )


def _refuse_driven_stores(net: pp.pandapowerNet, cells: pd.DataFrame | None, cause: str) -> None:
    """Refuse a table of cells that would come between a scheduled battery and the grid."""
    scheduled = net.storage.index[controllable(net, "storage")]
    for column in ("p_mw", "scaling", "in_service") if cells is not None else ():
        if len(both := scheduled[columns_of(cells).positions("storage", column, scheduled) >= 0]):
            raise InputError(
                f"storage {some(both)} is to be scheduled, but {cause} sets its {column}: do "
                "without that, or set its column controllable to False"
            )


def with_more_power(market: Market, more_mw: Floats) -> Market:
    """The market in which each meter draws this much more, beside its devices."""
    meters, islands = market.meters, len(market.island_mw)
    return replace(
        market,
        meters=replace(meters, base_mw=meters.base_mw + more_mw),
        island_mw=market.island_mw + sum_by(meters.island, more_mw, islands),
    )


def filled_in(
    net: pp.pandapowerNet, profiles: object, options: Mapping[str, Any], **parts: bool
) -> tuple[pp.pandapowerNet, pd.DataFrame]:
    """A user's net and matched profiles, with what they lack. `parts` are `complete`'s."""
    settings = Settings.of(options)
    return complete(
        net,
        profiles,
        ext_grid_limits=settings.ext_grid_limits,
        run_control=settings.run_control,
        currency=settings.currency,
        **parts,
        **chosen(ScenarioOptions, options),
    )


class Case:
    """`net` is a private working copy, and `profiles` are matched to it and have prices.

    Cases of one grid may share a `powerflow`. Without a `fleet`, the profiles give it on first use.
    Its `plant` is handed through `change`, which may narrow the limits.

    The grid's own controls act in `flows`, `confirm`, `keeps_limits` and `objective_eur`. They do
    not in `plant`, so whatever uses that starts from a case that is `settled`.

    Attributes:
        controls: In a case that is `settled`, the table of `PowerFlow.controls` that it holds.
        control_start: As the `start` of that.
    """

    def __init__(
        self,
        net: pp.pandapowerNet,
        profiles: pd.DataFrame,
        settings: Settings,
        powerflow: PowerFlow | None = None,
        fleet: Fleet | None = None,
        change: Change = unchanged,
    ) -> None:
        self.net, self.profiles, self.settings = net, profiles, settings
        self.powerflow = powerflow or power_flow(
            net, settings.phases or 1, settings.ext_grid_limits is not False
        )
        self.network, self._fleet, self._change = self.powerflow.network, fleet, change
        self.controls: pd.DataFrame | None = None
        self.control_start: pd.DataFrame | None = None
        self._settled: tuple[Dispatch, Case] | None = None

    @classmethod
    def of(
        cls, net: pp.pandapowerNet, profiles: object, options: Mapping[str, Any], **parts: bool
    ) -> "Case":
        """From a user's input. `options` are `CaseOptions`, and `parts` as for `filled_in`."""
        case = cls.checked(*filled_in(net, profiles, options, **parts), options)
        _refuse_driven_stores(
            case.net, case.profiles.filter(regex="(scaling|in_service)$"), "a profile"
        )
        check_batteries(case.net, case.profiles, case.settings)
        check_end_charge(case.net, case.profiles, case.settings)
        return case

    @classmethod
    def checked(
        cls,
        net: pp.pandapowerNet,
        profiles: pd.DataFrame,
        options: Mapping[str, Any],
        setpoints: pd.DataFrame | None = None,
        *,
        whole: bool = True,
    ) -> "Case":
        """Check a net and profiles from `filled_in`. Every call on a grid prepares its case so.

        In a replay, the `setpoints` say which powers are controlled. `whole` is false if the
        profiles are only the start of the period.
        """
        settings = Settings.of(options)
        net = working_copy(
            net,
            min_vm_pu=settings.min_vm_pu,
            max_vm_pu=settings.max_vm_pu,
            max_loading_percent=settings.max_loading_percent,
            checked=True,
        )
        override_columns(net, options)
        if settings.control_taps:
            _enable_taps(net, profiles)
        note_reading(net)
        seed, unbalance = options.get("seed", 0), settings.max_unbalance_percent
        phases = choose_phases(net, settings.phases, seed, unbalance)
        case = cls(net, profiles, replace(settings, phases=phases, currency=currency_in(profiles)))
        _refuse_overridden(case, profiles, setpoints)
        curtail, reactive = settings.curtail, settings.reactive
        if setpoints is not None:
            named = columns_of(setpoints).by_element
            curtail = ("sgen", "p_mw") in named
            reactive = ("sgen", "q_mvar") in named or ("storage", "q_mvar") in named
        controlled = case.powerflow.controlled.get(("sgen", "p_mw"), ())
        return case.with_profiles(
            within_stated(
                case.network,
                profiles,
                curtail=curtail,
                reactive=reactive,
                whole=whole,
                controlled=controlled,
            )
        )

    @property
    def fleet(self) -> Fleet:
        if self._fleet is None:
            self._fleet = Fleet.of(
                self.network, self.profiles, self.settings, self.powerflow.overridden
            )
        return self._fleet

    @property
    def currency(self) -> str:
        return self.settings.currency or EUR

    @property
    def has_controls(self) -> bool:
        return self.settings.run_control and self.powerflow.has_controls

    def settled(self, dispatch: Dispatch, controls: pd.DataFrame | None = None) -> "Case":
        """The case with its controls held where they go under a dispatch, or at these `controls`.

        Where they change a power that is dispatched too, that change is held.
        """
        if controls is None and not self.has_controls:
            return self
        if controls is None and self._settled and self._settled[0] is dispatch:
            return self._settled[1]
        fleet, cells = copy(self.fleet), self.fleet.cells(dispatch)
        free = fleet.series
        if controls is None:
            controls = self.powerflow.controls(free.with_cells(cells), self.control_start)
            _refuse_driven_stores(self.net, controls, "one of the grid's own controls")
        acted = free.with_cells(cells).with_controls(controls)
        fleet.series = acted.with_cells(
            {key: free.values(*key) + (acted.cells[key] - cells[key]) for key in cells}
        )
        more_mw = fleet.prosumers.power_mw(fleet.series) - fleet.market.meters.base_mw
        fleet.market = with_more_power(fleet.market, more_mw)
        settings = replace(self.settings, run_control=False)
        case = Case(self.net, self.profiles, settings, self.powerflow, fleet, self._change)
        case.controls, self._settled = controls, (dispatch, case)
        return case

    @cached_property
    def plant(self) -> Plant:
        """The case as the engine sees it."""
        return self._plant(self.fleet.series)

    def plant_at(self, taps: pd.DataFrame) -> Plant:
        """The plant with its taps at these positions."""
        return self._plant(self.fleet.series.overlaid(taps))

    def _plant(self, series: NetSeries) -> Plant:
        fleet, powerflow, operation = self.fleet, self.powerflow, self.powerflow.operation(series)

        def by_reference(dispatch: Dispatch, steps: Ints) -> Complexes:
            return powerflow.voltages_at(series.with_cells(fleet.cells(dispatch)), steps)

        return self._change(Plant(operation, fleet.market, fleet.idle, by_reference))

    def with_profiles(self, profiles: pd.DataFrame) -> "Case":
        """The same grid under other matched profiles."""
        return Case(self.net, profiles, self.settings, self.powerflow)

    def over(self, fleet: Fleet, control_start: pd.DataFrame | None = None) -> "Case":
        """This case, cut to the steps of a fleet that has the same devices."""
        first = self.profiles.index.searchsorted(fleet.series.time[0])
        profiles = self.profiles.iloc[first : first + len(fleet.series.time)]
        case = Case(self.net, profiles, self.settings, self.powerflow, fleet, self._change)
        case.control_start = control_start
        return case

    def with_margins(self, margin_pu: float, margin_percent: float) -> "Case":
        """The same grid with its limits narrower by these margins."""
        return self.changed(
            lambda plant: replace(
                plant, operation=plant.operation.within(margin_pu, margin_percent)
            )
        )

    def changed(self, change: Change) -> "Case":
        """The same case with this change of its plant, in place of any other."""
        return Case(self.net, self.profiles, self.settings, self.powerflow, self._fleet, change)

    def positioned(self, taps: pd.DataFrame | None) -> "Case":
        """The case with these tap positions among its profiles, and no others to choose."""
        if taps is None:
            return self
        settings = replace(self.settings, control_taps=False, tap_cost=None)
        fleet, profiles = copy(self.fleet), self.profiles.join(taps)
        fleet.series = fleet.series.overlaid(taps)
        return Case(self.net, profiles, settings, self.powerflow, fleet, self._change)

    def after(self, outcome: Outcome) -> "Case":
        """The case with its taps and controls held as under an outcome's schedule."""
        controls = outcome.controls[1] if outcome.controls else None
        return self.positioned(outcome.taps).settled(outcome.dispatch, controls)

    def flows(self, dispatch: Dispatch) -> Flows:
        """Full AC power flow at every step."""
        return self.settled(dispatch).plant.flows(dispatch)

    def values(self, flows: Flows) -> GridValues:
        """The voltages and loadings of some flows, labelled by element."""
        return GridValues.of_rows(self.network, self.profiles.index, flows.values)

    def confirm(self, dispatch: Dispatch, flows: Flows) -> None:
        """Raise unless the grid's own tool agrees with a dispatch's flows at their worst steps."""
        settled = self.settled(dispatch)
        self.powerflow.confirm(series := settled.fleet.dispatched(dispatch), flows)
        note_beyond_ratings(series, settled.controls)

    def keeps_limits(self, dispatch: Dispatch) -> bool:
        return self.settled(dispatch).plant.keeps_limits(dispatch, self.flows(dispatch))

    def objective_eur(self, dispatch: Dispatch) -> float:
        return self.settled(dispatch).plant.objective_eur(dispatch, self.flows(dispatch))
