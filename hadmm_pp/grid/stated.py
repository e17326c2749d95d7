"""Limits that a net states and a schedule need not keep: a note names those that it violates."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hadmm_pp.grid.limits import POWER_TOLERANCE_MW
from hadmm_pp.grid.powerflow import Flows
from hadmm_pp.grid.series import Series, bounds_of
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.errors import some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

_SHARE = 1e-3  # of a bound, by which it may be violated, as a branch's may
_UNITS = {"p_mw": "MW", "q_mvar": "Mvar"}


def _powers(series: Series, flows: Flows) -> Iterator[tuple[str, str, Ints, Floats]]:
    """A table, a column, and the rows in use with their values: all, or the least and most."""
    network, supplied = flows.network, flows.source_mva()
    for table in ("gen",) if network.ext_grid_limits else ("ext_grid", "gen"):
        own = (network.sources.element == table).to_numpy()
        rows, power = network.sources.place.to_numpy()[own], supplied[own]
        if table == "gen":
            power = power - series.consumption(table)[rows]
        yield table, "p_mw", rows, power.real
        yield table, "q_mvar", rows, power.imag
    for table in ("load", "sgen", "storage"):
        live = series.net[table].in_service.to_numpy(bool) & (network.node_of(table) >= 0)
        for column in _UNITS:
            bounded = np.isfinite(bounds_of(series.net[table], column)).any(axis=0)
            if len(rows := np.flatnonzero(live & bounded)):
                values = series.values(table, column)
                yield table, column, rows, np.column_stack([values.min(1), values.max(1)])[rows]


def note_stated_limits(series: Series, flows: Flows) -> None:
    """Name the bounds on P and Q of sources, loads, generators and batteries that are violated."""
    for table, column, rows, values in _powers(series, flows):
        if not len(rows):
            continue
        index = series.net[table].index[rows]
        advice = f"; {named('ext_grid_limits')} keeps it" if table == "ext_grid" else ""
        for name, side, bounds in zip(
            ("min", "max"), (-1, 1), bounds_of(series.net[table], column), strict=True
        ):
            bound, worst = bounds[rows], getattr(values, name)(axis=1)
            beyond = side * (worst - bound)
            allowed = POWER_TOLERANCE_MW + (table != "ext_grid") * _SHARE * np.nan_to_num(
                abs(bound)
            )
            if (violated := beyond > allowed).any():
                most = beyond.argmax()
                note(
                    "limit_not_kept",
                    f"{table} {some(index[violated])} violates its {name}_{column}, which "
                    f"the schedule does not enforce: {worst[most]:.4g} {_UNITS[column]} "
                    f"against {bound[most]:g}{advice}",
                )
    _note_firing_angles(flows)


def _note_firing_angles(flows: Flows) -> None:
    """`runpp` lets an SVC hold its voltage with any susceptance, whatever its angles allow."""
    network, svc = flows.network, flows.network.net.svc
    if not len(svc):
        return
    node = network.node_of("svc")
    alone = (node >= 0) & ~np.isin(node, network.sources.node)
    own = (svc.in_service & svc.controllable).to_numpy(bool) & alone
    if not own.any():
        return
    svc, node = svc[own], node[own]
    kv = np.abs(flows.voltage[node, 0]) * network.net.bus.vn_kv[svc.bus].to_numpy()[:, None]
    siemens = -flows.sent_mva(node).imag / kv**2

    def reached(degrees: pd.Series) -> Floats:
        angle = np.deg2rad(degrees)
        reactor = (2 * (np.pi - angle) + np.sin(2 * angle)) / (np.pi * svc.x_l_ohm)
        return (reactor + 1 / svc.x_cvar_ohm).to_numpy(float)

    most, least = reached(svc.min_angle_degree), reached(svc.max_angle_degree)
    slack = _SHARE * (most - least)
    outside = (siemens.max(axis=1) > most + slack) | (siemens.min(axis=1) < least - slack)
    if outside.any():
        note(
            "limit_not_kept",
            f"svc {some(svc.index[outside])} holds its voltage with more reactive power than its "
            "firing angles allow, which runpp does not check",
        )
