"""A made-up OpenDSS feeder, and OpenDSS running a script by itself."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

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
IEEE13 = Path(__file__).parents[1] / "grids/ieee13.dss"
FOUR_WIRES = """
edit transformer.t wdg=2 bus=bar.1.2.3.4
new reactor.earth phases=1 bus1=bar.4 bus2=bar.0 r=0.2 x=0
new line.four bar.1.2.3.4 shed.1.2.3.4 phases=4 r1=.3 r0=.5 x1=.1 x0=.3 length=0.5 normamps=50
new line.drop shed.2.4 loft.2.4 phases=2 r1=.9 r0=.9 x1=.1 x0=.1 length=0.1
new load.shed phases=1 bus1=shed.1.4 kv=0.23 kw=5 daily=use
new load.loft phases=1 bus1=loft.2.4 kv=0.23 kw=2
new load.stray phases=1 bus1=shed.3 kv=0.23 kw=0.5
"""
CENTRE_TAP = """
new line.lateral phases=1 bus1=grid.2 bus2=pole.2 r1=1 x1=1 r0=1 x0=1 length=1
new transformer.can phases=1 windings=3 buses=[pole.2 can.1.0 can.0.2] kvs=[11.55 .12 .12]
~ kvas=[25 25 25] xhl=2 xht=2 xlt=1.4 %imag=0.5 %noloadloss=0.2
new load.dryer phases=1 bus1=can.1.2 kv=0.24 kw=5 daily=use
new load.lamps phases=2 bus1=can.1.2 kv=0.208 kw=2
new load.kettle phases=1 bus1=can.2 kv=0.12 kw=2
set voltagebases=[20 0.4 0.208]
calcv
"""


def write_feeder(folder, *lines, text=FEEDER):
    (folder / "data").mkdir(exist_ok=True)
    (folder / "data/use.csv").write_text("0.3\n1\n0.5\n2\n")
    (folder / "master.dss").write_text("\n".join([text, *lines]))
    return folder / "master.dss"


def plain_opendss(path, hours=6, mode="daily"):
    dss = opendssdirect.NewContext()
    text = path.read_text().replace("Data\\Use.csv", f'"{path.parent}/data/use.csv"')
    dss(text.replace("~wdg", "~ wdg"))
    dss(f"set mode={mode} stepsize={hours}h number=1 tolerance=1e-9 maxiterations=300")
    return dss


def vm_pu(dss, net, unearthed=()):
    """By `(phase, bus)`: to the neutral 4, else to earth, or to the next phase if `unearthed`."""
    volts = dict(
        zip(
            dss.Circuit.AllNodeNames(),
            np.array(dss.Circuit.AllBusVolts()).view(complex),
            strict=True,
        )
    )
    values = {}
    for index, bus, vn_kv in zip(net.bus.index, net.bus.name, net.bus.vn_kv, strict=True):
        for node in (node for node in (1, 2, 3) if abs(volts.get(f"{bus}.{node}", 0)) > 20):
            back, scale = (node % 3 + 1, 1) if bus in unearthed else (4, np.sqrt(3))
            across = volts[f"{bus}.{node}"] - volts.get(f"{bus}.{back}", 0)
            values["abc"[node - 1], index] = scale * abs(across) / (1e3 * vn_kv)
    return pd.Series(values).sort_index()


def replayed(path, net, setpoints, hours=6):
    """OpenDSS after each step, with a load of constant power in place of each battery."""
    dss = plain_opendss(path, hours)
    for name in net.storage.name:
        dss.Circuit.SetActiveElement(f"storage.{name}")
        where = " ".join(f"{k}={dss.Properties.Value(k)}" for k in ("bus1", "phases", "conn", "kv"))
        dss(f"disable storage.{name}\nnew load.for_{name} {where} status=fixed vminpu=.5 vmaxpu=2")
    for _, row in setpoints.iterrows():
        for index, name in net.storage.name.items():
            dss(f"edit load.for_{name} kw={1e3 * row[f'storage.{index}.p_mw']} kvar=0")
        dss("solve")
        yield dss
