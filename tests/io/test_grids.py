import copy
import json
import pickle
import random
import sys

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from pandapower.control import Characteristic, SplineCharacteristic
from pandapower.control.util.characteristic import LogSplineCharacteristic
from pandapower.io_utils import to_dict_of_dfs
from pandas.testing import assert_frame_equal

from hadmm_pp.grid.clean import working_copy
from hadmm_pp.io.catalogue import RECIPES, catalogue
from hadmm_pp.io.grids import files as grid_files
from hadmm_pp.io.grids import load_grid, note_reading
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import caveat, collect

FOREIGN = {"_module": "named_by_a_grid", "_class": "Thing", "_object": "{}"}


def voltages(net):
    work = working_copy(net)
    pp.runpp(work, numba=False)
    return work.res_bus.vm_pu.to_dict()


def save_sheets(sheets, path):
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name)
    return path


def save_json(content, path):
    path.write_text(json.dumps(content))
    return path


@pytest.fixture
def sheets(village):
    return to_dict_of_dfs(copy.deepcopy(village), include_empty_tables=False)


def test_catalogue_lists_every_family_without_simbench(monkeypatch):
    monkeypatch.setitem(sys.modules, "simbench", None)
    names = catalogue().index
    families = {
        "kerber": 7,
        "kb_extrem": 10,
        "dickert": 18,
        "synthetic": 5,
        "1-LV": 18,
        "1-MV-": 12,
    }
    assert {start: names.str.startswith(start).sum() for start in families} == families
    assert names.is_unique
    assert all(hasattr(pandapower.networks, recipe.function) for recipe in RECIPES.values())
    with pytest.raises(InputError, match="needs the simbench package"):
        load_grid("1-LV-rural1--2-sw")


def test_unknown_name_gets_a_hint():
    with pytest.raises(InputError, match="did you mean case33bw"):
        load_grid("case33")


def test_kerber_is_seeded_and_leaves_the_global_generator_alone():
    first = load_grid("kerber_landnetz_kabel_2")
    random.random()
    state = random.getstate()
    assert_frame_equal(load_grid("Kerber_Landnetz_Kabel_2").line, first.line)
    assert random.getstate() == state


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_equals_pandapowers_reading(tmp_path, village, encoding):
    village["ev"] = pd.DataFrame({"bus": [5], "arrival": pd.to_datetime(["2016-05-20 18:00"])})
    pp.set_user_pf_options(village, trafo_model="pi", max_iteration=np.int64(30))
    text = pp.to_json(village)
    (tmp_path / "net.json").write_text(text, encoding=encoding)
    net, reference = load_grid(tmp_path / "net.json"), pp.from_json_string(text)
    for table in ("bus", "line", "trafo", "load", "ext_grid"):
        assert_frame_equal(net[table], reference[table], check_dtype=False)
    assert_frame_equal(net.ev, village.ev)
    assert net.user_pf_options == village.user_pf_options


def test_json_of_version_1(tmp_path):
    def table(**columns):
        return {name: dict(enumerate(values)) for name, values in columns.items()}

    both, on = {"name": [None], "in_service": [True]}, [True, True]
    old = {
        "version": 1.4,
        "f_hz": 50.0,
        "sn_kva": 1000.0,
        "bus": table(name=["a", "b"], vn_kv=[0.4, 0.4], type=["b", "b"], in_service=on),
        "ext_grid": table(bus=[0], vm_pu=[1.0], va_degree=[0.0], **both),
        "load": table(bus=[1], p_kw=[10.0], q_kvar=[0.0], scaling=[1.0], **both),
        "line": table(
            from_bus=[0],
            to_bus=[1],
            length_km=[0.1],
            r_ohm_per_km=[0.16],
            x_ohm_per_km=[0.0],
            c_nf_per_km=[0.0],
            imax_ka=[0.2],
            df=[1.0],
            parallel=[1],
            **both,
        ),
    }
    net = load_grid(save_json(old, tmp_path / "old.json"))
    assert net.load.p_mw[0] == 0.01
    assert voltages(net)[1] == pytest.approx(0.999, abs=1e-5)


def test_workbook(tmp_path, village, sheets):
    sheets["load"].columns = [f" {name.upper()}" for name in sheets["load"]]
    net = load_grid(save_sheets(sheets, tmp_path / "net.xlsx"))
    assert voltages(net) == pytest.approx(voltages(village), abs=1e-12)
    assert json.loads(net.bus.geo[9])["coordinates"] == [1, 2]


def test_workbook_of_version_2_with_geodata_sheets(tmp_path, village, sheets):
    sheets["parameters"] = sheets["parameters"].assign(version="2.11.1", format_version="2.11.0")
    for table in ("bus", "line"):
        sheets[table] = sheets[table].drop(columns="geo")
    sheets["bus_geodata"] = pd.DataFrame({"x": [3.0], "y": [4.0], "coords": None}, index=[5])
    sheets["line_geodata"] = pd.DataFrame({"x0": [0.0], "y0": [1.0], "x1": [3.0], "y1": [4.0]})
    net = load_grid(save_sheets(sheets, tmp_path / "net.xlsx"))
    assert voltages(net) == pytest.approx(voltages(village), abs=1e-12)
    assert json.loads(net.bus.geo[5])["coordinates"] == [3, 4]
    assert json.loads(net.line.geo[0])["coordinates"] == [[0, 1], [3, 4]]


@pytest.mark.filterwarnings("ignore:tap_dependency_table is missing")
@pytest.mark.parametrize("curve", [Characteristic, SplineCharacteristic])
def test_tap_dependent_impedance_of_version_2(tmp_path, village, curve):
    village.trafo["tap_pos"] = 1.0
    constant = voltages(village)
    curve(village, [-2, 0, 2], [5.0, 6.0, 12.0])
    village["trafo"] = village.trafo.drop(columns="tap_dependency_table").assign(
        tap_dependent_impedance=True, vk_percent_characteristic=0
    )
    pp.to_json(village, str(tmp_path / "net.json"))
    pp.runpp(village, numba=False)
    found = voltages(load_grid(tmp_path / "net.json"))
    assert found == pytest.approx(village.res_bus.vm_pu.to_dict(), abs=1e-12)
    assert found[9] < constant[9] - 1e-5


def test_a_file_imports_no_module(tmp_path, monkeypatch, village, sheets):
    (tmp_path / "named_by_a_grid.py").write_text("class Thing: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    village.load["remark"] = [FOREIGN, None]
    content = json.loads(pp.to_json(village))
    content["_object"]["extra"] = FOREIGN | {"_class": "function", "_object": "Thing"}
    nested = content | {"_object": json.dumps(content["_object"])}
    sheets["bus"]["geo"] = json.dumps(FOREIGN)
    sheets["controller"] = pd.DataFrame({"object": [json.dumps(FOREIGN)]})
    for path in (
        save_json(content, tmp_path / "plain.json"),
        save_json(nested, tmp_path / "nested.json"),
        save_sheets(sheets, tmp_path / "net.xlsx"),
    ):
        assert voltages(load_grid(path)) == pytest.approx(voltages(village))
    assert "named_by_a_grid" not in sys.modules


def test_a_file_reads_no_other_path(tmp_path, village):
    content = json.loads(pp.to_json(village))
    (tmp_path / "other.json").write_text(content["_object"]["load"]["_object"])
    content["_object"]["load"]["_object"] = str(tmp_path / "other.json")
    with pytest.raises(InputError, match="gives a path"):
        load_grid(save_json(content, tmp_path / "net.json"))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.p", b"anything", "is a pickle"),
        ("net.json", pickle.dumps({}), "is a pickle"),
        ("net.json", b'{"bus": ', "line 1, column 9"),
        ("net.json", b"[1, 2]", "no bus table"),
        ("net.json", b'{"bus": 3}', "bus entry is not a table"),
        ("net.json", b"[" * 100_000, "cannot be read as a pandapower grid"),
        ("net.xls", b"\xd0\xcf\x11\xe0", "save it as plain .xlsx"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_bad_file_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_grid(tmp_path / name)


def test_limit_on_buses(tmp_path, monkeypatch, village):
    monkeypatch.setattr(grid_files, "MAX_BUSES", 3)
    pp.to_json(village, str(tmp_path / "net.json"))
    with pytest.raises(InputError, match="has 4 buses: the limit is 3"):
        load_grid(tmp_path / "net.json")


def test_taps_without_a_changer_type(tmp_path, village):
    neutral = voltages(village)
    village.trafo["tap_pos"] = 2.0
    tapped = voltages(village)
    village.trafo["tap_changer_type"] = None
    pp.to_json(village, str(tmp_path / "net.json"))
    with collect() as notes:
        ignored = load_grid(tmp_path / "net.json")
        note_reading(ignored)
        applied = load_grid(tmp_path / "net.json", taps="apply")
        note_reading(applied)
    assert "trafo 0 is ignored" in notes[0]
    assert "trafo 0 is applied" in notes[1]
    assert caveat(notes) == " (without the tap position of trafo 0)"
    assert voltages(ignored) == pytest.approx(neutral)
    assert voltages(applied) == pytest.approx(tapped)
    assert tapped[9] < neutral[9] - 0.04


def test_a_catalogue_grid_has_no_placeholder_bounds_but_a_file_keeps_its_own(tmp_path):
    bounds = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
    assert load_grid("case33bw").ext_grid[bounds].isna().all(axis=None)
    pp.to_json(pandapower.networks.case33bw(), str(tmp_path / "net.json"))
    assert load_grid(tmp_path / "net.json").ext_grid[bounds].iloc[0].tolist() == [0, 10, -10, 10]


def test_a_catalogue_battery_stays_controllable_when_another_is_added():
    net = load_grid("cigre_mv_der")
    pp.create_storage(net, 3, 0.0, 1.0, controllable=True)
    assert net.storage.controllable.tolist() == [True] * 3


@pytest.mark.parametrize("place", ["entry", "column"])
def test_deep_nesting_is_refused(tmp_path, village, place):
    nested = {}
    for _ in range(200):
        nested = {"a": [nested]}
    content = json.loads(pp.to_json(village))
    if place == "entry":
        content["_object"]["user_pf_options"] = nested
    else:
        table = json.loads(content["_object"]["load"]["_object"])
        table["data"][0][0] = nested
        content["_object"]["load"]["_object"] = json.dumps(table)
    with pytest.raises(InputError, match=f"{place} '.*' is nested more than"):
        load_grid(save_json(content, tmp_path / "net.json"))


def test_an_object_that_is_left_out_takes_no_element_or_impedance_with_it(tmp_path, village):
    village.load["object"] = [FOREIGN, None]
    pp.to_json(village, str(tmp_path / "net.json"))
    assert load_grid(tmp_path / "net.json").load.p_mw.equals(village.load.p_mw)
    LogSplineCharacteristic(village, [1, 2, 3], [5.0, 6.0, 12.0])
    village.trafo["tap_dependent_impedance"] = True
    pp.to_json(village, str(tmp_path / "net.json"))
    with pytest.raises(InputError, match="follows a curve that cannot be read"):
        load_grid(tmp_path / "net.json")
