"""In words, how a linearisation treats each part of a study that is not linear or continuous."""

from collections.abc import Mapping

import numpy as np

from jaxplatoon.model.study import Study

_PATHS = {
    "actuator": "the actuator's {:g} s",
    "packet": "a packet's mean age of {:g} s",
    "reading": "a sensor reading's mean age of {:g} s",
    "hold": "{:g} s for the safety filter's hold",
    "sampled_packet": "a packet's mean age of {:g} s when the filter samples the command",
    "sampled_reading": "a reading's age of {:g} s when the filter samples the command",
}


def notes_on(
    study: Study, delays: Mapping[str, float], pade: int, auxiliary_mode: int | None
) -> list[str]:
    platoon, notes = study.platoon, []
    if len(platoon.lags) > 1:
        notes.append("The powertrain mode is frozen. Stable modes do not prove stable switching.")
    if delays:
        treatment = f"Padé approximants of order {pade} stand for" if pade else "Left out are"
        listed = "; ".join(
            _PATHS[path.partition("_group")[0]].format(delay) for path, delay in delays.items()
        )
        notes.append(f"{treatment} the delays: {listed}.")
    if pade and (periods := [part.period for part in (study.radio, study.sensor) if part]):
        notes.append(
            "A zero-order hold counts as a delay of half its period, which is accurate well below "
            f"the Nyquist frequency of {np.pi / max(periods):.3g} rad/s."
        )
    if auxiliary_mode is not None:
        notes.append(
            f"The observer is frozen in auxiliary mode {auxiliary_mode}, in continuous time. It "
            "converges only by switching, so its poles here say nothing of its stability."
        )
    elif study.observer:
        notes.append(
            "The observer is left out, since honest packets do not drive its estimate. The inputs "
            "estimation_error_* are what it leaves of an attack; `auxiliary_mode` includes it."
        )
    idle = {
        "saturation": platoon.limits,
        "the speed limit": platoon.max_speed is not None,
        "the stop at zero speed": not platoon.reversing,
        "the set speed": platoon.set_speed is not None and not study.has_humans,
        "the jerk limit": platoon.max_jerk is not None,
        "the monitor": study.having("monitor").any(),
        "the safety filter": study.having("safety").any(),
    }
    absent = {
        "the study's own attacks": study.attacks,
        "events": study.events,
        "noise": study.noise,
        "lost packets": study.radio and study.radio.may_lose(),
        "the sensor's errors": study.sensor and study.sensor.gap_error + study.sensor.speed_error,
        "the lags' uncertainty": platoon.lag_uncertainty > 0,
    }
    for heading, parts in (("Taken to be idle", idle), ("Left out", absent)):
        if present := [words for words, is_on in parts.items() if is_on]:
            notes.append(f"{heading}: {', '.join(present)}.")
    return notes
