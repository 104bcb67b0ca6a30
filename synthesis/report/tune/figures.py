"""The figures of a tuning: the same run under both designs, held-out attacks, and the loss."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from jaxplatoon.plot import drawing
from synthesis.report.core.envelope import Envelope
from synthesis.report.tune.changes import CASES
from synthesis.report.tune.improvement import Change

Pair = tuple[Envelope, Envelope]
"""Before, and after."""
_BEFORE = {"label": "Before", "color": drawing.ORANGE, "linewidth": 1.0}
_AFTER = {"label": "After", "color": drawing.BLUE, "linewidth": 1.4}
_LABELS = {
    "leader_speed": "Leader (m/s)",
    "acceleration": "Acceleration (m/s²)",
    "gap": "Minimum gap (m)",
    "spacing_error": "Spacing error (m)",
    "command": "Command (m/s²)",
}


def _grid(labels: Sequence[str], cases: Sequence[str]) -> tuple[Figure, list[list[Axes]]]:
    """A row for each label and a column for each case. Fixed margins draw in half the time."""
    height = 1.1 + 1.45 * len(labels)
    figure, panels = drawing.new_figure(len(labels), len(cases), height=height, sharex="col")
    figure.set_layout_engine(None)
    figure.subplots_adjust(left=0.11, right=0.97, top=1 - 0.6 / height, bottom=0.5 / height)
    grid = np.array(panels).reshape(len(labels), -1)
    for axes in grid.flat:
        axes.locator_params(nbins=4 if len(cases) > 1 else 6)
        axes.ticklabel_format(axis="y", scilimits=(-3, 5), useOffset=False)
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(label, fontsize=9.5)
        axes.yaxis.set_label_coords(-0.1 * len(cases), 0.5)
    for column, case in zip(grid.T, cases, strict=True):
        column[0].set_title(CASES[case], fontsize=10, y=1.02)
        column[-1].set_xlabel("Time (s)", fontsize=9.5)
    return figure, grid.tolist()


def cases_figure(pairs: Mapping[str, Pair], cases: Sequence[str], names: Sequence[str]) -> Figure:
    """`names` are curves of an `Envelope`."""
    figure, grid = _grid([_LABELS[name] for name in names], cases)
    for row, name in zip(grid, names, strict=True):
        for axes, case in zip(row, cases, strict=True):
            before, after = pairs[case]
            if name == "leader_speed":
                drawing.draw_line(axes, after.time, after.leader_speed, color=drawing.BLACK)
                continue
            for run, style in ((before, _BEFORE), (after, _AFTER)):
                drawing.draw_line(axes, run.time, getattr(run, name), **style)
            if before.time.size < after.time.size:  # it diverged, and would flatten the other
                low, high = getattr(after, name).min(), getattr(after, name).max()
                room = 0.3 * (high - low) + 1e-3
                axes.set_ylim(low - room / 3, high + room)
    drawing.add_legend(figure, grid[-1][0])
    return figure


def estimate_figure(pairs: Mapping[str, Pair], cases: Sequence[str]) -> Figure:
    """The false position on the link that each design estimates worst, and the error."""
    figure, (signals, errors) = _grid(["False position (m)", "Its error (m)"], cases)
    for top, bottom, case in zip(signals, errors, cases, strict=True):
        links = [run.worst_link for run in pairs[case]]
        # A fast observer's ripple is wide, and would hide the line before.
        for link, style in zip(links, (_BEFORE | {"zorder": 3}, _AFTER), strict=True):
            if link is not None:
                drawing.draw_line(top, link.time, link.estimate[:, 0], **style)
                drawing.draw_line(bottom, link.time, link.estimation_error[:, 0], **style)
        if (link := links[1]) is not None:
            style = {"color": drawing.BLACK, "linestyle": "--", "linewidth": 1.0, "zorder": 4}
            drawing.draw_line(top, link.time, link.attack[:, 0], label="Injected", **style)
    drawing.add_legend(figure, signals[0])
    return figure


def held_out_figure(changes: Sequence[Change]) -> Figure:
    figure, (axes,) = drawing.stacked_figure(
        ["RMS tracking error (mixed units)"], height=2.1, legend_rows=1
    )
    numbers = np.arange(1, len(changes) + 1)
    before, after = np.array([(each.before, each.after) for each in changes]).T
    axes.vlines(numbers, before, after, color="#C4C9CE", linewidth=1, zorder=1)
    axes.plot(numbers, before, "s", fillstyle="none", markersize=5, **_BEFORE)
    axes.plot(numbers, after, "o", markersize=5, **_AFTER)
    if (np.append(before, after) > 0).any():
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_locator(NullLocator())
    axes.set_xticks(numbers)
    axes.set_xlabel("Held-out attack", fontsize=9.5)
    drawing.add_legend(figure, axes)
    return figure


def loss_figure(losses: Sequence[float]) -> Figure:
    figure, (axes,) = drawing.stacked_figure(["Loss (no unit)"], legend_rows=0)
    marker = "." if len(losses) < 40 else ""
    drawing.draw_line(axes, np.arange(1, len(losses) + 1), np.array(losses), marker=marker)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    axes.set_xlabel("Step", fontsize=9.5)
    return figure
