"""A template runs as it is written, and gives the power flow of the net's own values."""

import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.io.tabular.tables import write_csv
from hadmm_pp.io.template import template


def test_a_template_runs_with_tariffs_generators_odd_names_and_a_heat_pump(village, tmp_path):
    village.bus["tariff"] = [None, "unused", "Night 2.1", None]
    village.load["name"] = ["7", "Shop at 30 ct per kWh"]
    pp.create_sgen(village, 5, 0.002, name="Roof 10 kW", scaling=0.5)
    pp.create_sgen(village, 9, -0.001, name="Pump.p_mw")
    pp.runpp(village, numba=False)
    pump = {"bus": [9], "max_p_mw": 0.003, "max_e_mwh": 0.01, "soc_percent": 50.0}
    village["heat_pump"] = pd.DataFrame(pump)
    table = template(village, None, 360)
    write_csv(table, tmp_path / "template.csv")
    result = hp.schedule(village, tmp_path / "template.csv")
    assert result.status == "feasible"
    assert result.before.vm_pu.iloc[0].tolist() == pytest.approx(village.res_bus.vm_pu.tolist())
    assert not {"default_prices", "tariff_unused"} & {note.code for note in result.notes}


def test_only_a_storage_that_is_not_scheduled_has_a_column(village):
    pp.create_storages(village, [5, 9], 0.003, 0.1, controllable=[True, False])
    assert template(village, None, 360).filter(like="storage").max().to_dict() == {
        "storage.1.p_kw": 3
    }


def test_a_template_of_one_row_is_refused(village):
    with pytest.raises(hp.InputError, match="one row"):
        template(village, None, 1440)
