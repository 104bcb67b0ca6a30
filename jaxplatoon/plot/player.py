"""A scene as a player in HTML. It runs no script: CSS steps through a strip of SVG frames."""

import jinja2
import numpy as np
from markupsafe import Markup
from matplotlib.ticker import MaxNLocator

from jaxplatoon.plot.scene import FRAMES_A_SECOND, MARKS, Scene

WIDTH, HEIGHT = 880, 124
"""Of a frame, in SVG's units."""


def player(scene: Scene) -> Markup:
    rear, front = scene.limits
    scale = WIDTH / (front - rear)
    ticks = np.asarray(MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(rear, front))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxplatoon.plot", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["x"] = lambda metres: round(float((metres - rear) * scale), 1)
    lanes = {name: np.flatnonzero(is_on.any(axis=1)) for name, is_on in scene.marks.items()}
    page = environment.get_template("player.html").render(
        scene=scene,
        frames=range(scene.time.size),
        centres=scene.centre,
        body=round(scene.body * scale, 1),
        ticks=ticks[(ticks > rear + 15 / scale) & (ticks < front - 15 / scale)],
        lanes={name: frames for name, frames in lanes.items() if frames.size},
        words=MARKS,
        hill=_hill(scene),
        width=WIDTH,
        height=HEIGHT,
        seconds=1 / FRAMES_A_SECOND,
    )
    return Markup(page)


def _hill(scene: Scene) -> list[tuple[float, float]]:
    """The height of the road against time, as a point for each frame in the top right corner."""
    if (height := scene.traffic.height) is None:
        return []
    up = (height - height.min()) / max(float(np.ptp(height)), 1e-9)
    across = np.linspace(WIDTH - 190, WIDTH - 10, height.size)
    return list(zip(across.round(1).tolist(), (22 - 18 * up).round(1).tolist(), strict=True))
