"""The circuit of an OpenDSS feeder, held against OpenDSS running the same script by itself."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import hadmm_pp as hp
from hadmm_pp.cases.case import Case
from hadmm_pp.grid.opendss.reference import Reference
from tests.feeders import CENTRE_TAP, FOUR_WIRES, IEEE13, plain_opendss, vm_pu, write_feeder

IN_DELTA = """
new transformer.dd buses=[end dd] conns=[delta delta] kvs=[.4 .4] kvas=[50 50] xhl=3
new load.dd phases=1 bus1=dd.1.2 conn=delta kv=0.4 kw=4 daily=use
new load.vee phases=2 bus1=dd.2.3.1 conn=delta kv=0.4 kw=3
"""
TERTIARY = """
new transformer.three windings=3 buses=[grid one dd] conns=[wye wye delta] kvs=[20 .4 .4]
~ kvas=[100 60 40] xhl=5 xht=7 xlt=4
new load.one phases=1 bus1=one.3 kv=0.23 kw=9 daily=use
new load.dd bus1=dd conn=delta kv=0.4 kw=20
"""
MODELS = "\n".join(
    f"new load.m{model}_{kv} phases=1 bus1=end.{model % 3 + 1} kv=0.{kv} kw=0.5 kvar=0.4 daily=use "
    f"model={model} cvrwatts=0.8 cvrvars=3 zipv=[.2 .3 .5 .6 .1 .3 0] vminpu=0.75 vmaxpu=1.25"
    for model in range(1, 9)
    for kv in (15, 22, 35, 55)  # above the band, in it, below it, and below vlowpu
    if kv < 55 or model not in (6, 7)  # down there, their Q would follow the shape after all
)
GENERATORS = "\n".join(
    f"new generator.g{k} bus1=end{place} kv={kv} kw=1 kvar=0.3 model={model} daily=use"
    for k, (place, kv, model) in enumerate(
        (place, kv * rated, model)
        for place, rated in (("", 0.4), (" conn=delta", 0.4), (".1.2 phases=1 conn=delta", 0.4))
        for kv in (0.7, 1.4)
        for model in (1, 2)
    )
)
VARIANTS = {
    "plain": "",
    "four wires": FOUR_WIRES,
    "centre tap": CENTRE_TAP,
    "delta": IN_DELTA,
    "tertiary": TERTIARY,
    "load models": MODELS,
    "generator models": GENERATORS,
    "loop": "close line.tie 1",
    "swapped phase": """new line.x phases=1 bus1=end.1 bus2=y.2
        new load.y bus1=y.2 phases=1 kv=0.23 kw=1""",
    "open phase": """new line.x end y cable 0.1 c1=0 c0=0
        open line.x 1 2
        new load.y bus1=y kv=0.4 kw=3""",
    "second source": "new vsource.b bus1=end basekv=0.4 angle=-30 mvasc3=1 mvasc1=1",
    "source with a shape": """new loadshape.v npts=4 interval=6 mult=[1 1.02 .97 1]
        vsource.source.daily=v""",
    "source beside a neutral": """new reactor.n phases=1 bus1=grid.4 r=5 x=0
        new load.n phases=1 bus1=grid.1.4 kv=11.5 kw=90""",
    "stiff in one sequence": """new line.s bar s r1=0 x1=1e-8 length=0.001
        new load.s phases=1 bus1=s.1 kv=0.23 kw=5""",
    "stiff with capacitance": "new line.s grid s r1=0 x1=1e-8 r0=0 x0=1e-8 c1=300 c0=300",
    "busbar": "new line.bar grid z r1=1e-10 x1=1e-10 r0=1e-10 x0=1e-10 c1=0 c0=0",
}


def own_flows(net):
    case = Case.of(net, None, {})
    flows = case.flows(case.fleet.idle)
    return case, flows, case.values(flows).by_phase()


@pytest.mark.parametrize("name", VARIANTS)
def test_every_voltage_and_line_current_equals_opendss(tmp_path, monkeypatch, name):
    path = write_feeder(tmp_path, VARIANTS[name])
    net, dss = hp.load_grid(path), plain_opendss(path)
    with monkeypatch.context() as patched:
        patched.delattr(Reference, "converges")  # no step may fall back
        case, flows, tables = own_flows(net)
    case.confirm(case.fleet.idle, flows)
    loading = tables["loading_percent_by_phase"].T.groupby(["element", "index"]).max().loc["line"]
    for step in range(4):
        dss("solve")
        ours, tolerance = (
            tables["vm_pu_by_phase"].iloc[step].sort_index(),
            1e-6 * (1 + 30 * (name == "busbar")),
        )
        theirs = vm_pu(dss, net, unearthed=["dd"])
        assert ours.index.tolist() == theirs.index.tolist()
        np.testing.assert_allclose(ours, theirs, atol=tolerance)
        for line in (line for line in dss.Lines if line.Name() not in ("tie", "bar", "s")):
            percent = 100 * max(dss.CktElement.CurrentsMagAng()[::2]) / line.NormAmps()
            index = net.line.index[net.line.name == line.Name()][0]
            assert loading.loc[index].iloc[step] == pytest.approx(
                percent, abs=1e-3 + 100 * tolerance
            )


@pytest.mark.parametrize(
    "name", ["four wires", "centre tap", "delta", "tertiary", "load models", "loop"]
)
def test_sensitivities_equal_finite_differences_of_opendss(tmp_path, name):
    path = write_feeder(tmp_path, VARIANTS[name])
    net = hp.load_grid(path)
    bus = {"four wires": "shed", "centre tap": "can"}.get(name, "end")
    index, voltages = net.bus.index[net.bus.name == bus][0], []
    for kw in (-0.01, 0.01):
        dss = plain_opendss(path, mode="snapshot")
        where = f"phases=1 bus1={bus}.1.{4 * (bus == 'shed')} kv=0.2 vminpu=0.1 vmaxpu=2"
        dss(f"new load.probe {where} kw={kw} kvar=0")
        dss("set tolerance=1e-11\nsolve")
        voltages.append(vm_pu(dss, net, unearthed=["dd"]))
    ours = hp.sensitivities(net).dvm_dp["a", index].sort_index()
    np.testing.assert_allclose(ours, (voltages[1] - voltages[0]) / 2e-5, atol=2e-3)


def test_a_transformers_loading_is_its_worst_winding_against_its_kva(tmp_path):
    path = write_feeder(tmp_path, TERTIARY)
    net, dss = hp.load_grid(path), plain_opendss(path)
    ours = own_flows(net)[2]["loading_percent_by_phase"].xs(("trafo", 1), 1, ("element", "index"))
    dss("solve")
    dss.Circuit.SetActiveElement("transformer.three")
    amps = np.reshape(dss.CktElement.CurrentsMagAng()[::2], (3, 4))[:, :3]
    rated = np.array([100 / 20, 60 / 0.4, 40 / 0.4]) / np.sqrt(3)
    np.testing.assert_allclose(ours.iloc[0], (100 * amps / rated[:, None]).max(axis=0), atol=1e-3)


def test_an_overloaded_neutral_is_named(tmp_path):
    thin = "new line.n phases=1 bus1=bar.4 bus2=shed.4 r1=.3 r0=.3 length=.5 normamps=5"
    episodes = hp.violations(hp.load_grid(write_feeder(tmp_path, FOUR_WIRES, thin))).episodes
    assert episodes[
        (episodes.element == "line") & (episodes["index"] == 6)
    ].phase.unique().tolist() == ["n"]


def test_changes_to_the_net_act_as_they_would_in_the_script(tmp_path):
    net = hp.load_grid(write_feeder(tmp_path))
    net.line.loc[net.line.name == "tie", "in_service"] = True
    net.line.loc[net.line.name == "far", "in_service"] = False
    net.trafo["tap_pos"], net.shunt["step"], net.ext_grid["vm_pu"] = 4, 0, 0.99
    net.load.loc[net.load.name == "mill", "type"] = "wye"
    pp.create_load(net, net.bus.index[net.bus.name == "hut"][0], 0.002, const_z_p_percent=100)
    pp.toolbox.create_continuous_bus_index(net, start=7)
    pp.to_json(net, str(tmp_path / "net.json"))
    ours = own_flows(hp.load_grid(tmp_path / "net.json"))[2]["vm_pu_by_phase"]
    script = """close line.tie 1\ndisable line.far\nedit transformer.t wdg=2 tap=1.025
        disable capacitor.c\nedit vsource.source pu=0.99\nedit load.mill conn=wye
        new load.new phases=1 bus1=hut.2 kv=0.23094 kw=2 kvar=0 model=2\nsolve"""
    dss = plain_opendss(tmp_path / "master.dss")
    dss(script)
    np.testing.assert_allclose(ours.iloc[0].sort_index(), vm_pu(dss, net), atol=1e-6)


def test_a_phase_that_the_bus_lacks_is_refused(tmp_path):
    net = hp.load_grid(write_feeder(tmp_path))
    net.load.loc[net.load.name == "home", "phase"] = "a"
    with pytest.raises(hp.InputError, match=r"net\.load\.phase is none that its bus has"):
        hp.violations(net)


def test_a_load_with_two_solutions_keeps_the_one_that_it_comes_from(tmp_path):
    script = """new circuit.c basekv=0.4 r1=0.1 x1=0.1 r0=0.1 x0=0.1
        new loadshape.v npts=8 interval=3 mult=[1 1.06 1.0705 1.08 1.09 1.08 1.0705 1.06]
        vsource.source.daily=v
        new load.l bus1=sourcebus kv=0.4 kw=1 kvar=30 model=4 cvrvars=4"""
    path = write_feeder(tmp_path, text=script)
    net, dss = hp.load_grid(path), plain_opendss(path, hours=3)
    ours = own_flows(net)[2]["vm_pu_by_phase"]["a", 0].to_numpy()
    theirs = [dss("solve") or vm_pu(dss, net)["a", 0] for _ in range(8)]
    assert ours[6] - ours[2] > 1e-3
    np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_ieee13_has_its_published_voltages(tmp_path):
    path = write_feeder(tmp_path, text=IEEE13.read_text().partition("! From here on")[0])
    net = hp.load_grid(path)
    flat = pd.DataFrame({"load.0.scaling": 1.0}, pd.date_range("2024-01-01", periods=2, freq="h"))
    ours = hp.validate(net, flat, flat, run_control=False).vm_pu_by_phase.iloc[0]
    bus = pd.Series(net.bus.index, net.bus.name)
    published = {"632": (1.0210, 1.0420, 1.0174), "634": (0.9940, 1.0218, 0.9960)}
    published |= {"671": (0.9900, 1.0529, 0.9778), "675": (0.9835, 1.0553, 0.9758)}
    for name, values in published.items():
        np.testing.assert_allclose(ours.xs(bus[name], level="bus"), values, atol=1e-3)
