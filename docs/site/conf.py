"""Sphinx's settings. `make docs` builds the site, which opens from disk and fetches nothing."""

import html
from collections.abc import Iterator
from dataclasses import is_dataclass

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator
from typer.main import get_command

from hadmm_pp.cli import app as command

project = html_title = "hadmm_pp"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
smartquotes = False  # they would turn the two dashes of a flag into one
highlight_language = "text"
myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
html_math_renderer = "mathml"
suppress_warnings = ["misc.highlighting_failure"]

default_role = "code"
add_module_names = False
autodoc_default_options = {"members": True, "exclude-members": "of, case, series, lines"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"


def _help_of_commands() -> Iterator[str]:
    for name, own in get_command(command).commands.items():
        yield f"\n## {name}\n\n{own.help}\n\n| argument or option | meaning |\n|---|---|"
        for each in sorted(own.params, key=lambda each: bool(each.rich_help_panel)):
            names = [*each.opts, *each.secondary_opts]
            shown = ", ".join(f"`{n if n.startswith('-') else n.upper()}`" for n in names)
            yield f"| {shown} | {html.escape(each.help or '', quote=False)} |"


def _fill(site: Sphinx, page: str, source: list[str]) -> None:
    """Add the README to the front page, the changelog to its own, and the help to the commands."""
    if page == "index":
        readme = (site.srcdir.parent / "README.md").read_text(encoding="utf-8")
        readme = readme.replace("](docs/", "](").replace("](CHANGELOG.md", "](site/changelog.md")
        source[0] = f"{readme}\n{source[0]}"
    elif page == "site/changelog":
        changelog = (site.srcdir.parent / "CHANGELOG.md").read_text(encoding="utf-8")
        source[0] = changelog.replace("](docs/", "](../")
    elif page == "commands":
        source[0] += "\n".join(_help_of_commands())


def _bare(site: Sphinx, kind: str, name: str, value: object, *_: object) -> tuple[str, None] | None:
    """Users get results and never construct them, so their classes show no signature."""
    return ("", None) if kind == "class" and ".paper." not in name and is_dataclass(value) else None


def _formula(writer: HTML5Translator, node: nodes.Element) -> None:
    """As MathML, which browsers draw themselves. MathJax would be fetched from the net."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    latex = node.astext().replace(r"\arg\min", r"\operatorname{argmin}")
    writer.body.append(convert(latex, display=display).replace(">", ' style="padding: 3px 0">', 1))
    raise nodes.SkipNode


def setup(site: Sphinx) -> None:
    site.add_html_math_renderer("mathml", (_formula, None), (_formula, None))
    site.connect("autodoc-process-signature", _bare)
    site.connect("source-read", _fill)
