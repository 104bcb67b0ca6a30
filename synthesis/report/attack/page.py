"""The report of `attack`, and the study that replays it."""

import dataclasses
from typing import Any

from jaxplatoon.rollout.results import Status
from jaxplatoon.study.io.reader import as_document
from jaxplatoon.study.io.writer import study_text
from jaxplatoon.wording import number
from synthesis.attacks.worst import WorstAttack
from synthesis.report.attack.summary import AttackSummary
from synthesis.report.certify import answers
from synthesis.report.certify.claims import in_full
from synthesis.report.certify.figures import effects_figure
from synthesis.report.core.metrics import MIXED_UNITS, highlights
from synthesis.report.core.page import (
    Answer,
    Answers,
    Block,
    Notice,
    Page,
    Picture,
    Section,
    Step,
    Table,
    Verdict,
)
from synthesis.report.core.provenance import Provenance
from synthesis.report.core.scenario import platoon_heading, scenario_table
from synthesis.report.simulate.page import (
    attack_pictures,
    collision_words,
    motion_picture,
    run_safety,
    run_verdict,
)
from synthesis.report.tune.changes import METRICS

_AIMS = {"gap": "the minimum gap", "estimation": "the estimation error"}


def replay_study(worst: WorstAttack, recording: str) -> str:
    """The whole study, with the attack read from the file `recording` beside it."""
    document = as_document(worst.source.spec)
    document["attacks"] = [{"kind": "recorded", "file": recording}]
    heading = f"The worst attack found on {_AIMS[worst.aim]}, at a rate of {worst.rate:g}."
    return study_text(document, heading)


def attack_record(worst: WorstAttack, summary: AttackSummary) -> dict[str, Any]:
    """The metrics of the attacked run, and these. `study.toml` replays it from `attack.csv`.

    - `aim` and `rate` are as given, and `unattacked_min_gap` is from the same run with no attack.
    - `gap_loss`, `spacing_error` and `estimation_error` are the most that the attack changes each.
      `bounds` has the proved bound on each at this rate.
    - `safe_rate`, `not_covered` and `margin` are as in a certificate.
    """
    return {
        "aim": worst.aim,
        "rate": worst.rate,
        **summary.outcome.as_dict(),
        **summary.figures,
        "bounds": {name: reach.bound for name, reach in summary.reaches.items()},
        "safe_rate": summary.bounds.safe_rate,
        "not_covered": summary.not_covered,
        "margin": summary.margin,
    }


def attack_page(
    worst: WorstAttack, summary: AttackSummary, replay: str, provenance: Provenance
) -> Page:
    spec, findings = worst.source.spec, summary.findings
    is_ok, (table, *bounds) = summary.outcome.status is Status.OK, _bounds(summary)
    return Page(
        kind="Worst attack",
        name=worst.source.name,
        heading=platoon_heading(spec),
        verdict=dataclasses.replace(
            _verdict(worst, summary), answers=_answers(worst, summary, replay)
        ),
        notices=[
            Notice(
                "The bounds are proved for the ideal model only, and may fail with these options:",
                [f"{option[0].upper()}{option[1:]}." for option in summary.not_covered],
            ),
            Notice("These bounds are not available:", summary.unproved),
        ],
        highlights=highlights(worst.source, summary.outcome.metrics) if is_ok else [],
        lead=[*bounds[::-1], table],
        folded=[
            Section("Motion", [motion_picture(findings)]),
            Section("The attack", attack_pictures(spec, findings.worst_link)),
            Section("What was run", [scenario_table(spec)]),
        ],
        provenance=provenance,
    )


def _verdict(worst: WorstAttack, summary: AttackSummary) -> Verdict:
    outcome, figures = summary.outcome, summary.figures
    if outcome.status is not Status.OK:
        return run_verdict(outcome, summary.findings)
    gap, nominal = number(figures["min_gap"]), number(figures["unattacked_min_gap"])
    effects = {
        "gap": f"leaves a minimum gap of {gap} m",
        "estimation": f"causes an estimation error of {number(figures['estimation_error'])}, "
        f"and a minimum gap of {gap} m",
    }
    details = [f"With no attack, the minimum gap is {nominal} m."]
    headline = f"At rate {worst.rate:g}, the worst attack found {effects[worst.aim]}"
    verdict = Verdict("plain", headline, details)
    if not outcome.collision:
        return verdict
    crash = f"Collision: {collision_words(outcome.collision)}."
    return dataclasses.replace(verdict, tone="bad", details=[crash, *verdict.details])


def _answers(worst: WorstAttack, summary: AttackSummary, replay: str) -> Answers:
    certificate, safe = summary.certificate, run_safety(summary.outcome)
    assumed = [
        f"False data on every link starts from zero, and changes at a rate of at most "
        f"{worst.rate:g}. The search covers this study's run and schedule only."
    ]
    if summary.not_covered:
        assumed.append("The bounds are of the ideal model, which this study is not.")
    if safe.tone == "plain":
        safe = Answer("plain", safe.short, "A search proves nothing about other attacks.")
        if certificate and summary.margin is not None:
            reason = (
                f"The safety filter is proved to keep every gap at {summary.margin:g} m or more, "
                "at any rate."
            )
            safe = dataclasses.replace(answers.safety(certificate), reason=reason)
            assumed += answers.margin_assumptions(certificate)
    return Answers(safe, assumptions=assumed, steps=[Step("Replay this attack:", replay)])


def reaches_table(summary: AttackSummary) -> Table:
    rows = [
        (METRICS[name], reach.found, in_full(reach.bound), reach.slack)
        for name, reach in summary.reaches.items()
    ]
    caption = (
        "The most that the attack itself changes each, against the same run with no attack. "
        f"The estimation error is in mixed units. {MIXED_UNITS}"
    )
    return Table(["", "This attack", "Proved bound", "Bound ÷ attack"], rows, caption)


def _bounds(summary: AttackSummary) -> list[Block]:
    blocks: list[Block] = [reaches_table(summary)]
    if summary.bounds.safe_rate is not None:
        safe = (
            f"In steady cruising at {summary.outcome.source.spec.cruise_speed:g} m/s, from "
            "equilibrium, no gap of the ideal model closes at any rate below "
            f"{in_full(summary.bounds.safe_rate)}."
        )
        if summary.disturbances:
            safe += (
                " That assumption does not hold for this study, which has "
                f"{' and '.join(summary.disturbances)}: the bounds limit only what the attack adds."
            )
        blocks.append(safe)
    caption = "What the attack adds to the worst link's estimation error, and takes off each gap."
    return [*blocks, Picture(effects_figure(summary.effects, summary.bounds), caption)]
