"""The fitted powertrain, how well it predicts, and which data it rests on."""

from jaxplatoon.wording import number
from synthesis.identification.estimate import FOLDS, Interval
from synthesis.identification.experiment import WINDOW
from synthesis.identification.result import Identified, trivial_error
from synthesis.identification.study import UNCERTAINTY_RANGE, lag_share
from synthesis.report.core.page import Block, Code, Notice, Page, Picture, Section, Table, Verdict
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
    study: list[Block] = ["This tunes a controller for the vehicle:", Code(tune)]
    return Page(
        kind="Identification",
        title=found.name + (f" and {len(spans) - 1} more" if spans[1:] else ""),
        verdict=identify_verdict(found),
        notices=[Notice("Keep in mind:", _caveats(found) if found.ok else [])],
        sections=[
            Section("Powertrain", fitted),
            Section("Measured against fitted", [*_error_table(found), *pictures]),
            Section("Data", [_data_table(found), *found.notes]),
            Section("Next", study if found.ok else []),
        ],
        provenance=provenance,
    )


def identify_verdict(found: Identified) -> Verdict:
    if not found.ok:
        advice = "No study is written." + ("" if found.misfit else f" {ADVICE}")
        return Verdict("bad", found.verdict, [*found.problems, advice])
    error = found.powertrain.estimate.held_out_error
    detail = (
        f"On data that the fit did not see, its RMS error is {error:.3f} m/s², against "
        f"{trivial_error(found.experiment):.3f} for a = u."
    )
    return Verdict("good" if found.powertrain.separable else "caution", found.verdict, [detail])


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
    points += [
        f"Commands near or past vehicles.{key} = {number(limit, 3)} m/s² are left out as saturated."
        for key, limit in found.limits.items()
    ]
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
