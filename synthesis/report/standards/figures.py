"""Runs against the limit lines."""

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxplatoon.plot import drawing
from jaxplatoon.rollout.results import Trajectory
from jaxplatoon.study.schema.events import StandardsSpec
from synthesis.standards.requirements import LIMITED, REQUIREMENTS, comfort, limit_at
from synthesis.standards.suite import Standards

_LIMIT = {"color": drawing.VERMILION, "linestyle": "--", "linewidth": 1.4}


def envelope_figure(result: Standards, limits: StandardsSpec) -> Figure:
    """Every sample of the runs that are held to the limits on comfort, against the speed."""
    held = np.array([LIMITED[0] in each.requirements for each in result.scenarios])
    series = jax.vmap(comfort)(jax.tree.map(lambda leaf: leaf[held], result.runs))
    figure, panels = drawing.new_figure(1, len(LIMITED), height=3.0)
    for axes, name in zip(panels, LIMITED, strict=True):
        values, speeds = (np.ravel(each) for each in series[name])
        shown = np.isfinite(values) & (values > 0.02)
        dots = {"s": 2, "linewidths": 0, "rasterized": True, "label": "Samples of all followers"}
        axes.scatter(speeds[shown], values[shown], color=drawing.BLUE, **dots)
        line = np.array([0.0, *limits.speeds, max(32.0, limits.speeds[1])])
        axes.plot(line, limit_at(limits, name, line), label="Limit", **_LIMIT)  # pyright: ignore
        label = f"{name.capitalize()} ({REQUIREMENTS[name].unit})"
        axes.set(xlabel="Speed (m/s)", ylabel=label, ylim=(0, None), xlim=(0, line[-1]))
    drawing.add_legend(figure, panels[0])
    return figure


def run_figure(run: Trajectory, limits: StandardsSpec, with_comfort: bool) -> Figure:
    """The limits are drawn at the first follower's speed."""
    labels = ["Gap (m)", "Speed (m/s)", "Accel. (m/s²)"]
    labels += ["Braking (m/s²)", "Jerk (m/s³)"] * with_comfort
    figure, panels = drawing.stacked_figure(labels, height=1.35, legend_rows=1)
    time, series = np.asarray(run.time), comfort(run)
    drawing.draw_followers(panels[0], time, np.asarray(run.gap))
    panels[0].axhline(limits.gap, label="Limit", **_LIMIT)
    drawing.draw_followers(panels[1], time, np.asarray(run.state[:, 1:, 1]))
    for axes, name in zip(panels[2:], LIMITED, strict=False):
        values, speeds = series[name]
        drawing.draw_followers(axes, time[-len(values) :], np.asarray(values))
        if with_comfort:
            axes.plot(time[-len(values) :], limit_at(limits, name, speeds[:, 0]), **_LIMIT)
    drawing.add_legend(figure, panels[0])
    return figure
