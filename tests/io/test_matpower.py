"""MATPOWER cases, against the power balance of MATPOWER's own model of a branch."""

import numpy as np
import pandapower as pp
import pytest
import scipy.io

import hadmm_pp as hp

BUS = np.array(
    [
        [1, 3, 0.0, 0.0, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
        [2, 1, 0.8, 0.2, 0, 0, 1, 1, 0, 20, 1, 1.06, 0.94],
        [5, 1, 0.3, 0.1, 0, 0, 1, 1, 0, 0.4, 1, 1.1, 0.9],
        [7, 1, 0.2, 0.1, 0, 0, 1, 1, 0, 0.4, 1, 1.1, 0.9],
    ]
)
GEN = np.array([[1, 0, 0, 9, -9, 1.02, 100, 1, 9, 0]])
BRANCH = np.array(
    [
        [1, 2, 0.02, 0.03, 0.004, 3.0, 0, 0, 0, 0, 1],
        [2, 5, 0.1, 0.6, 0.0, 0.25, 0, 0, 0, 0, 1],
        [7, 2, 0.1, 0.5, 0.002, 0.63, 0, 0, 1.04, 5, 1],
    ]
)


def script(bus=BUS, branch=BRANCH, end="\n"):
    yield from (
        "function mpc = case4",
        "% mpc.bus = [1 2];",
        "mpc.version = '2';",
        "mpc.baseMVA = 10;",
    )
    for name, rows in (("bus", bus), ("gen", GEN), ("branch", branch)):
        yield (
            f"mpc.{name} = [" + "".join(", ".join(map(str, row)) + ";" + end for row in rows) + "];"
        )


def in_kw_and_ohms():
    bus, branch = BUS.copy(), BRANCH.copy()
    bus[:, 2:4], branch[:, 2:4] = 1e3 * bus[:, 2:4], 40 * branch[:, 2:4]
    yield from script(bus, branch)
    yield from ("[PQ, PV, ...", "  PD, QD] = idx_bus;", "Vbase = mpc.bus(1, BASE_KV) * 1e3;")
    yield from ("Sbase = mpc.baseMVA * 1e6;", "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;")
    yield "mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);"


@pytest.mark.parametrize("form", ["rows", "one line", "kW and ohms", "mat"])
def test_the_power_balances_and_the_ratings_are_kept(saved, tmp_path, form):
    if form == "mat":
        case = {"baseMVA": 10, "bus": BUS, "gen": GEN, "branch": BRANCH}
        scipy.io.savemat(path := tmp_path / "case.mat", {"mpc": case})
    else:
        forms = {"rows": script(), "one line": script(end=" "), "kW and ohms": in_kw_and_ohms()}
        path = saved(forms[form], "case.m")
    net = hp.load_grid(path)
    pp.runpp(net, numba=False, calculate_voltage_angles=True)
    voltage = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    current = 0 * voltage
    for start, end, r, x, b, *_, ratio, shift, _ in BRANCH:
        start, end, tap = start - 1, end - 1, (ratio or 1) * np.exp(1j * np.radians(shift))
        inner, series = voltage[start] / tap, (voltage[start] / tap - voltage[end]) / (r + 1j * x)
        current[start] += (series + 0.5j * b * inner) / tap.conjugate()
        current[end] += 0.5j * b * voltage[end] - series
    drawn = -10 * (voltage * np.conj(current)).to_numpy()
    np.testing.assert_allclose(drawn[1:], BUS[1:, 2] + 1j * BUS[1:, 3], atol=1e-6)
    assert list(net.trafo.sn_mva) == [0.25, 0.63] and net.bus.max_vm_pu[1] == 1.06
    assert net.line.max_i_ka[0] == pytest.approx(3 / 20 / 3**0.5)


def test_an_overloaded_transformer_is_a_violation(saved, clean):
    profiles = clean.iloc[:, :1].set_axis(["load.1.p_mw"], axis=1) * 0 + 0.3
    episodes = hp.violations(hp.load_grid(saved(script(), "case.m")), profiles).episodes
    assert list(zip(episodes.element, episodes["index"], strict=True)) == [("trafo", 0)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("mpc.bus(:, 3) = 2 * mpc.bus(:, 3);", "has the code .* which is not run"),
        ("mpc.dcline = [1 2 1];", "has DC lines"),
        ("mpc.bus = [1 3 0 0 0 0 1 1 0 0 1 1.1 0.9];", "without a voltage level"),
        ("mpc.branch = [1 9];", "cannot be read as a MATPOWER case"),
    ],
)
def test_what_would_be_lost_is_refused(saved, line, message):
    with pytest.raises(hp.InputError, match=message):
        hp.load_grid(saved([*script(), line], "case.m"))
