"""The fitted powertrain, how well it predicts, and which data it rests on."""

import math

from jaxplatoon.wording import number
from synthesis.identification.diagnosis import noise, trivial_error
from synthesis.identification.estimate import FOLDS, Interval
from synthesis.identification.experiment import WINDOW
from synthesis.identification.response import DRAG_SPEED
from synthesis.identification.result import Identified
from synthesis.identification.study import given_vehicle, ramp_delay
from synthesis.report.core.page import (
    Answer,
    Answers,
    Block,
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

MOST_PICTURES = 6
FURTHER_TERMS = {
    "grade_share": "Share of the grade that is felt",
    "drag": f"Drag at {DRAG_SPEED:g} m/s (m/s²)",
    "max_acceleration": "Limit on the command, driving (m/s²)",
    "power": "Limit on power (W/kg)",
    "command_jerk": "Limit on the command's rate (m/s³)",
    "jerk": "Limit on jerk (m/s³)",
}
ADVICE = (
    "Record two minutes or more, with steps of about ±1 m/s² in the command every few seconds, at "
    "20 Hz or faster."
)


def identify_page(found: Identified, tune: str, provenance: Provenance) -> Page:
    spans = found.experiment.spans
    caption = f"Means over {WINDOW:g} s. The command is also what the model a = u predicts."
    pictures = [
        Picture(found.plot(log), f"{name}. {caption}")
        for log, (name, *_) in enumerate(spans[:MOST_PICTURES], 1)
    ]
    fitted: list[Block] = (
        [_model(found), parameter_table(found), range_table(found)] if found.ok else []
    )
    return Page(
        kind="Identification",
        name=found.name + (f" and {len(spans) - 1} more" if spans[1:] else ""),
        heading=_heading(found),
        verdict=_verdict(found, tune),
        highlights=_highlights(found) if found.ok else [],
        lead=pictures[:1],
        sections=[Section("Powertrain", fitted)],
        folded=[
            Section("Models that were tried", _error_table(found)),
            Section("The other logs", pictures[1:]),
            Section("Data", [_data_table(found), *found.notes]),
        ],
        provenance=provenance,
    )


def _heading(found: Identified) -> Heading:
    used = found.experiment.seconds_in(found.experiment.usable)
    return Heading(f"One vehicle's powertrain, fitted to {used:,.0f} s of driving")


def _highlights(found: Identified) -> list[Highlight]:
    fit = found.powertrain
    side = ", driving" if fit.has("braking_gain") or fit.has("braking_delay") else ""
    return [
        Highlight("Lag", ", ".join(number(each.value, 3) for each in fit.lags[:3]), "s"),
        Highlight(f"Actuator delay{side}", fit.delay.value, "s"),
        Highlight(f"Gain{side}", fit.gain.value),
        Highlight("RMS error on unseen data", fit.estimate.held_out_error, "m/s²"),
    ]


def _model(found: Identified) -> str:
    model = "For a command u, the model is lag × dp/dt = gain × u(t − delay) − p, and a = p + bias."
    if (spacing := found.powertrain.estimate.model.knot_spacing) is None:
        return model
    return f"{model} A slow load, as from hills, is fitted too, with a knot every {spacing:g} s."


def _verdict(found: Identified, tune: str) -> Verdict:
    if not found.ok:
        advice = "Mend that cause, and identify again." if found.misfit else ADVICE
        details = [*found.problems, "No study is written."]
        return Verdict("bad", found.verdict, details, Answers(steps=[Step(advice)]))
    reason = (
        f"On data that the fit did not see, its RMS error is "
        f"{found.powertrain.estimate.held_out_error:.3f} m/s², against "
        f"{trivial_error(found.powertrain.estimate):.3f}."
    )
    answers = Answers(
        better=Answer("good", "Better than the model a = u", reason),
        assumptions=_assumptions(found),
        steps=[Step("Tune and certify a controller for it:", tune)],
    )
    return Verdict("caution" if found.cautions else "good", found.verdict, found.cautions, answers)


def parameter_table(found: Identified) -> Table:
    fit = found.powertrain

    def by_mode(title: str, times: list[Interval]) -> dict[str, Interval]:
        labels = [f", mode {p} = {name!r}" for p, name in enumerate(fit.modes, 1)]
        pairs = zip(labels if labels[1:] else [""], times, strict=True)
        return {f"{title}{label} (s)": time for label, time in pairs}

    def by_side(title: str, unit: str, name: str) -> dict[str, Interval]:
        if not fit.has(f"braking_{name}"):
            return {title + unit: getattr(fit, name)}
        sides = {"driving": name, "braking": f"braking_{name}"}
        return {f"{title}, {side}{unit}": getattr(fit, key) for side, key in sides.items()}

    rows = by_mode("Lag", fit.lags) | by_side("Actuator delay", " (s)", "delay")
    rows |= by_mode("Lag + delay", fit.response_times) | by_side("Gain", "", "gain")
    rows |= {"Bias (m/s²)": fit.bias}
    rows |= {words: fit.estimate.interval(x) for x, words in FURTHER_TERMS.items() if fit.has(x)}
    return Table(
        ["", "Estimate", "From", "To"],
        [(name, *(f"{x:.3f}" for x in (v.value, v.low, v.high))) for name, v in rows.items()],
        "With 95% confidence intervals. A value that driving and braking share is a mean of both.",
    )


def range_table(found: Identified) -> Table:
    spec = found.source.spec
    uncertainty, vehicles = spec.uncertainty, spec.vehicles
    assert uncertainty is not None
    gain = vehicles.gain or 1.0
    labels = [f"Lag, mode {p} (s)" for p in range(1, len(spec.platoon.lags) + 1)]
    lags = zip(labels if labels[1:] else ["Lag (s)"], spec.platoon.lags, strict=True)
    rows = [(label, lag, lag * uncertainty.lag, 0.0) for label, lag in lags]
    rows += [
        ("Actuator delay (s)", vehicles.actuator_delay, uncertainty.delay or 0.0, 0.0),
        ("Gain", gain, gain * (uncertainty.gain or 0.0), 0.0),
        ("Disturbance (m/s²)", 0.0, uncertainty.disturbance or 0.0, -math.inf),
    ]
    return Table(
        ["In the study", "Nominal", "From", "To"],
        [
            (name, *(f"{x:.3f}" for x in (middle, max(middle - reach, least), middle + reach)))
            for name, middle, reach, least in rows
        ],
        "The ranges of [uncertainty], which hold both driving and braking.",
    )


def _assumptions(found: Identified) -> list[str]:
    coverage, vehicles = found.coverage, found.source.spec.vehicles
    assert coverage is not None
    given, hardest = given_vehicle(found.changes), -coverage.commands[0]
    points = ["The vehicle keeps the load of its logs, and meets no steeper road."]
    if (limit := coverage.limits.get("max_braking")) is not None:
        points.append(
            f"Its brakes are sure to follow a command of {limit:.2f} m/s², and then to give "
            f"{limit * found.powertrain.braking_gain.value:.2f} m/s², on the road of the logs. "
            "That may be too high for a wet one."
        )
    elif vehicles.max_braking is None or vehicles.max_braking > hardest:
        points.append(
            f"Its brakes act as fitted up to vehicles.max_braking. The logs ask for "
            f"{number(hardest, 2)} m/s² at most, and show no limit."
        )
    if coverage.jerk is not None:
        points.append(
            f"Its jerk limit of {number(coverage.jerk, 2)} m/s³ holds in an emergency too, so "
            f"uncertainty.delay includes {ramp_delay(coverage, given):.2f} s for the ramp to full "
            "braking. For other limits on the command, give them with --set and identify again."
        )
    if vehicles.mass is not None and given.mass is None:
        points.append(
            f"Its mass is {vehicles.mass:g} kg. That scales the drag area and the power, and does "
            "not change the motion. Give the true one with --set vehicles.mass=KG."
        )
    return points


def _error_table(found: Identified) -> list[Block]:
    if found.choice is None:
        return []
    estimate = found.choice.powertrain.estimate
    errors = {"a = u": trivial_error(estimate)} | found.choice.errors
    kept = estimate.held_out_error if found.ok else None
    rows = [(f"{name} (kept)" if e == kept else name, f"{e:.4f}") for name, e in errors.items()]
    caption = (
        f"Each of {FOLDS} segments is predicted by a fit to the others. Noise alone would leave "
        f"{noise(estimate):.4f} m/s²."
    )
    return [Table(["Model", "Held-out RMS error (m/s²)"], rows, caption)]


def _data_table(found: Identified) -> Table:
    used = found.experiment.seconds_in(found.experiment.usable)
    rows = {"Used": used} | {f"Left out: {why}": time for why, time in found.left_out.items()}
    return Table(["", "Seconds"], [(name, f"{time:.1f}") for name, time in rows.items()])
