"""Couple the scheduler to a pandapower grid in mosaik.

    pip install ".[mosaik]"
    python examples/mosaik_cosim.py

Four simulators run in one process. `Meters` plays what really happens, the scheduler plans on a
forecast that is too cloudy, the adapter mosaik-pandapower-2 solves the grid, and `Recorder` keeps
its voltages.
"""

import copy
from typing import Any

import mosaik
import mosaik_api_v3
import pandapower as pp
import pandas as pd

import hadmm_pp as hp


class Meters(mosaik_api_v3.Simulator):
    """Plays a table, with an entity for each column."""

    def __init__(self) -> None:
        column = {"public": True, "params": ["values"], "attrs": ["value"]}
        super().__init__({"type": "time-based", "models": {"Column": column}})
        self.columns: dict[str, list[float]] = {}

    def init(self, sid: str, time_resolution: float, step_size: int) -> Any:
        self.step_size = step_size
        return self.meta

    def create(self, num: int, model: str, values: pd.Series) -> Any:
        self.columns[values.name] = values.tolist()
        return [{"eid": values.name, "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        self.row = time // self.step_size
        return time + self.step_size

    def get_data(self, outputs: Any) -> Any:
        return {name: {"value": self.columns[name][self.row]} for name in outputs}


class Recorder(mosaik_api_v3.Simulator):
    """Appends what it is sent to a list, with a dict by sender for each step."""

    def __init__(self) -> None:
        log = {"public": True, "params": [], "attrs": ["value"]}
        super().__init__({"type": "time-based", "models": {"Log": log}})

    def init(self, sid: str, time_resolution: float, step_size: int, rows: list[Any]) -> Any:
        self.step_size, self.rows = step_size, rows
        return self.meta

    def create(self, num: int, model: str) -> Any:
        return [{"eid": "Log", "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        self.rows.append(dict(inputs["Log"]["value"]))
        return time + self.step_size

    def get_data(self, outputs: Any) -> Any:
        return {}


def cosimulate(
    net: pp.pandapowerNet, truth: pd.DataFrame, forecast: pd.DataFrame, **options: Any
) -> pd.DataFrame:
    """The voltages of the grid simulator, time by bus."""
    step_size = int((truth.index[1] - truth.index[0]).total_seconds())
    simulators: Any = {
        "Scheduler": {"python": "hadmm_pp.cosim.mosaik:Simulator"},
        "Grid": {"python": "mosaik_components.pandapower:Simulator"},
        "Meters": {"python": f"{__name__}:Meters"},
        "Recorder": {"python": f"{__name__}:Recorder"},
    }
    # The adapter takes power at its buses, on top of what its net holds.
    bare = copy.deepcopy(net)
    for table in ("load", "sgen", "storage"):
        bare[table]["in_service"] = False

    rows: list[dict[str, float]] = []
    with mosaik.World(simulators, skip_greetings=True) as world:
        grid = world.start("Grid", step_size=step_size).Grid(net=bare)
        scheduler = world.start("Scheduler").Scheduler(net=net, profiles=forecast, options=options)
        meters = world.start("Meters", step_size=step_size)
        log = world.start("Recorder", step_size=step_size, rows=rows).Log()

        buses = {bus.extra_info["index"]: bus for bus in grid.children if bus.type == "Bus"}
        for element in scheduler.children:
            info = element.extra_info
            for column in ("p_mw", "q_mvar", "vm_pu", "heat_mw", "cop"):
                if (name := f"{info['table']}.{info['index']}.{column}") in truth:
                    world.connect(meters.Column(values=truth[name]), element, ("value", column))
            if element.type != "ExternalGrid":
                world.connect(element, buses[info["bus"]], "P_load[MW]", "Q_load[MVar]")
        for bus in buses.values():
            world.connect(bus, log, ("Vm[pu]", "value"))
        world.run(until=len(truth) * step_size, print_progress=False)
    names = {bus.full_id: index for index, bus in buses.items()}
    return pd.DataFrame(rows, truth.index)[list(names)].rename(columns=names)


def main() -> None:
    case = hp.schedule(hp.load_grid("kerber_landnetz_kabel_1"), pv_kw=20.0, max_vm_pu=1.035)
    truth, forecast = case.profiles, case.profiles.copy()
    forecast[truth.filter(like="sgen.").columns] *= 0.9
    vm_pu = cosimulate(case.net, truth, forecast, peak_weight=100.0)
    print("highest voltage, against a limit of 1.035 pu")
    print(f"  idle batteries  {case.before.vm_pu.max(axis=None):.4f} pu")
    print(f"  in mosaik       {vm_pu.max(axis=None):.4f} pu")


if __name__ == "__main__":
    main()
