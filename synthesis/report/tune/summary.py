"""A tuning in brief: its verdict and `metrics.json`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from jaxplatoon.wording import counted, number
from synthesis.report.certify import answers
from synthesis.report.core.page import Answer, Answers, Notice, Step, Verdict
from synthesis.report.tune import changes
from synthesis.report.tune.improvement import Improvement
from synthesis.tuning.result import Tuned


def tuning_verdict(tuned: Tuned, improvement: Improvement, command: Callable[..., str]) -> Verdict:
    """`command(verb, *options)` is that command on the design that is written."""
    certificate = tuned.certificate
    given = Answers(
        tuned_safety(tuned, improvement),
        answers.string_stability(certificate),
        _better(tuned, improvement),
        answers.assumptions(certificate),
        answers.certified_steps(certificate, command) if tuned.passes() else [_remedy(tuned)],
        answers.stability(certificate),
    )
    if tuned.passes():
        return dataclasses.replace(answers.certificate_verdict(certificate), answers=given)
    binding = f"The binding constraint: {tuned.unmet[0].removesuffix('.')}."
    kept = "This is the best attempt, and design.toml is marked as uncertified."
    return Verdict("bad", tuned.verdict, [binding, kept], given)


def tuned_safety(tuned: Tuned, improvement: Improvement) -> Answer:
    proved = answers.safety(tuned.certificate)
    if not improvement.crashes:
        return proved
    runs = f"It collides or diverges in {counted(len(improvement.crashes), 'run')} that judged it."
    is_guarded = "collision_freedom" in tuned.certificate.proved
    if not is_guarded or any(each.where == "study" for each in improvement.crashes):
        return Answer("bad", "Refuted", runs)
    unguarded = f"{runs} Those runs start or drive outside the proof's assumptions."
    return Answer("caution", proved.short, f"{proved.reason} {unguarded}")


def _better(tuned: Tuned, improvement: Improvement) -> Answer:
    errors, setbacks = improvement.held_out["rms_tracking_error"], improvement.setbacks
    braking = improvement.cases["braking"]["rms_spacing_error"]
    _, median, _ = improvement.spread("rms_tracking_error")
    sentences = []
    if not math.isnan(median):
        sentences.append(
            f"On {len(errors)} unseen attacks, the median tracking error is "
            f"{changes.ratio_words(median)}."
        )
    is_weaker = any(each.where == "worst_attack" for each in setbacks)
    sentences.append(
        f"The design is worse on {len(setbacks) or 'none'} of {improvement.metric_count} metrics"
        + ", including a worst-case attack" * is_weaker
        + "."
    )
    gains, losses = (sum(getattr(x, way) for x in errors) for way in ("is_better", "is_worse"))
    reason = " ".join(sentences)
    if gains > len(errors) / 2 and not losses and not is_weaker:
        return Answer("good", "Yes, under attack" if setbacks else "Yes", reason)
    if gains or braking.is_better:
        return Answer("caution", "In part", reason)
    return Answer("caution", "No", reason)


def _remedy(tuned: Tuned) -> Step:
    if (headway := tuned.certifiable_headway) is not None:
        return Step(f"Tune again with --set platoon.headway={headway:g}.")
    if "standards" in tuned.budgets and not tuned.budgets["standards"].met:
        return Step("See which requirements fail with `jaxplatoon assess --suite standards`.")
    if missed := [each.key for each in tuned.budgets.values() if not each.met]:
        return Step(f"Raise {' and '.join(dict.fromkeys(missed))}, or tune.steps, and tune again.")
    return Step("Change the study as the failed claim's reason says, and tune again.")


def crash_notice(improvement: Improvement) -> Notice:
    points = [
        f"{changes.place_words(each)}: {_crash_words(each.change.after)}"
        for each in improvement.crashes
    ]
    return Notice("The new design collides or diverges in these runs:", points, "bad")


def _crash_words(gap: float) -> str:
    return "it diverges." if math.isnan(gap) else f"the minimum gap is {number(gap)} m."


def tuning_record(tuned: Tuned, improvement: Improvement) -> dict[str, Any]:
    """The verdict of a tuning, and the design before and after it.

    - `certified` and `verdict` say whether every claim that applies is proved within every budget.
      `unmet` lists what fails, with the binding constraint first.
    - `not_covered` lists what the proofs leave out, and `notes` anything unusual about the tuning.
    - `headway` is the time gap. If no gains can be certified there, `certifiable_headway` is the
      shortest at which some can. With `--shortest-headway`, `shortest_headways` compares the tuned
      gains with Ploeg's law.
    - `budgets` gives each one's `key`, `limit` and `value`, and whether it is `met`.
    - `before` and `after` hold `cases`, `held_out`, `budgeted`, `worst_attack` and any
      `own_metrics`.
    - `held_out_attacks` describes the attacks that training did not see, and `losses` has the
      objective at each step.
    - `worse` lists each metric that is worse by more than 0.1% and 10⁻⁶.

    The cases are `low_frequency`, `ramp`, `braking` and `drive_cycle`, of 160 s each, and `study`
    if the study has an attack or a manoeuvre. Under the first two, the RMS and peak tracking errors
    count from the attack's start. A metric that begins with `late_` is the steady state: from 30 s
    on, or the second half of a run that is shorter than 45 s.
    """
    designs = {
        name: {
            "cases": evaluation.cases,
            "budgeted": evaluation.budgeted,
            "held_out": evaluation.held_out,
            "worst_attack": tuned.worst_attack[name],
            **({"own_metrics": evaluation.own} if any(evaluation.own.values()) else {}),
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
