"""Seeded nets with pandapower's controllers, and a judge that uses `run_timeseries` alone."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import control
from pandapower.control.controller.DERController import PQVAreas, QModels
from pandapower.timeseries import DFData, OutputWriter, run_timeseries


def const(net, table, column, frame):
    """A `ConstControl` for the elements that are a table's columns."""
    return control.ConstControl(net, table, column, list(frame), list(frame), DFData(frame))


def feeder(seed=0, steps=8):
    """Two MV feeders with sparse indices, whose loads follow `ConstControl`. Also PV's profiles."""
    random = np.random.default_rng(seed)
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0, index=40), index=2)
    busbar = pp.create_bus(net, 20.0, index=7)
    pp.create_transformer(net, 40, busbar, "25 MVA 110/20 kV", index=5)
    pp.create_shunt(net, busbar, -0.8, step=0, max_step=3, index=4)
    for number, bus in enumerate((31, 12, 25, 18)):
        pp.create_bus(net, 20.0, index=bus)
        start = busbar if number % 2 == 0 else (31, 12, 25)[number - 1]
        pp.create_line(net, start, bus, random.uniform(4, 7), "NA2XS2Y 1x185 RM/25 12/20 kV")
        pp.create_load(net, bus, random.uniform(2, 4), 1.2, index=20 - 3 * number)
        pp.create_sgen(net, bus, 0.0, sn_mva=6.5, index=9 - 2 * number, type="PV")
        if number % 2:
            bounds = {"min_p_mw": -2.0, "max_p_mw": 2.0, "sn_mva": 2.2}
            pp.create_storage(net, bus, 0.0, 16.0, soc_percent=40.0, index=2 * number, **bounds)
    net.storage["efficiency_percent"] = 95.0
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.955, 1.045
    net.line["max_loading_percent"] = 150.0
    time = pd.date_range("2024-06-21", periods=steps, freq=f"{1440 // steps}min", name="time")
    hour = (time.hour + time.minute / 60).to_numpy()[:, None]
    use = (0.3 + 0.7 * np.exp(-(((hour - 19) / 3) ** 2))) * random.uniform(0.8, 1.1, (steps, 4))
    sun = np.cos((hour - 12) * np.pi / 12).clip(0) ** 2 * random.uniform(2.5, 6, 4)
    for column in ("p_mw", "q_mvar"):
        const(net, "load", column, pd.DataFrame(use, time, net.load.index) * net.load[column])
    return net, pd.DataFrame(sun, time, net.sgen.index)


def prices(time, seed=0):
    buy = np.random.default_rng(seed).uniform(100, 400, len(time))
    return pd.DataFrame({"price.buy": buy, "price.sell": 0.7 * buy}, time)


def volt_var(slope=0.3):
    curve = {"vm_points_pu": [0.93, 0.98, 1.02, 1.07], "q_points_pu": [slope, 0, 0, -slope]}
    return QModels.QModelQVCurve(curve)


def der(net, sun, **options):
    index = list(sun)
    return control.DERController(net, index, data_source=DFData(sun), p_profile=index, **options)


def _taps(net, random, time, place):
    middle, kind = random.uniform(0.995, 1.025), random.integers(5)
    if kind == 0:
        tap = control.ContinuousTapControl(
            net, 5, middle, tol=10 ** random.uniform(-5, -3), **place
        )
    elif kind == 1:
        width = random.uniform(0.009, 0.02)
        tap = control.DiscreteTapControl(net, [5], middle - width, middle + width, **place)
    else:
        tap = control.DiscreteTapControl.from_tap_step_percent(net, 5, middle, tol=0.003, **place)
    if kind == 3:
        curve = control.Characteristic(net, [-15.0, 15.0], [middle - 0.02, middle + 0.02])
        control.VmSetTapControl(net, tap.index, curve.index, order=random.choice([-3, 7]))
    if kind == 4:
        values = DFData(pd.DataFrame({"set": random.uniform(0.99, 1.03, len(time))}, time))
        control.ConstControl(net, "controller", "object.vm_set_pu", tap.index, "set", values)
    if random.random() < 0.25:
        curve = control.SplineCharacteristic(net, [-9, 0, 9], [10.0, 12.0, 15.0])
        control.TapDependentImpedance(net, 5, curve.index, order=9)


def _generators(net, random, sun, place, in_file):
    models = [None, QModels.QModelCosphiP(-0.95), QModels.QModelConstQ(-0.05)]
    options = {"q_model": random.choice(models + [volt_var()] * 3 * (not in_file))}
    if random.random() < 0.3:
        options["saturate_sn_mva"] = 4.5
    if random.random() < 0.2 and not in_file:
        options["pqv_area"] = PQVAreas.PQAreaSTATCOM(-0.1, 0.1)
    driven = sun.columns[: random.choice([0, 2, 3])]
    if len(driven):
        der(net, sun[driven], **options, **place)
    const(net, "sgen", "p_mw", sun.drop(columns=driven))
    if (kind := random.random()) < 0.25:
        curve = control.Characteristic(net, [0.95, 1.05], [1.0, -1.0]).index
        control.CharacteristicControl(net, "sgen", "q_mvar", 3, "res_bus", "vm_pu", 18, curve)
    elif kind < 0.4:
        control.BinarySearchControl(
            net, True, "sgen", "q_mvar", [3], [True], [1], "res_line", ["q_from_mvar"], [3], 0.5,
            control_modus="Q_ctrl", level=2,
        )  # fmt: skip


def controlled_net(seed, steps=8, in_file=False):
    """A `feeder` with a seeded choice of controllers; `in_file`, only those that a file keeps."""
    random = np.random.default_rng([seed, 1])
    net, sun = feeder(seed, steps)

    def place():
        return {"level": int(random.integers(2)), "order": random.uniform(0, 5)}

    if random.random() < 0.85:
        _taps(net, random, sun.index, place())
    _generators(net, random, sun, place(), in_file)
    if random.random() < 0.3:
        control.DiscreteShuntController(net, 4, 1.0, bus_index=12, tol=0.02, **place())
    for table, column, index, values in (
        ("load", "in_service", 17, random.random(steps) < 0.7),
        ("sgen", "in_service", 3, random.random(steps) < 0.9),
        ("line", "r_ohm_per_km", 1, random.uniform(0.15, 0.2, steps)),
        ("ext_grid", "vm_pu", 2, random.uniform(0.98, 1.02, steps)),
    ):
        is_station = any("Binary" in type(each).__name__ for each in net.controller.object)
        if random.random() < 0.3 and not (is_station and table == "sgen"):
            const(net, table, column, pd.DataFrame({index: values}, sun.index))
    return net, sun.index


def timeseries(net, time, setpoints=None, log=()):
    """`res_bus.vm_pu` and further columns by `run_timeseries`. Setpoints replace profiles."""
    net = copy.deepcopy(net)
    for name in () if setpoints is None else setpoints:
        table, index, column = name.split(".")
        holders = [
            each.data_source.df
            for each in net.controller.object
            if (vars(each).get("element"), vars(each).get("variable")) == (table, column)
            and each.data_source is not None
            and int(index) in each.data_source.df
        ]
        if holders:
            holders[0][int(index)] = setpoints[name].to_numpy()
        else:
            const(net, table, column, pd.DataFrame({int(index): setpoints[name].to_numpy()}, time))
    logged = [("res_bus", "vm_pu"), *log]
    writer = OutputWriter(net, time, output_path=None, log_variables=list(logged))
    run_timeseries(
        net, list(time), verbose=False, check_controllers=False, recycle=False, numba=False
    )
    tables = [writer.output[".".join(key)] for key in logged]
    return tables if log else tables[0]
