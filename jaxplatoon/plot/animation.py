"""A scene as a matplotlib animation, to save as a film."""

from itertools import zip_longest
from typing import cast

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection
from matplotlib.text import Text

from jaxplatoon.plot import drawing
from jaxplatoon.plot.player import player
from jaxplatoon.plot.scene import FRAMES_A_SECOND, MARKS, Scene

_STYLES = {
    "alarm": {"marker": "^", "ms": 8, "mfc": drawing.ORANGE, "mec": drawing.BLACK, "mew": 0.6},
    "filter": {"marker": "s", "ms": 16, "mfc": "none", "mec": drawing.BLUE, "mew": 1.8},
    "collision": {"marker": "x", "ms": 13, "mec": "#CC2277", "mew": 2.5},
}
_COLOURS = {"human": "#007A59", "stranger": "#9A4F9E"}
_ARC = np.linspace(0, 1, 24)


class PlatoonAnimation(FuncAnimation):
    """`save` writes a GIF or, with ffmpeg, a video. A notebook shows it as a player."""

    def __init__(self, scene: Scene) -> None:
        figure, (axes,) = drawing.new_figure(height=2.1)
        axes.set(xlim=scene.limits, ylim=(-1, 1.3), yticks=[])
        axes.set_xlabel(
            f"Position from {scene.foremost} (m). The numbers under the road are the gaps (m).",
            size=9,
        )
        axes.spines["left"].set_visible(False)
        axes.grid(False)
        axes.axhspan(-0.3, 0.3, color="#E9EDF0", zorder=0)
        shown = {name: MARKS[name] for name, is_on in scene.marks.items() if is_on.any()}
        centred = {"ha": "center", "va": "center", "in_layout": False}
        self.scene, self._axes = scene, axes
        colours = np.where(scene.traffic.is_human, _COLOURS["human"], "#33404D")
        self._bodies = axes.barh(np.zeros(len(scene.vehicles)), scene.body, 0.34, color=colours)
        kinds = {
            name: axes.plot([], [], "s", ms=9, color=colour, label=scene.kinds.get(name))[0]
            for name, colour in _COLOURS.items()
        }
        self._strangers = kinds["stranger"]
        self._numbers = [axes.text(0, 0, "", c="w", size=6, **centred) for _ in scene.vehicles]
        self._gaps = [axes.text(0, -0.6, "", size=7, **centred) for _ in scene.vehicles[1:]]
        self._arcs = LineCollection([], color=drawing.VERMILION, label=shown.get("attack"))
        axes.add_collection(self._arcs, autolim=False)
        self._marks = {
            name: axes.plot([], [], ls="", label=shown.get(name), **style)[0]
            for name, style in _STYLES.items()
        }
        if shown or scene.kinds:
            drawing.add_legend(figure, axes)
        self._show(0)
        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # else the road would shift from frame to frame
        super().__init__(figure, self._show, scene.time.size, interval=1000 / FRAMES_A_SECOND)

    def _show(self, frame: int) -> list[Artist]:
        scene, centres = self.scene, self.scene.centre[frame]
        self._axes.set_title(scene.heading(frame), loc="left", size=10)
        has_left = scene.traffic.has_left[frame]
        for body, centre, gone in zip(self._bodies, centres, has_left, strict=True):
            body.set(xy=(centre - scene.body / 2, 0.5 * gone - 0.17), alpha=1 - 0.55 * gone)
        strangers = scene.strangers(frame)
        self._strangers.set_data(strangers, 0 * strangers)
        labels = scene.number_labels(frame), scene.gap_labels(frame)
        for texts, shown in zip((self._numbers, self._gaps), labels, strict=True):
            for text, (place, words) in zip_longest(texts, shown, fillvalue=(0.0, "")):
                cast(Text, text).set(x=place, text=words)
        rise = 0.2 + 3 * _ARC * (1 - _ARC)
        self._arcs.set_segments(
            [np.column_stack([np.interp(_ARC, [0, 1], x), rise]) for x in scene.attacked(frame)]
        )
        for name, line in self._marks.items():
            places = scene.marked(name, frame)
            line.set_data(places, np.full(places.size, 0.5 * (name == "alarm")))
        return []

    def _repr_html_(self) -> str:
        return str(player(self.scene))

    def __del__(self) -> None:
        """matplotlib would warn that no frame was drawn, but the player needs none."""
