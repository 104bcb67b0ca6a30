"""The report of one run."""

import dataclasses
import math

from jaxplatoon.plot.rollout import plot_curves
from jaxplatoon.plot.scene import Scene
from jaxplatoon.rollout.results import Status
from jaxplatoon.study.schema.tables import StudySpec
from jaxplatoon.wording import joined, number
from synthesis.certificates.caveats import Caveats
from synthesis.outcome import Event, Findings, LinkSignals, Outcome
from synthesis.report.core.concerns import concerns_of_run
from synthesis.report.core.metrics import NO_CLOSING, NORMS, highlights, labels, reported
from synthesis.report.core.page import (
    Answer,
    Answers,
    Block,
    Notice,
    Page,
    Picture,
    Player,
    Section,
    Step,
    Table,
    Verdict,
)
from synthesis.report.core.provenance import Provenance
from synthesis.report.core.scenario import (
    BLIND_SPOT,
    caveat_notices,
    platoon_heading,
    scenario_table,
)
from synthesis.report.simulate.answers import amplification_answer, certify_step
from synthesis.report.simulate.figures import (
    attack_figure,
    command_figure,
    guard_figure,
    space_time_figure,
)


def simulation_page(
    outcome: Outcome, findings: Findings, caveats: Caveats, provenance: Provenance
) -> Page:
    spec, is_ok = outcome.source.spec, outcome.status is Status.OK
    return Page(
        kind="Simulation",
        name=outcome.source.name,
        heading=platoon_heading(spec),
        verdict=dataclasses.replace(
            run_verdict(outcome, findings), answers=_answers(outcome, provenance)
        ),
        highlights=highlights(outcome.source, outcome.metrics) if is_ok else [],
        lead=[motion_picture(findings)],
        notices=[*caveat_notices(caveats), reversal_notice(findings.reversal)],
        sections=[
            Section("The platoon from above", [platoon_player(findings.scene)]),
            Section("Monitor and safety filter", guard_pictures(findings)),
            Section("Metrics", [metrics_table(outcome)] if is_ok else []),
        ],
        folded=[
            Section("What was run", [scenario_table(spec)]),
            Section("Commands and spacing errors", _detail_pictures(findings)),
            Section("False data", attack_pictures(spec, findings.worst_link)),
        ],
        provenance=provenance,
    )


def run_verdict(outcome: Outcome, findings: Findings) -> Verdict:
    collision, closest = outcome.collision, findings.closest
    crash = [f"Collision: {collision_words(collision)}"] if collision else []
    if outcome.status is not Status.OK:
        diverged = outcome.status is Status.DIVERGED
        headline = f"Diverged after {findings.curves.time[-1]:g} s" if diverged else "Not resolved"
        return Verdict("bad", headline, [outcome.status.advice, *(f"{each}." for each in crash)])
    if collision:
        after = "The model has no contact forces, so from then on vehicles pass through each other."
        return Verdict("bad", crash[0], [after])
    headline = "No collision: no follower has anything ahead of it"
    details = []
    if math.isfinite(gap := outcome.metrics["min_gap"]):
        headline = f"No collision: the minimum gap is {number(gap)} m"
        details = [
            f"Vehicle {closest.vehicle} comes closest to {closest.ahead} at {closest.time:g} s."
        ]
    if found := concerns_of_run(outcome.source.spec, outcome.metrics):
        return Verdict("caution", f"No collision, but {joined(found)}", details)
    return Verdict("good", headline, details)


def run_safety(outcome: Outcome) -> Answer:
    if outcome.status is Status.UNRESOLVED:
        return Answer("caution", "Unknown", "The run did not finish.")
    if outcome.status is Status.DIVERGED or outcome.collision:
        return Answer("bad", "No", f"This run {'collides' if outcome.collision else 'diverges'}.")
    return Answer("plain", "No collision seen", "One run proves nothing about others.")


def _answers(outcome: Outcome, provenance: Provenance) -> Answers:
    spec, string = outcome.source.spec, Answer("caution", "Unknown", "The run did not finish.")
    if outcome.status is Status.OK:
        ratio = outcome.metrics["amplification"]
        found = f"A follower has up to {number(ratio)} times the RMS acceleration of the one ahead."
        string = amplification_answer([spec], ratio, found)
    steps = [certify_step(provenance)]
    if not spec.is_baseline and spec.platoon.headway > 0:
        steps.append(
            Step("Compare it with Ploeg's CACC:", provenance.on_study("compare", "--with", "ploeg"))
        )
    assumed = [f"The model, the leader and the attacks are the study's, with seed {spec.run.seed}."]
    return Answers(run_safety(outcome), string, None, assumed, steps)


def collision_words(collision: Event) -> str:
    return f"vehicle {collision.vehicle} hits {collision.ahead} at {collision.time:g} s"


def reversal_words(reversal: Event) -> str:
    if reversal.vehicle == 0:
        return f"The leader reverses at {reversal.time:g} s. Check its manoeuvre or its trace."
    return (
        f"Vehicle {reversal.vehicle} is the first to reverse, at {reversal.time:g} s. "
        "Set vehicles.reversing = false to hold vehicles at rest."
    )


def reversal_notice(reversal: Event | None) -> Notice:
    points = [reversal_words(reversal)] if reversal else []
    return Notice("A vehicle drives backwards, which the linear model allows:", points)


def shown_metrics(outcome: Outcome) -> dict[str, float | None]:
    """A failed run has none."""
    shown = reported(outcome.source) if outcome.status is Status.OK else []
    return {
        name: outcome.metrics[name] if name in shown else None for name in labels(outcome.source)
    }


def metrics_table(outcome: Outcome) -> Table:
    words = labels(outcome.source)
    rows = [
        (words[name][0], value, words[name][1])
        for name, value in shown_metrics(outcome).items()
        if value is not None
    ]
    spec, metrics = outcome.source.spec, outcome.metrics
    if spec.active_safety:
        rows.append(("Safety filter acting", 100 * metrics["intervention_share"], "% of the time"))
    if spec.runs_monitor:
        rows.append(("Alarms", metrics["alarms"], ""))
        rows += [("First alarm", metrics["first_alarm_time"], "s")] * bool(metrics["alarms"])
    return Table(["Over all followers", "Value", "Unit"], rows, f"{NO_CLOSING} {NORMS}")


def platoon_player(scene: Scene) -> Player:
    first, last = scene.vehicles[0], scene.vehicles[-1]
    return Player(
        scene,
        f"Vehicles {first} to {last}, driving to the right. Click the timeline to go to a moment. "
        "A mark shows what happened at any sample since the frame before.",
    )


def guard_pictures(findings: Findings) -> list[Block]:
    flags = {"Alarm": findings.alarm, "Safety filter acting": findings.intervening}
    flags = {label: is_on for label, is_on in flags.items() if is_on is not None}
    if not any(is_on.any() for is_on in flags.values()):
        return []
    caption = (
        "When each follower distrusts its link and follows by its sensor alone, and when its "
        "safety filter lowers the command."
    )
    return [Picture(guard_figure(findings.curves.time, flags), caption)]


def motion_picture(findings: Findings) -> Picture:
    caption = "Each follower's gap to the vehicle ahead, its speed and its acceleration."
    return Picture(plot_curves(findings.curves), caption)


def _detail_pictures(findings: Findings) -> list[Block]:
    time = findings.curves.time
    return [
        Picture(
            command_figure(time, findings.command),
            "The acceleration that each controller asks of its powertrain.",
        ),
        Picture(
            space_time_figure(time, findings.spacing_error),
            "The platoon in space and time, with the front at the top. Red is closer than the "
            "time gap calls for, and blue is further back.",
        ),
    ]


def attack_pictures(spec: StudySpec, signals: LinkSignals | None) -> list[Block]:
    if signals is None:
        return []
    receiver, sender = signals.link
    where = f"False data in the state that vehicle {receiver} receives from vehicle {sender}"
    caption = (
        f"{where}, and the observer's estimate of it. No attacked link is estimated worse."
        if spec.runs_estimator
        else f"{where}. No link is attacked harder. No observer runs, so nothing estimates it."
    )
    picture = Picture(attack_figure(signals, estimated=spec.runs_estimator), caption)
    return [picture, BLIND_SPOT] if spec.runs_observer else [picture]
