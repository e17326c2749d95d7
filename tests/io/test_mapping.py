"""The option `map`, and the options that are given for one file."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from typer.testing import CliRunner

import hadmm_pp as hp
from hadmm_pp.cli import app
from hadmm_pp.io.scenario import complete

TIME = pd.date_range("2023-08-14 05:00", periods=4, freq="h", name="time")
SHAPE = np.array([0.5, 2.0, 1.0, 0.25])
METERS = {
    "Flat 1 (kW)": 1,
    "Flat 10 (kW)": 2,
    "Import T1 kW": 4,
    "Import T2 kW": 8,
    "Export kW": 16,
}


@pytest.fixture
def file(saved):
    def file(columns, name="meters.csv", time=TIME):
        return saved(
            [pd.DataFrame({h: k * SHAPE for h, k in columns.items()}, time).to_csv()], name
        )

    return file


def multiples(net, profiles, **options):
    """By how much each column, in kW, is a multiple of the shape."""
    ratios = 1e3 * complete(net, profiles, add_prices=False, **options)[1].div(SHAPE, axis=0)
    np.testing.assert_allclose(ratios.min(), ratios.max())
    return ratios.iloc[0].round(9).to_dict()


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        (["flat 1=load.3"], {"load.3.p_mw": 1}),
        (["Flat=Müller"], {"load.3.p_mw": 3}),
        (["Import=load.7.p_kw", "T1=load.7.p_kw"], {"load.7.p_mw": 12}),
        (["Import=load.7", "Export=-load.7"], {"load.7.p_mw": -4}),
        (["Flat 10=load.3", "mport T2=load.3"], {"load.3.p_mw": 10}),
        ([{"Flat 10": ["load.3", "St. Anna 2"]}], {"load.3.p_mw": 2, "load.7.p_mw": 2}),
        (["meters.csv T1=load.3"], {"load.3.p_mw": 4}),
    ],
)
def test_sources_go_to_their_targets(village, file, rules, expected):
    assert multiples(village, file(METERS), map=[*rules, "*=none"]) == expected


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (["Flat 1=load.3"], "is named 'Flat 10': .*'Flat 10=load.0'.*'\\*=none'"),
        (["Flat 1=load.3", "Flat 2=load.7", "*=none"], "Flat 2=load.7 fits no series: .*Flat 10"),
        (["Flat 1=load.3", "Flat 2=none", "*=none"], "Flat 2=none fits no series"),
        (["*=load.3"], "is for the only series"),
        (["port=load.3"], "fits several series"),
        (["Import=load.3", "Export=load.3"], "write Export=-load.3 to subtract it"),
        (["Flat=load.3", "Flat 1=load.7"], "is taken by both"),
        (["Flat 1=load.3.q_mvar"], "does not fit load.3.q_mvar"),
        (["Flat 1=load.*"], r"write load\.\*\.peak"),
        (["Flat 1=load.4", "*=none"], "net.load has the indices 3, 7"),
        (["*=none"], "takes none of"),
        (["Flat 1"], "neither SOURCE=TARGET nor a file"),
    ],
)
def test_a_rule_in_doubt_is_refused(village, file, rules, message):
    with pytest.raises(hp.InputError, match=message):
        multiples(village, file(METERS), map=rules)


def test_two_columns_with_one_header_are_not_added_up(village, saved):
    path = saved(["time,Usage [kW],Usage [kW]", *(f"{time},1,2" for time in TIME)])
    with pytest.raises(hp.InputError, match="fits several series"):
        multiples(village, path, map="Usage=load.3")


def test_files_are_told_apart_by_their_names_and_add_up(village, file):
    files = [file({"value": 1}, "active.csv"), file({"value": 2}, "reactive.csv")]
    rules, units = {"active": "load.3", "reactive.csv": "load.3"}, ["kW", "reactive.csv=kvar"]
    assert multiples(village, files, map=rules, unit=units) == {
        "load.3.p_mw": 1,
        "load.3.q_mvar": 2,
    }
    assert multiples(village, files, map=rules, unit="kW") == {"load.3.p_mw": 3}
    for options, message in (
        ({}, "has no unit of power or energy: set unit"),
        ({"unit": ["kW", "kvar"]}, "once for each file"),
        ({"unit": ["kW", "reactiv.csv=kvar"]}, "no such file is read"),
    ):
        with pytest.raises(hp.InputError, match=message):
            multiples(village, files, map=rules, **options)


def test_times_are_marked_for_each_file(village, file):
    late = file({"Müller [kW]": 1}, "late.csv", TIME.shift(1))
    files = [late, file({"St. Anna 2 [kW]": 2})]
    found = multiples(village, files, times_mark={str(late): "end"})
    assert found == {"load.3.p_mw": 1, "load.7.p_mw": 2}


def test_the_only_series_and_the_rest_leave_known_columns_alone(village, file):
    path = file({"Müller [kW]": 1, "Usage [kW]": 2, "Cost": 3})
    found = multiples(village, path, map=["*=load.7", "*=none"])
    assert found == {"load.3.p_mw": 1, "load.7.p_mw": 2}


@pytest.mark.parametrize(
    ("header", "target", "expected"),
    [
        ("shape", "load.*", {"3.p_mw": 4, "3.q_mvar": 1, "7.p_mw": 6, "7.q_mvar": 1}),
        ("shape", "load.st*", {"7.p_mw": 6, "7.q_mvar": 1}),
        ("shape", "load.scaling", {"3.scaling": 1e3, "7.scaling": 1e3}),
        ("kW", "load.*.peak", {"3.p_mw": 2, "3.q_mvar": 0.5, "7.p_mw": 3, "7.q_mvar": 0.5}),
        ("kW", "load.*.share", {"3.p_mw": 0.4, "3.q_mvar": 0.1, "7.p_mw": 0.6, "7.q_mvar": 0.1}),
        ("kW", "load.*.p_mw", {"3.p_mw": 1, "7.p_mw": 1}),
    ],
)
def test_one_shape_drives_the_elements_without_a_column(village, file, header, target, expected):
    own = pp.create_load(village, 5, 0.1, name="Store")
    expected = {f"load.{name}": value for name, value in expected.items()} | {f"load.{own}.p_mw": 9}
    path, rules = file({header: 1, "Store [kW]": 9}), {header: target}
    assert multiples(village, path, map=rules) == expected
    assert multiples(village, hp.read_profiles(path, map=rules)) == expected


def test_two_columns_are_the_prices_for_buying_and_selling(village, file):
    load = file({"Import [kW]": 1})
    named = file({"Import (p/kWh)": 20, "Export (p/kWh)": 5}, "named.csv")
    bare = file({"A": 20, "B": 5, "C": 1}, "bare.csv")
    for options in (
        {"prices": named, "map": "*=load.3"},
        {"prices": named, "map": ["Import=load.3", "Import=price.buy", "Export=price.sell"]},
        {"prices": bare, "map": ["*=load.3", "A=price.buy", "B=price.sell"], "unit": "p/kWh"},
    ):
        found = complete(village, load, **options)[1]
        np.testing.assert_allclose(found, np.outer(SHAPE, [0.001, 200, 50]))
        assert list(found)[1:] == ["price.buy", "price.sell"] and found.attrs["prices_in"] == "GBP"


def test_inspect_shows_the_series_and_the_targets_of_a_study_and_its_file_of_rules(
    village, file, saved, tmp_path
):
    pp.to_json(village, str(tmp_path / "net.json"))
    file(METERS)
    saved(["meter;element", "Flat 1;Müller", "Import;load.7"], "rules.csv")
    study = saved(['grid = "net.json"', 'profiles = "meters.csv"', 'map = "rules.csv"'], "a.toml")
    ran = CliRunner().invoke(app, ["inspect", str(study)])
    assert ran.exit_code == 2 and "--map '*=none'" in ran.output
    assert "Flat 1 (kW) -> load.3.p_mw: 0.25 to 2," in ran.output
    assert "Import T1 kW + Import T2 kW -> load.7.p_mw: 3 to 24," in ran.output
    assert "Flat 10 (kW) -> nothing yet" in ran.output
