"""A page as one HTML file that needs no network and runs no script."""

import base64
import io
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from jaxplatoon.files import write_text
from synthesis.report.core.page import Page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxplatoon.plot.scene import Scene


def write_page(path: Path, page: Page) -> None:
    write_text(path, render(page))


def render(page: Page) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("synthesis.report.core"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "kind": lambda block: type(block).__name__,
        "split_at_code": re.compile(r"`([a-z_ ]+)`").split,
        "player": _player,
        "figure_address": _figure_address,
        "text_address": lambda text: _address("application/toml", text.encode("utf-8", "replace")),
    }
    return environment.get_template("page.html").render(page=page)


def _player(scene: "Scene") -> str:
    from jaxplatoon.plot.player import player  # it imports JAX, which some reports never need

    return player(scene)


def _figure_address(figure: "Figure") -> str:
    import matplotlib

    image = io.BytesIO()
    # Text stays text, so the browser supplies any letters that matplotlib's font lacks.
    settings = matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "report"})
    with settings, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return _address("image/svg+xml", image.getvalue())


def _address(media_type: str, data: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"
