import pandas as pd
import pytest

from hadmm_pp.io.generator_kinds import generator_kinds

TYPES = {
    "pv": ["PV", "pv_MV", "PVSystem", "Photovoltaikanlage", "solar park", "lv_RES", "PV gasworks"],
    "wind": ["WP", "WKA 3", "WindTurbine", "Wind_MV", "Windkraft", "wind offshore"],
    "steady": ["BHKW", "KWK", "water", "Run-of-River", "RunOfRiver", "Biogasanlage", "Fuel cell"],
    "other": ["Battery", "other"],
    "unknown": ["Vegas", "biology", "hydrogen", "window", "PV + wind", "type 7"],
    "unstated": [None, float("nan"), pd.NA, "", " ", "wye", "Delta"],
}


@pytest.mark.parametrize("kind", TYPES)
def test_a_type_is_matched_by_whole_words(kind):
    assert set(generator_kinds(pd.DataFrame({"type": TYPES[kind]}))) == {kind}


def test_a_name_shows_pv_and_proves_no_other_source():
    rows = pd.DataFrame({"name": ["PV 3", "Water Lane 2", "House 4", 7, "PV 4"], "type": "wye"})
    rows["technology"] = [None, None, None, None, "CHP"]
    assert list(generator_kinds(rows)) == ["pv", "unknown", "unstated", "unstated", "steady"]
    assert not len(generator_kinds(rows.iloc[:0]))
