"""The report of a sweep."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxplatoon.rollout.results import Status
from jaxplatoon.study.build.sampling import SEED_KEY, grid_size
from jaxplatoon.study.schema.tuning import Distribution
from jaxplatoon.wording import counted, joined, number
from synthesis.report.core.concerns import concerns, first_cause_for_alarm
from synthesis.report.core.metrics import METRICS, MIXED_UNITS, NORMS, highlights, reported
from synthesis.report.core.page import (
    Answer,
    Answers,
    Block,
    Cell,
    Code,
    Heading,
    Highlight,
    Page,
    Picture,
    Section,
    Step,
    Table,
    Verdict,
)
from synthesis.report.core.provenance import Provenance
from synthesis.report.core.scenario import caveat_notices, platoon_heading, scenario_table
from synthesis.report.simulate.answers import amplification_answer, certify_step
from synthesis.sweeps import plot
from synthesis.sweeps.result import Sweep
from synthesis.sweeps.units import with_unit
from synthesis.sweeps.worst import worst_samples

Replay = Callable[[int], str]
"""The command that runs one sample again."""
MOST_KEYS_DRAWN = 12
_QUANTILES = {"min": "Least", "p05": "5%", "median": "Median", "p95": "95%", "max": "Greatest"}


def sweep_record(result: Sweep, replay: Replay) -> dict[str, Any]:
    """A sweep in brief.

    - `samples`, `finished`, `diverged`, `unresolved`, `collisions` and `samples_with_alarm` are
      counts.
    - `collision_rate` has an exact (Clopper–Pearson) interval at `confidence`, unless the samples
      lie on a grid. `failure_rate` also counts the samples that did not finish.
    - `metrics` gives the mean, the deviation and quantiles of each metric's finite values.
    - `worst` lists the samples with the smallest gaps and the largest errors, and the first that
      did not finish. Each has the `command` that replays it, in a POSIX shell and from the folder
      where the sweep started.
    - `not_covered`, `varied`, `seed`, `methods` and `backends` say what was run.
    """
    worst = [
        {
            "sample": index,
            "reason": reason,
            "values": result.overrides(index),
            "metrics": {name: values[index] for name, values in result.metrics.items()},
            "command": replay(index),
        }
        for index, reason in worst_samples(result).items()
    ]
    return result.summary() | {"not_covered": result.caveats().options, "worst": worst}


def sweep_page(result: Sweep, replay: Replay, provenance: Provenance) -> Page:
    source = result.samples.source
    return Page(
        kind="Sweep",
        name=source.name,
        heading=Heading(
            platoon_heading(source.spec).title,
            [counted(len(result), "sample"), *(f"{key} varied" for key in [*result.values][:4])],
        ),
        verdict=_verdict(result, replay, provenance),
        highlights=_highlights(result) if result.ok.any() else [],
        lead=[_histograms(result), distribution_table(result)] if result.ok.any() else [],
        notices=caveat_notices(result.caveats()),
        folded=[
            Section("What was run", [_varied_table(result), *_scenario(result)]),
            Section("Against each varied key", _dependence(result) if result.values else []),
            Section("The worst samples", _worst(result, replay)),
        ],
        provenance=provenance,
    )


def _highlights(result: Sweep) -> list[Highlight]:
    spread = result.summary()["metrics"]
    worst = {name: x["min" if name == "min_gap" else "max"] for name, x in spread.items()}
    found = highlights(result.samples.source, {k: x for k, x in worst.items() if x is not None})
    return [dataclasses.replace(each, label=f"{each.label}, at worst") for each in found]


def _verdict(result: Sweep, replay: Replay, provenance: Provenance) -> Verdict:
    rate, total, details = result.collision_rate, counted(len(result), "sample"), []
    for index in result.worst(count=1):
        gap = result.metrics["min_gap"][index]
        overlap = " Below zero, vehicles have passed through each other." if gap < 0 else ""
        details.append(f"The minimum gap is {number(gap)} m, in sample {index}.{overlap}")
    failures = {
        Status.DIVERGED: "diverged, and {} left out of the distributions.",
        Status.UNRESOLVED: "outgrew the steps of the run, and {} left out of the distributions.",
    }
    for status, words in failures.items():
        if count := result.count(status):
            details.append(
                f"{counted(count, 'sample')} {words.format('are' if count > 1 else 'is')}"
            )
    if result.failure_rate.count > rate.count:
        details.append(f"Counting those as collisions, the rate is {result.failure_rate}.")
    lost = len(result) - result.count(Status.OK)
    if rate.count:
        headline = f"Collisions in {rate.count:,} of {total}"
    else:
        headline = f"No collision in {total}"
    headline += f"; {lost:,} did not finish" if lost else ""
    is_clear, cause = (
        result.ok & ~result.collided,
        first_cause_for_alarm(result.samples.source.spec),
    )
    counts = {
        words: int((applies & is_clear).sum())
        for words, applies in concerns(result.metrics, cause).items()
    }
    strained = [f"{words} in {counted(n, 'sample')}" for words, n in counts.items() if n]
    if strained:
        details.append(f"Where nothing collided, {joined(strained)}.")
    return Verdict(
        "bad" if rate.count or lost else "caution" if strained else "good",
        headline,
        details,
        _answers(result, replay, provenance),
    )


def _answers(result: Sweep, replay: Replay, provenance: Provenance) -> Answers:
    rate = result.collision_rate
    reason = (
        f"The collision rate is {rate}."
        if rate.interval
        else f"The samples lie on a grid, so their rate of {rate} has no confidence interval."
    )
    if rate.count or result.count(Status.DIVERGED):
        safe = Answer("bad", "No", reason)
    elif not result.ok.all():
        safe = Answer("caution", "Unknown", "Some samples did not finish.")
    else:
        safe = Answer("plain", "No collision seen", f"{reason} Samples prove nothing more.")
    string = Answer("caution", "Unknown", "No sample has an amplification.")
    ratios = result.metrics["amplification"]
    if (ratios := ratios[~np.isnan(ratios)]).size:
        found = (
            f"RMS acceleration grows along the platoon in {(ratios > 1).sum():,} of "
            f"{counted(ratios.size, 'sample')}. The largest ratio is {number(ratios.max())}."
        )
        string = amplification_answer([result.samples.spec(0)], ratios.max(), found)
    steps = [Step("Replay the minimum gap:", replay(index)) for index in result.worst(count=1)]
    varied = ", ".join([*result.values, *[SEED_KEY] * bool(result.samples.seeds)])
    assumed = [f"The model is the study's, and nothing varies but {varied}."]
    return Answers(safe, string, None, assumed, [*steps, certify_step(provenance)])


def distribution_table(result: Sweep, quantiles: Sequence[str] = tuple(_QUANTILES)) -> Table:
    spread = result.summary()["metrics"]
    rows = [
        (label, *(spread[name][each] for each in quantiles), unit)
        for name, (label, unit) in reported(result.samples.source).items()
    ]
    over = f"Over {counted(result.count(Status.OK), 'sample')}"
    caption = f"The time to collision is over the samples in which a gap closes. {NORMS}"
    return Table([over, *(_QUANTILES[each] for each in quantiles), "Unit"], rows, caption)


def _histograms(result: Sweep) -> Picture:
    shown = {name: result.metrics[name] for name in reported(result.samples.source)}
    measures = {name: values for name, values in shown.items() if np.isfinite(values).any()}
    caption = f"The samples that finished, with the names of samples.csv. {MIXED_UNITS}"
    return Picture(plot.histograms(measures), caption)


def _varied_table(result: Sweep) -> Table:
    spec = result.samples.source.spec
    rows = [(Cell(with_unit(key), code=True), _in_words(each)) for key, each in spec.vary.items()]
    if result.samples.seeds:
        own = "Each sample has its own, for its noise, schedules, losses and random attacks"
        rows.append((Cell(SEED_KEY, code=True), own))
    points, caption = grid_size(spec), ""
    if len(result) < points:
        caption = f"The samples reach {len(result):,} of the grid's {points:,} points."
    elif len(result) % points:
        caption = f"Some of the grid's {points:,} points have one sample more than the others."
    return Table(["Varied key", "Values"], rows, caption)


def _in_words(distribution: Distribution) -> str:
    kind, values = next((kind, values) for kind, values in distribution if values)
    shown = [f"{value:g}" for value in values]
    listed = ", ".join(shown if len(shown) <= 12 else [*shown[:3], "…", shown[-1]])
    return {
        "uniform": f"Uniform from {shown[0]} to {shown[-1]}",
        "log_uniform": f"Uniform in the logarithm, from {shown[0]} to {shown[-1]}",
        "normal": f"Normal, with mean {shown[0]} and standard deviation {shown[-1]}",
        "choice": f"Drawn from {listed}",
        "grid": f"Each of {listed}",
    }[kind]


def _scenario(result: Sweep) -> list[Block]:
    intro = "Sample 0 is described below. The others differ from it in those keys alone."
    return [intro, scenario_table(result.samples.spec(0))]


def _dependence(result: Sweep) -> list[Block]:
    keys = dict(list(result.values.items())[:MOST_KEYS_DRAWN])
    blocks: list[Block] = []
    if len(keys) < len(result.values):
        blocks.append(f"The first {len(keys)} keys are drawn. samples.csv holds them all.")
    thinned = " Points are thinned, evenly by rank." if len(result) > plot.MOST_POINTS else ""
    for name in ("min_gap", "rms_spacing_error") if result.ok.any() else ():
        figure = plot.against_keys(name, result.metrics[name], keys, result.collided)
        blocks.append(Picture(figure, f"{METRICS[name][0]} against each key.{thinned}"))
    if result.collided.any():
        at_random = result.collision_rate.interval is not None
        bars = ", with its 95% confidence interval" if at_random else ""
        figure = plot.rates_against_keys(keys, result.collided, at_random)
        blocks.append(Picture(figure, f"The collision rate along each key{bars}."))
    return blocks


def _worst(result: Sweep, replay: Replay) -> list[Block]:
    worst, metrics = worst_samples(result), result.metrics
    rows = [
        (
            str(index),
            reason,
            metrics["min_gap"][index],
            metrics["peak_spacing_error"][index],
            _collision(metrics, index),
        )
        for index, reason in worst.items()
    ]
    headings = ["Sample", "Chosen for", "Minimum gap (m)", "Peak spacing error (m)", "Collision"]
    return [
        Table(headings, rows),
        "Each command runs one of them again, from the folder where the sweep was started.",
        *(block for index in worst for block in (f"Sample {index}:", Code(replay(index)))),
    ]


def _collision(metrics: dict[str, np.ndarray], index: int) -> Cell:
    time, follower = metrics["collision_time"][index], metrics["collision_follower"][index]
    return (
        Cell(f"{follower} hits {follower - 1} at {time:g} s", "bad") if follower else Cell("None")
    )
