"""Each recorded follower's string gain, its fitted law, and how well that predicts."""

from collections.abc import Iterable
from pathlib import Path

from jaxplatoon.wording import counted, number
from synthesis.calibration.follower import TOLERANCE, Estimate, Follower
from synthesis.calibration.following import FOLDS
from synthesis.calibration.laws import LAWS
from synthesis.calibration.result import Calibrated
from synthesis.report.core.commands import command_line, study_arguments
from synthesis.report.core.page import (
    Answer,
    Answers,
    Block,
    Cell,
    Heading,
    Highlight,
    Page,
    Picture,
    Section,
    Step,
    Table,
    Tone,
    Verdict,
)
from synthesis.report.core.provenance import Provenance

TONES: dict[str, Tone] = {"stable": "plain", "unstable": "bad", "undecided": "caution"}
"""A fit is no proof, so `stable` does not earn the tone "good"."""
LAW_NAMES = {"ovrv": "the commercial ACC law (ovrv)", "idm": "the intelligent driver model (idm)"}
ADVICE = "Record five minutes or more, in which the leader changes speed every 10 to 30 s."


def calibration_page(found: Calibrated, study: Path, provenance: Provenance) -> Page:
    responses = (
        "By how much each fitted follower multiplies a swing in the speed of the vehicle ahead, "
        "with a 95% band. The peak is its string gain: above 1, the swing grows along a platoon "
        "of such cars. A dashed line is a fit that is not trusted."
    )
    blocks: list[Block] = [Picture(found.plot(), responses), follower_table(found)]
    if reasons := undecided(found):
        blocks.append(Table(["Undecided", "Why"], list(reasons.items())))
    return Page(
        kind="Calibration",
        name=found.name,
        heading=Heading(
            f"String stability of {counted(len(found.followers), 'recorded follower')}"
        ),
        verdict=_verdict(found, study),
        highlights=_highlights(found),
        lead=blocks if found.ok else [],
        folded=[
            *(_follower_section(found, each) for each in found.followers),
            Section("Data", found.notes),
        ],
        provenance=provenance,
    )


def _highlights(found: Calibrated) -> list[Highlight]:
    def span(estimates: Iterable[Estimate | None]) -> str:
        values = sorted(each.value for each in estimates if each)
        return " to ".join(dict.fromkeys(f"{x:.2f}" for x in values[:1] + values[-1:]))

    gains = span(each.string_gain for each in found.followers)
    time_gaps = span(each.parameters.get("time_gap") for each in found.followers)
    shown = Highlight("Fitted string gain", gains), Highlight("Fitted time gap", time_gaps, "s")
    return [each for each in shown if each.value]


def undecided(found: Calibrated) -> dict[str, str]:
    """From each such follower to its reasons."""
    return {f"Follower {x.number}": " ".join(x.reasons) for x in found.followers if x.reasons}


def follower_table(found: Calibrated) -> Table:
    def row(follower: Follower) -> list[Cell | str]:
        fit = follower.fit
        return [
            f"{follower.number}. {follower.name}",
            Cell(follower.verdict, TONES[follower.verdict]),
            _with_interval(follower.string_gain),
            _with_interval(follower.parameters.get("time_gap")),
            fit.law if fit else "–",
            "{:.2f} m/s, {:.2f} m".format(*fit.held_out_errors) if fit else "–",
        ]

    return Table(
        ["Follower", "Verdict", "String gain", "Time gap (s)", "Law", "Held-out error"],
        [row(each) for each in found.followers],
        "With 95% intervals. The errors are RMS, on data that the fit did not see.",
    )


def _with_interval(estimate: Estimate | None) -> str:
    return "{:.2f} ({:.2f} to {:.2f})".format(*estimate) if estimate else "–"


def _verdict(found: Calibrated, study: Path) -> Verdict:
    if not found.ok:
        details = [f"{name}: {reason}" for name, reason in undecided(found).items()]
        answers = Answers(steps=[Step(f"Check the columns and their units. {ADVICE}")])
        return Verdict("bad", found.verdict, [*details, "No study is written."], answers)
    answer = _string_stability(found.followers)
    swap = study_arguments(study, ["fleet.1={followers=[1]}"])
    steps = [
        Step("Replay the fitted cars:", command_line("simulate", *study_arguments(study))),
        Step("Put a tuned CACC car in the first one's place:", command_line("simulate", *swap)),
        *[Step(f"To decide more followers: {ADVICE[0].lower()}{ADVICE[1:]}")]
        * bool(undecided(found)),
    ]
    answers = Answers(string_stable=answer, assumptions=_caveats(found), steps=steps)
    return Verdict(answer.tone, found.verdict, [], answers)


def _string_stability(followers: list[Follower]) -> Answer:
    unstable = [(x.string_gain, x.number) for x in followers if x.verdict == "unstable"]
    if unstable:
        gain, worst = max(unstable)
        reason = f"Follower {worst} multiplies a swing in speed by up to {_with_interval(gain)}."
        return Answer("bad", "No", reason)
    if all(each.verdict == "stable" for each in followers):
        return Answer("plain", "Yes, as fitted", "No follower amplifies a swing at any frequency.")
    amplifying = sum(x.string_gain.value > 1 + TOLERANCE for x in followers if x.string_gain)
    reason = "No follower is shown to amplify a swing in speed, but some may."
    if amplifying:
        reason = f"The fits of {counted(amplifying, 'follower')} amplify a swing, but none is sure."
    return Answer("caution", "Undecided", reason)


def _caveats(found: Calibrated) -> list[str]:
    points = ["The gains are those of the fitted laws, for small swings about the mean speed."]
    if doubted := [str(each.number) for each in found.fitted if each.doubts]:
        points.append(f"The study holds fits that are not trusted: {_followers(doubted)}.")
    if missing := [str(each.number) for each in found.followers if not each.fit]:
        points.append(f"The study leaves out {_followers(missing)}, and numbers the rest from 1.")
    return points


def _followers(numbers: list[str]) -> str:
    return f"follower{'s' * bool(numbers[1:])} {', '.join(numbers)}"


def _follower_section(found: Calibrated, follower: Follower) -> Section:
    following, fit = follower.following, follower.fit
    caption = f"Each of {FOLDS} segments is held out in turn, and predicted by a fit to the others."
    blocks: list[Block] = [Picture(found.plot(follower.number), caption if fit else "As recorded.")]
    if fit:
        rows = [
            (f"{x.title} ({x.unit})", *(f"{value:.3f}" for value in follower.parameters[name]))
            for name, x in LAWS[fit.law].items()
        ]
        scores = " and ".join(f"{number(x, 2)} m/s for {law}" for law, x in follower.scores.items())
        blocks += [
            f"It is fitted with {LAW_NAMES[fit.law]}, at a mean speed of "
            f"{following.mean_speed:.1f} m/s. The weighted held-out error is {scores}.",
            Table(["", "Estimate", "From", "To"], rows, "With 95% intervals."),
        ]
    left_out = [f"{time:g} s are left out: {why}." for why, time in following.left_out.items()]
    blocks.append(" ".join([f"{following.seconds:g} s are used.", *left_out]))
    return Section(f"Follower {follower.number}: {follower.name}", blocks)
