"""The report of `tune`."""

from collections.abc import Mapping

import numpy as np

from jaxplatoon.plot.curves import before_divergence, on_host
from jaxplatoon.wording import number
from synthesis.report.certify import page as certification
from synthesis.report.certify.bounds import Bounds
from synthesis.report.certify.claims import in_full
from synthesis.report.certify.design import design_section, gains_tables
from synthesis.report.certify.evidence import Evidence
from synthesis.report.core.envelope import Envelope
from synthesis.report.core.metrics import MIXED_UNITS, labels
from synthesis.report.core.page import Block, Highlight, Notice, Page, Picture, Section, Table
from synthesis.report.core.provenance import Provenance
from synthesis.report.core.scenario import platoon_heading, scenario_table
from synthesis.report.simulate.figures import space_time_figure
from synthesis.report.tune import changes, figures
from synthesis.report.tune.figures import Pair
from synthesis.report.tune.headway import HeadwayComparison, headway_section
from synthesis.report.tune.improvement import Improvement
from synthesis.report.tune.summary import crash_notice, tuning_verdict
from synthesis.tuning.result import Tuned

_ATTACKS, _MANOEUVRES = ("low_frequency", "ramp"), ("braking", "drive_cycle")
_FIRST = ("ramp", "braking")
_UNDER_ATTACK = ("late_rms_tracking_error", "peak_tracking_error", "late_rms_estimation_error")
_DRIVING = ("rms_spacing_error", "rms_acceleration", "peak_command", "min_gap")


def tuning_page(
    tuned: Tuned,
    improvement: Improvement,
    evidence: Evidence,
    replays: Mapping[str, str],
    provenance: Provenance,
    headways: HeadwayComparison | None = None,
) -> Page:
    """The `arguments` of `provenance` name the design that is written."""
    spec, certificate, setbacks = tuned.source.spec, tuned.certificate, improvement.setbacks
    pairs = {
        case: (Envelope.of(tuned.before.runs[case]), Envelope.of(run))
        for case, run in tuned.after.runs.items()
    }
    loss = (
        "The objective at each step, from the best start that the searches found. "
        "The reference design scores 0, and lower is better."
    )
    return Page(
        kind="Tuning",
        name=tuned.source.name,
        heading=platoon_heading(spec),
        verdict=tuning_verdict(tuned, improvement, provenance.on_study),
        highlights=_highlights(tuned, improvement, evidence),
        lead=[
            Picture(
                figures.cases_figure(pairs, _FIRST, ["spacing_error", "acceleration"]),
                "The largest spacing error and acceleration among the followers, before and after "
                "tuning. Any swing in the first seconds comes from the initial offsets.",
            ),
            *gains_tables(spec),
        ],
        notices=[
            Notice("These constraints are not met either:", tuned.unmet[1:], "bad"),
            crash_notice(improvement),
            *certification.assumption_notices(spec),
            Notice("About this tuning:", tuned.notes, "plain"),
        ],
        sections=[
            *([headway_section(headways, spec)] if headways else []),
            Section("Before and after", _overview(improvement)),
            Section("String gain", certification.response_pictures(evidence)),
        ],
        folded=[
            Section(
                "Every run, before and after",
                [
                    Section("Under attack", _under_attack(improvement, pairs)),
                    Section("Behind a manoeuvring leader", _manoeuvres(tuned, improvement, pairs)),
                    Section("The study's own scenario", _own_scenario(tuned, improvement, pairs)),
                    Section("Further metrics", _own_metrics(tuned)),
                    Section("Attacks that it was not trained on", _held_out(tuned, improvement)),
                    Section("The worst attacks found", [_worst(tuned, improvement)]),
                    Section(
                        "Where the new design is worse",
                        [changes.setbacks_table(setbacks) if setbacks else "On no metric."],
                    ),
                ],
            ),
            Section(
                "Budgets and training",
                [
                    changes.budgets_table(tuned.budgets, improvement),
                    Picture(figures.loss_figure(tuned.losses), loss),
                ],
            ),
            Section(
                "The certificate",
                [
                    design_section(spec),
                    certification.claims_section(certificate, replays),
                    *certification.bound_sections(certificate),
                ],
            ),
            Section(
                "Numerical evidence, on which no proof rests",
                certification.evidence_sections(certificate, evidence),
            ),
        ],
        provenance=provenance,
    )


def _highlights(tuned: Tuned, improvement: Improvement, evidence: Evidence) -> list[Highlight]:
    def change(case: str, where: str) -> Highlight:
        error = improvement.cases[case]["rms_spacing_error"]
        ends = error.before, error.after
        values = " → ".join("diverges" if np.isnan(x) else number(x, 2) for x in ends)
        return Highlight(f"RMS spacing error {where}", values, "m")

    time_gap, *proved = certification.proved_highlights(tuned.certificate, evidence)
    return [
        time_gap,
        change("ramp", "under a ramp attack"),
        change("braking", "in braking"),
        *proved[:1],
    ]


def _overview(improvement: Improvement) -> list[Block]:
    shown = dict.fromkeys(changes.CASES, ("rms_spacing_error", "rms_acceleration", "min_gap"))
    caption = "Before is the design that the tuning started from. A dash marks divergence."
    return [changes.cases_table(improvement, shown, caption)]


def _under_attack(improvement: Improvement, pairs: Mapping[str, Pair]) -> list[Block]:
    shown = dict.fromkeys(_ATTACKS, (*_UNDER_ATTACK, "min_gap"))
    caption = (
        "The paper's two attacks, with no noise. Peaks count from the attack's start. "
        f"{changes.UNITS} A dash marks divergence."
    )
    return [
        changes.cases_table(improvement, shown, caption),
        Picture(
            figures.cases_figure(pairs, _ATTACKS, ["spacing_error", "gap"]),
            "The largest spacing error and the minimum gap in the platoon, at each time.",
        ),
        Picture(
            figures.estimate_figure(pairs, _ATTACKS),
            "The attack against each design's estimate of it, on the link that is estimated worst. "
            "A solid band is a ripple at the rate of the auxiliary cycle.",
        ),
    ]


def _manoeuvres(tuned: Tuned, improvement: Improvement, pairs: Mapping[str, Pair]) -> list[Block]:
    caption = "There is no attack and no noise here, so any change comes from the controller."
    return [
        changes.cases_table(improvement, dict.fromkeys(_MANOEUVRES, _DRIVING), caption),
        Picture(
            figures.cases_figure(pairs, _MANOEUVRES, ["leader_speed", "spacing_error", "command"]),
            "The leader's speed, and the largest spacing error and command among the followers.",
        ),
        _space_time(tuned, "drive_cycle"),
    ]


def _own_scenario(tuned: Tuned, improvement: Improvement, pairs: Mapping[str, Pair]) -> list[Block]:
    if "study" not in pairs:
        return []
    caption = "The tuner trains on this scenario, so it is no test of unseen conditions."
    shown = {"study": ("rms_tracking_error", "peak_tracking_error", *_DRIVING)}
    return [
        scenario_table(tuned.source.spec),
        changes.cases_table(improvement, shown, caption),
        Picture(
            figures.cases_figure(pairs, ["study"], ["leader_speed", "spacing_error", "gap"]),
            "The leader's speed, the largest spacing error and the minimum gap, at each time.",
        ),
        _space_time(tuned, "study"),
    ]


def _own_metrics(tuned: Tuned) -> list[Block]:
    units = labels(tuned.source)
    rows = [
        (changes.CASES[case], name, tuned.before.own[case][name], value, units[name][1])
        for case, own in tuned.after.own.items()
        for name, value in own.items()
    ]
    return [Table(["Case", "Metric", "Before", "After", "Unit"], rows)] if rows else []


def _space_time(tuned: Tuned, case: str) -> Picture:
    after = before_divergence(on_host(tuned.after.runs[case]))
    return Picture(
        space_time_figure(np.asarray(after.time), np.asarray(after.spacing_error)),
        f"{changes.CASES[case]} in space and time, under the new design, with the front at the "
        "top. Red is closer than the time gap calls for, and blue is further back.",
    )


def _held_out(tuned: Tuned, improvement: Improvement) -> list[Block]:
    errors = improvement.held_out["rms_tracking_error"]
    return [
        f"These {len(errors)} attacks were drawn afresh, from the ranges that training drew from.",
        changes.spread_table(improvement),
        Picture(figures.held_out_figure(errors), f"Each attack under both designs. {MIXED_UNITS}"),
        changes.attacks_table(tuned.held_out, errors),
    ]


def _worst(tuned: Tuned, improvement: Improvement) -> Table:
    bounds = Bounds.of(tuned.certificate, front=tuned.after.runs["braking"].command.shape[-1])
    reaches = bounds.beside(tuned.worst_attack["after"])
    rows = [
        (
            changes.METRICS[name],
            *changes.change_entries(change),
            in_full(reaches[name].bound),
            reaches[name].slack,
        )
        for name, change in improvement.worst_attack.items()
    ]
    caption = (
        "The most that a search could do to each design at a rate of D = 1 on every link, in the "
        "ideal model at a steady cruise, with the study's own switching and dwells. The bound is "
        "the new design's, and covers every admissible schedule."
    )
    if 0 < bounds.covered < tuned.source.spec.platoon.followers:
        caption += f" That on the gap covers the first {number(bounds.covered)} followers."
    headings = ["", "Before", "After", "Change", "Proved bound", "Bound ÷ after"]
    return Table(headings, rows, caption)
