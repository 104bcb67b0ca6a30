"""The report that sets several designs or controllers side by side."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxplatoon.plot import drawing
from jaxplatoon.rollout.results import Status
from jaxplatoon.study.io.reader import Source
from jaxplatoon.wording import joined, number, quoted
from synthesis.certificates.caveats import Caveats
from synthesis.report.compare.candidates import Candidate, leading
from synthesis.report.core.metrics import METRICS, NO_CLOSING, NORMS, labels
from synthesis.report.core.page import (
    Answer,
    Answers,
    Cell,
    Highlight,
    Notice,
    Page,
    Picture,
    Section,
    Step,
    Table,
    Verdict,
)
from synthesis.report.core.provenance import Provenance
from synthesis.report.core.scenario import (
    caveat_notices,
    controller_words,
    platoon_heading,
    scenario_table,
)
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
    "peak_acceleration",
    "peak_jerk",
    "amplification",
)
_LEGEND_COLUMNS = 3
_UNBROKEN = "\N{NO-BREAK SPACE}"


def comparison_page(
    study: Source, candidates: Sequence[Candidate], caveats: Caveats, provenance: Provenance
) -> Page:
    over_time = Picture(
        _time_figure(candidates), "The worst follower at each moment. Runs that agree overlap."
    )
    along = Picture(_follower_figure(candidates), "Each follower's worst moment, front to back.")
    setup = [scenario_table(study.spec, with_controller=False), _controllers_table(candidates)]
    return Page(
        kind="Comparison",
        name=study.name,
        heading=platoon_heading(study.spec),
        verdict=_verdict(study, candidates),
        highlights=[
            Highlight(f"RMS spacing error, “{x.name}”", x.outcome.metrics["rms_spacing_error"], "m")
            for x in candidates[:5]
            if x.is_clear
        ],
        lead=[over_time, results_table(candidates, _CHIEF_METRICS)],
        notices=[
            _concerns_notice(candidates),
            _reversal_notice(candidates),
            *caveat_notices(caveats),
        ],
        sections=[Section("Along the platoon", [along])],
        folded=[
            Section("Every metric", [_metrics_table(candidates)]),
            Section("What was run", setup),
        ],
        provenance=provenance,
    )


def _verdict(study: Source, candidates: Sequence[Candidate]) -> Verdict:
    failures = [_failure(each) for each in candidates if not each.is_clear]
    clear = [each for each in candidates if each.is_clear]
    safe = Answer("bad", "No", "Every run collides or diverges.")
    if any(each.outcome.status is Status.UNRESOLVED for each in candidates):
        safe = Answer("caution", "Unknown", "No run finished with no collision.")
    if clear:
        short = f"No collision seen with {_names(clear)}" if failures else "No collision seen"
        safe = Answer(
            "caution" if failures else "plain", short, "One run proves nothing about others."
        )
    same = f"Every run has the same leader and the same attacks, with seed {study.spec.run.seed}."
    answers = Answers(
        safe,
        _string_stability(candidates),
        _best(candidates),
        [same, *_unequal_terms(study, candidates)],
        [Step("Run `sweep` or `assess` before you choose, and `certify` for a proof.")],
    )
    if not clear:
        return Verdict("bad", "Every run collides or does not finish", failures, answers)
    headline = f"None of the {len(candidates)} runs collides"
    if failures:
        headline = f"{len(failures)} of {len(candidates)} runs collide or do not finish"
    if strained := [each for each in candidates if each.concerns]:
        count = f"{len(strained)} {'need' if strained[1:] else 'needs'}"
        headline += f", {'and' if failures else 'but'} {count} a closer look"
    tone = "caution" if failures or strained else "good"
    if alarmed := [each for each in clear if each.outcome.metrics["alarms"]]:
        failures.append(f"With {_names(alarmed)}, an alarm gave control to the backup controller.")
    return Verdict(tone, headline, failures, answers)


def _concerns_notice(candidates: Sequence[Candidate]) -> Notice:
    points = [f"With “{x.name}”, {joined(x.concerns)}." for x in candidates if x.concerns]
    return Notice("These runs have no collision, but need a closer look:", points)


def _string_stability(candidates: Sequence[Candidate]) -> Answer:
    finished = [each for each in candidates if each.outcome.status is Status.OK]
    if not finished:
        return Answer("caution", "Unknown", "No run finished.")
    ratios = {each.name: each.outcome.metrics["amplification"] for each in finished}
    worst = max(ratios, key=lambda name: ratios[name])
    found = f"The largest amplification of RMS acceleration is {number(ratios[worst])} (“{worst}”)."
    specs = (each.outcome.source.spec for each in finished)
    return amplification_answer(specs, max(ratios.values()), found)


def _best(candidates: Sequence[Candidate]) -> Answer:
    closest, widest = leading(candidates, "rms_spacing_error"), leading(candidates, "min_gap", -1)
    if not closest:
        return Answer("plain", "None", "No run is left to rank.")
    gap = number(widest[0].outcome.metrics["min_gap"])
    reason = f"The largest minimum gap is {gap} m ({_names(widest)})."
    short = f"{_names(closest)} {'have' if closest[1:] else 'has'} the least spacing error"
    return Answer("plain", short, reason)


def _names(candidates: Sequence[Candidate]) -> str:
    return quoted(each.name for each in candidates)


def _failure(candidate: Candidate) -> str:
    outcome = candidate.outcome
    if outcome.status is Status.OK and outcome.collision:
        return f"With “{candidate.name}”, {collision_words(outcome.collision)}."
    return f"With “{candidate.name}”: {outcome.status.advice}"


def _unequal_terms(study: Source, candidates: Sequence[Candidate]) -> list[str]:
    """What favours one run over another, and so belongs beside the ranking."""
    specs = [each.outcome.source.spec for each in candidates]
    unfiltered = len(study.spec.links) == study.spec.platoon.followers
    points = {
        "Ploeg's CACC measures gap and speed on board, so only a false acceleration reaches it.": (
            study.spec.attacks and any(spec.controller.law == "ploeg" for spec in specs)
        ),
        "Sensor-only ACC uses no link, so no attack, delay or loss reaches it.": any(
            spec.controller.law == "acc" for spec in specs
        ),
        "Each follower has one link, so MSR drops nothing. Raise platoon.predecessors.": (
            unfiltered and any(spec.controller.defence == "msr" for spec in specs)
        ),
        "The time gaps differ, so the gaps differ even with no attack.": (
            len({spec.platoon.headway for spec in specs}) > 1
        ),
    }
    return [text for text in points if points[text]]


def _reversal_notice(candidates: Sequence[Candidate]) -> Notice:
    reversals = [
        f"With “{each.name}”: {reversal_words(each.envelope.reversal)}"
        for each in candidates
        if each.envelope.reversal and each.outcome.status is Status.OK
    ]
    return Notice("Vehicles drive backwards, which the linear model allows:", reversals)


def results_table(candidates: Sequence[Candidate], metrics: Sequence[str]) -> Table:
    """A user's own metrics follow those that are named."""
    words = labels(candidates[0].outcome.source)
    metrics = [*metrics, *(name for name in words if name not in METRICS)]
    headings = [f"{words[name][0]} ({words[name][1].replace(' ', _UNBROKEN)})" for name in metrics]
    rows = [
        (each.name, _ending(each), *(shown_metrics(each.outcome)[name] for name in metrics))
        for each in candidates
    ]
    return Table(["Run", "Outcome", *headings], rows, NO_CLOSING)


def _metrics_table(candidates: Sequence[Candidate]) -> Table:
    columns = [shown_metrics(each.outcome) for each in candidates]
    rows = [
        (label, *(column[name] for column in columns), unit)
        for name, (label, unit) in labels(candidates[0].outcome.source).items()
    ]
    return Table(["", *(each.name for each in candidates), "Unit"], rows, NORMS)


def _ending(candidate: Candidate) -> Cell:
    if candidate.outcome.status is not Status.OK:
        return Cell(candidate.outcome.status.name.capitalize(), "bad")
    if candidate.concerns:
        is_rescued = candidate.outcome.metrics["intervention_share"] > 0
        return Cell("Filter acted" if is_rescued else "Look closer", "caution")
    return Cell("Clear", "good") if candidate.is_clear else Cell("Collides", "bad")


def _controllers_table(candidates: Sequence[Candidate]) -> Table:
    specs = {each.name: each.outcome.source.spec for each in candidates}
    rows = [(name, controller_words(spec), spec.platoon.headway) for name, spec in specs.items()]
    return Table(["Run", "Controller", "Time gap (s)"], rows)


def _time_figure(candidates: Sequence[Candidate]) -> Figure:
    labels = ["Minimum gap (m)", "|Spacing error| (m)", "|Acceleration| (m/s²)"]
    legend_rows = -(-len(candidates) // _LEGEND_COLUMNS)
    figure, panels = drawing.stacked_figure(labels, legend_rows=legend_rows)
    for index, candidate in enumerate(candidates):
        run = candidate.envelope
        style = {"label": drawing.plain_label(candidate.name, 30), **drawing.line_style(index)}
        curves = (run.gap, run.spacing_error, run.acceleration)
        for axes, values in zip(panels, curves, strict=True):
            # A diverging run would flatten every other line, so it sets no scale.
            is_scaled = candidate.outcome.status is Status.OK or not _any_finished(candidates)
            limits = axes.dataLim.frozen()
            drawing.draw_line(axes, run.time, values, **style)
            if not is_scaled:
                axes.dataLim.set(limits)
    peaks = [
        each.outcome.metrics["peak_spacing_error"]
        for each in candidates
        if each.outcome.status is Status.OK
    ]
    if peaks and max(peaks) > 10 * max(min(peaks), 1):
        panels[1].set_yscale("symlog", linthresh=1, linscale=0.5)
        panels[1].yaxis.set_major_formatter("{x:,g}")
        panels[1].set_ylim(0, 1.5 * max(peaks))
    drawing.add_legend(figure, panels[0], _LEGEND_COLUMNS)
    return figure


def _any_finished(candidates: Sequence[Candidate]) -> bool:
    return any(each.outcome.status is Status.OK for each in candidates)


def _follower_figure(candidates: Sequence[Candidate]) -> Figure:
    figure, (gaps, accelerations) = drawing.new_figure(1, 2, height=3.0)
    for index, candidate in enumerate(candidates):
        if candidate.outcome.status is not Status.OK and _any_finished(candidates):
            continue
        run = candidate.envelope
        places = np.arange(1, run.gap_by_follower.size + 1)
        style = {"label": drawing.plain_label(candidate.name, 30), **drawing.line_style(index)}
        style |= {"marker": "o" if places.size <= 30 else "", "markersize": 3.5, "linewidth": 1.3}
        gaps.plot(places, run.gap_by_follower, **style)
        accelerations.plot(places, run.acceleration_by_follower, **style)
    for axes, label in ((gaps, "Minimum gap (m)"), (accelerations, "Peak acceleration (m/s²)")):
        axes.set(xlabel="Follower", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1))
    drawing.add_legend(figure, gaps, _LEGEND_COLUMNS)
    return figure
