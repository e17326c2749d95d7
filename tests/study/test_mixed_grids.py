"""Seeded grids with single phases, delta devices and rings at once, judged by plain pandapower."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from tests.nets import assert_batteries_physical, day_profiles, two_level_net
from tests.phase_nets import PHASES, replay_by_phase, with_zero_sequence

SEEDS = range(4)


def mixed_grid(seed):
    net, random = two_level_net(seed, feeders=1, battery_kw=8.0), np.random.default_rng(seed)
    if seed % 2:
        pp.create_line(net, 2, 5, 0.4, "NAYY 4x50 SE")
    for table in ("load", "sgen", "storage"):
        net[table]["phase"] = random.choice([*PHASES, *PHASES, None], len(net[table]))
        net[table]["type"] = random.choice(["wye", "delta"], len(net[table]))
    net.sgen["p_mw"] *= 0.3
    net.storage[["efficiency_percent", "soc_percent"]] = [100.0, 50.0]
    net.storage["max_e_mwh"] *= 8
    net.line["max_loading_percent"], net.trafo["max_loading_percent"] = 200.0, 200.0
    return with_zero_sequence(net), day_profiles(net, steps=4, seed=seed), random


def setpoints_of(net, power_mw, time):
    return pd.DataFrame(power_mw, time, [f"storage.{i}.p_mw" for i in net.storage.index])


def limit_to(net, vm, room_pu):
    """Give each bus the narrowest band that holds these voltages."""
    by_bus = vm.T.groupby(level=1)
    net.bus["min_vm_pu"] = by_bus.min().min(axis=1) - room_pu
    net.bus["max_vm_pu"] = by_bus.max().max(axis=1) + room_pu


def worst_excess_pu(net, vm):
    bus = net.bus.loc[vm.columns.get_level_values(1)]
    return np.maximum(vm - bus.max_vm_pu.to_numpy(), bus.min_vm_pu.to_numpy() - vm).max(axis=None)


@pytest.mark.parametrize("seed", SEEDS)
def test_limits_that_some_schedule_keeps_are_kept(seed):
    net, profiles, random = mixed_grid(seed)
    shares = np.outer([0.5, 0.5, -0.2, -0.8], random.uniform(0.5, 1, len(net.storage)))
    witness = shares * net.storage.max_p_mw.to_numpy()
    vm, _ = replay_by_phase(net, profiles, setpoints_of(net, witness, profiles.index))
    limit_to(net, vm, 2e-4)
    result = hp.schedule(net, profiles)
    assert len(result.before.violations) and result.status == "feasible"
    assert_batteries_physical(net, result.setpoints)
    assert worst_excess_pu(net, replay_by_phase(net, profiles, result.setpoints)[0]) <= 1e-4


@pytest.mark.parametrize("seed", SEEDS)
def test_batteries_within_their_envelopes_keep_the_limits(seed):
    net, profiles, random = mixed_grid(seed)
    profiles = profiles.assign(**(0 * profiles.filter(like="sgen.")))
    net.sgen["p_mw"] = 0.0
    limit_to(net, replay_by_phase(net, profiles)[0], 0.01)
    envelopes = hp.envelopes(net, profiles)
    steps = np.flatnonzero(~profiles.index.isin(envelopes.failed.index)).repeat(3)
    most_mw, buses = net.storage.max_p_mw.to_numpy(), net.storage.bus
    demand = profiles.filter(regex=r"^load.*p_mw").to_numpy()[steps]
    imports, exports = (
        envelopes.limits[[f"bus.{bus}.max_{side}_mw" for bus in buses]].to_numpy()[steps]
        for side in ("import", "export")
    )
    at_corners = np.where(random.random(demand.shape) < 0.5, imports, -exports) - demand
    assert len(steps) and (abs(at_corners) < 0.99 * most_mw).any()
    tried = profiles.iloc[steps].reset_index(drop=True)
    setpoints = setpoints_of(net, at_corners.clip(-most_mw, most_mw), tried.index)
    assert worst_excess_pu(net, replay_by_phase(net, tried, setpoints)[0]) <= 1e-4
