"""Pages from the Jinja2 templates. Every value is escaped, so users' text stays text."""

import base64
import io
from collections.abc import Callable
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_WIDTH = 5.6


def picture(
    draw: Callable[..., Axes], data: object, height: float, **options: object
) -> dict[str, str]:
    """A plot as the attributes of an `img`."""
    figure, png = Figure((_WIDTH, height)), io.BytesIO()
    ax = draw(data, figure.add_subplot(), **options)
    # Margins in inches. A layout engine would more than double the time to draw.
    left, right = 0.85 if ax.axison else 0.1, 0.7 if len(figure.axes) > 1 else 0.3
    bottom = 0.35 * ax.axison + 0.2 * bool(ax.get_xlabel()) + 0.3 * bool(ax.get_legend())
    figure.subplots_adjust(left / _WIDTH, bottom / height, 1 - right / _WIDTH, 1 - 0.3 / height)
    figure.savefig(png, format="png", dpi=150, metadata={"Software": None})
    encoded = base64.b64encode(png.getvalue()).decode()
    return {"src": f"data:image/png;base64,{encoded}", "alt": ax.get_title("left")}


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader("hadmm_pp.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(template: str, **context: object) -> str:
    return _environment().get_template(f"templates/{template}").render(picture=picture, **context)
