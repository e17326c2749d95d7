"""A grid and its profiles, checked and ready to be solved."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandapower as pp
import pandas as pd

from hadmm_pp.grid.clean import working_copy
from hadmm_pp.grid.clean.phases import choose_phases
from hadmm_pp.grid.fleet import Fleet
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.powerflow import Flows, PowerFlow
from hadmm_pp.grid.profile_columns import columns_of
from hadmm_pp.grid.stated import within_stated
from hadmm_pp.grid.stores import check_batteries, check_end_charge
from hadmm_pp.grid.taps import movable
from hadmm_pp.grid.tariffs import override_columns
from hadmm_pp.io.grids import lacks_tap_changer_type, note_reading, with_ratio_taps
from hadmm_pp.io.scenario import complete
from hadmm_pp.io.series.price_units import currency_in
from hadmm_pp.model.arrays import Complexes, Floats
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import some
from hadmm_pp.model.keywords import chosen
from hadmm_pp.model.notes import note
from hadmm_pp.model.options import ScenarioOptions
from hadmm_pp.model.settings import Settings
from hadmm_pp.solve.communicator import ALONE


def _enable_taps(net: pp.pandapowerNet, profiles: pd.DataFrame) -> None:
    """A tap that pandapower ignores for want of a type is at its neutral position, and gets one."""
    for table, own in movable(net, profiles).items():
        if (ignored := own & lacks_tap_changer_type(net[table])).any():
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
    """

    communicator = ALONE

    def __init__(
        self,
        net: pp.pandapowerNet,
        profiles: pd.DataFrame,
        settings: Settings,
        powerflow: PowerFlow | None = None,
        fleet: Fleet | None = None,
    ) -> None:
        self.net, self.profiles, self.settings = net, profiles, settings
        self.powerflow = powerflow or PowerFlow(
            Network(net, settings.phases or 1, settings.ext_grid_limits is not False)
        )
        self.network, self._fleet = self.powerflow.network, fleet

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
        """From what `filled_in` gives. Every call on a grid prepares its case by these two.

        The `setpoints` of a replay say which powers are chosen. `whole` is `within_stated`'s.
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

    def with_profiles(self, profiles: pd.DataFrame) -> "Case":
        """The same grid under other matched profiles."""
        return Case(self.net, profiles, self.settings, self.powerflow)

    def over(self, fleet: Fleet) -> "Case":
        """The steps of this case that another fleet of the same devices covers."""
        first = self.profiles.index.searchsorted(fleet.series.time[0])
        profiles = self.profiles.iloc[first : first + len(fleet.series.time)]
        return Case(self.net, profiles, self.settings, self.powerflow, fleet)

    def with_margins(self, margin_pu: float, margin_percent: float) -> "Case":
        """The same grid with its limits narrower by these margins."""
        if not (margin_pu or margin_percent):
            return self
        network = self.network.varied(self.net, margin_pu, margin_percent)
        return Case(self.net, self.profiles, self.settings, PowerFlow(network), self._fleet)

    def flows(self, dispatch: Dispatch, *, plain: bool = False) -> Flows:
        """Full AC power flow of the setpoints that stand for a dispatch."""
        return self.powerflow.solve(self.fleet.dispatched(dispatch), plain=plain)

    def with_voltages(self, dispatch: Dispatch, voltage: Complexes) -> Flows:
        """`flows` again, from the voltages that it found."""
        return self.powerflow.with_voltages(self.fleet.dispatched(dispatch), voltage)

    def node_power(self, dispatch: Dispatch) -> Floats:
        """A dispatch as the input of this grid's linear models."""
        network = self.network
        return self.fleet.market.node_power(dispatch, len(network.reduced.node), network.phases)

    def keeps_limits(self, dispatch: Dispatch, flows: Flows | None = None) -> bool:
        """Those of the grid, in AC power flow, and those of the meters."""
        flows = flows or self.flows(dispatch)
        return flows.keeps_limits and self.fleet.market.keeps_connection(dispatch)

    def objective_eur(self, dispatch: Dispatch) -> float:
        market = self.fleet.market
        lost_mw = float(self.flows(dispatch).losses_mw().sum()) if market.loss_price else 0.0
        return market.objective_eur(dispatch) + market.loss_price * market.hours * lost_mw
