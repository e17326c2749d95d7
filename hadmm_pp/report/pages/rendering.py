"""HTML from the Jinja2 templates. Every value is escaped, so users' text stays text."""

import re
from collections.abc import Iterable, Mapping
from functools import partial
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from hadmm_pp.io.outputs import SCRIPTS, STYLES
from hadmm_pp.report import wording
from hadmm_pp.report.pages.packing import Json, deflated
from hadmm_pp.report.pages.top import Top
from hadmm_pp.results.episodes import KEPT_WITHIN

_OWN_SCRIPTS = "dom data grid charts tables scene map bands details controls tree main"
_BEFORE_UNIT = re.compile(r"(?<=\d) (?=%|(pu|[A-Z]{3}|[kM]Wh?|h|m)\b)")


def _asset(package: str, path: str) -> str:
    return files(package).joinpath(path).read_text(encoding="utf-8")


def _styles(name: str = "page") -> Markup:
    return Markup(_asset("hadmm_pp.report", f"static/{name}.css"))


def _scripts() -> list[Markup]:
    own = (_asset("hadmm_pp.report", f"static/{name}.js") for name in _OWN_SCRIPTS.split())
    return list(map(Markup, [_asset("plotly", "package_data/plotly.min.js"), *own]))


def _sentence(text: str) -> str:
    """Add a full stop, and a capital letter unless the first word is a name from the code."""
    plain = text.partition(" ")[0].rstrip(",:").isalpha()
    return f"{text[:1].upper() if plain else text[:1]}{text[1:].rstrip('.')}."


_TEMPLATES = Environment(
    loader=PackageLoader("hadmm_pp.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals.update(
    styles=_styles,
    scripts=_scripts,
    in_period=False,
    shared={"scripts": SCRIPTS, "styles": STYLES},
    wording=wording,
    kept_within=KEPT_WITHIN,
)
_TEMPLATES.filters.update(
    deflated=deflated, sentence=_sentence, unbroken=partial(_BEFORE_UNIT.sub, "\u00a0")
)
_TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}


def render_page(
    template: str,
    data: Json,
    charts: Mapping[str, Iterable[Json]],
    tables: Mapping[str, Iterable[Json]],
    **context: object,
) -> str:
    """A page whose scripts get `data`, and the charts and tables of each section.

    Charts that show only zeros are left out, and so are tables without rows.
    """
    shown = {
        "charts": {key: list(filter(_has_values, each)) for key, each in charts.items()},
        "tables": {key: list(filter(_has_rows, each)) for key, each in tables.items()},
    }
    return _TEMPLATES.get_template(template).render(data=data | shown, **context)


def _has_values(chart: Json) -> bool:
    if "heat" in chart:
        return chart["heat"]["near"]
    return any(any(curve["y"]) or curve.get("start") for curve in chart["curves"])


def _has_rows(table: Json) -> bool:
    return bool(table["columns"][0]["values"])


def notebook_card(top: Top) -> str:
    """What a notebook shows of a result."""
    return _TEMPLATES.get_template("notebook.html").render(top=top)


def write_page(html: str, path: Path) -> None:
    path.write_text(html, encoding="utf-8", errors="replace")


def write_shared_assets(folder: Path) -> None:
    """Write what the pages of a period's days share, in place of a copy in each."""
    write_page(";\n".join(_scripts()), folder / SCRIPTS)
    write_page(_styles(), folder / STYLES)
