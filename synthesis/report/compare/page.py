"""The report that sets several designs or controllers side by side."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxplatoon.plot import drawing
from jaxplatoon.rollout.results import Status
from jaxplatoon.study.io.reader import Source
from jaxplatoon.wording import number, quoted
from synthesis.certificates.caveats import Caveats
from synthesis.report.compare.entrants import Entrant, leading
from synthesis.report.core.metrics import METRICS, NO_CLOSING, NORMS, labels
from synthesis.report.core.page import (
    Answer,
    Answers,
    Cell,
    Notice,
    Page,
    Picture,
    Section,
    Step,
    Table,
    Verdict,
)
from synthesis.report.core.provenance import Provenance
from synthesis.report.core.scenario import caveat_notices, controller_words, scenario_table
from synthesis.report.simulate.answers import amplification_answer
from synthesis.report.simulate.page import (
    collision_words,
    reversal_words,
    shown_metrics,
)

_CHIEF_METRICS = (
    "min_gap",
    "min_time_to_collision",
    "rms_spacing_error",
    "amplification",
    "peak_jerk",
    "rms_tracking_error",
)
_LEGEND_COLUMNS = 3
_UNBROKEN = "\N{NO-BREAK SPACE}"


def comparison_page(
    study: Source, entrants: Sequence[Entrant], caveats: Caveats, provenance: Provenance
) -> Page:
    over_time = Picture(
        _time_figure(entrants), "The worst follower at each moment. Runs that agree overlap."
    )
    along = Picture(_follower_figure(entrants), "Each follower's worst moment, front to back.")
    setup = [scenario_table(study.spec, with_controller=False), _controllers_table(entrants)]
    return Page(
        kind="Comparison",
        title=study.name,
        verdict=_verdict(study, entrants),
        notices=[_reversal_notice(entrants), *caveat_notices(caveats)],
        sections=[Section("Results", [results_table(entrants, _CHIEF_METRICS)])],
        folded=[
            Section("Every metric", [_metrics_table(entrants)]),
            Section("What was run", setup),
            Section("Motion", [over_time, along]),
        ],
        provenance=provenance,
    )


def _verdict(study: Source, entrants: Sequence[Entrant]) -> Verdict:
    failures = [_failure(each) for each in entrants if not each.is_clear]
    clear = [each for each in entrants if each.is_clear]
    safe = Answer("bad", "No", "Every run collides or diverges.")
    if any(each.outcome.status is Status.UNRESOLVED for each in entrants):
        safe = Answer("caution", "Unknown", "No run finished with no collision.")
    if clear:
        short = f"No collision seen with {_names(clear)}" if failures else "No collision seen"
        safe = Answer("caution" if failures else "plain", short, "One run each proves nothing.")
    same = f"One leader and one set of attacks for all, with seed {study.spec.run.seed}."
    answers = Answers(
        safe,
        _string_stability(entrants),
        _best(entrants),
        [same, *_unequal_terms(study, entrants)],
        [Step("Run `sweep` or `assess` before you choose, and `certify` for a proof.")],
    )
    if not clear:
        return Verdict("bad", "Every run collides or does not finish", failures, answers)
    headline = f"None of the {len(entrants)} runs collides"
    if failures:
        headline = f"{len(failures)} of {len(entrants)} runs collide or do not finish"
    if rescued := [each for each in entrants if each.is_rescued]:
        headline += (
            f", {'and' if failures else 'but'} the safety filter acted with {_names(rescued)}"
        )
        failures.append(
            "Without the filter, such a run may collide: try --set safety.enabled=false."
        )
    return Verdict("caution" if failures else "good", headline, failures, answers)


def _string_stability(entrants: Sequence[Entrant]) -> Answer:
    finished = [each for each in entrants if each.outcome.status is Status.OK]
    if not finished:
        return Answer("caution", "Unknown", "No run finished.")
    ratios = {each.name: each.outcome.metrics["amplification"] for each in finished}
    listed = ", ".join(f"{number(ratio)} with “{name}”" for name, ratio in ratios.items())
    found = f"The amplification of RMS acceleration is {listed}."
    specs = (each.outcome.source.spec for each in finished)
    return amplification_answer(specs, max(ratios.values()), found)


def _best(entrants: Sequence[Entrant]) -> Answer:
    closest, widest = leading(entrants, "rms_tracking_error"), leading(entrants, "min_gap", -1)
    if not closest:
        return Answer("plain", "None", "No run is left to rank.")
    error = number(closest[0].outcome.metrics["rms_tracking_error"])
    gap = number(widest[0].outcome.metrics["min_gap"])
    reason = (
        f"Of the runs with no collision, that is the least RMS tracking error: {error}. The "
        f"largest minimum gap is {gap} m ({_names(widest)})."
    )
    return Answer("plain", f"{_names(closest)} {'tie' if closest[1:] else 'tracks best'}", reason)


def _names(entrants: Sequence[Entrant]) -> str:
    return quoted(each.name for each in entrants)


def _failure(entrant: Entrant) -> str:
    outcome = entrant.outcome
    if outcome.status is Status.OK and outcome.collision:
        return f"With “{entrant.name}”, {collision_words(outcome.collision)}."
    return f"With “{entrant.name}”: {outcome.status.advice}"


def _unequal_terms(study: Source, entrants: Sequence[Entrant]) -> list[str]:
    """What favours one run over another, and so belongs beside the ranking."""
    specs = [each.outcome.source.spec for each in entrants]
    unfiltered = len(study.spec.links) == study.spec.platoon.followers
    points = {
        "Ploeg's CACC measures gap and speed on board, so only a false acceleration reaches it.": (
            study.spec.attacks and any(spec.controller.law == "ploeg" for spec in specs)
        ),
        "Sensor-only ACC uses no link, so no attack, delay or loss reaches it.": any(
            spec.controller.law == "acc" for spec in specs
        ),
        "Each follower hears one vehicle, so MSR drops nothing. Raise platoon.predecessors.": (
            unfiltered and any(spec.controller.defence == "msr" for spec in specs)
        ),
        "The headways differ, so the gaps differ even with no attack.": (
            len({spec.platoon.headway for spec in specs}) > 1
        ),
    }
    return [text for text in points if points[text]]


def _reversal_notice(entrants: Sequence[Entrant]) -> Notice:
    reversals = [
        f"With “{each.name}”: {reversal_words(each.envelope.reversal)}"
        for each in entrants
        if each.envelope.reversal and each.outcome.status is Status.OK
    ]
    return Notice("Vehicles drive backwards, which the linear model allows:", reversals)


def results_table(entrants: Sequence[Entrant], metrics: Sequence[str]) -> Table:
    """A user's own metrics follow those that are named."""
    words = labels(entrants[0].outcome.source)
    metrics = [*metrics, *(name for name in words if name not in METRICS)]
    headings = [f"{words[name][0]} ({words[name][1].replace(' ', _UNBROKEN)})" for name in metrics]
    rows = [
        (each.name, _ending(each), *(shown_metrics(each.outcome)[name] for name in metrics))
        for each in entrants
    ]
    return Table(["Run", "Outcome", *headings], rows, NO_CLOSING)


def _metrics_table(entrants: Sequence[Entrant]) -> Table:
    columns = [shown_metrics(each.outcome) for each in entrants]
    rows = [
        (label, *(column[name] for column in columns), unit)
        for name, (label, unit) in labels(entrants[0].outcome.source).items()
    ]
    return Table(["", *(each.name for each in entrants), "Unit"], rows, NORMS)


def _ending(entrant: Entrant) -> Cell:
    if entrant.outcome.status is not Status.OK:
        return Cell(entrant.outcome.status.name.capitalize(), "bad")
    if entrant.is_rescued:
        return Cell("Filter acted", "caution")
    return Cell("Clear", "good") if entrant.is_clear else Cell("Collides", "bad")


def _controllers_table(entrants: Sequence[Entrant]) -> Table:
    specs = {each.name: each.outcome.source.spec for each in entrants}
    rows = [(name, controller_words(spec), spec.platoon.headway) for name, spec in specs.items()]
    return Table(["Run", "Controller", "Headway (s)"], rows)


def _time_figure(entrants: Sequence[Entrant]) -> Figure:
    labels = ["Minimum gap (m)", "Tracking error (SI norm)", "|Acceleration| (m/s²)"]
    legend_rows = -(-len(entrants) // _LEGEND_COLUMNS)
    figure, panels = drawing.stacked_figure(labels, legend_rows=legend_rows)
    for index, entrant in enumerate(entrants):
        run = entrant.envelope
        style = {"label": drawing.plain_label(entrant.name, 30), **drawing.line_style(index)}
        curves = (run.gap, run.tracking_error, run.acceleration)
        for axes, values in zip(panels, curves, strict=True):
            # A diverging run would flatten every other line, so it sets no scale.
            is_scaled = entrant.outcome.status is Status.OK or not _any_finished(entrants)
            limits = axes.dataLim.frozen()
            drawing.draw_line(axes, run.time, values, **style)
            if not is_scaled:
                axes.dataLim.set(limits)
    peaks = [
        each.outcome.metrics["peak_tracking_error"]
        for each in entrants
        if each.outcome.status is Status.OK
    ]
    if peaks and max(peaks) > 10 * max(min(peaks), 1):
        panels[1].set_yscale("symlog", linthresh=1, linscale=0.5)
        panels[1].yaxis.set_major_formatter("{x:,g}")
        panels[1].set_ylim(0, 1.5 * max(peaks))
    drawing.add_legend(figure, panels[0], _LEGEND_COLUMNS)
    return figure


def _any_finished(entrants: Sequence[Entrant]) -> bool:
    return any(each.outcome.status is Status.OK for each in entrants)


def _follower_figure(entrants: Sequence[Entrant]) -> Figure:
    figure, (gaps, accelerations) = drawing.new_figure(1, 2, height=3.0)
    for index, entrant in enumerate(entrants):
        if entrant.outcome.status is not Status.OK and _any_finished(entrants):
            continue
        run = entrant.envelope
        places = np.arange(1, run.gap_by_follower.size + 1)
        style = {"label": drawing.plain_label(entrant.name, 30), **drawing.line_style(index)}
        style |= {"marker": "o" if places.size <= 30 else "", "markersize": 3.5, "linewidth": 1.3}
        gaps.plot(places, run.gap_by_follower, **style)
        accelerations.plot(places, run.acceleration_by_follower, **style)
    for axes, label in ((gaps, "Minimum gap (m)"), (accelerations, "Peak acceleration (m/s²)")):
        axes.set(xlabel="Follower", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1))
    drawing.add_legend(figure, gaps, _LEGEND_COLUMNS)
    return figure
