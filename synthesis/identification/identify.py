"""From logs to a powertrain, with a verdict on whether to trust it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxplatoon.errors import InputError
from jaxplatoon.study.io.reader import PathLike
from synthesis.identification import diagnosis
from synthesis.identification.coverage import cover
from synthesis.identification.experiment import join_logs
from synthesis.identification.log import read_logs
from synthesis.identification.powertrain import choose_powertrain
from synthesis.identification.result import Identified
from synthesis.identification.settings import split_settings
from synthesis.identification.stops import SATURATED_SHARE
from synthesis.identification.study import given_vehicle


def identify(
    logs: PathLike | Sequence[PathLike], overrides: Mapping[str, Any] | None = None
) -> Identified:
    """Fits the lags, the actuator delay and the gain of one vehicle to its logs.

    Args:
        logs: files that hold an acceleration command, and a speed or an acceleration.
        overrides: `log.` keys say how to read them. Any other is set in the resulting study.

    Raises:
        InputError: if a log cannot be read. One that shows too little is a result, not an error.

    Examples:
        >>> import numpy as np
        >>> from scipy import signal
        >>> time = np.arange(0, 120, 0.02)
        >>> command = np.sign(np.cos(time)) + 0.3 * np.sin(2.3 * time)
        >>> speed = 20 + signal.lsim(([0.9], [0.4, 1, 0]), command, time, interp=False)[1]
        >>> speed += np.random.default_rng(0).normal(0, 0.01, time.size)
        >>> heading = "time (s),accel_cmd (m/s2),speed (m/s)"
        >>> table = np.c_[time, command, speed]
        >>> np.savetxt("log.csv", table, "%.4f", ",", header=heading, comments="")
        >>> fit = synthesis.identify("log.csv").powertrain
        >>> round(fit.lags[0].value, 1), round(fit.gain.value, 1)
        (0.4, 0.9)
    """
    paths = [Path(logs)] if isinstance(logs, str | os.PathLike) else list(map(Path, logs))
    if not paths or len(set(map(os.path.realpath, paths))) < len(paths):
        raise InputError("Name at least one log, and each only once: a copy is not held-out data.")
    spec, changes = split_settings(overrides or {})
    given = given_vehicle(changes)
    read = read_logs(paths, spec)
    notes = [note for log in read for note in log.notes]
    experiment = join_logs(read, spec.hold)
    # Braking past a given limit stays in, since it shows whether the vehicle reaches that limit.
    if given.max_acceleration is not None:
        saturated = experiment.command > SATURATED_SHARE * given.max_acceleration
        experiment = experiment.without("saturation", saturated)
    if problems := diagnosis.too_little(experiment):
        return Identified(experiment, None, None, problems, False, notes, changes)
    choice = choose_powertrain(experiment)
    misfit = diagnosis.misfit(choice, gain_is_given=given.gain is not None)
    problems = [misfit] if misfit else diagnosis.doubts(choice)
    coverage = None if problems else cover(choice)
    return Identified(choice.experiment, choice, coverage, problems, bool(misfit), notes, changes)
