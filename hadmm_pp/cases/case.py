"""A grid and its profiles, checked and ready to be solved."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandapower as pp
import pandas as pd

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.plant import Plant
from hadmm_pp.grid.backends import power_flow
from hadmm_pp.grid.clean import working_copy
from hadmm_pp.grid.clean.phases import choose_phases
from hadmm_pp.grid.fleet import Fleet
from hadmm_pp.grid.powerflow import PowerFlow
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.grid.stated import within_stated
from hadmm_pp.grid.stores import check_batteries, check_end_charge
from hadmm_pp.grid.taps import movable
from hadmm_pp.grid.tariffs import override_columns
from hadmm_pp.grid.values import GridValues
from hadmm_pp.io.grids import lacks_tap_changer_type, note_reading, with_ratio_taps
from hadmm_pp.io.scenario import complete
from hadmm_pp.io.series.price_units import EUR, currency_in
from hadmm_pp.model.arrays import Complexes, Ints
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import some
from hadmm_pp.model.keywords import chosen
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
    `margins` narrow the grid's limits, as in `Operation.within`.
    """

    def __init__(
        self,
        net: pp.pandapowerNet,
        profiles: pd.DataFrame,
        settings: Settings,
        powerflow: PowerFlow | None = None,
        fleet: Fleet | None = None,
        margins: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        self.net, self.profiles, self.settings = net, profiles, settings
        self.powerflow = powerflow or power_flow(
            net, settings.phases or 1, settings.ext_grid_limits is not False
        )
        self.network, self._fleet, self._margins = self.powerflow.network, fleet, margins

    @classmethod
    def of(cls, net: pp.pandapowerNet, profiles: object, options: Mapping[str, Any]) -> "Case":
        """From a user's input. `options` are `CaseOptions`, and others are left to the caller."""
        case = cls.checked(*filled_in(net, profiles, options), options)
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
        curtail, reactive = settings.curtail, settings.reactive
        if setpoints is not None:
            named = columns_of(setpoints).by_element
            curtail = ("sgen", "p_mw") in named
            reactive = ("sgen", "q_mvar") in named or ("storage", "q_mvar") in named
        return case.with_profiles(
            within_stated(case.network, profiles, curtail=curtail, reactive=reactive, whole=whole)
        )

    @property
    def fleet(self) -> Fleet:
        if self._fleet is None:
            self._fleet = Fleet.of(self.network, self.profiles, self.settings)
        return self._fleet

    @property
    def currency(self) -> str:
        return self.settings.currency or EUR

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

        return Plant(operation.within(*self._margins), fleet.market, fleet.idle, by_reference)

    def with_profiles(self, profiles: pd.DataFrame) -> "Case":
        """The same grid under other matched profiles."""
        return Case(self.net, profiles, self.settings, self.powerflow)

    def over(self, fleet: Fleet) -> "Case":
        """This case, cut to the steps of a fleet that has the same devices."""
        first = self.profiles.index.searchsorted(fleet.series.time[0])
        profiles = self.profiles.iloc[first : first + len(fleet.series.time)]
        return Case(self.net, profiles, self.settings, self.powerflow, fleet, self._margins)

    def with_margins(self, margin_pu: float, margin_percent: float) -> "Case":
        """The same grid with its limits narrower by these margins."""
        margins = margin_pu, margin_percent
        return Case(self.net, self.profiles, self.settings, self.powerflow, self._fleet, margins)

    def positioned(self, taps: pd.DataFrame | None) -> "Case":
        """The case with these tap positions among its profiles, and no others to choose."""
        if taps is None:
            return self
        settings = replace(self.settings, control_taps=False, tap_cost=None)
        fleet, profiles = copy(self.fleet), self.profiles.join(taps)
        fleet.series = fleet.series.overlaid(taps)
        return Case(self.net, profiles, settings, self.powerflow, fleet, self._margins)

    def flows(self, dispatch: Dispatch) -> Flows:
        """Full AC power flow at every step."""
        return self.plant.flows(dispatch)

    def values(self, flows: Flows) -> GridValues:
        """The voltages and loadings of some flows, labelled by element."""
        return GridValues.of_rows(self.network, self.profiles.index, flows.values)

    def confirm(self, dispatch: Dispatch, flows: Flows) -> None:
        """Raise unless the grid's own tool agrees with a dispatch's flows at their worst steps."""
        self.powerflow.confirm(self.fleet.dispatched(dispatch), flows)

    def keeps_limits(self, dispatch: Dispatch) -> bool:
        return self.plant.keeps_limits(dispatch, self.flows(dispatch))

    def objective_eur(self, dispatch: Dispatch) -> float:
        return self.plant.objective_eur(dispatch, self.flows(dispatch))
