"""Pieces of a page. Text is escaped unless it is already `Html`."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

_STYLE = """
body { margin: 0; background: #f3f4f6; color: #23272e;
  font: 15px/1.5 system-ui, -apple-system, "Segoe UI", Roboto, Helvetica, Arial, sans-serif; }
main { max-width: 1120px; margin: auto; padding: 24px 16px; }
section, header { background: #fff; border-radius: 8px; padding: 18px 24px; margin-bottom: 16px;
  box-shadow: 0 1px 2px #0002; overflow-x: auto; overflow-wrap: anywhere; }
header { border-left: 8px solid var(--verdict); }
.feasible { --verdict: #23804f; } .infeasible { --verdict: #c9302c; }
.not_converged { --verdict: #b96c0a; }
h1 { margin: 0; font-size: 28px; color: var(--verdict); }
h2 { margin: 0 0 6px; font-size: 19px; } h3 { margin: 18px 0 4px; font-size: 15px; }
p { margin: 6px 0; } .aside { color: #626a75; font-size: 13.5px; }
.warning { background: #fdf3e1; border-radius: 4px; padding: 8px 12px; }
.figures { display: grid; gap: 14px 20px; margin-top: 12px;
  grid-template-columns: repeat(auto-fill, minmax(min(420px, 100%), 1fr)); }
img { width: 100%; height: auto; }
table { border-collapse: collapse; margin: 8px 0; font-size: 14px; min-width: 50%;
  font-variant-numeric: tabular-nums; overflow-wrap: normal; }
td + td { white-space: nowrap; }
th, td { padding: 4px 12px; text-align: right; border-bottom: 1px solid #e6e8eb; }
th { color: #626a75; font-weight: 600; border-bottom-color: #9aa0a8; }
th:first-child, td:first-child { text-align: left; padding-left: 0; }
summary { cursor: pointer; }
.tree { max-height: 420px; overflow-y: auto; font-size: 14px; }
.tree details > :not(summary) { margin-left: 6px; padding-left: 16px;
  border-left: 1px solid #d5d8dd; }
@media print { body { background: #fff; }
  section, header { box-shadow: none; break-inside: avoid; } }
"""
_WIDTH = 5.6
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Html(str):
    """Markup that is safe as it stands."""


def joined(parts: Iterable[object]) -> Html:
    return Html("".join(p if isinstance(p, Html) else html.escape(str(p)) for p in parts))


def tag(name: str, *children: object, **attributes: object) -> Html:
    """An element. The attribute `kind` is its class."""
    named = {"class" if key == "kind" else key: value for key, value in attributes.items()}
    opening = name + "".join(f' {key}="{html.escape(str(value))}"' for key, value in named.items())
    closing = "" if name in ("img", "meta") else f"</{name}>"
    return Html(f"<{opening}>{joined(children)}{closing}")


def aside(*text: object) -> Html:
    return tag("p", *text, kind="aside")


def section(title: str, *children: object) -> Html:
    return tag("section", tag("h2", title), *children)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], total: int = 0) -> Html:
    """`total` is the number of rows that there would be, had none been left out."""
    body = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    head = tag("tr", *(tag("th", name) for name in header))
    more = aside(f"and {total - len(body):,} more") if total > len(body) else ""
    return joined([tag("table", tag("thead", head), tag("tbody", *body)), more])


def figures(*draws: Callable[[Axes], Axes], height: float = 3.2) -> Html:
    """Plots side by side, as pictures inside the page."""
    images = []
    for draw in draws:
        figure, picture = Figure((_WIDTH, height)), io.BytesIO()
        ax = draw(figure.add_subplot())
        # Margins in inches. A layout engine would more than double the time to draw.
        left, right = 0.85 if ax.axison else 0.1, 0.7 if len(figure.axes) > 1 else 0.3
        bottom = 0.35 * ax.axison + 0.2 * bool(ax.get_xlabel()) + 0.3 * bool(ax.get_legend())
        figure.subplots_adjust(left / _WIDTH, bottom / height, 1 - right / _WIDTH, 1 - 0.3 / height)
        figure.savefig(picture, format="png", dpi=150, metadata={"Software": None})
        data = base64.b64encode(picture.getvalue()).decode()
        images.append(tag("img", src=f"data:image/png;base64,{data}", alt=ax.get_title("left")))
    return tag("div", *images, kind="figures")


def document(title: str, *body: object) -> str:
    """A page that runs no script and fetches nothing."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        Html(f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'),
        Html('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", title),
        tag("style", Html(_STYLE)),
    )
    return f"<!doctype html>\n{tag('html', head, tag('body', tag('main', *body)), lang='en')}\n"
