"""Measured against predicted acceleration."""

from typing import TYPE_CHECKING

import numpy as np

from synthesis.identification.experiment import Experiment, Windows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CLOSE_UP = 10.0
"""In seconds: short enough for a lag to show."""


def plot_fit(experiment: Experiment, predicted: Windows | None, log: int) -> "Figure":
    """One log, the errors in it, and a close-up of where the command changes most."""
    from jaxplatoon.plot import drawing  # matplotlib is slow to import

    _, zero, end = experiment.spans[log]
    own = (experiment.start >= zero) & (experiment.start < end)
    time, usable = experiment.middle[own] - zero, experiment.usable[own]
    measured = experiment.measured[own]
    command = experiment.window_command[own]
    lines = {"Command": (command, drawing.GREY, ":"), "Measured": (measured, drawing.BLUE, "-")}
    if predicted is not None:
        lines["Predicted, held out"] = (predicted[own], drawing.VERMILION, "--")
    figure, panels = drawing.new_figure(3 if predicted is not None and usable.any() else 1)

    def draw(panel: int, label: str, values: Windows, rows: slice = slice(None)) -> None:
        _, colour, dash = lines[label]
        style = {"color": colour, "linestyle": dash, "label": label}
        drawing.draw_line(panels[panel], time[rows], values[rows], **style)

    for label, (values, *_) in lines.items():
        draw(0, label, values)
    panels[0].set_ylabel("Acceleration (m/s²)")
    if not usable.all():
        shade = {"color": "#E3E3E3", "linewidth": 0, "label": "Left out", "rasterized": True}
        panels[0].fill_between(
            time, 0, 1, ~usable, transform=panels[0].get_xaxis_transform(), **shade
        )
    if panels[1:]:
        for label in ("Command", "Predicted, held out"):
            draw(1, label, np.where(usable, lines[label][0] - measured, np.nan))
        panels[1].set(ylabel="Error (m/s²)", xlim=panels[0].get_xlim())
        activity = np.cumsum(usable * (command - measured) ** 2)
        last = np.searchsorted(time, time + CLOSE_UP).clip(max=time.size - 1)
        first = int(np.argmax(activity[last] - activity))
        for label, (values, *_) in lines.items():
            draw(2, label, values, slice(first, last[first] + 1))
        panels[2].set_ylabel("Close-up (m/s²)")
    panels[-1].set_xlabel("Time from the first row (s)")
    drawing.add_legend(figure, panels[0])
    return figure
