"""Nets with each of the features that a grid model can get wrong."""

import pandapower as pp

from tests.nets import two_level_net

CABLE = "NAYY 4x120 SE"


def _switched(net):
    """A fused bus, an open tie, a parallel line, dead parts, and a line between fused buses."""
    twin = pp.create_bus(net, 0.4, index=90)
    pp.create_switch(net, 4, twin, "b")
    pp.create_load(net, twin, 0.004, 0.001, scaling=0.5)
    pp.create_line(net, 4, twin, 0.05, CABLE)
    tie = pp.create_line(net, 5, 8, 0.05, CABLE, index=70)
    pp.create_switch(net, 8, tie, "l", closed=False)
    pp.create_line(net, 3, 2, 0.11, "NAYY 4x50 SE", df=0.8, parallel=2)
    pp.create_line(net, 13, 16, 0.05, CABLE, in_service=False)
    pp.create_load(net, pp.create_bus(net, 0.4), 0.01)
    pp.create_load(net, 5, 0.5, in_service=False)
    pp.create_switch(net, 7, pp.create_bus(net, 0.4), "b", z_ohm=0.01)


def _parallel_transformers(net):
    pp.create_transformer(net, 1, 2, "0.4 MVA 20/0.4 kV", tap_pos=1)


def _other_injections(net):
    pp.create_shunt(net, 5, -0.01, 0.001)
    pp.create_motor(net, 7, 0.005, 0.9, efficiency_percent=90)
    pp.create_ward(net, 12, 0.002, 0.001, 0.003, 0.001)
    pp.create_asymmetric_load(net, 13, 0.001, 0.002, 0.003, 0.001)
    pp.create_asymmetric_sgen(net, 15, 0.004, technology="CHP")


def _voltage_dependent(net):
    net.load["const_z_p_percent"], net.load["const_i_p_percent"] = 50.0, 20.0
    net.load["const_z_q_percent"] = 80.0


def _three_windings(net):
    high, low = pp.create_bus(net, 110.0), pp.create_bus(net, 10.0)
    pp.create_transformer3w(net, high, 0, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_load(net, low, 5.0, 1.0)
    net.ext_grid["bus"] = high


def _meshed(net):
    pp.create_line(net, 5, 8, 0.05, CABLE)


def _gen(net):
    pp.create_gen(net, 9, 0.05, vm_pu=1.02)


def _two_sources(net):
    pp.create_ext_grid(net, 9, vm_pu=1.02)


def _radial_and_meshed_islands(net):
    net.line.loc[7, "in_service"] = False
    pp.create_ext_grid(net, 9, vm_pu=1.02, index=7)
    _meshed(net)


def _limited_gen(net):
    _gen(net)
    net.gen["min_q_mvar"], net.gen["max_q_mvar"] = -0.001, 0.001
    pp.create_gen(net, 16, 0.01, vm_pu=1.03, min_q_mvar=-1.0, max_q_mvar=1.0)
    pp.set_user_pf_options(net, enforce_q_lims=True)


def _distributed_slack(net):
    pp.create_gen(net, 9, 0.05, vm_pu=1.02, slack_weight=0.4)
    pp.set_user_pf_options(net, distributed_slack=True)


def _svcs(net):
    net.trafo["shift_degree"] = 0.0  # with an SVC, runpp starts from flat angles
    pp.create_svc(net, 9, 100, -1000, 1.02, 145)
    pp.create_svc(net, 5, 1, -10, 1.0, 140, controllable=False)


def _rated_switches(net):
    pp.create_switch(net, net.line.from_bus[1], 1, "l", in_ka=0.2)
    pp.create_switch(net, 2, 0, "t", in_ka=0.4)
    pp.create_switch(net, 7, pp.create_bus(net, 0.4), "b", z_ohm=0.01, in_ka=0.1)
    pp.create_load(net, net.bus.index[-1], 0.004, 0.001)


def _loading_on_power(net):
    pp.set_user_pf_options(net, trafo_loading="power")


def _user_options(net):
    pp.set_user_pf_options(net, trafo_model="pi", calculate_voltage_angles=False)


RADIAL = {
    "plain": lambda net: None,
    "switched": _switched,
    "parallel transformers": _parallel_transformers,
    "other injections": _other_injections,
    "voltage dependent": _voltage_dependent,
    "three windings": _three_windings,
    "user options": _user_options,
    "rated switches": _rated_switches,
    "loading on power": _loading_on_power,
}
GENERAL = {
    "meshed": _meshed,
    "gen": _gen,
    "two sources": _two_sources,
    "radial and meshed islands": _radial_and_meshed_islands,
}
ODD = RADIAL | GENERAL
# The batch power flow leaves these to runpp.
CONTROLLED = {"limited gen": _limited_gen, "distributed slack": _distributed_slack, "svcs": _svcs}


def odd_net(name):
    net = two_level_net()
    (ODD | CONTROLLED)[name](net)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.043
    for table, most in (("line", 100.0), ("trafo", 42.0), ("trafo3w", 100.0)):
        net[table]["max_loading_percent"] = most
    return net
