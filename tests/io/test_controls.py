"""A grid's own controls, in a net and in its files."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DERController, DiscreteTapControl
from pandapower.control.basic_controller import Controller
from pandapower.control.controller.DERController.QModels import QModelCosphiP
from pandapower.io_utils import to_dict_of_dfs
from pandapower.timeseries import DFData

import hadmm_pp as hp
from hadmm_pp.io.grids.controls import check_controls
from hadmm_pp.io.scenario import complete
from hadmm_pp.model.notes import caveat, collect

DATA = pd.DataFrame(
    {3: [0.001, 0.002], 7: [0.003, 0.005]}, pd.date_range("2024-07-09", periods=2, freq="h")
)


@pytest.fixture(params=["python", "json", "xlsx"])
def as_given(request, tmp_path):
    def convert(net):
        path = tmp_path / f"net.{request.param}"
        if request.param == "python":
            return net
        if request.param == "json":
            pp.to_json(net, str(path))
        else:
            with pd.ExcelWriter(path, engine="openpyxl") as writer:
                sheets = to_dict_of_dfs(copy.deepcopy(net), include_empty_tables=False)
                for name, table in sheets.items():
                    table.to_excel(writer, sheet_name=name)
        return hp.load_grid(path)

    return convert


def checked(net, run_control=True):
    with collect() as notes:
        check_controls(pp.pandapowerNet(dict(net)), run_control)
    return notes


class Foreign(Controller):
    pass


def test_a_control_that_cannot_be_run_is_refused_by_name_or_frozen(village, as_given):
    ConstControl(village, "load", "p_mw", 3, 3, DFData(DATA))
    DiscreteTapControl(village, 0, 0.99, 1.01)
    ConstControl(village, "line", "in_service", village.line.index[0], 7, DFData(DATA > 0.004))
    net = as_given(village)
    names = r"run: controller 2 \(ConstControl on line.in_service\), which sets a column"
    with pytest.raises(hp.InputError, match=names):
        checked(net)
    assert "controls frozen" in caveat(checked(net, run_control=False))
    with pytest.raises(hp.InputError, match=names):
        checked(as_given(net))


def test_a_file_gives_only_pandapowers_own_classes_and_no_code(village, tmp_path):
    Foreign(village)
    DiscreteTapControl(village, 0, 0.99, 1.01).is_converged = "text in place of a method"
    pp.to_json(village, str(tmp_path / "net.json"))
    net = hp.load_grid(tmp_path / "net.json")
    assert net.controller.index.tolist() == [1] and callable(net.controller.object[1].is_converged)
    with pytest.raises(hp.InputError, match=r"run: controller 0 \(Foreign\)\. Take"):
        checked(net)


def test_a_q_model_that_a_file_has_lost_is_refused(village, as_given):
    index = pp.create_sgen(village, 9, 0.01, sn_mva=0.02)
    DERController(village, index, q_model=QModelCosphiP(-0.9))
    net = pp.pandapowerNet(dict(as_given(village)))
    check_controls(net, True)
    assert net.controller.object[0].q_model.cosphi == -0.9
    village.controller.object[0].q_model = "QModelQVCurve"  # all that pandapower writes of it
    with pytest.raises(hp.InputError, match=r"DERController on sgen\), which lacks its q_model"):
        checked(as_given(village))


def test_a_control_that_would_do_nothing_is_no_obstacle(village, as_given):
    DiscreteTapControl(village, 0, 0.99, 1.01, in_service=False)
    ConstControl(village, "load", "p_mw", [3])
    village.load.loc[7, "in_service"] = False
    ConstControl(village, "load", "const_z_p_percent", 7, 7, DFData(DATA))
    assert not checked(as_given(village))


@pytest.mark.parametrize("factor", [np.array([2.0, 3.0]), [2, 3], pd.Series([2.0, 3.0], [9, 8])])
def test_each_element_may_have_its_own_scale_factor(village, as_given, factor):
    index = pd.Index([7, 3])
    ConstControl(village, "load", "p_mw", index, index, DFData(DATA), scale_factor=factor)
    profiles = complete(as_given(village), add_prices=False)[1]
    np.testing.assert_allclose(profiles["load.7.p_mw"], [0.006, 0.01])
    np.testing.assert_allclose(profiles["load.3.p_mw"], [0.003, 0.006])


def test_every_call_refuses_a_switching_control_but_not_our_own(village):
    pp.create_storage(village, 9, 0.0, 0.01, sn_mva=0.005, soc_percent=50.0)
    profiles = DATA.rename(columns="load.{}.p_mw".format)
    hp.BatteryController(village, profiles)
    assert hp.violations(village, profiles).episodes.empty
    ConstControl(village, "line", "in_service", village.line.index[0], 7, DFData(DATA > 0.004))
    for call in (hp.schedule, hp.violations, hp.envelopes, hp.hosting, hp.simulate):
        with pytest.raises(hp.InputError, match="run_control=False"):
            call(village, profiles)
    assert "controls frozen" in repr(hp.schedule(village, profiles, run_control=False))
    assert len(village.controller) == 2
