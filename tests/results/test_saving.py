import json
import pickle
import shutil
from dataclasses import fields, replace

import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.io.outputs import GEOJSON, MANIFEST, SCHEDULE
from hadmm_pp.results.saving import write_result
from hadmm_pp.study.loading import load_result
from hadmm_pp.study.validation import validate
from tests import scheduled


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    write_result(scheduled.with_devices(), folder)
    return folder


def assert_same(one, other):
    for field in fields(one):
        mine, theirs = getattr(one, field.name), getattr(other, field.name)
        if isinstance(mine, pd.DataFrame):
            pd.testing.assert_frame_equal(mine, theirs, check_exact=True, check_dtype=len(mine) > 0)
        elif field.name in ("before", "after", "prices") and mine:
            assert_same(mine, theirs)
        elif field.name not in ("net", "solved"):
            assert mine == theirs


def test_everything_comes_back(saved):
    result, loaded = scheduled.with_devices(), load_result(saved)
    assert_same(result, loaded)
    assert repr(loaded) == repr(result) and loaded.summary() == result.summary()
    pd.testing.assert_frame_equal(loaded.bills, result.bills, atol=1e-4)
    pd.testing.assert_frame_equal(loaded.first_predicted, result.first_predicted)


def test_a_table_that_cannot_be_written_leaves_nothing(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("hadmm_pp.results.saving.write_csv", full)
    with pytest.raises(hp.InputError, match="No space left"):
        scheduled.with_devices().save(tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_the_saved_files_are_plain_inputs(saved):
    net = hp.load_grid(saved / "scheduled_net.json")
    assert validate(net, saved / "scheduled_profiles.csv", saved / "setpoints.csv").ok


def test_a_result_without_duals_replaces_every_file_of_an_earlier_one(saved, tmp_path):
    shutil.copytree(saved, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.xlsx"))
    whole = scheduled.short()
    result = replace(
        whole, prices=None, shadow_prices=None, predicted=None, history=whole.history[:0]
    )
    result.save(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(
        {*SCHEDULE.files, MANIFEST} - {GEOJSON}
    )
    assert (tmp_path / "nodal_prices.csv").read_text() == "time\n"
    assert "no nodal prices" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert_same(result, load_result(tmp_path))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 99}, "format_version 99.*upgrade"),
        ({"format_version": "1"}, "no format_version"),
        ({"status": "fine"}, "'fine' is unknown"),
        ({"after": {}}, "objective_eur' is missing"),
        ({"step_minutes": 7}, "damaged"),
        ({"settings": {"method": "guess"}}, "method"),
    ],
)
def test_a_summary_that_cannot_be_used_is_refused(saved, tmp_path, change, cause):
    shutil.copytree(saved, tmp_path, dirs_exist_ok=True)
    summary = json.loads((saved / "summary.json").read_text()) | change
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    with pytest.raises(hp.InputError, match=cause):
        load_result(tmp_path)


def test_missing_cut_and_foreign_files_are_refused(saved, tmp_path):
    with pytest.raises(hp.InputError, match=r"no summary\.json"):
        load_result(tmp_path)
    shutil.copytree(saved, tmp_path, dirs_exist_ok=True)
    pp.to_json(pp.networks.example_simple(), tmp_path / "scheduled_net.json")
    with pytest.raises(hp.InputError, match="another grid"):
        load_result(tmp_path)
    (tmp_path / "tables.zip").write_bytes((saved / "tables.zip").read_bytes()[:5000])
    with pytest.raises(hp.InputError, match=r"tables\.zip cannot be read"):
        load_result(tmp_path)


def test_a_result_reuses_its_case_only_for_its_own_net_and_pickles_without_it():
    result = scheduled.plain()
    assert replace(result, notes=[]).case is result.case
    assert replace(result, profiles=result.profiles.copy()).case is not result.case
    again = pickle.loads(pickle.dumps(replace(result)))
    pd.testing.assert_frame_equal(again.bills, result.bills)
