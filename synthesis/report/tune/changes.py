"""Before and after tuning, as tables."""

import math
from collections.abc import Iterable, Mapping, Sequence

from jaxplatoon.wording import consecutive, number
from synthesis.report.core.metrics import MIXED_UNITS, labelled
from synthesis.report.core.page import Cell, Entry, Table
from synthesis.report.tune.improvement import NEARLY_USED, Change, Improvement, Setback, used_share
from synthesis.tuning.budgets import Budget

CASES = {
    "low_frequency": "Low-frequency attack",
    "ramp": "Ramp attack",
    "braking": "Braking leader",
    "drive_cycle": "Drive cycle",
    "study": "The study's scenario",
}
_GROUPS = CASES | {"budgeted": "Within the budgets", "worst_attack": "Worst attack of unit rate"}
METRICS = {
    "late_rms_tracking_error": "Steady-state RMS tracking error",
    "rms_tracking_error": "RMS tracking error",
    "peak_tracking_error": "Peak tracking error",
    "late_rms_estimation_error": "Steady-state RMS estimation error",
    "rms_spacing_error": labelled("rms_spacing_error"),
    "rms_acceleration": "RMS acceleration (m/s²)",
    "late_rms_acceleration": "Steady-state RMS acceleration (m/s²)",
    "peak_command": "Peak command (m/s²)",
    "min_gap": labelled("min_gap"),
    "estimation_noise": "RMS estimation error under noise",
    "acceleration_noise": "RMS acceleration under noise (m/s²)",
    "command": "Peak command from the initial offsets (m/s²)",
    "low_frequency_acceleration": "Steady-state RMS acceleration, low-frequency attack (m/s²)",
    "ramp_acceleration": "Steady-state RMS acceleration, ramp attack (m/s²)",
    "shortest_headway": "Shortest string-stable time gap (s)",
    "gap_loss": "Gap lost (m)",
    "spacing_error": "Spacing error (m)",
    "estimation_error": "Estimation error",
}
UNITS = (
    f"Tracking and estimation errors are in mixed units. {MIXED_UNITS} The steady state is from "
    "30 s on, or the second half of a run that is shorter than 45 s."
)


def change_cell(change: Change) -> Cell:
    if not (change.is_better or change.is_worse):
        return Cell("Both diverge" if math.isnan(change.after) else "The same")
    tone, ratio = "caution" if change.is_worse else "good", change.ratio
    if math.isnan(change.before) or math.isnan(change.after):
        return Cell("Diverges", "bad") if change.is_worse else Cell("No longer diverges", "good")
    if change.more_is_better or math.isnan(ratio):
        size = number(abs(change.loss), 3) + " m" * change.more_is_better
        return Cell(f"{size} {'more' if change.after > change.before else 'less'}", tone)
    return Cell(ratio_words(ratio), tone)


def ratio_words(ratio: float) -> str:
    if math.isnan(ratio):
        return "–"
    if 0.5 < ratio < 2:
        return (
            f"{number(100 * abs(ratio - 1), 2 + (ratio > 1.99))}% {'more' if ratio > 1 else 'less'}"
        )
    factor = max(ratio, 1 / ratio)
    size = number(factor, 3) if factor < 999.5 else "1,000+"
    return f"{size} times {'larger' if ratio > 1 else 'smaller'}"


def change_entries(change: Change) -> list[Entry]:
    return [change.before, change.after, change_cell(change)]


def cases_table(
    improvement: Improvement, shown: Mapping[str, Sequence[str]], caption: str
) -> Table:
    """`shown` names each case's metrics. A case that was not run is left out."""
    rows = [
        (
            "" if index else CASES[case],
            METRICS[name],
            *change_entries(improvement.cases[case][name]),
        )
        for case, names in shown.items()
        if case in improvement.cases
        for index, name in enumerate(names)
    ]
    return Table(["Case", "Metric", "Before", "After", "Change"], rows, caption)


def budgets_table(budgets: Mapping[str, Budget], improvement: Improvement) -> Table:
    rows = [
        (
            METRICS.get(name, budget.words.removeprefix("The ").capitalize()),
            Cell(budget.key, code=True),
            improvement.budgeted[name].before if name in improvement.budgeted else None,
            budget.value if math.isfinite(used_share(budget)) else None,
            budget.limit,
            _use(budget),
        )
        for name, budget in budgets.items()
    ]
    caption = "A budget that is nearly used up is probably holding the design back."
    return Table(["Budget", "Set by", "Before", "After", "Limit", "Used"], rows, caption)


def _use(budget: Budget) -> Cell:
    share = used_share(budget)
    if not budget.met:
        return Cell(f"{share:.1%}, over" if math.isfinite(share) else "Not met", "bad")
    if math.isinf(budget.limit):
        return Cell("No limit")
    return (
        Cell(f"{share:.0%}, nearly all", "caution")
        if share >= NEARLY_USED
        else Cell(f"{share:.0%}")
    )


def spread_table(improvement: Improvement) -> Table:
    rows = [
        (
            METRICS[name],
            *map(ratio_words, improvement.spread(name)[:: -1 if name == "min_gap" else 1]),
            f"{sum(each.is_worse for each in changes)} of {len(changes)}",
        )
        for name in METRICS
        if (changes := improvement.held_out.get(name))
    ]
    return Table(["After, against before", "At best", "Median", "At worst", "Worse on"], rows)


def attacks_table(words: Sequence[str], changes: Sequence[Change]) -> Table:
    rows = [
        (index, attack[0].upper() + attack[1:], *change_entries(change))
        for index, (attack, change) in enumerate(zip(words, changes, strict=True), 1)
    ]
    caption = "The RMS tracking error under each held-out attack."
    return Table(["", "Attack", "Before", "After", "Change"], rows, caption)


def setbacks_table(setbacks: Iterable[Setback]) -> Table:
    rows = [
        (place_words(each), METRICS[each.metric], *change_entries(each.change)) for each in setbacks
    ]
    caption = (
        "Every metric that is worse by more than 0.1%. Where several held-out attacks "
        "are, the numbers are those of the one that loses most in proportion."
    )
    return Table(["Where", "Metric", "Before", "After", "Change"], rows, caption)


def place_words(setback: Setback) -> str:
    if not setback.attacks:
        return _GROUPS[setback.where]
    return f"Held-out attack{'s' * (len(setback.attacks) > 1)} {_ranges(setback.attacks)}"


def _ranges(numbers: Sequence[int]) -> str:
    pairs = consecutive(numbers)
    return ", ".join(f"{first}" if first == last else f"{first}–{last}" for first, last in pairs)
