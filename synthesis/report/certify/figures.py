"""The figures that go with a certificate."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxplatoon.plot import drawing
from synthesis.report.certify.bounds import Bounds
from synthesis.report.certify.effects import Effects
from synthesis.report.certify.evidence import HeadwayCurves, ModeResponse

LAWS = {"paper": "This design", "ploeg": "Ploeg's CACC", "acc": "Sensor-only ACC"}
_CHANNELS = (("Position", "o"), ("Speed", "s"), ("Acceleration", "^"))
LIMIT = {"color": drawing.BLACK, "linestyle": "--", "linewidth": 1.0}


def response_figure(responses: Sequence[ModeResponse]) -> Figure:
    rows = 1 + len(responses) // 4
    figure, (axes,) = drawing.stacked_figure(["String gain"], height=2.1, legend_rows=rows)
    for index, mode in enumerate(responses):
        label = f"Mode {index + 1}, lag {mode.lag:g} s" + ("" if mode.is_stable else " (unstable)")
        axes.plot(mode.frequency, mode.gain, label=label, **drawing.line_style(index))
    axes.axhline(1, color=drawing.GREY, linewidth=1, label="Limit", zorder=1)
    axes.set(xscale="log", xlim=(1e-2, 1e2), ylim=(0, None))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlabel("Frequency (rad/s)", fontsize=9.5)
    drawing.add_legend(figure, axes, columns=4)
    return figure


def headway_figure(curves: HeadwayCurves, headway: float) -> Figure:
    figure, (axes,) = drawing.stacked_figure(["Shortest time gap (s)"], height=2.1, legend_rows=1)
    for index, (law, words) in enumerate(LAWS.items()):
        if law in curves.least:
            least = curves.least[law]
            label = words if np.isfinite(least).any() else f"{words} (none)"
            axes.plot(curves.link_delays, least, label=label, **drawing.line_style(index))
    axes.plot(curves.own.link, headway, "o", color=drawing.BLACK, label="The study")
    axes.lines[-1].set(clip_on=False, zorder=5)
    axes.set(xlim=(0, curves.link_delays[-1]), ylim=(0, None))
    axes.set_xlabel("Link delay (s)", fontsize=9.5)
    drawing.add_legend(figure, axes)
    return figure


def eigenvalue_figure(
    channels: Sequence[Complex[np.ndarray, "cycle eigenvalue"]], q: float | None
) -> Figure:
    figure, (axes,) = drawing.stacked_figure(["Imaginary part"], height=2.7, legend_rows=0)
    angles = np.linspace(0, 2 * np.pi, 181)
    circle = np.array([np.cos(angles), np.sin(angles)])
    axes.plot(*circle, color=drawing.GREY, linewidth=1, label="Unit circle")
    if q is not None:
        axes.plot(*q * circle, label=f"Proved q = {q:.6g}", **LIMIT)
    for values, (name, marker), colour in zip(channels, _CHANNELS, drawing.PALETTE, strict=False):
        label = f"{name} channel" if len(channels) > 1 else "Eigenvalues"
        style = {"color": colour, "markersize": 4, "fillstyle": "none", "label": label}
        axes.plot(np.real(values).ravel(), np.imag(values).ravel(), marker, **style)
    _, bottom, _, height = axes.get_position().bounds
    axes.set_position((0.22, bottom, 2.7 / drawing.WIDTH, height))
    axes.set_aspect("equal", adjustable="datalim")
    axes.yaxis.set_label_coords(-0.17, 0.5)
    axes.set_xlabel("Real part", fontsize=9.5)
    axes.legend(loc="center left", bbox_to_anchor=(1.05, 0.5), frameon=False, fontsize=9)
    return figure


def effects_figure(effects: Effects, bounds: Bounds) -> Figure:
    """What an attack does to the estimates and to the gaps, under the proved bounds."""
    figure, panels = drawing.stacked_figure(
        ["Estimation error (mixed units)", "Gap lost (m)"], height=2
    )
    drawing.draw_line(panels[0], effects.time, effects.estimation_error, color=drawing.VERMILION)
    drawing.draw_followers(panels[1], effects.time, effects.gap_loss)
    for axes, bound in zip(panels, (bounds.estimation_error, bounds.gap_loss), strict=True):
        if bound is not None:
            axes.axhline(bound, **LIMIT)
            axes.set_ylim(top=max(axes.get_ylim()[1], 1.2 * bound))
            axes.annotate(
                f"Proved bound: {bound:.6g}",
                (0.01, bound),
                (0, 3),
                xycoords=("axes fraction", "data"),
                textcoords="offset points",
                fontsize=9,
            )
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    drawing.add_legend(figure, panels[1])
    return figure
