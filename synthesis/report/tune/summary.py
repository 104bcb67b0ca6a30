"""A tuning in brief: its verdict, the terminal's table, and `metrics.json`."""

import dataclasses
import math
from typing import Any

from jaxplatoon.wording import number
from synthesis.report.certify.claims import certificate_verdict, ideal_only
from synthesis.report.core.page import Notice, Table, Verdict
from synthesis.report.tune import changes
from synthesis.report.tune.improvement import Improvement
from synthesis.tuning.result import Tuned

_SUMMARY = (
    ("low_frequency", "late_rms_tracking_error", "Low frequency: late RMS tracking error"),
    ("ramp", "late_rms_tracking_error", "Ramp: late RMS tracking error"),
    ("braking", "rms_spacing_error", "Braking: RMS spacing error (m)"),
    ("drive_cycle", "rms_spacing_error", "Drive cycle: RMS spacing error (m)"),
    ("study", "rms_spacing_error", "The study: RMS spacing error (m)"),
    ("study", "min_gap", "The study: minimum gap (m)"),
)


def tuning_verdict(tuned: Tuned, improvement: Improvement) -> Verdict:
    if not tuned.certified:
        binding = f"The demand that binds: {tuned.unmet[0].removesuffix('.')}."
        kept = "This is the best attempt, and design.toml is marked as uncertified."
        caution = ideal_only(tuned.certificate.not_covered)
        return Verdict("bad", tuned.verdict, [*caution, binding, kept])
    verdict, details = certificate_verdict(tuned.certificate), []
    errors = improvement.held_out["rms_tracking_error"]
    best, median, worst = map(changes.ratio_words, improvement.spread("rms_tracking_error"))
    if any(each.ratio > 0 for each in errors):
        details.append(
            f"On {len(errors)} attacks that it was not trained on, the median RMS tracking error "
            f"is {median} (at best {best}, at worst {worst})."
        )
    setbacks = improvement.setbacks
    worse = f"worse on {len(setbacks) or 'none'} of {improvement.metric_count} metrics"
    is_weaker = any(each.where == "worst_attack" for each in setbacks)
    details.append(
        f"It keeps every budget. It is {worse}"
        + ", a worst attack among them" * is_weaker
        + ("; the report lists them." if setbacks else ".")
    )
    return dataclasses.replace(verdict, details=[*verdict.details, *details])


def crash_notice(improvement: Improvement) -> Notice:
    points = [
        f"{changes.place_words(each)}: "
        + ("it diverges." if math.isnan(gap) else f"the minimum gap is {number(gap)} m.")
        for each in improvement.crashes
        for gap in [each.change.after]
    ]
    return Notice("The new design collides or diverges in these runs:", points, "bad")


def summary_table(improvement: Improvement) -> Table:
    """The short form, for the terminal."""
    rows = [
        (words, *changes.change_entries(improvement.cases[case][name]))
        for case, name, words in _SUMMARY
        if case in improvement.cases
    ]
    return Table(["", "Before", "After", "Change"], rows)


def tuning_record(tuned: Tuned, improvement: Improvement) -> dict[str, Any]:
    """What `metrics.json` holds."""
    designs = {
        name: {
            "cases": evaluation.cases,
            "budgeted": evaluation.budgeted,
            "held_out": evaluation.held_out,
            "worst_attack": tuned.worst_attack[name],
        }
        for name, evaluation in (("before", tuned.before), ("after", tuned.after))
    }
    budgets = {
        name: {"key": each.key, "limit": each.limit, "value": each.value, "met": bool(each.met)}
        for name, each in tuned.budgets.items()
    }
    worse = [
        {"where": each.where, "figure": each.metric, "attacks": each.attacks}
        | {"before": each.change.before, "after": each.change.after}
        for each in improvement.setbacks
    ]
    return {
        "certified": tuned.certified,
        "verdict": tuned.verdict,
        "unmet": tuned.unmet,
        "not_covered": tuned.not_covered,
        "headway": tuned.source.spec.platoon.headway,
        "certifiable_headway": tuned.certifiable_headway,
        "notes": tuned.notes,
        "budgets": budgets,
        **designs,
        "held_out_attacks": tuned.held_out,
        "worse": worse,
        "losses": tuned.losses,
    }
