"""HTML from the Jinja2 templates. Every value is escaped, so users' text stays text."""

import re
from functools import cache
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from hadmm_pp.report import wording
from hadmm_pp.report.pages.top import Top

_BEFORE_UNIT = re.compile(r"(?<=\d) (?=%|(pu|[A-Z]{3}|[kM]Wh?|h)\b)")


def _asset(package: str, path: str) -> Markup:
    """A script or style sheet that an installed package ships."""
    return Markup(files(package).joinpath(path).read_text(encoding="utf-8"))


def _sentence(text: str) -> str:
    """With a full stop, and a capital unless it begins with a name from the code."""
    plain = text.partition(" ")[0].rstrip(",:").isalpha()
    return f"{text[:1].upper() if plain else text[:1]}{text[1:].rstrip('.')}."


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("hadmm_pp.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(asset=_asset, wording=wording)
    environment.filters["sentence"] = _sentence
    environment.filters["unbroken"] = lambda text: _BEFORE_UNIT.sub("\u00a0", text)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment


def render(template: str, **context: object) -> str:
    return _environment().get_template(template).render(**context)


def notebook_card(top: Top) -> str:
    """What a notebook shows of a result."""
    return render("notebook.html", top=top)


def write_page(html: str, path: Path) -> None:
    path.write_text(html, encoding="utf-8", errors="replace")
