"""The benchmark grids that load by name. Listing them imports neither pandapower nor simbench."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True)
class Recipe:
    """A call of a function in `pandapower.networks`."""

    description: str
    function: str
    arguments: Mapping[str, object] = field(default_factory=dict)


def _kerber() -> Iterator[tuple[str, Recipe]]:
    areas = {"landnetz": "rural", "dorfnetz": "village", "vorstadtnetz": "suburban"}
    typical = (
        "landnetz_freileitung_1 landnetz_freileitung_2 landnetz_kabel_1 landnetz_kabel_2 "
        "dorfnetz vorstadtnetz_kabel_1 vorstadtnetz_kabel_2"
    )
    extreme = (
        "landnetz_freileitung landnetz_kabel landnetz_freileitung_trafo landnetz_kabel_trafo "
        "dorfnetz dorfnetz_trafo vorstadtnetz_1 vorstadtnetz_2 vorstadtnetz_trafo_1 "
        "vorstadtnetz_trafo_2"
    )
    for name in typical.split():
        text = f"Kerber LV, typical {areas[name.split('_')[0]]}"
        yield f"kerber_{name}", Recipe(text, f"create_kerber_{name}")
    for name in extreme.split():
        strain = "lines and transformer" if "trafo" in name else "lines"
        text = f"Kerber LV, {areas[name.split('_')[0]]}, extreme {strain}"
        yield f"kb_extrem_{name}", Recipe(text, f"kb_extrem_{name}")


def _dickert() -> Iterator[tuple[str, Recipe]]:
    for length, lines, customers in (
        ("short", "cable", "single"),
        ("short", "cable", "multiple"),
        ("middle", "cable", "multiple"),
        ("middle", "C&OHL", "multiple"),
        ("long", "cable", "multiple"),
        ("long", "C&OHL", "multiple"),
    ):
        kind = "cable" if lines == "cable" else "mixed"
        feeders = {"feeders_range": length, "linetype": lines, "customer": customers}
        for case in ("good", "average", "bad"):
            text = f"Dickert LV, {length} {kind} feeders, {case} case"
            recipe = Recipe(text, "create_dickert_lv_network", feeders | {"case": case})
            yield f"dickert_{length}_{kind}_{customers}_{case}", recipe


def _synthetic() -> Iterator[tuple[str, Recipe]]:
    for name in ("rural_1", "rural_2", "village_1", "village_2", "suburb_1"):
        text = f"Synthetic voltage-control LV, {name.replace('_', ' ')}, with PV"
        function = "create_synthetic_voltage_control_lv_network"
        yield f"synthetic_lv_{name}", Recipe(text, function, {"network_class": name})


RECIPES: dict[str, Recipe] = {
    "case33bw": Recipe("Baran and Wu's 33-bus MV feeder", "case33bw"),
    "cigre_lv": Recipe("CIGRE LV, three feeders", "create_cigre_network_lv"),
    "cigre_mv": Recipe("CIGRE MV", "create_cigre_network_mv"),
    "cigre_mv_pv_wind": Recipe(
        "CIGRE MV with PV and wind", "create_cigre_network_mv", {"with_der": "pv_wind"}
    ),
    "cigre_mv_der": Recipe(
        "CIGRE MV with all generators and two batteries",
        "create_cigre_network_mv",
        {"with_der": "all"},
    ),
    "mv_oberrhein": Recipe("Oberrhein MV, two supply areas", "mv_oberrhein"),
    "mv_oberrhein_substations": Recipe(
        "Oberrhein MV with its MV/LV substations", "mv_oberrhein", {"include_substations": True}
    ),
    "lv_schutterwald": Recipe("Schutterwald LV, 14 supply areas, one loop", "lv_schutterwald"),
    "ieee_european_lv": Recipe(
        "IEEE European LV feeder, with single-phase customers", "ieee_european_lv_asymmetric"
    ),
    **dict(_kerber()),
    **dict(_dickert()),
    **dict(_synthetic()),
}


def _simbench() -> Iterator[tuple[str, str]]:
    grids = {
        "LV": ("rural1-", "rural2-", "rural3-", "semiurb4-", "semiurb5-", "urban6-"),
        "MV": ("rural-", "semiurb-", "urban-", "comm-"),
        "MVLV": ("rural-1.108", "rural-all"),
    }
    for level, names in grids.items():
        for name in names:
            area, _, below = name.partition("-")
            part = {"": "", "all": " with all its LV grids"}.get(below, " with one LV grid")
            for scenario, era in enumerate(("today", "near future", "far future")):
                yield f"1-{level}-{name}-{scenario}-sw", f"SimBench {level[:2]} {area}{part}, {era}"


def catalogue() -> pd.DataFrame:
    """List the grids by name, with a `description` and a `kind`: "pandapower" or "simbench".

    SimBench grids need the simbench package. Its other codes load too.
    """
    rows = [(name, recipe.description, "pandapower") for name, recipe in RECIPES.items()]
    rows += [(code, description, "simbench") for code, description in _simbench()]
    return pd.DataFrame(rows, columns=["name", "description", "kind"]).set_index("name")
