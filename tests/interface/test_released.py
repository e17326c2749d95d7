"""Programs that follow a release's manual keep working. Add a file for each release."""

import json
from pathlib import Path

import pytest

import hadmm_pp as hp
from tests.interface import surface

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(params=sorted(STORED.glob("interface_*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def lost(then, now):
    """What a caller could use then and cannot now, and what a caller must now give besides."""
    before, after = then.get("positional", []), now.get("positional", [])
    offered = {*after, *now.get("keywords", []), *now.get("keys", [])}
    moved = [
        old
        for old, new in zip(before, after + [""] * len(before), strict=False)
        if old not in (new, new.partition("=")[0])
    ]
    gone = [old for old in then.get("keywords", []) + then.get("keys", []) if old not in offered]
    known = {*before, *then.get("keywords", [])}
    return (
        moved
        + gone
        + [n for n in after + now.get("keywords", []) if "=" not in n and n not in known]
    )


def test_every_name_and_argument_is_there_with_its_default(released):
    for prefix, names in released["names"].items():
        assert set(names) <= set(surface.MODULES[prefix].__all__)
    losses = {}
    for path, then in released["calls"].items():
        prefix, name = path.split(".")
        losses[path] = lost(then, surface.parameters(getattr(surface.MODULES[prefix], name)))
    assert not {path: names for path, names in losses.items() if names}
    assert issubclass(hp.PowerFlowError, hp.InputError) and issubclass(hp.InputError, ValueError)


def test_every_flag_is_there_with_its_default(released):
    now = surface.flags()
    assert not [(c, f) for c, flags in released["flags"].items() for f in flags if f not in now[c]]


def test_every_documented_attribute_is_there_with_its_columns(released):
    samples, losses = surface.samples(), {}
    for owner, attributes in released["attributes"].items():
        for name, then in attributes.items():
            value = getattr(samples[owner], name.removesuffix("()")) if name else samples[owner]
            losses[owner, name] = lost(then, surface.shape(value() if "(" in name else value))
    assert not {where: names for where, names in losses.items() if names}


def test_stored_files_and_mosaik_find_their_classes():
    assert "hadmm_pp.cosim.controller" in (STORED / "controller_1.json").read_text("utf-8")
    assert hp.BatteryController.__module__ == "hadmm_pp.cosim.controller"
    assert pytest.importorskip("hadmm_pp.cosim.mosaik").Simulator().meta["models"]["Scheduler"]
