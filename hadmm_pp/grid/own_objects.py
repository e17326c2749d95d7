"""The objects that a user gives as `prosumers` and `objective`: their checks and their places."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hadmm_pp.grid.meters import Prosumers
from hadmm_pp.grid.net_columns import labels_of
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.phases import phase_of
from hadmm_pp.grid.powerflow import PowerFlow
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.model.agents import NO_PULL, Agent, Agents, OwnLoads, Pull
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.devices import Dispatch
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.market import Market
from hadmm_pp.model.notes import note
from hadmm_pp.model.settings import Settings

_LARGE_MW = 1.0  # no prosumer is sized above this, or above the largest meter


def _agents(
    keyword: str, given: Mapping[Any, object], rows: pd.DataFrame, table: str
) -> dict[int, Agent]:
    """In the order of the table's rows."""
    for key in given:
        if not isinstance(key, Integral) or isinstance(key, bool) or key not in rows.index:
            raise InputError(
                f"{keyword} has the key {key!r}, which is no index of net.{table}: "
                f"that has {some(rows.index) or 'no rows'}"
            )
    return {i: Agent(f"{keyword}[{i}]", given[i]) for i in rows.index.tolist() if i in given}


def _own_loads(series: NetSeries, powerflow: PowerFlow, given: object) -> dict[int, Agent]:
    if not isinstance(given, Mapping):
        raise InputError(
            f"prosumers is a {type(given).__name__}: it must be a dict from indices of net.load to "
            "objects with a method prox"
        )
    network, loads = powerflow.network, series.net.load
    driven = np.zeros(len(loads), bool)
    for column in ("p_mw", "scaling", "in_service"):
        driven[powerflow.controlled.get(("load", column), [])] = True
    agents = _agents("prosumers", given, loads, "load")
    chosen = loads.index.isin(list(agents))
    for unfit, cause in (
        (~loads.in_service, "is out of service: put it in service, or leave it out"),
        (driven, "one of the grid's own controls sets too: take that control out of service"),
        (network.node_of("load") < 0, "has no supply: connect its bus, or leave it out"),
        (
            (series.weight("load") != 1).any(axis=1),
            "has a scaling other than 1, so its object's power could be meant before or after "
            "that: set its scaling to 1",
        ),
    ):
        if len(indices := loads.index[chosen & np.asarray(unfit)]):
            raise InputError(f"prosumers has load {some(indices)}, which {cause}")
    return agents


def _objectives(network: Network, given: object) -> tuple[Agent, ...]:
    """One for each island."""
    if not isinstance(given, Mapping) and network.islands == 1:
        return (Agent("objective", given),)
    sources, node = network.net.ext_grid, network.node_of("ext_grid")
    agents = _agents("objective", given, sources, "ext_grid") if isinstance(given, Mapping) else {}
    island = np.append(network.topology.island, -1)[node[sources.index.get_indexer(list(agents))]]
    if sorted(island) != list(range(network.islands)):
        raise InputError(
            f"objective needs one object for each of the net's {network.islands} supplied islands: "
            "give a dict from the index of one of its external grids to the object"
        )
    return tuple([*agents.values()][k] for k in np.argsort(island))


def _check_methods(agents: list[Agent], method: str) -> None:
    owner: dict[int, str] = {}
    for agent in agents:
        if not agent.has("prox") or isinstance(agent.given, type):
            raise InputError(
                f"{agent.name} must be an object with a method prox(centre, stiffness), not "
                f"{agent.given!r:.60}"
            )
        if method == "central" and not agent.has("cvxpy_model"):
            raise InputError(
                f"the method central needs a cvxpy model, which {agent.name} is not: make it a "
                "CvxpyProsumer, or use sweep or sharing"
            )
        for variable in agent.given.cvxpy_model().variables if agent.has("cvxpy_model") else ():
            if (first := owner.setdefault(variable.id, agent.name)) != agent.name:
                raise InputError(
                    f"{first} and {agent.name} share a cvxpy variable: give each a model of its own"
                )


def with_objects(
    powerflow: PowerFlow,
    profiles: pd.DataFrame,
    settings: Settings,
    prosumers: object,
    objective: object,
) -> Settings:
    """Check the objects, and give each load that `pays_bill` a meter of its own in the net."""
    net = powerflow.network.net
    own = {} if prosumers is None else _own_loads(NetSeries.of(net, profiles), powerflow, prosumers)
    objectives = () if objective is None else _objectives(powerflow.network, objective)
    _check_methods([*own.values(), *objectives], settings.method)
    settings = replace(settings, prosumers=tuple(own.items()), objectives=objectives)
    if own:
        note(
            "own_prosumers",
            f"load {some(own)} takes the active power that its object chooses, in place of its "
            "profile, and keeps its reactive power. Its meter's bill comes on top of the object's "
            "own cost, unless the object says that it pays_bill",
        )
    if len(paying := paying_rows(net.load, settings)):
        labels = labels_of(net.load, "prosumer")
        labels[paying] = [f"{labels[k]} load {net.load.index[k]}".strip() for k in paying]
        net["load"] = net.load.assign(prosumer=labels)
        note(
            "own_bills",
            f"the cost of the object of load {some(net.load.index[paying])} includes its bill, so "
            "that load has a meter of its own, at which energy is free",
            routine=True,
        )
    if objectives:
        note(
            "own_objective",
            "the objective's cost comes on top of the bills and all other terms",
            routine=True,
        )
    if silent := [a.name for a in (*own.values(), *objectives) if not a.has("cost")]:
        note(
            "cost_not_stated",
            f"{some(silent)} has no method cost: the schedule heeds its cost, but objective_eur "
            "leaves that out",
        )
    return settings


def own_rows(loads: pd.DataFrame, settings: Settings) -> Ints:
    """The rows of the loads that have an object."""
    return loads.index.get_indexer([index for index, _ in settings.prosumers])


def paying_rows(loads: pd.DataFrame, settings: Settings) -> Ints:
    """Those whose objects' costs include their bills."""
    pays = [bool(getattr(agent.given, "pays_bill", False)) for _, agent in settings.prosumers]
    return own_rows(loads, settings)[np.array(pays, bool)]


def joined_to(
    market: Market,
    idle: Dispatch,
    network: Network,
    meters: Prosumers,
    settings: Settings,
    profile_mw: Floats,
) -> tuple[Market, Dispatch]:
    """A market and its uncontrolled dispatch with the objects, whose loads have `profile_mw`."""
    hours, price = market.hours, market.price_scale
    peaks = abs(np.vstack([market.meters.base_mw, profile_mw, market.stores.max_mw])).max(axis=1)
    usual_mw = float(peaks[peaks > 0].mean()) if peaks.any() else _LARGE_MW
    if settings.prosumers:
        rows, each = own_rows(network.net.load, settings), tuple(a for _, a in settings.prosumers)
        own = OwnLoads(
            each=each,
            hours=hours,
            price=price,
            size_mw=np.full((len(rows), 1), max(peaks.max(), _LARGE_MW)),
            origin_mw=profile_mw,
            meter=meters.meter_of("load")[rows],
            node=network.inputs_of("load")[rows],
            phase=phase_of(network.net.load)[rows],
        ).sized(usual_mw)
        own = replace(own, bounded=all(agent.is_bounded(market.steps) for agent in each))
        near = own.nearest(profile_mw)
        market = replace(market, own=(own := replace(own, origin_mw=near.power_mw)))
        idle = replace(idle, own=replace(near, agents=own).at(profile_mw))
    if settings.objectives:
        power, system = market.powers(idle)["island"], market.system_cost
        meters_at = np.bincount(market.meters.island, minlength=len(power))
        objective = Agents(
            each=settings.objectives,
            hours=hours,
            price=price,
            size_mw=np.maximum(abs(power).max(axis=1), usual_mw * np.sqrt(meters_at + 1))[:, None],
            origin_mw=power,
            pull=Pull(2 * system.weight, system.target) if system else NO_PULL,
        )
        near = objective.nearest(power)
        market = replace(
            market, objective=(objective := replace(objective, origin_mw=near.power_mw))
        )
        idle = replace(idle, objective=replace(near, agents=objective))
    return replace(market, turnover_eur=market.traded_eur(idle)), idle
