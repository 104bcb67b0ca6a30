"""Where a study may not hold the true vehicle, though the fit is sound."""

from jaxplatoon.study.schema.tables import StudySpec
from synthesis.identification.coverage import Coverage, Range
from synthesis.identification.diagnosis import NOISE_RATIO, noise
from synthesis.identification.powertrain import Choice

NOTABLE_ERROR = 0.05
"""In m/s²."""


def cautions(choice: Choice, coverage: Coverage, spec: StudySpec) -> list[str]:
    fit, found = choice.powertrain, []
    if not fit.separable:
        found.append(
            "Lag and delay cannot be told apart in this log: one trades off against the other. "
            "Trust their sum. Sharper steps in the command would part them."
        )
    error, floor = fit.estimate.held_out_error, noise(fit.estimate)
    if error > max(NOISE_RATIO * floor, NOTABLE_ERROR):
        found.append(
            f"The held-out error of {error:.3f} m/s² is well above the noise of {floor:.3f}, so "
            "the model is only near the vehicle. What lasts of the error is in the disturbance."
        )
    if choice.undetermined:
        modes = ", ".join(map(repr, choice.undetermined))
        found.append(f"The log shows too little of these modes to give each its own lag: {modes}.")
    reached, stated = coverage.limits.get("max_braking"), spec.vehicles.max_braking
    if reached is not None and stated is not None and stated > reached:
        found.append(
            f"vehicles.max_braking is set to {stated:g} m/s², but the log shows that the vehicle "
            f"is sure to follow only {reached:.2f}. A proof that counts on more does not apply."
        )
    return found + _uncovered(coverage, spec)


def _uncovered(coverage: Coverage, spec: StudySpec) -> list[str]:
    """Ranges that are wider than a share can say, or that a setting has narrowed."""
    uncertainty, vehicles = spec.uncertainty, spec.vehicles
    assert uncertainty is not None
    gain, delay = vehicles.gain or 1.0, vehicles.actuator_delay
    ranges: list[tuple[str, Range, float, float]] = [
        ("lag", span, lag, lag * uncertainty.lag)
        for lag, span in zip(spec.platoon.lags, coverage.lags, strict=False)
    ]
    ranges += [
        ("gain", coverage.gain, gain, gain * (uncertainty.gain or 0.0)),
        ("delay", coverage.delay, delay, uncertainty.delay or 0.0),
        ("disturbance", (0.0, coverage.disturbance), 0.0, uncertainty.disturbance or 0.0),
    ]
    return [
        f"The {key} may lie anywhere from {low:.3f} to {high:.3f}, and uncertainty.{key} covers "
        f"only {max(middle - reach, 0):.3f} to {middle + reach:.3f}."
        for key, (low, high), middle, reach in ranges
        if max(middle - low, high - middle) > reach + 1e-9
    ]
