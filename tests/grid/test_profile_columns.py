import pandas as pd

from hadmm_pp.grid.profile_columns import columns_of


def test_only_plain_indices_count_as_elements():
    odd = ["load.07.p_mw", "load.Müller.p_mw", "load.٣.p_mw", "price.1.buy", "target.0.p_mw", ""]
    columns = columns_of(["load.7.p_mw", *odd, "sgen.0.p_mw", "load.2.p_mw"])
    assert list(columns.others.values()) == odd and columns.starting("price.") == ["price.1.buy"]
    assert columns.positions("load", "p_mw", pd.Index([2, 3, 7])).tolist() == [8, -1, 0]
    assert columns.positions("load", "q_mvar", pd.Index([2])).tolist() == [-1]
    assert not columns_of([]).by_element
