"""Reading OpenDSS scripts: what is taken from them, what is refused, and what is never run."""

import os
from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.cases.case import Case
from hadmm_pp.model.notes import caveat, collect
from tests.feeders import FEEDER, opendssdirect, plain_opendss, write_feeder


@pytest.fixture
def master(tmp_path):
    return partial(write_feeder, tmp_path)


def test_a_script_writes_no_file_and_starts_no_program(master, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = master(
        "new energymeter.m line.main 1 action=save",
        "~ action=zonedump",
        "edit loadshape.use act=dblsave",
        "edit loadshape.use dblfile='' s",
        "loadshape.sun.action=sngsave",
        "var @what=sng",
        "more action=@what",
        "new generator.g bus1=mid kv=0.4 kw=1 debug=yes",
        "set demand=true rec=yes log=yes tracecontrol=yes datapath=made",
        "solve mode=daily",
        "doscmd touch started",
        "exp voltages exported.csv",
        "save circuit",
        "show voltages",
    )
    before = set(tmp_path.rglob("*"))
    with collect() as notes:
        assert len(hp.load_grid(path).sgen) == 2
    assert set(tmp_path.rglob("*")) == before
    assert any("are not run: doscmd, export, save, show" in text for text in notes)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            "new generator.g bus1=mid userm=model.so",
            r"line \d+: generator.g would load the library",
        ),
        ("redirect master.dss", "without end"),
        ("redirect lost.dss", r"line \d+: .*lost\.dss does not exist"),
        ("new load.x bus1=mid colour=red", "load.x has no property colour"),
        ("new line.x bus1=mid bus2=y linecode=lost", r"line \d+: .*lost"),
        ("new isource.i bus1=mid amps=5", "isource.i is of a class that cannot be read"),
        ("new load.x bus1=mid.1.2.3.4 kv=0.4", "Load.x returns to node 4 of bus mid"),
        ("new generator.g bus1=mid kv=0.4 kw=1 model=3", "generator.g holds its voltage"),
        (
            "new generator.g bus1=end kv=0.4 kw=1 kvar=40 model=5",
            r"would differ from OpenDSS's by .* pu at bus",
        ),
        ("edit transformer.t wdg=1 kv=11", "Transformer.t is rated 11 kV, and gets 20.4 kV"),
        ("edit vsource.source basekv=110", "110 kV at bus grid, whose base is 20 kV"),
    ],
)
def test_what_cannot_be_read_is_named(master, line, message):
    with pytest.raises(hp.InputError, match=message):
        hp.load_grid(master(line))


def test_voltage_bases_come_from_the_windings_if_the_script_sets_none(master):
    net = hp.load_grid(master(text=FEEDER.partition("set voltagebases")[0]))
    assert sorted(set(net.bus.vn_kv)) == [0.4, 20]


def test_bases_are_not_american_by_default_and_a_late_bus_keeps_the_stated_ones(master):
    text = FEEDER.replace("kv=0.4 kva=160", "kv=0.42 kva=160")
    unstated = hp.load_grid(master(text=text.replace("set voltagebases=[20 0.4]", "")))
    late = hp.load_grid(
        master("new line.late end new cable 0.1", text=text.replace("0.4]", "0.38]"))
    )
    assert [sorted(set(net.bus.vn_kv)) for net in (unstated, late)] == [[0.4, 20], [0.38, 20]]


@pytest.mark.parametrize("mode", ["daily", "yearly"])
def test_growth_inverters_and_edited_shapes_have_opendss_power_at_every_step(master, mode):
    path = master(
        "new loadshape.late npts=4 interval=6 mult=[0.1 0.1 0.6 1.4]",
        "new loadshape.metered npts=4 interval=6 mult=[1 2 4 3] useactual=yes",
        "edit load.home daily=late",
        "new load.metered bus1=mid kv=0.4 pf=0.9 daily=metered",
        "new generator.g bus1=mid kv=0.4 kw=3 pf=0.9 daily=late yearly=use vminpu=0.5",
        "edit pvsystem.roof daily=late irradiance=0.9 kvar=-1 %cutin=20 %cutout=20",
        "batchedit load..* vminpu=0.5 vmaxpu=1.5",
        "batchedit pvsystem..* vminpu=0.5 vmaxpu=1.5",
        f"set %growth=10 year=3 mode={mode}",
    )
    net = hp.load_grid(path)
    profiles, dss = Case.of(net, None, {}).profiles, plain_opendss(path, mode=mode)
    elements = ["load.home", "load.metered", "generator.g", "pvsystem.roof"]
    for step in range(4):
        dss("solve")
        for element in elements:
            dss.Circuit.SetActiveElement(element)
            kind, name = element.split(".")
            table, sign = ("load", 1e3) if kind == "load" else ("sgen", -1e3)
            index = net[table].index[net[table].name == name][0]
            ours = [
                sign * profiles[f"{table}.{index}.{column}"].iloc[step]
                for column in ("p_mw", "q_mvar")
            ]
            theirs = np.reshape(dss.CktElement.Powers(), (-1, 2)).sum(axis=0)
            np.testing.assert_allclose(ours, theirs, atol=1e-4, err_msg=element)


def test_stated_ratings_and_limits_hold_and_no_others(master):
    net = hp.load_grid(
        master(
            "edit transformer.t normhkva=120",
            "edit storage.b kva=3",
            "new generator.plain bus1=mid kv=0.4 kw=2 pf=1 daily=use",
            "new generator.rated bus1=mid kv=0.4 kw=2 pf=1 kva=3 daily=use",
            "new reactor.plain bus1=end bus2=x r=0.001 x=0.01",
            "new reactor.rated bus1=end bus2=y r=0.001 x=0.01 normamps=40",
            "new line.jumper grid z r1=1e-7 x1=1e-7 r0=1e-7 x0=1e-7 c1=0 c0=0",
            "set normvminpu=0.93",
        )
    )
    max_i_ka = net.line.set_index("name").max_i_ka
    assert (max_i_ka["rated"], max_i_ka["plain"] > 1e3) == (0.04, True)
    assert (net.trafo.df[0], net.storage.max_p_mw[0]) == (0.75, 0.003)
    assert net.sgen.sn_mva.tolist() == pytest.approx([0.005, 0.004, 0.003])
    assert set(net.bus.min_vm_pu) == {0.93}


def test_a_control_that_cannot_be_run_is_refused_unless_it_is_frozen_or_off(master):
    control = "new invcontrol.k mode=voltvar"
    net = hp.load_grid(master(control, "new fuse.f line.main 1"))
    with pytest.raises(hp.InputError, match=r"cannot be run: invcontrol\.k\. Take"):
        hp.violations(net)
    said = caveat(hp.violations(net, run_control=False).notes)
    assert "controls frozen" in said and "fuses and relays were not checked" in said
    for off in ("~ enabled=no", "batchedit invcontrol..* enabled=false", "set controlmode=off"):
        assert "unread_control" not in hp.load_grid(master(control, off))
    opened = hp.load_grid(master("new fuse.f line.far 1 action=open"))
    assert opened.unread_control.name.tolist() == ["fuse.f"]


@pytest.mark.parametrize(
    "line",
    [
        "redirect ../secret.txt",
        "new loadshape.x npts=1 mult=(file=../secret.txt)",
        "buscoords ../secret.txt",
    ],
)
def test_no_error_quotes_a_file_outside_the_folder(tmp_path, line):
    (tmp_path / "feeder").mkdir()
    (tmp_path / "secret.txt").write_text("mid swordfish swordfish\n")
    with pytest.raises(hp.InputError, match="outside the master") as error:
        hp.load_grid(write_feeder(tmp_path / "feeder", line))
    assert "swordfish" not in str(error.value) and "mid" not in str(error.value)


def test_a_note_names_the_files_outside_the_folder(tmp_path):
    (tmp_path / "feeder").mkdir()
    (tmp_path / "more.dss").write_text("edit linecode.cable normamps=90")
    with collect() as notes:
        net = hp.load_grid(write_feeder(tmp_path / "feeder", "redirect ../more.dss"))
    assert [text.split(": ")[1] for text in notes if text.code == "opendss_outside"] == [
        "../more.dss"
    ]
    assert len(net.line) == 4


@pytest.mark.parametrize(
    "command",
    [
        "export voltages",
        "edit transformer.t xhl=4\nsave circuit",
        "new regcontrol.r transformer=t debug=yes",
        "new capcontrol.k userm=model.so",
        'edit linecode.cable rmatrix="file=master.dss"',
        "new monitor.m element=line.main",
    ],
)
def test_a_net_runs_no_command_that_could_touch_a_file(master, command):
    net = hp.load_grid(master())
    net.opendss.loc[len(net.opendss)] = command
    with pytest.raises(hp.InputError, match="has a command that is not run"):
        hp.violations(net)


@pytest.mark.parametrize(
    "change",
    [
        lambda net: net.line.update({"length_km": 2 * net.line.length_km}),
        lambda net: net.trafo.update({"sn_mva": 2 * net.trafo.sn_mva}),
        lambda net: pp.create_bus(net, 0.4),
        lambda net: pp.create_line(net, 1, 3, 0.1, "NAYY 4x50 SE"),
        lambda net: pp.create_gen(net, 2, 0.01),
    ],
)
def test_a_change_that_only_the_script_can_make_is_refused(master, change):
    change(net := hp.load_grid(master()))
    with pytest.raises(hp.InputError, match="make that change in its script"):
        hp.violations(net)


def test_a_switch_control_opens_its_line(master):
    net = hp.load_grid(master("close line.tie 1", "new swtcontrol.s line.tie 1 action=open"))
    assert not net.line.set_index("name").in_service["tie"]


def test_a_relative_path_starts_at_the_working_directory_which_stays(master, monkeypatch):
    folder = master("edit load.mill kw=7").parent
    monkeypatch.chdir(folder)
    assert hp.load_grid("master.dss").load.set_index("name").p_mw["mill"] == pytest.approx(0.007)
    assert os.getcwd() == str(folder) and opendssdirect.Basic.AllowChangeDir()


def test_a_name_cannot_add_a_property_to_a_command(master):
    line = """new line.x bus1=end bus2='y" debugtrace=yes "' linecode=cable"""
    with pytest.raises(hp.InputError, match="has a double quote in it"):
        hp.load_grid(master(line))


def test_what_only_pandapower_could_vary_is_refused(master):
    net = hp.load_grid(master())
    time = pd.date_range("2016-06-21", periods=4, freq="6h")
    with pytest.raises(hp.InputError, match=r"line\.r_ohm_per_km cannot have a profile"):
        hp.violations(net, pd.DataFrame({"line.0.r_ohm_per_km": 1.0}, time))
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    with pytest.raises(hp.InputError, match=r"cannot be run: controller 4 \(DiscreteTapControl"):
        hp.violations(net)
