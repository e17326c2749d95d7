"""A made-up feeder, held against OpenDSS running the same script by itself."""

import os

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.model.notes import caveat, collect

opendssdirect = pytest.importorskip("opendssdirect")

FEEDER = """
clear
set defaultbasefrequency=50
new circuit.lane bus1=grid basekv=20 pu=1.02 mvasc3=80 mvasc1=60  ! a weak source
/* a block
new line.never bus1=x bus2=y
*/
new object=transformer.t phases=3 windings=2 xhl=(8 2 /)
~ wdg=1 bus=grid conn=delta kv=20 kva=160 %r=0.6 tap=1.025
~wdg=2 bus=bar conn=wye kv=0.4 kva=160 %r=0.6
new linecode.cable nphases=3 r1=0.32 x1=0.08 r0=1.1 x0=0.3 c1=250 c0=150 units=km normamps=200
new line.main bar mid cable 300 units=m  // by position
new line.far bus1=mid bus2=end linec=cable len=0.6 units=kft
new line.spur phases=1 bus1=end.2 bus2=hut.2 rmatrix=[1.2] xmatrix=[0.1] cmatrix=[0] length=0.1
new line.tie bus1=bar bus2=end switch=yes
open line.tie 1
new capacitor.c bus1=mid kv=0.4 kvar=5
new loadshape.use npts=4 interval=6 mult=(file=Data\\Use.csv)
new loadshape.sun npts=2 interval=12 mult=[0.2 1]
new load.home phases=1 bus1=hut.2 kv=0.23 kw=4 pf=0.95 daily=use
new load.welder phases=1 bus1=mid.3.1 conn=delta kv=0.4 kw=6 kvar=2
new load.pair phases=2 bus1=end.1.3 kv=0.4 kw=3 kvar=0 daily=use
new load.mill bus1=end conn=delta kv=0.4 kw=9 kvar=3
load.mill.kw=12
new pvsystem.roof phases=1 bus1=end.1 kv=0.23 pmpp=6 kva=5 irradiance=1 %cutin=0 %cutout=0 daily=sun
new storage.b phases=1 bus1=end.3 kv=0.23 kwrated=5 kwhrated=10 %stored=40 %idlingkw=0
batchedit load..* vminpu=0.5 vmaxpu=1.5
set voltagebases=[20 0.4]
calcv
"""


@pytest.fixture
def master(tmp_path):
    def write(*lines, text=FEEDER):
        (tmp_path / "data").mkdir(exist_ok=True)
        (tmp_path / "data/use.csv").write_text("0.3\n1\n0.5\n2\n")
        (tmp_path / "master.dss").write_text("\n".join([text, *lines]))
        return tmp_path / "master.dss"

    return write


def test_every_phase_at_every_step_equals_opendss(master):
    path, folder = master(), os.getcwd()
    with collect() as notes:
        net = hp.load_grid(path)
    assert os.getcwd() == folder and "opendss_difference" in [text.code for text in notes]
    battery = net.storage.iloc[0]
    assert (battery.phase, battery.max_e_mwh, battery.soc_percent) == ("c", 0.01, 40)
    ours = hp.schedule(net).before.vm_pu_by_phase

    dss = opendssdirect.NewContext()
    dss(FEEDER.replace("Data\\Use.csv", f'"{path.parent}/data/use.csv"').replace("~wdg", "~ wdg"))
    dss("edit loadshape.sun npts=4 interval=6 mult=[0.2 0.2 1 1]")
    dss("set mode=daily stepsize=6h number=1 tolerance=1e-9")
    bus = pd.Series(net.bus.index, net.bus.name)
    nodes = [name.split(".") for name in dss.Circuit.AllNodeNames()]
    columns = [("abc"[int(phase) - 1], bus[name]) for name, phase in nodes]
    for step in range(4):
        dss("solve")
        np.testing.assert_allclose(ours[columns].iloc[step], dss.Circuit.AllBusMagPu(), atol=1e-5)
    assert np.ptp(ours.to_numpy()) > 0.05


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
        ("new isource.i bus1=mid amps=5", "cannot hold isource.i"),
        (
            "new transformer.r phases=1 buses=[end.1 r.1] kvs=[0.23 0.23]",
            r"cannot hold Transformer\.r",
        ),
        ("new line.x phases=1 bus1=end.1 bus2=y.2", r"cannot hold Line\.x"),
        (
            "new line.odd bar shed rmatrix=[.05 | 0 .3 | 0 0 .05] xmatrix=[.1 | 0 .1 | 0 0 .1]\n"
            "new load.odd bus1=shed kv=0.4 kw=30",
            r"differ from OpenDSS's by up to .* approximates Line\.odd",
        ),
        (  # alike at the stated power, and not at the shape's peak
            "new line.odd bar shed rmatrix=[.05 | 0 .3 | 0 0 .05] xmatrix=[.1 | 0 .1 | 0 0 .1]\n"
            "new loadshape.rush npts=4 interval=6 mult=[1 1 300 1]\n"
            "new load.odd bus1=shed kv=0.4 kw=0.1 daily=rush",
            r"differ from OpenDSS's by up to .* approximates Line\.odd",
        ),
        (
            "new line.four bar.1.2.3.0 shed.1.2.3.4 phases=4 r1=.3 r0=.3 x1=.1 x0=.1 length=1\n"
            "new load.four phases=1 bus1=shed.1.4 kv=0.23 kw=3",
            r"differ from OpenDSS's by up to .* at shed\.\d.*neutral",
        ),
        (
            "new line.two bar.1.2 shed.1.2 phases=2 rmatrix=[.5 | .3 .5] xmatrix=[.1 | 0 .1]\n"
            "new load.two phases=2 bus1=shed.1.2 kv=0.4 kw=-50 kvar=0 vmaxpu=2\n"
            "edit line.two rmatrix=[.1 | .3 .1]",
            "on a phase that the bus lacks",
        ),
        ("new load.z bus1=end kv=0.4 kw=80 model=2", "change voltages by up to 0.0"),
        ("edit vsource.source daily=use", "a source that follows a shape"),
        ("edit vsource.source basekv=110", "110 kV at bus grid, whose base is 20 kV"),
    ],
)
def test_what_cannot_be_read_is_named(master, line, message):
    with pytest.raises(hp.InputError, match=message):
        hp.load_grid(master(line))


def test_a_transformer_keeps_its_iron_losses(master):
    trafo = hp.load_grid(master("edit transformer.t %noloadloss=0.3 %imag=0.4")).trafo.iloc[0]
    assert (trafo.pfe_kw, trafo.i0_percent, trafo.vn_hv_kv) == pytest.approx((0.48, 0.5, 20.5))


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
        "new generator.g bus1=mid kv=0.4 kw=3 pf=0.9 daily=late yearly=use",
        "edit pvsystem.roof daily=late irradiance=0.9 kvar=-1 %cutin=20 %cutout=20",
        "batchedit load..* vminpu=0.5 vmaxpu=1.5",
        "batchedit pvsystem..* vminpu=0.5 vmaxpu=1.5",
        f"set %growth=10 year=3 mode={mode}",
    )
    net = hp.load_grid(path)
    tables = {(c.element, c.variable): c.data_source.df for c in net.controller.object}
    dss = opendssdirect.NewContext()
    text = path.read_text().replace("Data\\Use.csv", f'"{path.parent}/data/use.csv"')
    dss(text.replace("~wdg", "~ wdg"))
    dss("set stepsize=6h number=1 tolerance=1e-9 maxiterations=100")
    elements = ["load.home", "load.metered", "generator.g", "pvsystem.roof"]
    for step in range(4):
        dss("solve")
        for element in elements:
            dss.Circuit.SetActiveElement(element)
            kind, name = element.split(".")
            table, sign = ("load", 1e3) if kind == "load" else ("sgen", -1e3)
            index = net[table].index[net[table].name == name][0]
            ours = [sign * tables[table, column][index].iloc[step] for column in ("p_mw", "q_mvar")]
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
    assert net.sgen.sn_mva.tolist() == pytest.approx([0.004, 0.003, 0.005])
    assert set(net.bus.min_vm_pu) == {0.93}


def test_a_small_difference_travels_with_the_net_to_the_verdict(master, tmp_path):
    pp.to_json(hp.load_grid(master("edit load.mill model=2")), str(tmp_path / "net.json"))
    assert "pu off OpenDSS" in caveat(hp.violations(hp.load_grid(tmp_path / "net.json")).notes)
    assert not caveat(hp.violations(hp.load_grid(master())).notes)


def test_a_control_is_refused_unless_it_is_frozen_or_off(master):
    control = "new capcontrol.k element=line.main capacitor=c type=voltage on=220 off=240"
    net = hp.load_grid(master(control, "new fuse.f line.main 1"))
    with pytest.raises(hp.InputError, match=r"cannot be run: capcontrol\.k\. Take"):
        hp.violations(net)
    said = caveat(hp.violations(net, run_control=False).notes)
    assert "controls frozen" in said and "fuses and relays were not checked" in said
    for off in ("~ enabled=no", "batchedit capcontrol..* enabled=false", "set controlmode=off"):
        assert "unread_control" not in hp.load_grid(master(control, off))
    assert "unread_control" in hp.load_grid(master(control, "solve", "set controlmode=off"))
    opened = hp.load_grid(master("new fuse.f line.far 1 action=open"))
    assert opened.unread_control.name.tolist() == ["fuse.f"]


def test_a_switch_control_opens_its_line(master):
    net = hp.load_grid(master("close line.tie 1", "new swtcontrol.s line.tie 1 action=open"))
    assert not net.line.set_index("name").in_service["tie"]


def test_a_relative_path_starts_at_the_working_directory_which_stays(master, monkeypatch):
    folder = master("edit load.mill kw=7").parent
    monkeypatch.chdir(folder)
    assert hp.load_grid("master.dss").load.set_index("name").p_mw["mill"] == pytest.approx(0.007)
    assert os.getcwd() == str(folder) and opendssdirect.Basic.AllowChangeDir()
