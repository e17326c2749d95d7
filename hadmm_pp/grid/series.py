"""The cells of a net that change with time, as arrays."""

from dataclasses import dataclass, replace

import numpy as np
import pandapower as pp
import pandas as pd

from hadmm_pp.devices import own_tables
from hadmm_pp.devices.kind import column_of
from hadmm_pp.model.arrays import Complexes, Floats

Cells = dict[tuple[str, str], Floats]

_PHASES = tuple((f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")
# For each table: the sign of its consumption, and its columns of active and reactive power.
Power = dict[str, tuple[float, tuple[tuple[str, str], ...]]]
_POWER: Power = {
    "load": (1.0, (("p_mw", "q_mvar"),)),
    "sgen": (-1.0, (("p_mw", "q_mvar"),)),
    "storage": (1.0, (("p_mw", "q_mvar"),)),
    "asymmetric_load": (1.0, _PHASES),
    "asymmetric_sgen": (-1.0, _PHASES),
    "gen": (-1.0, (("p_mw", ""),)),
}
_SHORTCUTS, _TOLERANCE_MVA = ("recycle", "only_v_results"), 1e-8


def rows_of(net: pp.pandapowerNet, table: str) -> pd.DataFrame:
    """A table of the net, or an empty one."""
    return net[table] if table in net else pd.DataFrame({"bus": []}, dtype=np.int64)


def power_tables() -> Power:
    """The tables whose power can change with time, those of all devices among them."""
    return _POWER | dict.fromkeys(own_tables(), (1.0, (("p_mw", ""),)))


@dataclass(frozen=True)
class Series:
    """A net over time. `cells[table, column]` has a row for each element and a column a step."""

    net: pp.pandapowerNet
    time: pd.DatetimeIndex
    cells: Cells

    @classmethod
    def of(cls, net: pp.pandapowerNet, profiles: pd.DataFrame) -> "Series":
        return cls(net, profiles.index, {}).overlaid(profiles)

    @property
    def hours(self) -> float:
        """The length of a step."""
        step = self.time[1] - self.time[0] if len(self.time) > 1 else pd.Timedelta(self.time.freq)
        return step.total_seconds() / 3600

    def overlaid(self, frame: pd.DataFrame) -> "Series":
        """With the `<table>.<index>.<column>` columns of matched profiles or setpoints on top."""
        found: dict[tuple[str, str], list[tuple[int, int]]] = {}
        tables = {*power_tables(), "ext_grid"}
        for position, name in enumerate(frame.columns):
            table, *rest = name.split(".")
            if table in tables:
                found.setdefault((table, rest[1]), []).append((position, int(rest[0])))
        values, cells = frame.to_numpy(float).T, {}
        for (table, column), pairs in found.items():
            positions, indices = np.array(pairs).T
            cells[table, column] = self.values(table, column).copy()
            cells[table, column][self.net[table].index.get_indexer(indices)] = values[positions]
        return self.with_cells(cells)

    def with_cells(self, cells: Cells) -> "Series":
        return replace(self, cells=self.cells | cells)

    def window(self, steps: slice) -> "Series":
        return Series(self.net, self.time[steps], {k: v[:, steps] for k, v in self.cells.items()})

    def values(self, table: str, column: str, default: float = 0.0) -> Floats:
        if (table, column) in self.cells:
            return self.cells[table, column]
        static = column_of(rows_of(self.net, table), column, default)
        return np.broadcast_to(static[:, None], (len(static), len(self.time)))

    def weight(self, table: str) -> Floats:
        """What a table's power columns are multiplied by: scaling, or zero out of service."""
        in_service = column_of(rows_of(self.net, table), "in_service", 1.0)
        scaling = self.values(table, "scaling", 1.0)
        varying = scaling if (table, "scaling") in self.cells else scaling[:, :1]
        return np.broadcast_to(varying * in_service[:, None], scaling.shape)

    def consumption(self, table: str) -> Complexes:
        """Each element's P + jQ at nominal voltage."""
        sign, columns = power_tables()[table]
        weight = self.weight(table)
        power = np.zeros(weight.shape, complex)
        for p, q in columns:
            power.real += self.values(table, p)
            power.imag += self.values(table, q)
        power *= weight
        power *= sign
        return power

    def frame(self, cells: Cells) -> pd.DataFrame:
        """Cells in the format of profiles and setpoints."""
        names = [f"{table}.{i}.{column}" for table, column in cells for i in self.net[table].index]
        values = np.concatenate([np.zeros((0, len(self.time))), *cells.values()])
        return pd.DataFrame(values.T + 0.0, self.time, names)


class Stage:
    """A private net that shows one step of a series at a time, for plain `runpp`.

    Devices that pandapower does not know appear in it as further storage rows.
    """

    def __init__(self, net: pp.pandapowerNet) -> None:
        # Empty tables are shared, except the two that get rows here or in `runpp`.
        own = [key for key, table in net.items() if isinstance(table, pd.DataFrame) and len(table)]
        self.net = pp.pandapowerNet(
            dict(net) | {key: net[key].copy() for key in {*own, "storage", "gen"}}
        )
        # A verdict needs every result table, solved afresh and to pandapower's own tolerance.
        options = {k: v for k, v in net.user_pf_options.items() if k not in _SHORTCUTS}
        if options.get("init") == "flat":  # it fails behind 150-degree transformers
            del options["init"]
        if options.get("tolerance_mva", 0) > _TOLERANCE_MVA:
            del options["tolerance_mva"]
            options.pop("max_iteration", None)
        self.net["user_pf_options"] = options
        self._storages = len(net.storage)
        buses = np.concatenate([rows_of(net, table).bus.to_numpy(int) for table in own_tables()])
        if len(buses):
            pp.create_storages(self.net, buses, 0.0, 0.0)

    def show(self, series: Series, step: int) -> pp.pandapowerNet:
        for (table, column), values in series.cells.items():
            if table not in own_tables():
                cells = self.net[table][column].to_numpy(float, copy=True)
                cells[: len(values)] = values[:, step]
                self.net[table][column] = cells
        if len(self.net.storage) > self._storages:
            now = series.window(slice(step, step + 1))
            added = [now.consumption(table)[:, 0].real for table in own_tables()]
            own = self.net.storage.p_mw.to_numpy()[: self._storages]
            self.net.storage["p_mw"] = np.concatenate([own, *added])
        return self.net
