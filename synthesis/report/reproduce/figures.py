"""The five figures of the paper's simulation section."""

from matplotlib.figure import Figure

from jaxplatoon.plot import drawing
from synthesis.outcome import LinkSignals
from synthesis.paper.experiments import Experiments, Pair, Propagation
from synthesis.report.simulate.figures import STATE_LABELS, attack_figure, draw_attack


def paper_figures(runs: Experiments) -> dict[str, Figure]:
    """By the names of their files."""
    return {
        "low-frequency-attack": _whole_packet(runs.low_frequency.resilient.signals()),
        "low-frequency-response": _responses(runs.low_frequency),
        "ramp-attack": attack_figure(runs.ramp.resilient.signals()),
        "single-link-propagation": _propagation(
            runs.uncompensated_propagation, runs.resilient_propagation
        ),
        "msr-comparison": _against_msr(runs.msr),
    }


def _whole_packet(signals: LinkSignals) -> Figure:
    figure, panels = drawing.new_figure(3, 2, height=5.2, sharex=True)
    outputs = [f"Output {k} (no unit)" for k in (1, 2, 3)]
    columns = panels[::2] + panels[1::2]
    for component, (axes, label) in enumerate(zip(columns, [*STATE_LABELS, *outputs], strict=True)):
        draw_attack(axes, signals, component)
        axes.set_ylabel(label)
    panels[0].set_title("State packet", fontsize=10)
    panels[1].set_title("Auxiliary output", fontsize=10)
    for axes in panels[-2:]:
        axes.set_xlabel("Time (s)")
    figure.align_ylabels()
    drawing.add_legend(figure, panels[0])
    return figure


def _responses(pair: Pair) -> Figure:
    figure, panels = drawing.new_figure(3, 2, height=5.8, sharex=True, sharey="row")
    labels = ("Gap (m)", "Spacing error (m)", "Speed error (m/s)")
    for column, (title, run) in enumerate(
        (("Uncompensated", pair.rival), ("Resilient", pair.resilient))
    ):
        rows = (run.curves.gap, run.spacing_error, run.speed_error)
        for axes, values in zip(panels[column::2], rows, strict=True):
            drawing.draw_followers(axes, run.curves.time, values)
        panels[column].set_title(title, fontsize=10)
        panels[column - 2].set_xlabel("Time (s)")
    for axes, label in zip(panels[::2], labels, strict=True):
        axes.set_ylabel(label)
    figure.align_ylabels()
    drawing.add_legend(figure, panels[0], 4)
    return figure


def _propagation(uncompensated: Propagation, resilient: Propagation) -> Figure:
    figure, panels = drawing.new_figure(2, 2, height=4.8, sharey="row")
    for column, (title, run) in enumerate(
        (("Uncompensated", uncompensated), ("Resilient", resilient))
    ):
        lines, bars = panels[column::2]
        for index, vehicle in enumerate(run.vehicles):
            style = {"label": f"Vehicle {vehicle}", **drawing.line_style(index)}
            drawing.draw_line(lines, run.time, run.acceleration[:, index], **style)
        lines.set_title(title, fontsize=10)
        lines.set_xlabel("Time (s)")
        drawn = bars.bar(run.vehicles, run.normalised_rms, 0.6, color=drawing.PALETTE)
        bars.bar_label(drawn, fmt="%.3f", fontsize=9, padding=2)
        bars.set(xlabel="Vehicle", xticks=run.vehicles, ylim=(0, 1.15))
        bars.grid(False, axis="x")
    panels[0].set_ylabel("Induced acceleration (m/s²)")
    panels[2].set_ylabel("Normalised RMS (ratio)")
    figure.align_ylabels()
    drawing.add_legend(figure, panels[0])
    return figure


def _against_msr(pair: Pair) -> Figure:
    labels = ["Tracking error (mixed units)", "Minimum gap (m)"]
    figure, (errors, gaps) = drawing.stacked_figure(labels, height=1.9, legend_rows=1)
    for index, (label, run) in enumerate((("Resilient", pair.resilient), ("MSR", pair.rival))):
        curves, style = run.curves, {"label": label, **drawing.line_style(index)}
        drawing.draw_line(errors, curves.time, run.tracking_error.max(axis=1), **style)
        drawing.draw_line(gaps, curves.time, curves.gap.min(axis=1), **style)
    drawing.add_legend(figure, errors)
    return figure
