from pathlib import Path

import pytest

from hadmm_pp.io.study_file import read_study
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.keywords import plain_types
from hadmm_pp.model.options import GROUPS

KINDS = plain_types(*GROUPS)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_paths_start_at_the_file_and_keys_may_be_spelled_like_flags(tmp_path, encoding):
    text = "grid = 'Süd.json'\r\nprofiles = 'data\\day.csv'\r\nPeak-Weight = 10\r\nday = 2016-05-20"
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    options = {"profiles": tmp_path / "data" / "day.csv", "peak_weight": 10, "day": "2016-05-20"}
    assert read_study(tmp_path / "a.toml", KINDS) == (str(tmp_path / "Süd.json"), options)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("peak_weight = 1", "names no grid"),
        ("grid = case33bw", "not valid TOML.*line 1"),
        ("peak_wieght = 1", "did you mean peak_weight"),
        ("[limits]\nmax_vm_pu = 1.05", "no sections"),
        ("peak_weight = '1,5'", "must be a number"),
        ("seed = true", "whole number"),
        ("curtail = 'no'", "true or false"),
        ("seed = 1\nSEED = 2", "twice"),
        ('profiles = "data\\new.csv"', "single quotes"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, cause):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_study(tmp_path / "a.toml", KINDS)


def test_the_shipped_studies_can_be_read():
    studies = {
        path.stem: read_study(path, KINDS)
        for path in Path(__file__).parents[2].glob("grids/*.toml")
    }
    assert {"lv", "mv", "two_level"} <= studies.keys()
    assert studies["two_level"][0] == "1-MVLV-rural-1.108-2-sw"  # a code, though it has a dot
