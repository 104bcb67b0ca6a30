"""How a rollout draws itself."""

import numpy as np
from matplotlib.figure import Figure

from jaxplatoon.errors import InputError
from jaxplatoon.plot import drawing
from jaxplatoon.plot.curves import Curves, before_divergence, on_host
from jaxplatoon.rollout.results import Rollout, Trajectory


def plot_rollout(rollout: Rollout) -> Figure:
    """One run's gaps, speeds and accelerations, or the spread of a batch's metrics."""
    if rollout.status.ndim:
        return _plot_batch(rollout)
    if rollout.trajectory is None:
        raise InputError("This rollout kept no samples. Pass trajectory=True to `simulate`.")
    return plot_trajectory(rollout.trajectory)


def plot_trajectory(trajectory: Trajectory) -> Figure:
    return plot_curves(Curves.of(before_divergence(on_host(trajectory))))


def plot_curves(curves: Curves) -> Figure:
    figure, (gaps, speeds, accelerations) = drawing.stacked_figure(
        ["Gap (m)", "Speed (m/s)", "Acceleration (m/s²)"], height=1.35
    )
    drawing.draw_line(
        speeds,
        curves.time,
        curves.speed[:, 0],
        color=drawing.BLACK,
        ls="--",
        label="Leader",
        zorder=3,
    )
    drawing.draw_followers(gaps, curves.time, curves.gap)
    drawing.draw_followers(speeds, curves.time, curves.speed[:, 1:])
    drawing.draw_followers(accelerations, curves.time, curves.acceleration)
    if curves.gap.min() <= 0:
        gaps.axhline(0, color=drawing.VERMILION, linewidth=1, linestyle=":")
    drawing.add_legend(figure, speeds)
    return figure


def _plot_batch(rollout: Rollout) -> Figure:
    finished, metrics = np.asarray(rollout.ok), rollout.metrics.as_dict()
    usual = {
        "min_gap": "Minimum gap (m)",
        "peak_tracking_error": "Peak tracking error (mixed units)",
        "rms_tracking_error": "RMS tracking error (mixed units)",
    }
    labels = {name: label for name, label in usual.items() if name in metrics}
    if not labels:
        raise InputError(f"plot: a batch shows {', '.join(usual)}. Ask `simulate` for one of them.")
    figure, panels = drawing.new_figure(1, len(labels), sharey=True)
    for axes, (name, label) in zip(panels, labels.items(), strict=True):
        # Members that agree but for rounding would leave no room for bins.
        axes.hist(metrics[name][finished].astype(float).round(6), bins=30)
        axes.set_xlabel(label)
    panels[0].set_ylabel("Runs")
    figure.suptitle(f"{finished.sum():,} of {finished.size:,} runs finished", fontsize=10)
    return figure
