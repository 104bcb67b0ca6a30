"""A scene as a matplotlib animation, to save as a film."""

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection

from jaxplatoon.plot import drawing
from jaxplatoon.plot.player import player
from jaxplatoon.plot.scene import FRAMES_A_SECOND, MARKS, Scene

_STYLES = {
    "alarm": {"marker": "^", "ms": 8, "mfc": drawing.ORANGE, "mec": drawing.BLACK, "mew": 0.6},
    "filter": {"marker": "s", "ms": 16, "mfc": "none", "mec": drawing.BLUE, "mew": 1.8},
    "collision": {"marker": "x", "ms": 13, "mec": "#CC2277", "mew": 2.5},
}
_ARC = np.linspace(0, 1, 24)


class PlatoonAnimation(FuncAnimation):
    """`save` writes a GIF or, with ffmpeg, a video. A notebook shows it as a player."""

    def __init__(self, scene: Scene) -> None:
        figure, (axes,) = drawing.new_figure(height=2.1)
        axes.set(xlim=scene.limits, ylim=(-1, 1.3), yticks=[])
        axes.set_xlabel(f"Position from {scene.foremost} (m). Under the road: the gaps (m)", size=9)
        axes.spines["left"].set_visible(False)
        axes.grid(False)
        axes.axhspan(-0.3, 0.3, color="#E9EDF0", zorder=0)
        shown = {name: MARKS[name] for name, is_on in scene.marks.items() if is_on.any()}
        centred = {"ha": "center", "va": "center", "in_layout": False}
        self.scene, self._axes = scene, axes
        self._bodies = axes.barh(np.zeros(len(scene.vehicles)), scene.body, 0.34, color="#33404D")
        self._numbers = [axes.text(0, 0, str(k), c="w", size=6, **centred) for k in scene.vehicles]
        self._gaps = [axes.text(0, -0.6, "", size=8, **centred) for _ in scene.vehicles[1:]]
        self._arcs = LineCollection([], color=drawing.VERMILION, label=shown.get("attack"))
        axes.add_collection(self._arcs, autolim=False)
        self._marks = {
            name: axes.plot([], [], ls="", label=shown.get(name), **style)[0]
            for name, style in _STYLES.items()
        }
        if shown:
            drawing.add_legend(figure, axes)
        self._show(0)
        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # else the road would shift from frame to frame
        super().__init__(figure, self._show, scene.time.size, interval=1000 / FRAMES_A_SECOND)

    def _show(self, frame: int) -> list[Artist]:
        scene, centres = self.scene, self.scene.centre[frame]
        self._axes.set_title(scene.heading(frame), loc="left", size=10)
        for body, label, centre in zip(self._bodies, self._numbers, centres, strict=True):
            body.set_x(centre - scene.body / 2)
            label.set_x(centre)
        middles = (centres[1:] + centres[:-1]) / 2
        for follower, (label, middle) in enumerate(zip(self._gaps, middles, strict=True)):
            label.set(x=middle, text=scene.gap_label(frame, follower))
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
