import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.pypower.dSbus_dV import dSbus_dV

import hadmm_pp as hp
from hadmm_pp.cases.case import Case
from hadmm_pp.circuit.linear import linearize
from hadmm_pp.solve.sensitivity import SensitivityOperator
from tests.grid.odd_nets import CONTROLLED, ODD, RADIAL, odd_net
from tests.nets import day_profiles, replay, two_level_net


@pytest.mark.parametrize("name", ODD | CONTROLLED)
def test_sensitivities_equal_finite_differences(name):
    net, step = odd_net(name), 2e-5
    found = hp.sensitivities(net)
    for bus in (4, 16):
        probe = pp.create_storage(net, bus, 0.0, 1.0)
        moves = {"p_mw": [step, -step, 0, 0], "q_mvar": [0, 0, step, -step]}
        vm, loading = replay(net, pd.DataFrame(moves).add_prefix(f"storage.{probe}."))
        tables = (found.dvm_dp, found.dvm_dq, found.dloading_dp, found.dloading_dq)
        for table, plain, row in zip(tables, (vm, vm, loading, loading), (0, 2, 0, 2), strict=True):
            slope = ((plain.iloc[row] - plain.iloc[row + 1]) / (2 * step))[table.index]
            np.testing.assert_allclose(table[bus], slope, rtol=1e-5, atol=1e-6 * abs(slope).max())


def test_known_value_of_case33bw():
    slope = hp.sensitivities(hp.load_grid("case33bw")).dvm_dp.loc[17, 17]
    assert slope == pytest.approx(-0.0798807, abs=1e-7)


def test_tree_form_equals_the_inverse_jacobian_on_two_voltage_levels():
    net = two_level_net()
    profiles = day_profiles(net, steps=4)
    case = Case.of(net, profiles, {})
    grid = linearize(case.flows(case.fleet.idle), every_node=True)
    assert grid.mesh is None
    node = case.network.node_of_bus.to_numpy()[1:]
    inputs = np.zeros((2, len(node), len(net.bus), 2, 4))
    for part in (0, 1):
        inputs[part, np.arange(len(node)), node, part] = 1
    sensitivity = SensitivityOperator(grid)
    tree = np.array(
        [sensitivity.change(x)[node].real for x in inputs.reshape(-1, len(net.bus), 2, 4)]
    )

    for step, (_, values) in enumerate(profiles.filter(regex="^load|^sgen").iterrows()):
        for name, value in values.items():
            table, index, column = name.split(".")
            net[table].at[int(index), column] = value
        pp.runpp(net, numba=False, tolerance_mva=1e-11)
        internal = net._ppc["internal"]
        by_vm, by_va = (d.toarray()[1:, 1:] for d in dSbus_dV(internal["Ybus"], internal["V"]))
        inverse = np.linalg.inv(np.block([[by_va.real, by_vm.real], [by_va.imag, by_vm.imag]]))
        expected = -inverse[len(node) :] / net.sn_mva
        np.testing.assert_allclose(tree[:, :, step].T, expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("name", ["switched", "voltage dependent", "radial and meshed islands"])
def test_prices_are_the_transpose_of_the_response(name):
    net, random = odd_net(name), np.random.default_rng(0)
    case = Case.of(net, day_profiles(net, steps=4), {})
    sensitivity = SensitivityOperator(linearize(case.flows(case.fleet.idle)))
    assert (sensitivity.grid.mesh is None) == (name in RADIAL)
    power = random.normal(size=sensitivity.grid.input_shape)
    row, step = np.nonzero(random.random(sensitivity.grid.offset.shape) < 0.5)
    dual = random.normal(size=len(row)) + 1j * random.normal(size=len(row))
    value = (dual.conj() * sensitivity.change(power)[row, step]).real.sum()
    assert (sensitivity.prices(row, step, dual) * power).sum() == pytest.approx(value, rel=1e-9)
