"""The fitted frequency responses, and each fit against its recording."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxplatoon.plot import drawing
from synthesis.calibration.follower import Follower
from synthesis.calibration.string_gain import OMEGA, peak

COLOURS = {"stable": drawing.GREEN, "unstable": drawing.VERMILION, "undecided": drawing.GREY}
PANELS_ACROSS = 3


def plot_responses(followers: Sequence[Follower]) -> Figure:
    """A panel for each follower, all on one scale."""
    columns = min(len(followers), PANELS_ACROSS)
    rows = math.ceil(len(followers) / columns)
    figure, panels = drawing.new_figure(rows, columns, sharey=True)
    top = max([1.2, *(peak(each.response.gain) for each in followers if each.response)])
    for axes, follower in zip(panels, followers, strict=False):
        _draw_response(axes, follower)
        axes.set(xscale="log", xlim=(0.02, 3.0), ylim=(0, min(1.3 * top, 5.0)))
        axes.set_xticks([0.03, 0.1, 0.3, 1, 3], ["0.03", "0.1", "0.3", "1", "3"])
    for axes in panels[len(followers) :]:
        axes.set_visible(False)
    figure.supxlabel("Frequency (rad/s)", fontsize=10)
    figure.supylabel("Gain from the speed ahead", fontsize=10)
    return figure


def _draw_response(axes: Axes, follower: Follower) -> None:
    colour, response = COLOURS[follower.verdict], follower.response
    name = drawing.plain_label(follower.name, 24)
    axes.set_title(f"{follower.number}. {name}", fontsize=9.5, loc="left")
    words = follower.verdict if response else "no fit"
    axes.text(0.03, 0.06, words, color=colour, weight="bold", transform=axes.transAxes)
    axes.axhline(1, color=drawing.BLACK, linewidth=0.8, linestyle=":")
    if response:
        axes.fill_between(OMEGA, response.low, response.high, color=colour, alpha=0.2, linewidth=0)
        axes.plot(OMEGA, response.gain, color=colour, linestyle="--" if follower.doubts else "-")


def plot_fit(follower: Follower) -> Figure:
    """The measured speed and gap, against the fit and its held-out prediction."""
    following, fit = follower.following, follower.fit
    figure, panels = drawing.new_figure(2, sharex=True)
    time, is_left_out = following.time, np.ones(following.time.size, bool)
    is_left_out[following.used] = False
    ahead = {"color": drawing.GREY, "linestyle": ":", "label": "Vehicle ahead"}
    drawing.draw_line(panels[0], time, following.speed_ahead, **ahead)
    for output, (axes, measured) in enumerate(
        zip(panels, (following.speed, following.gap), strict=True)
    ):
        drawing.draw_line(axes, time, measured, color=drawing.BLUE, label="Measured")
        lines = [
            (fit.fitted, {"color": drawing.BLACK, "linewidth": 0.8, "label": "Fitted"}),
            (fit.held_out, {"color": drawing.VERMILION, "linestyle": "--", "label": "Held out"}),
        ] if fit else []  # fmt: skip
        for outputs, style in lines:
            values = np.full(time.size, np.nan)
            values[following.used] = outputs[:, output]
            drawing.draw_line(axes, time, values, **style)
        if is_left_out.any():
            shade = {"color": "#E3E3E3", "linewidth": 0, "label": "Left out", "rasterized": True}
            axes.fill_between(
                time, 0, 1, is_left_out, transform=axes.get_xaxis_transform(), **shade
            )
    panels[0].set_ylabel("Speed (m/s)")
    panels[1].set(ylabel="Gap (m)", xlabel="Time from the first row (s)")
    drawing.add_legend(figure, panels[0])
    return figure
