"""The public interface as plain data.

`python -m tests.interface.surface RELEASE_DIR` prints it for a release, to be kept in
`tests/stored/`. Run it from a folder that holds `tests/` but not `hadmm_pp/`, with the release on
`PYTHONPATH`.
"""

import inspect
import json
import re
import sys
from dataclasses import is_dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import hadmm_pp as hp
from hadmm_pp.cli import app
from hadmm_pp.report import plots
from tests.nets import day_profiles, two_level_net

MODULES = {"hp": hp, "paper": hp.paper, "plots": plots}


def parameters(call):
    """Each parameter as `name=default`. Those that may be given by position come first."""
    found = {"positional": [], "keywords": []}
    for p in inspect.signature(call).parameters.values():
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
            text = p.name if p.default is p.empty else f"{p.name}={p.default!r}"
            found["keywords" if p.kind is p.KEYWORD_ONLY else "positional"].append(text)
    return found


def flags():
    """For each command, every spelling of its arguments and flags, with any default."""
    root = typer.main.get_command(app)
    return {
        name: [
            spelling if p.default is None else f"{spelling}={p.default!r}"
            for p in command.params
            for spelling in (*p.opts, *p.secondary_opts)
        ]
        for name, command in {"": root, **root.commands}.items()
    }


def samples():
    """One of each object that a public call returns."""
    net = two_level_net(feeders=1, length=1)
    day = day_profiles(net, steps=4)
    result = hp.schedule(net, day, max_vm_pu=1.027, max_iterations=200)
    log, drawn = hp.paper.MessageLog(), hp.paper.scenario(0, 0, levels=2)
    return {
        "schedule": result,
        "schedule.after": result.after,
        "schedule.prices": result.prices,
        "simulate": hp.simulate(net, day),
        "violations": hp.violations(net, day),
        "validate": hp.validate(net, day, result.setpoints),
        "hosting": hp.hosting(net, day, max_iterations=1),
        "monte_carlo": hp.monte_carlo(net, day, runs=1),
        "compare_models": hp.compare_models(result, [1.0]),
        "compare_strategies": hp.compare_strategies(result),
        "sensitivities": hp.sensitivities(net),
        "hierarchy": hp.hierarchy(net),
        "hierarchy.node": next(iter(hp.hierarchy(net))),
        "BatteryController": hp.BatteryController(net, day),
        "paper.scenario": drawn,
        "paper.solve": hp.paper.solve(drawn.tree, max_iterations=2, log=log),
        "paper.WeightedTree": drawn.tree,
        "paper.MessageLog": log,
        "paper.Message": next(iter(log)),
        "paper.Household": hp.paper.Household(
            np.ones(2), power=1, capacity=1, buy=2, sell=1, hours=1
        ),
        "paper.Tracking": hp.paper.Tracking(),
        "paper.experiment": hp.paper.experiment(1, checked=1),
    }


def shape(value):
    """A method's parameters, a table's named columns, a dict's keys, or else nothing."""
    if inspect.isroutine(value):
        return parameters(value)
    if type(value) in (pd.DataFrame, dict):
        return {"keys": [key for key in value if isinstance(key, str) and "." not in key]}
    return {}


def _documented(sample, text):
    """The attributes that the manual shows as code, or lists on its page of the API."""
    if isinstance(sample, pd.DataFrame):
        return {"": shape(sample)}
    owners = [cls for cls in type(sample).__mro__ if cls.__module__.startswith("hadmm_pp")]
    foreign = {name for cls in type(sample).__mro__ if cls not in owners for name in vars(cls)}
    if re.search(rf"autoclass:: \S+\.{type(sample).__name__}$", text, re.MULTILINE):
        text += "".join(cls.__doc__ or "" for cls in owners)
    shown = set(re.findall(r"(?:[.`]|^ +(?=\w+: ))([a-z]\w*)", text, re.MULTILINE))
    names = [name for name in dir(sample) if name in shown - foreign]
    found = {name: shape(getattr(sample, name)) for name in names}
    if inspect.isroutine(getattr(sample, "summary", None)):
        found["summary()"] = shape(sample.summary())
    return found


def _calls():
    found = {
        f"{prefix}.{name}": parameters(call)
        for prefix, module in MODULES.items()
        for name in module.__all__
        if not is_dataclass(call := getattr(module, name))  # results, which users do not construct
        and not (isinstance(call, type) and issubclass(call, Exception))
    }

    def keywords(call, *but):
        return [k for k in found[call]["keywords"] if k.partition("=")[0] not in ("progress", *but)]

    # What these calls pass on, where their signature does not show it.
    case = keywords("hp.schedule", "workers", "scheduler", "log")
    loop = keywords("hp.simulate", "forecast", "pv_error", "load_error") + case
    passed = {"simulate": case, "hosting": case, "schedule_days": case}
    for name, others in (passed | {"monte_carlo": loop, "BatteryController": loop}).items():
        found[f"hp.{name}"]["keywords"] = sorted({*found[f"hp.{name}"]["keywords"], *others})
    return found


if __name__ == "__main__":
    release = Path(sys.argv[1])
    pages = [release / "README.md", *release.glob("docs/**/*.md"), *release.glob("*/*.ipynb")]
    text = " ".join(page.read_text(encoding="utf-8") for page in pages)
    surface = {
        "names": {prefix: list(module.__all__) for prefix, module in MODULES.items()},
        "calls": _calls(),
        "flags": flags(),
        "attributes": {name: _documented(sample, text) for name, sample in samples().items()},
    }
    print(re.sub(r"\n {4,}|\n {3}(?=[\]}])", " ", json.dumps(surface, indent=1)))
