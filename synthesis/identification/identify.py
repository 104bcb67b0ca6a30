"""From logs to a powertrain, with a verdict on whether to trust it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxplatoon.errors import InputError
from jaxplatoon.study.io.reader import PathLike
from synthesis.identification.estimate import rms
from synthesis.identification.experiment import LONGEST_DELAY, Experiment, join_logs
from synthesis.identification.log import read_logs
from synthesis.identification.powertrain import LEAST_SECONDS, Choice, choose_powertrain, is_sharp
from synthesis.identification.result import Identified, trivial_error
from synthesis.identification.saturation import leave_out_saturation
from synthesis.identification.settings import split_settings
from synthesis.identification.study import given_limits

LEAST_EXCITATION = 0.05
"""In m/s²: the command's standard deviation."""
MOST_UNEXPLAINED = 0.7
"""The held-out error, as a share of the measured acceleration's standard deviation."""
LEAST_ADVANTAGE = 0.05
"""The share by which the held-out error must lie below that of a = u."""
GAIN_SPREAD = 0.15
LIKELY_GAINS = (0.5, 1.5)
"""Outside them, a unit is more likely wrong than the vehicle odd: mph for m/s gives 2.2."""


def identify(
    logs: PathLike | Sequence[PathLike], overrides: Mapping[str, Any] | None = None
) -> Identified:
    """Fits the lags, the actuator delay and the gain of one vehicle to its logs.

    Args:
        logs: files that hold an acceleration command, and a speed or an acceleration.
        overrides: `log.` keys say how to read them. Any other is set in the resulting study.

    Raises:
        InputError: if a log cannot be read. One that shows too little is a result, not an error.
    """
    paths = [Path(logs)] if isinstance(logs, str | os.PathLike) else list(map(Path, logs))
    if not paths or len(set(map(os.path.realpath, paths))) < len(paths):
        raise InputError("Name at least one log, and each only once: a copy is not held-out data.")
    spec, changes = split_settings(overrides or {})
    limits = given_limits(changes)
    read = read_logs(paths, spec)
    experiment, choice = join_logs(read, spec.hold), None
    misfits: list[str] = []
    with jax.enable_x64(True):
        if not _too_little(experiment):
            experiment, limits = leave_out_saturation(experiment, limits)
        if not (problems := _too_little(experiment)):
            choice = choose_powertrain(experiment)
            experiment = choice.experiment
            misfits = _misfits(choice, gain_is_given="vehicles.gain" in changes)
            problems = misfits or _doubts(choice)
    notes = [note for log in read for note in log.notes]
    return Identified(
        experiment, choice, {} if problems else limits, problems, bool(misfits), notes, changes
    )


def _excitation(experiment: Experiment) -> float:
    return float(experiment.window_command[experiment.usable].std())


def _too_little(experiment: Experiment) -> list[str]:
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


def _misfits(choice: Choice, *, gain_is_given: bool) -> list[str]:
    """Signs that the columns are not what they were taken for."""
    fit, experiment = choice.powertrain, choice.experiment
    error, measured = fit.estimate.held_out_error, experiment.measured[experiment.usable]
    motion = rms(measured - measured.mean())
    # Under a faint command, noise is all that there is to explain.
    if error >= MOST_UNEXPLAINED * motion and _excitation(experiment) > 5 * LEAST_EXCITATION:
        return [
            f"The command explains little of the motion: the held-out error is {error:.2g} m/s², "
            f"and the acceleration varies by {motion:.2g} m/s². Check the columns, the command's "
            "sign, and log.active."
        ]
    if _doubts(choice):
        return []
    if not (gain_is_given or LIKELY_GAINS[0] <= fit.gain.value <= LIKELY_GAINS[1]):
        return [
            f"The gain comes out as {fit.gain.value:.2f}, so a unit is probably wrong. Set "
            "log.unit, and give the command in m/s². If the gain is real, set vehicles.gain."
        ]
    if fit.delay.value > 0.99 * LONGEST_DELAY:
        return [f"The delay reaches the limit of {LONGEST_DELAY:g} s. Check the clocks."]
    return []


def _doubts(choice: Choice) -> list[str]:
    """Signs that the log leaves the model open."""
    fit = choice.powertrain
    error, trivial = fit.estimate.held_out_error, trivial_error(choice.experiment)
    doubts = [
        f"Lag plus delay may lie anywhere from {time.low:.2f} to {time.high:.2f} s."
        for time in fit.response_times
        if not is_sharp(time)
    ]
    if error > (1 - LEAST_ADVANTAGE) * trivial:
        doubts.append(
            f"On held-out data the fit predicts little or no better than a = u: its error is "
            f"{error:.3f} m/s², against {trivial:.3f}."
        )
    if fit.gain.spread > GAIN_SPREAD * fit.gain.value:
        doubts.append(f"The gain may lie anywhere from {fit.gain.low:.2f} to {fit.gain.high:.2f}.")
    return doubts
