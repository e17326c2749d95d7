"""Loads at their ports, wye or delta, against plain `runpp_3ph` at constant power."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from tests.nets import day_profiles
from tests.phase_nets import PHASES, solved_steps, unbalanced_net


def port_voltages(net, buses, delta):
    """`[load, port]`, as a share of the nominal voltage."""
    at = net.res_bus_3ph.loc[buses]
    to_earth = np.column_stack(
        [at[f"vm_{p}_pu"] * np.exp(1j * np.radians(at[f"va_{p}_degree"])) for p in PHASES]
    )
    between = (to_earth - np.roll(to_earth, -1, axis=1)) / np.sqrt(3)
    return abs(np.where(delta[:, None], between, to_earth))


def settled_voltages(net, step):
    """Give each port the constant power that it draws at the last voltages, until they stay."""
    loads, plain = net.load, next(solved_steps(net, step))
    rows, given = plain.asymmetric_load.index[: len(loads)], plain.asymmetric_load.copy()
    for _ in range(12):
        u = port_voltages(plain, loads.bus, (loads.type == "delta").to_numpy())
        for kind, unit in (("p", "mw"), ("q", "mvar")):
            z, i = (loads[[f"const_{s}_{kind}_percent"]].to_numpy() / 100 for s in "zi")
            columns = [f"{kind}_{p}_{unit}" for p in PHASES]
            drawn = given.loc[rows, columns] * (1 - z - i + i * u + z * u**2)
            plain.asymmetric_load.loc[rows, columns] = drawn
        pp.runpp_3ph(plain, numba=False)
    return pd.concat({p: plain.res_bus_3ph[f"vm_{p}_pu"] for p in PHASES})


@pytest.mark.parametrize("seed", range(3))
def test_a_load_depends_on_the_voltage_across_its_port(seed):
    net, random = unbalanced_net(seed), np.random.default_rng(seed)
    net.load["type"] = random.choice(["wye", "delta"], len(net.load))
    net.load["p_mw"] *= 3
    constant = copy.deepcopy(net)
    for column in net.load.filter(regex="^const_[zi]"):
        net.load[column] = random.choice([0.0, 30.0, 50.0], len(net.load))
    profiles = day_profiles(net, steps=4)
    vm, vm_constant = (
        hp.validate(each, profiles, profiles.iloc[:, :1]).vm_pu_by_phase.iloc[-1]
        for each in (net, constant)
    )
    np.testing.assert_allclose(vm, settled_voltages(net, profiles.iloc[-1:])[vm.index], atol=1e-6)
    assert abs(vm - vm_constant).max() > 5e-5
