"""The figures of one run."""

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxplatoon.plot import drawing
from synthesis.outcome import LinkSignals

STATE_LABELS = ("Position (m)", "Speed (m/s)", "Acceleration (m/s²)")
_MOST_CELLS = (250, 600)
"""The followers and times that a space-time picture tells apart."""


def command_figure(
    time: Float[np.ndarray, " time"], command: Float[np.ndarray, "time follower"]
) -> Figure:
    figure, (axes,) = drawing.stacked_figure(["Command (m/s²)"])
    drawing.draw_followers(axes, time, command)
    drawing.add_legend(figure, axes)
    return figure


def attack_figure(signals: LinkSignals, *, estimated: bool = True) -> Figure:
    """The state packet's false data, against its estimate if an observer ran."""
    figure, panels = drawing.stacked_figure(STATE_LABELS, height=1.35, legend_rows=1)
    for component, axes in enumerate(panels):
        draw_attack(axes, signals, component, estimated=estimated)
    drawing.add_legend(figure, panels[0])
    return figure


def draw_attack(
    axes: Axes, signals: LinkSignals, component: int, *, estimated: bool = True
) -> None:
    time, attack, estimate = signals.time, signals.attack, signals.estimate
    if estimated:
        drawing.draw_line(axes, time, estimate[:, component], color=drawing.SKY, label="Estimated")
    style = {"color": drawing.BLACK, "linestyle": "--" if estimated else "-", "linewidth": 1.1}
    drawing.draw_line(axes, time, attack[:, component], label="Injected", **style)


def guard_figure(
    time: Float[np.ndarray, " time"], flags: dict[str, Bool[np.ndarray, "time follower"]]
) -> Figure:
    """A bar wherever a flag is on, for each follower. Later flags are drawn over earlier ones."""
    figure, (axes,) = drawing.stacked_figure(["Follower"], height=1.8, legend_rows=1)
    styles = zip(flags.items(), (drawing.ORANGE, drawing.BLUE), (0.8, 0.35), strict=False)
    for (label, is_on), colour, height in styles:
        changes = np.diff(np.pad(is_on.T, ((0, 0), (1, 1))).astype(int))
        (rows, starts), (_, ends) = np.nonzero(changes > 0), np.nonzero(changes < 0)
        left, right = time[starts], time[np.minimum(ends, time.size - 1)]
        corners = [(left, -1), (right, -1), (right, 1), (left, 1)]
        bars = np.transpose([(x, rows + 1 + side * height / 2) for x, side in corners], (2, 0, 1))
        axes.add_collection(PolyCollection(list(bars), color=colour, linewidth=0.5, label=label))
        axes.set(xlim=(time[0], max(time[-1], 1e-6)), ylim=(is_on.shape[1] + 0.5, 0.5))
    axes.yaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    drawing.add_legend(figure, axes)
    return figure


def space_time_figure(
    time: Float[np.ndarray, " time"], spacing_error: Float[np.ndarray, "time follower"]
) -> Figure:
    """The spacing error as colour, over time and place in the platoon."""
    followers = spacing_error.shape[1]
    cells = _extremes(_extremes(spacing_error, _MOST_CELLS[1]).T, _MOST_CELLS[0])
    reach = max(float(abs(cells).max()), 1e-3)
    figure, (axes,) = drawing.stacked_figure(["Follower"], height=2.3, legend_rows=2)
    image = axes.imshow(
        cells,
        cmap="RdBu",
        vmin=-reach,
        vmax=reach,
        aspect="auto",
        interpolation="nearest",
        extent=(time[0], max(time[-1], 1e-6), followers + 0.5, 0.5),
    )
    axes.grid(False)
    axes.yaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    scale = figure.colorbar(image, figure.add_axes((0.45, 0.945, 0.4, 0.035)), location="bottom")
    scale.ax.tick_params(labelsize=8.5)
    scale.ax.locator_params(nbins=6)
    scale.ax.set_ylabel("Spacing error (m)", rotation=0, ha="right", va="center", fontsize=9.5)
    return figure


def _extremes(
    values: Float[np.ndarray, "row column"], rows: int
) -> Float[np.ndarray, "fewer column"]:
    """At most that many rows. Each keeps the entry furthest from zero of those that it covers."""
    starts = np.unique(np.arange(rows) * len(values) // rows)
    low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    return np.where(high >= -low, high, low)
