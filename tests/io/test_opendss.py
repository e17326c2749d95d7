"""A made-up feeder, held against OpenDSS running the same script by itself."""

import os

import numpy as np
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.model.notes import collect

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
