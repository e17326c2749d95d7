import pandapower as pp

import hadmm_pp as hp
from tests.grid.odd_nets import odd_net
from tests.nets import two_level_net


def of_kind(tree, kind):
    return [node for node in tree if node.kind == kind]


def test_aggregators_stand_at_the_root_transformers_and_feeder_heads():
    tree = hp.hierarchy(two_level_net())
    assert [(n.id, n.bus, n.elements) for n in of_kind(tree, "root")] == [
        ((1,), 0, {"ext_grid": [0]})
    ]
    assert [(n.id, n.bus) for n in of_kind(tree, "transformer")] == [
        ((1, 1, 1), 2),
        ((1, 1, 2), 10),
    ]
    assert [n.bus for n in of_kind(tree, "feeder")] == [1, 3, 6, 11, 14]
    leaf = tree[1, 1, 2, 1, 3]
    assert (leaf.bus, leaf.elements) == (13, {"load": [8], "sgen": [8], "storage": [8]})
    assert "└─ (1, 1, 2, 2, 3) prosumer at bus 16: load 11; sgen 11; storage 11" in str(tree)


def test_the_nearer_of_two_transformers_on_a_feeder_has_the_lower_id():
    net = pp.create_empty_network()
    root, fork, between, far, near = pp.create_buses(net, 5, 20.0)
    pp.create_ext_grid(net, root)
    for ends in ((root, fork), (fork, between), (between, far), (fork, near)):
        pp.create_line(net, *ends, 1.0, "34-AL1/6-ST1A 20.0")
    for bus in (far, near):
        pp.create_load(net, low := pp.create_bus(net, 0.4), 0.01)
        pp.create_transformer(net, bus, low, "0.25 MVA 20/0.4 kV")
    found = {node.id: node.elements for node in of_kind(hp.hierarchy(net), "transformer")}
    assert found == {(1, 1, 1): {"trafo": [1]}, (1, 1, 2): {"trafo": [0]}}


def test_switches_service_and_parallel_branches_are_respected(caplog):
    caplog.set_level("INFO", "hadmm_pp")
    tree = hp.hierarchy(odd_net("switched"))
    feeder = next(node for node in of_kind(tree, "feeder") if node.bus == 3)
    assert feeder.elements == {"line": [1, 71]}
    assert sorted(node.bus for node in feeder.children) == [3, 4, 5, 90]
    loads = [i for node in of_kind(tree, "prosumer") for i in node.elements["load"]]
    assert sorted(loads) == list(range(13))
    assert "no supply reaches bus 91" in caplog.text
    assert "loop" not in caplog.text


def test_each_external_grid_has_a_tree_and_a_loop_is_named(caplog):
    caplog.set_level("INFO", "hadmm_pp")
    tree = hp.hierarchy(odd_net("radial and meshed islands"))
    assert [root.elements for root in tree.roots] == [{"ext_grid": [0]}, {"ext_grid": [7]}]
    assert [n.bus for n in of_kind(tree, "transformer")] == [10]  # the other feeds the loop
    assert "a loop is closed by line 14" in caplog.text


def test_batteries_on_one_bus_share_its_meter_unless_labelled():
    net = two_level_net()
    second = pp.create_storage(net, 3, 0.0, 0.01, soc_percent=50, min_p_mw=-0.004, max_p_mw=0.004)

    def at_bus():
        return [n.elements for n in of_kind(hp.hierarchy(net), "prosumer") if n.bus == 3]

    assert at_bus() == [{"load": [0], "sgen": [0], "storage": [0, second]}]
    net.storage.loc[[0, second], "prosumer"] = net.sgen.loc[0, "prosumer"] = "roof"
    assert at_bus() == [{"load": [0]}, {"sgen": [0], "storage": [0, second]}]
