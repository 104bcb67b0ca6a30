"""The look of every figure. Nothing here touches pyplot or matplotlib's global settings."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from jaxplatoon.wording import printable

# Okabe and Ito's palette, which stays distinct under the common forms of colour blindness.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, BLACK, GREY = "#E69F00", "#56B4E9", "#1A1A1A", "#767676"
PALETTE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK)
DASHES = (
    "-",
    "--",
    "-.",
    ":",
    (0, (7, 4)),
    (0, (2, 3)),
    (0, (5, 1.5, 1, 1.5, 1, 1.5)),
    (0, (1, 4)),
)
WIDTH = 8.0
"""In inches: the width of a report's text."""
MOST_LINES = 8
POINTS = 1200
"""Enough points in a line to look exact at that width."""


class NotebookFigure(Figure):
    """A notebook shows a plain `Figure` as text, unless pyplot has drawn something first."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(
    rows: int = 1, columns: int = 1, *, height: float | None = None, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. `sharing` takes `sharex` and `sharey`."""
    layout = ConstrainedLayoutEngine(wspace=0.06)
    figure = NotebookFigure(figsize=(WIDTH, height or 0.9 + 1.8 * rows), layout=layout)
    return figure, [
        _styled(axes) for axes in figure.subplots(rows, columns, squeeze=False, **sharing).flat
    ]


def stacked_figure(
    labels: Sequence[str], *, height: float = 1.7, legend_rows: int = 2
) -> tuple[Figure, list[Axes]]:
    """A panel for each label, each `height` inches tall, over one axis of time.

    Its margins are fixed, which draws in half the time, and lines it up with others of its kind.
    """
    top, bottom = 0.12 + 0.21 * legend_rows, 0.5
    total = top + height * len(labels) + bottom
    figure = NotebookFigure(figsize=(WIDTH, total))
    margins = {"left": 0.11, "right": 0.97, "top": 1 - top / total, "bottom": bottom / total}
    grid = figure.subplots(len(labels), squeeze=False, sharex=True, gridspec_kw=margins)
    panels = [_styled(axes) for axes in grid.flat]
    for axes, label in zip(panels, labels, strict=True):
        axes.set_ylabel(label, fontsize=9.5)
        axes.yaxis.set_label_coords(-0.098, 0.5)
        axes.locator_params(axis="y", nbins=5)
        axes.ticklabel_format(axis="y", scilimits=(-3, 5), useOffset=False)
    panels[-1].set_xlabel("Time (s)", fontsize=9.5)
    return figure, panels


def _styled(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(labelsize=9, color=GREY)
    axes.grid(color="#E6E6E6", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.set_prop_cycle(color=PALETTE)
    return axes


def line_style(index: int) -> dict[str, Any]:
    """A colour and a dash, so that lines also differ when printed in grey."""
    return {"color": PALETTE[index % len(PALETTE)], "linestyle": DASHES[index % len(DASHES)]}


def plain_label(text: str, longest: int = 40) -> str:
    """A user's name as a label: not mathtext, not hidden from a legend, and not too long."""
    text = printable(text).replace("\n", " ")
    if len(text) > longest:
        text = f"{text[: longest // 2 - 1]}…{text[-longest // 2 :]}"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def add_legend(figure: Figure, axes: Axes, columns: int = 5) -> None:
    """The labels of `axes`, above the figure, where they hide no data."""
    handles, labels = axes.get_legend_handles_labels()
    rows = math.ceil(len(labels) / columns)
    columns = math.ceil(len(labels) / rows) if labels else 1  # so that the rows are even
    place = "outside upper center" if figure.get_layout_engine() else "upper center"
    figure.legend(handles, labels, loc=place, ncols=columns, frameon=False, fontsize=9)


def thin(
    time: Float[np.ndarray, " time"], values: Float[np.ndarray, " time"], points: int = POINTS
) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """About `points` samples: the least and the greatest of each stretch, so no peak is lost."""
    if time.size <= points:
        return time, values
    width = -(-2 * time.size // points)
    stretches = np.pad(values, (0, -time.size % width), mode="edge").reshape(-1, width)
    starts = width * np.arange(len(stretches))
    kept = [starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1), [0, time.size]]
    index = np.unique(np.minimum(np.concatenate(kept), time.size - 1))
    return time[index], values[index]


def draw_line(
    axes: Axes, time: Float[np.ndarray, " time"], values: Float[np.ndarray, " time"], **style: Any
) -> None:
    axes.plot(*thin(time, values), **{"linewidth": 1.3, **style})
    axes.set_xmargin(0)


def shown_followers(followers: int) -> Int[np.ndarray, " line"]:
    """Their numbers, from 1: all of a short platoon, and an even spread of a long one."""
    count = followers if followers <= MOST_LINES else 5
    return np.linspace(1, followers, count).round().astype(int)


def draw_followers(
    axes: Axes, time: Float[np.ndarray, " time"], values: Float[np.ndarray, "time follower"]
) -> None:
    """A line for each follower, dark at the front. A long platoon gets a few, and its range."""
    followers = values.shape[1]
    shown = shown_followers(followers)
    colours = colormaps["viridis"](np.linspace(0, 0.88, shown.size))
    for follower, colour in zip(shown, colours, strict=True):
        draw_line(axes, time, values[:, follower - 1], color=colour, label=f"Follower {follower}")
    if shown.size < followers:
        starts = np.arange(0, time.size, -(-time.size // POINTS))
        low = np.minimum.reduceat(values.min(axis=1), starts)
        high = np.maximum.reduceat(values.max(axis=1), starts)
        label = f"Range of all {followers:,}"
        axes.fill_between(time[starts], low, high, color="#D4D9DE", linewidth=0, label=label)
