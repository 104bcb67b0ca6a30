"""The verb `calibrate`."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax

from jaxplatoon.errors import InputError
from jaxplatoon.study.io.reader import PathLike
from synthesis.calibration.follower import calibrate_follower
from synthesis.calibration.following import Following
from synthesis.calibration.laws import LAWS
from synthesis.calibration.recording import read_platoon
from synthesis.calibration.result import Calibrated
from synthesis.calibration.settings import split_settings
from synthesis.calibration.study import check_changes


def calibrate(
    recording: PathLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    law: str | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Calibrated:
    """Fits a car-following law to each follower of a recorded platoon, and finds its string gain.

    Args:
        recording: a file or a folder with each vehicle's speed and each follower's gap.
        overrides: `log.` keys say how to read it. Any other is set in the resulting study.
        law: "ovrv" or "idm". By default each follower gets the one that predicts it better.
        progress: is called with a stage's name, the followers done and their number.

    Raises:
        InputError: if it cannot be read. One that shows too little is a result, not an error.

    Examples:
        >>> import numpy as np
        >>> time = np.arange(0, 300, 20.0)
        >>> speed = np.random.default_rng(0).uniform(15, 25, time.size)
        >>> acc = {"controller.law": "ovrv", "controller.kp": 0.1, "controller.kd": 0.2}
        >>> car = {"platoon.followers": 1, "platoon.lags": [0.5], "switching.cycle": [1]}
        >>> drive = {"leader": {"kind": "trace", "time": time, "speed": speed}, "run.duration": 280}
        >>> study = jaxplatoon.load("paper", acc | car | drive | {"vehicles.actuator_delay": 0.3})
        >>> run = jaxplatoon.simulate(study).trajectory
        >>> table = np.c_[run.time, run.state[..., 1], run.gap]
        >>> heading = "time (s),speed_1 (m/s),speed_2 (m/s),gap_2 (m)"
        >>> np.savetxt("cars.csv", table, "%.3f", ",", header=heading, comments="")
        >>> synthesis.calibrate("cars.csv", law="ovrv").followers[0].verdict
        'unstable'
    """
    if law not in (None, *LAWS):
        raise InputError(f"law: should be {' or '.join(LAWS)}, not {law!r}.")
    spec, changes = split_settings(overrides or {})
    platoon = read_platoon(Path(recording), spec)
    names, laws, followers = platoon.vehicles[1:], [law] if law else list(LAWS), []
    check_changes(len(names), changes)
    with jax.enable_x64(True):
        for number, name in enumerate(names, 1):
            if progress:
                progress("Fitting the followers", number - 1, len(names))
            followers.append(calibrate_follower(number, name, Following.of(platoon, number), laws))
    return Calibrated(platoon, followers, changes)
