"""The exact multi-period AC problem of a balanced case, solved locally by Ipopt through casadi.

It takes the admittances and the devices' bounds from the case, and shares no solver code with it.
"""

import casadi as ca
import numpy as np

from hadmm_pp.cases.case import Case
from hadmm_pp.engine.physical import physical
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.linear import PERCENT

_OPTIONS = {"print_level": 0, "sb": "yes", "max_iter": 500, "tol": 1e-8}


def _adder(group: Ints, count: int) -> Floats:
    return 1.0 * (np.arange(count)[:, None] == group)


def least_violating(
    case: Case, modes: Floats | None = None, seed: int = 0
) -> tuple[float, Dispatch]:
    """The least worst violation on a net of lines, and a dispatch for it.

    A store may charge and discharge at once, but for the steps where `modes` is 1 or -1.
    """
    net, market, circuit = case.net, case.fleet.market, case.network.circuit
    stores, inverters, steps = market.stores, market.inverters, market.steps
    unit, node = float(stores.max_mw.max()), case.network.node_of_bus.to_numpy()
    modes, random = 0 * stores.max_mw if modes is None else modes, np.random.default_rng(seed)
    opti, nodes = ca.Opti(), len(node)

    def variable(low: Floats, high: Floats) -> ca.MX:
        found = opti.variable(*low.shape)
        if low.size:
            opti.subject_to(opti.bounded(ca.vec(low / unit), ca.vec(found), ca.vec(high / unit)))
            opti.set_initial(
                found,
                (low + high + (high - low) * random.uniform(-0.3, 0.3, low.shape)) / (2 * unit),
            )
        return unit * found

    zero = 0 * stores.max_mw
    charge, discharge = (
        variable(zero, stores.max_mw * (modes >= 0)),
        variable(zero, -stores.min_mw * (modes <= 0)),
    )
    shares = charge / np.maximum(stores.max_mw, 1e-12) + discharge / np.maximum(
        -stores.min_mw, 1e-12
    )
    opti.subject_to(ca.vec(shares) <= 1)
    energy = (charge * stores.charge_gain - discharge * stores.discharge_gain) @ np.triu(
        np.ones((steps, steps))
    )
    opti.subject_to(
        opti.bounded(
            ca.vec(stores.min_sum / unit), ca.vec(energy / unit), ca.vec(stores.max_sum / unit)
        )
    )

    # Elements other than the devices, as plain pandapower numbers them.
    drawn = sum(
        _adder(node[net[table].bus], nodes) @ case.fleet.series.consumption(table)
        for table in ("load", "sgen")
    )
    bus = node[case.fleet.prosumers.table.bus]
    p = drawn.real + _adder(bus[stores.meter], nodes) @ (charge - discharge)
    metered = market.meters.base_mw + _adder(stores.meter, len(bus)) @ (charge - discharge)
    q, cut, reactive = ca.MX(ca.DM(drawn.imag)), None, None
    if len(inverters):
        own, rating = (inverters.store >= 0)[:, None], np.tile(inverters.rating_mva[:, None], steps)
        reach = np.where(np.isfinite(rating), rating, 0.0)
        cut, reactive = variable(0 * reach, inverters.max_mw * ~own), variable(-reach, reach)
        p += _adder(bus[inverters.meter], nodes) @ cut
        metered += _adder(inverters.meter, len(bus)) @ cut
        q += _adder(bus[inverters.meter], nodes) @ reactive
        if reach.any():
            battery = _adder(inverters.store, len(stores)).T
            size = battery @ (charge + discharge) - inverters.base_mw - cut
            opti.subject_to(ca.vec((size**2 + reactive**2) / reach**2) <= 1)
            for side in (1, -1) if case.settings.min_power_factor else ():
                opti.subject_to(ca.vec(side * reactive - inverters.q_ratio[0] * size) / unit <= 0)

    if limits := market.connection:
        least, most = (ca.vec(x / unit) for x in (-limits.max_export_mw, limits.max_import_mw))
        opti.subject_to(opti.bounded(least, ca.vec(metered / unit), most))

    real, imaginary, worst = (
        opti.variable(nodes, steps),
        opti.variable(nodes, steps),
        opti.variable(),
    )
    source, admittance = int(node[net.ext_grid.bus[0]]), circuit.ybus.toarray()
    others = [k for k in range(nodes) if k != source]
    opti.set_initial(real, 1.0)
    opti.subject_to(real[source, :] == net.ext_grid.vm_pu[0])
    opti.subject_to(imaginary[source, :] == 0)

    def current(matrix: np.ndarray) -> tuple[ca.MX, ca.MX]:
        g, b = (ca.sparsify(ca.DM(part)) for part in (matrix.real, matrix.imag))
        return g @ real - b @ imaginary, b @ real + g @ imaginary

    a, b = current(admittance)
    for balance in (real * a + imaginary * b + p, imaginary * a - real * b + q):
        opti.subject_to(ca.vec(balance[others, :]) / unit == 0)
    square = ca.vec((real**2 + imaginary**2)[others, :])
    opti.subject_to(square <= (net.bus.max_vm_pu.min() + worst / 100) ** 2)
    opti.subject_to(square >= (net.bus.min_vm_pu.max() - worst / 100) ** 2)
    rated_mva = np.sqrt(3) * net.bus.vn_kv[0] * net.line.max_i_ka.to_numpy()[:, None]
    series = -admittance[node[net.line.from_bus], node[net.line.to_bus]][:, None]
    ends = _adder(node[net.line.from_bus], nodes).T - _adder(node[net.line.to_bus], nodes).T
    a, b = current(series * ends / rated_mva)
    most = (net.line.max_loading_percent.min() + worst / 100 / PERCENT) / 100
    opti.subject_to(ca.vec(a**2 + b**2) <= most**2)
    opti.subject_to(worst >= -0.1)
    opti.set_initial(worst, 1.0)
    # The slight cost of throughput keeps a store from doing both where that gains nothing.
    opti.minimize(worst + 1e-6 * ca.sum1(ca.vec(charge + discharge)) / unit)
    opti.solver("ipopt", {"print_time": False, "expand": True}, _OPTIONS)
    try:
        value = opti.solve().value
    except RuntimeError:
        value = opti.debug.value

    def table(found: ca.MX | None, like: Floats) -> Floats:
        return 0 * like if found is None else np.reshape(value(found), like.shape)

    parts = table(cut, inverters.max_mw), table(reactive, inverters.max_mw)
    return float(value(worst)) / 100, Dispatch(table(charge - discharge, zero), *parts)


def finds_schedule(case: Case) -> bool:
    """Whether Ipopt finds a schedule that stores can follow and that keeps every limit exactly.

    Where its optimum charges and discharges at once, it is solved again with each mode fixed.
    """
    worst, dispatch = least_violating(case)
    if worst > 0:
        return False
    dispatch = least_violating(case, np.where(dispatch.store_mw < -1e-9, -1.0, 1.0))[1]
    dispatch = physical(case.fleet.market, dispatch)
    return case.flows(dispatch).violation.max() <= 1e-7 and case.keeps_limits(dispatch)
