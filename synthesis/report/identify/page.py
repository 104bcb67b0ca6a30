"""The fitted powertrain, how well it predicts, and which data it rests on."""

from jaxplatoon.wording import number
from synthesis.identification.estimate import FOLDS, Interval
from synthesis.identification.experiment import WINDOW
from synthesis.identification.result import Identified, trivial_error
from synthesis.identification.study import UNCERTAINTY_RANGE, lag_share
from synthesis.report.core.page import (
    Answer,
    Answers,
    Block,
    Page,
    Picture,
    Section,
    Step,
    Table,
    Verdict,
)
from synthesis.report.core.provenance import Provenance

MOST_PICTURES = 6
NOTABLE_BIAS = 0.1
"""In m/s²."""
ADVICE = (
    "Record two minutes or more on a level road, with steps of about ±1 m/s² in the command every "
    "few seconds, at 20 Hz or faster."
)


def identify_page(found: Identified, tune: str, provenance: Provenance) -> Page:
    spans = found.experiment.spans
    caption = f"Means over {WINDOW:g} s. The command is also what the model a = u predicts."
    pictures = [
        Picture(found.plot(log), f"{name}. {caption}")
        for log, (name, *_) in enumerate(spans[:MOST_PICTURES], 1)
    ]
    model = "The model is lag × da/dt = gain × u(t − delay) + bias − a, for a command u."
    fitted: list[Block] = [model, parameter_table(found)] if found.ok else []
    return Page(
        kind="Identification",
        title=found.name + (f" and {len(spans) - 1} more" if spans[1:] else ""),
        verdict=_verdict(found, tune),
        sections=[Section("Powertrain", fitted)],
        folded=[
            Section("Measured against fitted", [*_error_table(found), *pictures]),
            Section("Data", [_data_table(found), *found.notes]),
        ],
        provenance=provenance,
    )


def _verdict(found: Identified, tune: str) -> Verdict:
    if not found.ok:
        advice = "Check the columns and their units." if found.misfit else ADVICE
        details = [*found.problems, "No study is written."]
        return Verdict("bad", found.verdict, details, Answers(steps=[Step(advice)]))
    reason = (
        f"On data that the fit did not see, its RMS error is "
        f"{found.powertrain.estimate.held_out_error:.3f} m/s², against "
        f"{trivial_error(found.experiment):.3f}."
    )
    answers = Answers(
        better=Answer("good", "Better than the model a = u", reason),
        assumptions=["The vehicle keeps the load and the road of its logs.", *_caveats(found)],
        steps=[Step("Tune and certify a controller for it:", tune)],
    )
    return Verdict("good" if found.powertrain.separable else "caution", found.verdict, [], answers)


def parameter_table(found: Identified) -> Table:
    fit = found.powertrain

    def by_mode(title: str, times: list[Interval]) -> dict[str, Interval]:
        labels = [f", mode {p} = {name!r}" for p, name in enumerate(fit.modes, 1)]
        pairs = zip(labels if labels[1:] else [""], times, strict=True)
        return {f"{title}{label} (s)": time for label, time in pairs}

    rows = by_mode("Lag", fit.lags) | {"Actuator delay (s)": fit.delay}
    rows |= by_mode("Lag + delay", fit.response_times) | {"Gain": fit.gain, "Bias (m/s²)": fit.bias}
    return Table(
        ["", "Estimate", "From", "To"],
        [(name, *(f"{x:.3f}" for x in (v.value, v.low, v.high))) for name, v in rows.items()],
        "With 95% confidence intervals.",
    )


def _caveats(found: Identified) -> list[str]:
    fit, points = found.powertrain, []
    if not fit.separable:
        points.append(
            "Lag and delay cannot be told apart in this log: one trades off against the other. "
            "Trust their sum. Sharper steps in the command would part them."
        )
    if lag_share(fit) > UNCERTAINTY_RANGE[1]:
        points.append(
            f"A lag's interval is wider than the ±{UNCERTAINTY_RANGE[1]:.0%} that the study holds."
        )
    if found.choice and found.choice.undetermined:
        modes = ", ".join(map(repr, found.choice.undetermined))
        points.append(f"The log shows too little of these modes to give each its own lag: {modes}.")
    if found.limits and found.left_out.get("saturation"):
        limits = (f"vehicles.{key} = {number(limit, 3)}" for key, limit in found.limits.items())
        points.append(
            f"Commands near or past {' or '.join(limits)} m/s² are left out as saturated."
        )
    if "max_braking" in found.limits and "vehicles.max_braking" not in found.changes:
        points.append(
            "The braking limit is an estimate for this road, and may be too high. A safety filter "
            "relies on it, so set vehicles.max_braking to what the vehicle is sure to reach."
        )
    if abs(fit.bias.value) > NOTABLE_BIAS:
        points.append(
            f"The bias of {fit.bias.value:.2f} m/s², as from drag or a slope, is not in the study."
        )
    return points


def _error_table(found: Identified) -> list[Block]:
    if found.choice is None:
        return []
    errors = {"a = u": trivial_error(found.experiment)} | found.choice.errors
    kept = found.choice.powertrain.estimate.held_out_error if found.ok else None
    rows = [(f"{name} (kept)" if e == kept else name, f"{e:.4f}") for name, e in errors.items()]
    caption = f"Each of {FOLDS} stretches is predicted by a fit to the others."
    return [Table(["Model", "Held-out RMS error (m/s²)"], rows, caption)]


def _data_table(found: Identified) -> Table:
    used = found.experiment.seconds_in(found.experiment.usable)
    rows = {"Used": used} | {f"Left out: {why}": time for why, time in found.left_out.items()}
    return Table(["", "Seconds"], [(name, f"{time:.1f}") for name, time in rows.items()])
