"""The report of an assessment: a heat map of attack against defence, and then the totals."""

import math

import numpy as np

from jaxplatoon.rollout.results import Status
from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.tables import StudySpec
from jaxplatoon.wording import counted, joined, number, quoted
from synthesis.attacks import trials
from synthesis.attacks.catalogue import HONEST
from synthesis.attacks.scorecard import Scorecard
from synthesis.attacks.trials import Trial
from synthesis.report.assess.replay import Replays
from synthesis.report.core.concerns import concerns
from synthesis.report.core.metrics import labelled
from synthesis.report.core.page import (
    Answer,
    Answers,
    Cell,
    Code,
    HeatMap,
    Highlight,
    Notice,
    Page,
    Section,
    Step,
    Table,
    Tile,
    Verdict,
)
from synthesis.report.core.provenance import Provenance
from synthesis.report.core.scenario import (
    BLIND_SPOT,
    controller_words,
    link_words,
    platoon_heading,
    platoon_rows,
)

SEVERE_IMPACT = 10.0
"""In m/s. An impact at this closing speed has the deepest colour."""
NEAR_MISS = 0.25
"""A run that keeps less than this share of the cruising gap is marked as a near miss."""
_RUN_SCORES = {
    "collision_time": "Collision at (s)",
    "impact_speed": "Impact speed (m/s)",
    "min_gap": labelled("min_gap"),
    "min_time_to_collision": labelled("min_time_to_collision"),
    "detection_delay": "Detection delay (s)",
    "rms_acceleration": "RMS acceleration (m/s²)",
    "peak_jerk": labelled("peak_jerk"),
}
_TOTALS = {
    "max_impact_speed": "Hardest impact (m/s)",
    "min_gap": labelled("min_gap"),
    "min_time_to_collision": labelled("min_time_to_collision"),
    "detected": "Attacks detected",
    "median_detection_delay": "Median detection delay (s)",
    "median_rms_acceleration": "Median RMS acceleration (m/s²)",
    "peak_jerk": labelled("peak_jerk"),
}
_CREDIT = (
    "The kinds and sizes of attack follow VeReMi NextGen, F2MD, van der Heijden et al. (VNC 2017), "
    "Iorio et al. (VNC 2019), ComFASE, and Eslami and Yu. How each maps onto this model is our "
    "reading of it. The insider attacks are ours."
)


def assessment_page(study: Source, card: Scorecard, replays: Replays, origin: Provenance) -> Page:
    return Page(
        kind="Assessment",
        name=study.name,
        heading=platoon_heading(study.spec),
        verdict=_verdict(card, replays),
        highlights=[
            Highlight(f"Collisions, “{name}”", f"{each['collisions']}", f"of {len(card.trials)}")
            for name, each in card.summary().items()
        ],
        lead=[_heat_map(card, replays)],
        sections=[Section("Over all runs", [totals_table(card), *_unnoticed(card)])],
        folded=[
            Section("When reading these results", [reading_notice(study.spec, card), BLIND_SPOT]),
            Section("What was run", [_scenario_table(study.spec), _defences_table(card), _CREDIT]),
        ],
        provenance=origin,
    )


def _verdict(card: Scorecard, replays: Replays) -> Verdict:
    totals = card.summary()
    clear = [name for name, each in totals.items() if not each["collisions"] + each["unfinished"]]
    details = [
        f"With “{name}”, {counted(each['unfinished'], 'run')} diverged or went unresolved."
        for name, each in totals.items()
        if each["unfinished"]
    ]
    honest = card.where(attack=HONEST)
    details += [
        f"“{name}” collides with no attack at all."
        for name, collided in zip(totals, card.collided, strict=True)
        if collided[honest].any()
    ]
    answers = _answers(card, clear, replays)
    if len(clear) == len(totals):
        counts = {words: int(applies.sum()) for words, applies in _concerns(card).items()}
        strained = [f"{words} in {counted(n, 'run')}" for words, n in counts.items() if n]
        details += [f"However, {joined(strained)}."] * bool(strained)
        tone = "caution" if strained else "good"
        return Verdict(tone, "No attack in the catalogue causes a collision", details, answers)
    if not clear:
        return Verdict(
            "bad", "No defence is shown to withstand the whole catalogue", details, answers
        )
    headline = f"Only {quoted(clear)} came through the whole catalogue"
    return Verdict("caution", headline, details, answers)


def _concerns(card: Scorecard) -> dict[str, np.ndarray]:
    onsets = [math.inf if each.onset is None else each.onset - 1e-9 for each in card.trials]
    return concerns(card.columns, np.array(onsets))


def _answers(card: Scorecard, clear: list[str], replays: Replays) -> Answers:
    totals = card.summary()
    failed = {name: each["collisions"] + each["unfinished"] for name, each in totals.items()}
    fewest = min(failed.values())
    best = [name for name in failed if failed[name] == fewest]
    better = Answer(
        "plain",
        f"{quoted(best)} {'tie' if best[1:] else 'does best'}",
        f"{fewest} of {counted(len(card.trials), 'run')} collide or fail to finish.",
    )
    steps = [Step("Click a cell of the report for the command that replays it.")]
    if clear:
        gaps = ", ".join(f"{number(totals[name]['min_gap'], 3)} m" for name in clear)
        reason = f"Minimum gap: {gaps}. These runs prove nothing about other attacks."
        tone = "plain" if len(clear) == len(totals) else "caution"
        safe = Answer(tone, f"No collision seen with {quoted(clear)}", reason)
    else:
        tone, short = ("bad", "No") if card.collided.any(axis=1).all() else ("caution", "Not shown")
        safe = Answer(tone, short, "Each defence collides or fails to finish in some run.")
    if guarded := [k for k, each in enumerate(card.defences) if each.spec.active_safety]:
        words = f"See whether the safety filter of “{card.defences[guarded[0]].name}” is proved:"
        steps.append(Step(words, replays.certify_command(guarded[0])))
    else:
        steps.append(Step("To try a monitor and a safety filter, add --with observer+guard."))
    assumed = [
        f"The catalogue's attacks, in runs of {trials.DURATION:g} s behind a leader that cruises "
        "or brakes. They take the place of the study's own."
    ]
    return Answers(safe, None, better if len(totals) > 1 else None, assumed, steps)


def _heat_map(card: Scorecard, replays: Replays) -> HeatMap:
    groups: dict[str, dict[str, list[Tile]]] = {}
    for source, attack in dict.fromkeys((t.threat.catalogue, t.threat.attack) for t in card.trials):
        runs = [
            np.flatnonzero(card.where(catalogue=source, attack=attack, manoeuvre=each)).tolist()
            for each in trials.MANOEUVRES
        ]
        groups.setdefault(source, {})[attack] = [
            _tile(card, replays, defence, among)
            for defence in range(len(card.defences))
            for among in runs
        ]
    caption = (
        "Each cell is an attack's worst run: the minimum gap in m or, after ✕, the impact speed in "
        "m/s. Amber marks a near miss, a rescue by the filter, a false alarm or violent braking. "
        "Click a cell for its scores and the command that replays it."
    )
    return HeatMap({each.name: trials.MANOEUVRES for each in card.defences}, groups, caption)


def _tile(card: Scorecard, replays: Replays, defence: int, among: list[int]) -> Tile:
    worst = card.worst(defence, among)
    trial, source, run = card.trials[worst], card.defences[defence], (defence, worst)
    title = f"{_trial_words(trial)}, against “{source.name}”"
    command = Code(replays.command(defence, trial))
    if not card.finished[run]:
        status = Status(card["status"][run])
        return Tile(status.name.lower(), "bad", 1.0, title, [status.advice, command])
    scores = {label: float(card[name][run]) for name, label in _RUN_SCORES.items()}
    rows = [(label, value) for label, value in scores.items() if math.isfinite(value)]
    count = f"{card.collided[defence, among].sum()} of {counted(len(among), 'run')} collide."
    found = [words for words, applies in _concerns(card).items() if applies[defence, among].any()]
    count += f" In some, {joined(found)}." * bool(found)
    blocks = [f"{count} This is the worst.", Table(["", ""], rows), command]
    if card.collided[run]:
        impact = card["impact_speed"][run]
        return Tile(
            f"{impact:.1f}", "bad", 0.2 + 0.8 * min(impact / SEVERE_IMPACT, 1), title, blocks
        )
    platoon, gap = source.spec.platoon, card["min_gap"][run]
    kept = min(gap / (platoon.standstill_gap + platoon.headway * platoon.cruise_speed), 1)
    if kept < NEAR_MISS or found:
        return Tile(f"{gap:.1f}", "caution", 0.6 * max(1 - kept / NEAR_MISS, 0), title, blocks)
    return Tile(f"{gap:.1f}", "good", 0.4 * kept, title, blocks)


def _trial_words(trial: Trial) -> str:
    threat = trial.threat
    size = f" ({threat.size})" if threat.size else ""
    onset = "" if trial.onset is None else f" from {trial.onset:g} s"
    return f"{threat.attack}{size}{onset}, in {trial.manoeuvre}"


def totals_table(card: Scorecard, totals: tuple[str, ...] = tuple(_TOTALS)) -> Table:
    rows = [
        (
            name,
            Cell(str(each["collisions"]), "bad" if each["collisions"] else "good"),
            *(each[total] for total in totals),
        )
        for name, each in card.summary().items()
    ]
    caption = (
        "Comfort is that of the worst follower; the RMS stops at any collision. The model has no "
        "contact forces, so a gap can go below zero. Only the monitor detects attacks."
    )
    return Table(["Defence", "Collisions", *(_TOTALS[total] for total in totals)], rows, caption)


def _unnoticed(card: Scorecard) -> list[str]:
    watched = [k for k, each in enumerate(card.defences) if each.spec.runs_monitor]
    return [
        f"With “{card.defences[k].name}”, the most gap that an attack takes with no alarm is "
        f"{number(loss, 3)} m: {_trial_words(card.trials[trial])}."
        for k, (loss, trial) in zip(watched, map(card.unnoticed_loss, watched), strict=True)
    ]


def reading_notice(own: StudySpec, card: Scorecard) -> Notice:
    specs = [each.spec for each in card.defences]
    points = {
        "The catalogue takes the place of the study's own leader, attacks and outages.": True,
        "The study has no radio, so jamming is left out.": not own.active_radio,
        "Sensor-only ACC uses no link, and Ploeg's CACC only the acceleration on it. Both keep the "
        "study's time gap, at which ACC may amplify a manoeuvre.": any(
            s.is_baseline for s in specs
        ),
        "MSR needs neighbours to vote among, so each follower receives from "
        f"{trials.MSR_NEIGHBOURS} "
        "vehicles there.": any(len(spec.links) > len(own.links) for spec in specs),
        "The study has no range sensor, so the guard has that of the preset `guarded`.": (
            not own.active_sensor and any(spec.active_sensor for spec in specs)
        ),
        "The study has no braking limit. The guard needs one, so it alone has the limits of the "
        "preset `guarded`; the others may brake as hard as they like.": any(
            spec.vehicles.max_braking != own.vehicles.max_braking for spec in specs
        ),
        "The monitor needs a predecessor-following topology, so it is off.": (
            not own.is_chain and any(spec.active_safety for spec in specs)
        ),
    }
    return Notice(
        "What differs from the study:", [text for text in points if points[text]], "plain"
    )


def _scenario_table(spec: StudySpec) -> Table:
    brake, speed = trials.braking_leader(spec), spec.platoon.cruise_speed
    leader = (
        f"Cruises at {speed:g} m/s, or brakes to {speed - brake['speed_drop']:g} m/s at "
        f"{brake['deceleration']:g} m/s² from {brake['start']:g} s"
    )
    onsets = " or ".join(f"{onset:g}" for onset in trials.ONSETS)
    attacks = (
        f"On every link from vehicle {trials.compromised_vehicle(spec)}, from {onsets} s. "
        "Those of Eslami and Yu are on all links"
    )
    rows = [("Links", link_words(spec)), ("Leader", leader), ("Attacks", attacks)]
    run = ("Run", f"{trials.DURATION:g} s; seed {spec.run.seed}")
    return Table(["", ""], [*platoon_rows(spec, with_controller=False), *rows, run])


def _defences_table(card: Scorecard) -> Table:
    rows = [(s.name, controller_words(s.spec), s.spec.platoon.headway) for s in card.defences]
    return Table(["Defence", "Controller", "Time gap (s)"], rows)
