"""A ring of the MV grid is one block, and the LV grids below it stay subtrees."""

import pandapower as pp
import pytest

import hadmm_pp as hp
from hadmm_pp.paper import MessageLog
from tests.nets import day_profiles, keeps_limits, two_level_net


def ring(length=3):
    net = two_level_net(length=length)
    line = "34-AL1/6-ST1A 20.0"
    pp.create_line(net, 0, net.trafo.hv_bus[1], 15.0, line, max_loading_percent=100.0)
    return net


@pytest.mark.parametrize("options", [{}, {"loss_price": 300.0, "reactive": True}])
def test_sweep_equals_central_and_keeps_the_limits(options):
    net = ring()
    net.bus["max_vm_pu"], profiles = 1.042, day_profiles(net, steps=12)
    found, central = (
        hp.schedule(net, profiles, method=method, gap=1e-6, peak_weight=1.0, **options)
        for method in ("sweep", "central")
    )
    assert len(found.before.violations) and found.status == "feasible"
    assert keeps_limits(found.net, profiles, found.setpoints)
    assert found.objective_eur == pytest.approx(central.objective_eur, rel=1e-4)


def test_the_grids_below_it_send_what_they_would_in_a_radial_net():
    def sizes(net):
        log = MessageLog(values=False)
        hp.schedule(net, day_profiles(net, steps=6), log=log, max_iterations=12)
        return {(m.direction, m.name, m.size) for m in log if m.aggregator}

    assert sizes(ring(length=6)) == sizes(two_level_net())
    aggregators = [(n.kind, n.bus) for n in hp.hierarchy(ring()) if n.kind != "prosumer"]
    assert {bus for kind, bus in aggregators if kind == "transformer"} == set(ring().trafo.lv_bus)
    assert [kind for kind, _ in aggregators].count("feeder") == 4
