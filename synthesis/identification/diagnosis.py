"""Why a log does not determine the model: it shows too little, or the model does not fit it."""

import numpy as np

from synthesis.identification.coverage import JOINT_CONFIDENCE
from synthesis.identification.estimate import Estimate, lasting, rms
from synthesis.identification.experiment import LEAST_SECONDS, LONGEST_DELAY, Experiment
from synthesis.identification.powertrain import Choice, is_sharp
from synthesis.identification.response import LAG_RANGE

LEAST_EXCITATION = 0.05
"""In m/s²: the command's standard deviation."""
MOST_UNEXPLAINED = 0.7
"""The held-out error, as a share of the measured acceleration's standard deviation."""
LEAST_ADVANTAGE = 0.05
"""The share by which the held-out error must lie below that of a = u."""
GAIN_SPREAD, ONE_SIDED_SPREAD = 0.15, 0.5
"""The shares by which a gain may be open: as it is reported, and for one sign of the command."""
LIKELY_GAINS = (0.5, 1.5)
"""Outside them, a unit is more likely wrong than the vehicle odd: mph for m/s gives 2.2."""
NOISE_RATIO, LARGE_ERROR, LARGE_SHARE = 3.0, 0.15, 0.2
"""An error of so many times the noise is refused if it passes these m/s², or this share of the
motion. A real car leaves about 0.1 m/s², however clean its speed signal."""
LARGEST_LOAD = 1.5
"""In m/s²: a slope of 15%. A slow load that swings further is no road's."""
LEAST_LEAD = 0.05
"""In seconds: how far the response must be ahead of its command to blame the clocks."""
_NOISE_SHIFT = 0.1
"""In seconds. Noise is what changes within it."""


def trivial_error(estimate: Estimate) -> float:
    """The RMS error of the model a = u, with a slow load of its own if the fit has one."""
    response = estimate.response
    command = response.experiment.mean_command(response.start, response.end)
    return rms(estimate.without_slow_load(command - response.measured))


def noise(estimate: Estimate) -> float:
    """The RMS error that the measurement's noise would leave by itself."""
    shift = max(round(_NOISE_SHIFT / np.median(np.diff(estimate.response.start))), 1)
    shift = min(shift, estimate.residual.size // 2)
    return rms(estimate.residual[shift:] - estimate.residual[:-shift]) / np.sqrt(2).item()


def too_little(experiment: Experiment) -> list[str]:
    """Reasons not to try a fit."""
    usable = experiment.usable
    if (seconds := experiment.seconds_in(usable)) < LEAST_SECONDS or usable.sum() < 20:
        reasons = [why for why, cells in experiment.excluded.items() if cells.any()][1:]
        return [
            f"Only {seconds:.0f} s of the log, in {usable.sum():,} samples, can be used. "
            f"A fit needs {LEAST_SECONDS:g} s and 20 samples.",
            *(f"Rows are left out for this reason: {why}." for why in reasons),
        ]
    if (excitation := _excitation(experiment)) < LEAST_EXCITATION:
        return [f"The command hardly varies: its standard deviation is {excitation:.2g} m/s²."]
    return []


def misfit(choice: Choice, *, gain_is_given: bool) -> str | None:
    """A sign that the columns are not what they were taken for, or the vehicle not the model's."""
    estimate, gain = choice.powertrain.estimate, choice.powertrain.gain.value
    # Under a faint command, noise is all that there is to explain, and a fit may end anywhere.
    if _excitation(choice.experiment) > 5 * LEAST_EXCITATION and (
        cause := _astray_in_part(estimate)
        or _unexplained(estimate)
        or _too_slow(choice)
        or _far_above_noise(estimate)
    ):
        return _opposed(estimate) or cause
    if doubts(choice):
        return None
    if not (gain_is_given or LIKELY_GAINS[0] <= gain <= LIKELY_GAINS[1]):
        return (
            f"The gain comes out as {gain:.2f}, so a unit is probably wrong. Set "
            "log.unit, and give the command in m/s². If the gain is real, set vehicles.gain."
        )
    return (
        _astray_in_part(estimate)
        or _too_slow(choice)
        or _far_above_noise(estimate)
        or _leading(estimate)
    )


def doubts(choice: Choice) -> list[str]:
    """Signs that the log leaves the model open."""
    fit = choice.powertrain
    error, trivial = fit.estimate.held_out_error, trivial_error(fit.estimate)
    found = [
        f"Lag plus delay may lie anywhere from {time.low:.2f} to {time.high:.2f} s."
        for time in fit.response_times
        if not is_sharp(time)
    ]
    if error > (1 - LEAST_ADVANTAGE) * trivial:
        found.append(
            f"On held-out data the fit predicts little or no better than a = u: its error is "
            f"{error:.3f} m/s², against {trivial:.3f}."
        )
    if fit.gain.spread > GAIN_SPREAD * fit.gain.value:
        found.append(f"The gain may lie anywhere from {fit.gain.low:.2f} to {fit.gain.high:.2f}.")
    if _leading(fit.estimate) is None and any(
        fit.estimate.is_at(name, LAG_RANGE[0]) for name in fit.lag_names
    ):
        found.append(
            f"A lag ends at the search's bound of {LAG_RANGE[0]:g} s, so the log shows none. "
            "Check that the command is not a measured acceleration, and give it sharper steps."
        )
    return found or _one_sided(choice.apart.estimate)


def _excitation(experiment: Experiment) -> float:
    return float(experiment.window_command[experiment.usable].std())


def _motion(estimate: Estimate) -> float:
    return float(estimate.without_slow_load(estimate.response.measured).std())


def _one_sided(apart: Estimate) -> list[str]:
    found = []
    for side, name in {"driving": "gain", "braking": "braking_gain"}.items():
        gain = apart.interval(name, confidence=JOINT_CONFIDENCE)
        if gain.spread > ONE_SIDED_SPREAD * gain.value:
            found.append(f"The log shows too little {side} to tell the gain in {side}.")
    return found


def _unexplained(estimate: Estimate) -> str | None:
    error, motion = estimate.held_out_error, _motion(estimate)
    if error < MOST_UNEXPLAINED * motion:
        return None
    return (
        f"The command explains little of the motion: the held-out error is {error:.2g} m/s², "
        f"and the acceleration varies by {motion:.2g} m/s². Check the columns, the command's "
        "sign, and log.active."
    )


def _opposed(estimate: Estimate) -> str | None:
    response = estimate.response
    command = response.in_windows(response.command)
    command, measured = command - command.mean(), response.measured - response.measured.mean()
    if command @ measured >= -0.5 * np.linalg.norm(command) * np.linalg.norm(measured):
        return None
    return "The command explains little of the motion, which runs against it. Check its sign."


def _too_slow(choice: Choice) -> str | None:
    fit = choice.powertrain
    if any(fit.estimate.is_at(name, LAG_RANGE[1]) for name in fit.lag_names):
        return (
            f"A lag reaches the search's bound of {LAG_RANGE[1]:g} s, so the true one is longer. "
            "Check log.time_unit, and that the command is an acceleration."
        )
    if max(fit.delay.value, fit.braking_delay.value) > 0.99 * LONGEST_DELAY:
        return f"The delay reaches the limit of {LONGEST_DELAY:g} s. Check the clocks."
    return None


def _leading(estimate: Estimate) -> str | None:
    """A delay of 0 is a bound that vehicles do reach. One step without bounds goes past it."""
    steps = np.linalg.lstsq(estimate.jacobian, estimate.residual)[0]
    for name, step in zip(estimate.model.values, steps, strict=True):
        is_past = name.endswith("delay") and estimate.is_at(name, 0.0)
        if is_past and -step > LEAST_LEAD + estimate.interval(name).spread:
            return (
                "The delay ends at the search's bound of 0 s, and the response begins ahead of "
                "its command. Check the clocks, and that no filter has shifted a signal."
            )
    return None


def _is_far_above_noise(estimate: Estimate) -> bool:
    large = min(LARGE_ERROR, LARGE_SHARE * _motion(estimate))
    return estimate.held_out_error > max(NOISE_RATIO * noise(estimate), large)


def _astray(estimate: Estimate) -> str:
    departure = abs(lasting(estimate, estimate.misfit - np.median(estimate.misfit)))
    moment = estimate.response.experiment.moment(estimate.response.start[departure.argmax()])
    return (
        f"In a part of the log the vehicle does not follow its command: by {departure.max():.2g} "
        f"m/s² at {moment}. If a driver was in control, name the flag with log.active or "
        "log.overridden, or cut that part out."
    )


def _astray_in_part(estimate: Estimate) -> str | None:
    """A fifth of the log holds nearly all the error. Of noise, it would hold 65%."""
    errors = np.sort(estimate.held_out_residual**2)
    is_local = errors[-errors.size // 5 :].sum() > 0.85 * errors.sum()
    return _astray(estimate) if is_local and _is_far_above_noise(estimate) else None


def _far_above_noise(estimate: Estimate) -> str | None:
    if _is_far_above_noise(estimate):
        error = estimate.held_out_error
        return (
            f"The held-out error of {error:.2g} m/s² is {error / max(noise(estimate), 1e-6):.0f} "
            "times the noise, all through the log. The vehicle does something that the model "
            "lacks, such as an overshoot, a dead band, or a mode that no column gives."
        )
    load = lasting(estimate, estimate.misfit - np.median(estimate.misfit))
    return _astray(estimate) if abs(load).max() > LARGEST_LOAD else None
