"""Nets that pandapower itself gets wrong in silence are mended or refused."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp

TIME = pd.date_range("2024-03-04", periods=2, freq="h", name="time")
PROFILES = pd.DataFrame({"load.0.q_mvar": 0.0}, TIME)


def street(phase=None):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [10.0, 0.4, 0.4])
    pp.create_ext_grid(net, 0, s_sc_max_mva=1e7, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    pp.create_transformer_from_parameters(net, 0, 1, 0.16, 10.0, 0.4, 1.5, 4.0, 0.0, 0.0, 150.0)
    pp.create_line_from_parameters(net, 1, 2, 0.2, 0.4, 0.08, 0.0, 0.2)
    pp.create_load(net, 2, 0.012, phase=phase)
    return net


def scanned(net, profiles=PROFILES, **options):
    return hp.violations(net, profiles, **options)


@pytest.mark.parametrize("zero", [["length_km"], ["r_ohm_per_km", "x_ohm_per_km"]])
@pytest.mark.parametrize("phase", [None, "b"])
def test_a_line_without_impedance_keeps_its_rating(zero, phase):
    net = street(phase)
    net.line[["max_i_ka", "parallel", "df"]] = [0.01, 2, 0.8]
    net.line[zero] = 0.0
    found = scanned(net)
    ka = 0.012 / (np.sqrt(3) * 0.4 * found.steps.min_vm_pu.min()) * (3 if phase else 1)
    assert found.episodes.iloc[0, :3].tolist() == ["line", 0, "max_loading_percent"]
    assert found.episodes.worst_value[0] == pytest.approx(100 * ka / 0.016, rel=1e-4)


def test_a_rated_switch_on_a_line_without_length_keeps_its_rating():
    net = street()
    net.line[["max_i_ka", "length_km"]] = [np.nan, 0.0]
    pp.create_switch(net, 1, 0, "l", in_ka=0.01)
    assert scanned(net).episodes.iloc[0, :3].tolist() == ["switch", 0, "in_ka"]


@pytest.mark.parametrize(
    ("table", "cells", "said"),
    [
        (
            "trafo",
            {"hv_bus": 1, "lv_bus": 0},
            "trafo 0 has its 10 kV side on bus 1, which is of 0.4",
        ),
        ("trafo", {"vn_hv_kv": 20.0}, "trafo 0 has its 20 kV side on bus 0, which is of 10 kV"),
        ("trafo", {"vn_lv_kv": 0.23}, "trafo 0 has its 0.23 kV side on bus 1"),
        ("line", {"from_bus": 0}, "line 0 has its 10 kV conductors on bus 2"),
    ],
)
def test_a_branch_on_another_voltage_level_is_refused(table, cells, said):
    net = street()
    net[table] = net[table].assign(**cells)
    with pytest.raises(hp.InputError, match=said):
        scanned(net)


def test_indices_that_would_exhaust_the_memory_are_refused():
    net = street()
    pp.toolbox.reindex_buses(net, {2: 7_000_000_000})
    with pytest.raises(hp.InputError, match=r"net\.bus\.index goes up to 7,000,000,000"):
        scanned(net)


def _twin_substations(table):
    net = street()
    pp.create_transformer_from_parameters(
        net, 0, pp.create_bus(net, 0.4), 0.16, 10.0, 0.4, 1.5, 4.0, 0.0, 0.0, 150.0
    )
    taps = {"tap_side": "hv", "tap_neutral": 0.0, "tap_min": -2.0, "tap_max": 2.0}
    net["trafo"] = net.trafo.assign(**taps, tap_pos=[2.0, -1.0], tap_step_percent=2.5)
    net.trafo["tap_changer_type"] = "Ratio"
    if table:
        step = np.arange(-2, 3)
        net["trafo_characteristic_table"] = pd.DataFrame(
            {"id_characteristic": 3, "step": step, "voltage_ratio": 1 + 0.025 * step}
        ).assign(angle_deg=0.0, vk_percent=4.0, vkr_percent=1.5)
        net["trafo"] = net.trafo.assign(
            tap_changer_type="Tabular", tap_dependency_table=True, id_characteristic_table=3
        )
    return net


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"tap_dependency_table": False},
        {"tap_dependency_table": False, "id_characteristic_table": None},
    ],
)
def test_tabular_taps_act_each_at_its_own_position(change):
    net, plain = _twin_substations(table=True), _twin_substations(table=False)
    net["trafo"] = net.trafo.assign(**change)
    pp.runpp(plain, numba=False)
    found = hp.validate(net, PROFILES, PROFILES).ac["bus"].iloc[0]
    np.testing.assert_allclose(found, plain.res_bus.vm_pu, atol=1e-7)


def test_a_position_without_a_known_effect_is_refused():
    net = _twin_substations(table=True)
    net["trafo_characteristic_table"] = net.trafo_characteristic_table.query("step != 1")
    with pytest.raises(hp.InputError, match="no row for trafo 1 at tap position 1"):
        scanned(net, PROFILES.assign(**{"trafo.1.tap_pos": [0, 1]}))
    net.trafo["tap_pos"] = 1.0
    with pytest.raises(hp.InputError, match="no row for trafo 0 at tap position 1"):
        scanned(net)
    net = _twin_substations(table=False)
    net.trafo["tap_side"] = None
    with pytest.raises(hp.InputError, match="tap_side is not set"):
        scanned(net)


def test_a_tap_at_the_star_point_has_its_effect():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_buses(net, 3, [110.0, 20.0, 10.0])[0])
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV", tap_pos=-4)
    net.trafo3w[["tap_at_star_point", "tap_step_degree", "i0_percent", "pfe_kw"]] = (
        True,
        np.nan,
        0.0,
        0.0,
    )
    pp.create_load(net, 1, 0.0)
    ratio = 1 - 4 * net.trafo3w.tap_step_percent[0] / 100
    assert scanned(net).steps.max_vm_pu.max() == pytest.approx(1 / ratio, abs=1e-6)


@pytest.mark.parametrize("mag0_percent", [1e9, 100.0])
def test_the_earthing_impedance_carries_the_neutral_current(mag0_percent):
    net = street("a")
    net.trafo[["vk0_percent", "vkr0_percent", "mag0_percent"]] = [4.0, 1.5, mag0_percent]
    solid = scanned(net).steps.min_vm_pu.min()
    net.trafo[["rn_ohm", "xn_ohm"]] = [0.3, 0.1]

    leakage = 0.015 + 1j * np.sqrt(0.04**2 - 0.015**2)  # the base impedance is 1 ohm
    zero = 0.1 * leakage + 1 / (1 / (0.9 * leakage) + 1 / (0.04j * mag0_percent / 100))
    loop_ohm = (2 * leakage + zero) / 3 + 2 * 0.2 * (0.4 + 0.08j)

    def by_hand(ohm):
        volts = source = 400 / np.sqrt(3)
        for _ in range(100):
            volts = source - ohm * np.conj(12e3 / volts)
        return abs(volts) / source

    assert solid == pytest.approx(by_hand(loop_ohm), abs=1e-6)
    earthed = scanned(net)
    assert earthed.steps.min_vm_pu.min() == pytest.approx(by_hand(loop_ohm + 0.3 + 0.1j), abs=1e-6)
    assert scanned(earthed.net).steps.equals(earthed.steps)
    net.trafo[["vector_group", "shift_degree"]] = ["YNyn", 0.0]
    with pytest.raises(hp.InputError, match="trafo 0 has rn_ohm or xn_ohm"):
        scanned(net)


def test_a_zigzag_transformer_does_not_depend_on_the_base_power():
    net = street("a")
    net.trafo[["vector_group", "vk0_percent", "vkr0_percent"]] = ["Yzn", 2.0, 1.0]
    found = scanned(net)
    plain = copy.deepcopy(found.net)
    plain["load"] = plain.load.iloc[:0]
    pp.create_asymmetric_load(plain, 2, 0.012)
    pp.runpp_3ph(plain, numba=False)
    net.sn_mva = 100.0
    for each in (found, scanned(net)):
        assert each.steps.min_vm_pu.min() == pytest.approx(plain.res_bus_3ph.vm_a_pu[2], abs=1e-5)


def test_a_partly_given_zero_sequence_is_kept():
    net = street("a")
    net.trafo[["vkr0_percent", "mag0_percent", "si0_hv_partial"]] = [0.7, 50.0, 0.5]
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = [0.0, 0.0, 120.0]
    work = scanned(net).net
    given = work.trafo.loc[0, ["vk0_percent", "vkr0_percent", "mag0_percent", "si0_hv_partial"]]
    assert given.tolist() == [4.0, 0.7, 50.0, 0.5]
    assert work.line.loc[0, ["r0_ohm_per_km", "c0_nf_per_km"]].tolist() == [1.6, 120.0]


def test_a_cable_to_a_bus_out_of_service_keeps_its_charging_by_phase():
    net = street()
    net.ext_grid["bus"] = pp.create_bus(net, 10.0)
    cable = "NA2XS2Y 1x95 RM/25 12/20 kV"
    pp.create_line(net, 3, 0, 10.0, cable)
    pp.create_line(net, 0, pp.create_bus(net, 10.0, in_service=False), 20.0, cable)
    found = hp.validate(net, PROFILES, PROFILES, phases=3).ac.iloc[0]
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(found["bus"], net.res_bus.vm_pu.dropna(), atol=1e-7)
    np.testing.assert_allclose(found["line"], net.res_line.loading_percent, atol=1e-4)


def test_a_run_by_phase_works_with_pandas_copy_on_write():
    expected = scanned(street("c")).steps
    with pd.option_context("mode.copy_on_write", True):
        assert scanned(street("c")).steps.equals(expected)
