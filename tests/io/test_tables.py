import csv

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from hadmm_pp.io.tabular.cells import read_csv
from hadmm_pp.io.tabular.header import below_header
from hadmm_pp.io.tabular.tables import read_rows, write_csv
from hadmm_pp.model.errors import InputError

SESSIONS = pd.DataFrame(
    {
        "name": ["Müller, Jo", "1.2.10"],
        "bus": [5, 9],
        "arrival": ["2016-05-06 17:00:00", "2016-05-20 18:30:00"],
        "energy_mwh": [0.0125, np.nan],
    }
)
GERMAN = (
    "Ladevorgänge\n\n name ;bus;arrival;energy_mwh;\n"
    "Müller, Jo;5;06.05.2016 17:00;0,0125;\n;;;;;\n1.2.10;9;20.05.2016 18:30;;\n"
)


def read_table(path, **options):
    return read_rows(path, options, lambda header: header == "name")[0].frame


@pytest.mark.parametrize(
    "save",
    [
        lambda path: write_csv(SESSIONS, path, index=False),
        lambda path: path.write_bytes(GERMAN.encode("cp1252")),
        lambda path: path.write_bytes(GERMAN.replace(";", "\t").encode("utf-16")),
        lambda path: path.write_bytes(GERMAN.replace(".05.", "/05/").encode()),
        lambda path: SESSIONS.to_excel(path, index=False, startrow=2, engine="openpyxl"),
        lambda path: SESSIONS.to_parquet(path),
    ],
)
def test_forms_equal_the_clean_table(tmp_path, save):
    save(tmp_path / "sessions")
    assert_frame_equal(read_table(tmp_path / "sessions"), SESSIONS)


def test_ambiguous_dates_need_an_option(tmp_path):
    path = tmp_path / "sessions.csv"
    path.write_text("bus,arrival\n5,05/06/2016 17:00\n9,06/06/2016 08:00\n")
    with pytest.raises(InputError, match=r"row 2: .* day_first"):
        read_table(path)
    assert read_table(path, day_first=True).arrival[0] == "2016-06-05 17:00:00"


def test_text_never_becomes_a_formula(tmp_path):
    texts = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", "\r=1", " =1"]
    frame = pd.DataFrame({"=a": texts, "b": pd.Categorical(texts), "c": pd.array(texts, "string")})
    frame = frame.assign(mixed=[-1.5, *texts[1:]], power=-0.25).set_axis(pd.Index(texts, name="=i"))
    before = frame.copy()
    write_csv(frame, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header[:2] == ["'=i", "'=a"]
    assert [row[:4] for row in rows] == [[f"'{text}"] * 4 for text in texts]
    assert rows[0][4:] == ["-1.5", "-0.25"]
    assert_frame_equal(frame, before)


def test_round_trip_is_exact(tmp_path):
    values = np.random.default_rng(0).normal(size=3) * [1e-300, 1, 1e20]
    frame = pd.DataFrame({"name": ["=x", "'=y", "-z"], "value": values})
    write_csv(frame, tmp_path / "out.csv", index=False)
    assert_frame_equal(read_table(tmp_path / "out.csv"), frame, check_exact=True)


def test_time_series_reads_back_with_pandas(tmp_path, clean):
    clean["=odd, name"] = [np.nan, np.inf, 1e-300, -0.0, 1 / 3, 1e22, 5e-324, 7.0]
    write_csv(clean, tmp_path / "out.csv")
    read = pd.read_csv(tmp_path / "out.csv", index_col=0, float_precision="round_trip")
    assert read.index.tolist() == [str(time) for time in clean.index]
    assert (read.index.name, read.columns[-1]) == ("time", "'=odd, name")
    assert np.array_equal(read, clean, equal_nan=True)


@pytest.mark.parametrize("pad", [" ", "\u00a0"])
@pytest.mark.parametrize("end", ["", "\r\n\r\n", "\r\nTotal;1;2"])
def test_rows_that_are_split_in_bulk_read_like_quoted_ones(tmp_path, pad, end):
    found = []
    for quote in ("", '"'):
        rows = [f"{row};{quote}{pad}{row},5{quote};{'x' * (row % 2)}" for row in range(130)]
        (tmp_path / "a.csv").write_text("\r\n".join(["Title", "n;a;b", *rows]) + end, "utf-8")
        cells = below_header(read_csv(tmp_path / "a.csv", None), lambda _: False)
        found.append([cells.row(row) for row in range(len(cells))])
        assert list(cells.lines) == list(range(3, 133)) and cells.column(1)[-1] == "129,5"
    assert found[0] == found[1]
