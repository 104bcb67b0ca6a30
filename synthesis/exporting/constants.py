"""Every number in the C code, read from the model that the simulator runs."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxplatoon.errors import InputError
from jaxplatoon.limits import LARGEST
from jaxplatoon.model import fallback, monitor, onboard, safety
from jaxplatoon.model.controller import LinkFeedback
from jaxplatoon.model.observer import Observer, SampledObserver
from jaxplatoon.model.study import Study
from jaxplatoon.study.schema.tables import StudySpec

LATEST = 2.0
"""In s past the radio's delay: how long a packet is waited for. It bounds the work of a call."""


@dataclasses.dataclass(frozen=True)
class Constant:
    """An array becomes a constant table, a tuple an initialiser, and a number a macro."""

    name: str
    value: ArrayLike | tuple[int, ...]
    meaning: str = ""

    def __post_init__(self) -> None:
        if not np.isfinite(self.value).all():
            raise InputError(
                f"The design's {self.name} is not finite once it is sampled. Certify the design, "
                "or raise radio.rate."
            )


def hops_of(study: Study, follower: int) -> tuple[int, ...]:
    """How many places ahead each sender is, the nearest first."""
    return tuple(sorted(i - sender for i, sender in study.graph.links if i == follower))


def _limits(study: Study) -> tuple[float, float]:
    limits = study.platoon.limits
    return (float(limits.acceleration), float(limits.braking)) if limits else (LARGEST, LARGEST)


def _actuator_delay(study: Study) -> float:
    return float(study.platoon.actuator_delay or 0.0)


def public_constants(study: Study, follower: int) -> list[Constant]:
    """Those that a caller needs."""
    assert study.sensor and study.radio
    platoon, hops, (acceleration, braking) = study.platoon, hops_of(study, follower), _limits(study)
    states = study.auxiliary.states if study.auxiliary else 1
    queue = max(math.ceil(_actuator_delay(study) / study.sensor.period - 1e-9), 1)
    return [
        Constant("PLATOON_PERIOD", study.sensor.period, "s between steps, and between readings"),
        Constant("PLATOON_PACKET_PERIOD", study.radio.period, "s between packets"),
        Constant("PLATOON_LATEST", LATEST, "s by which a packet may be overdue"),
        Constant("PLATOON_MAX_ACCELERATION", acceleration, "m/s^2: the greatest command"),
        Constant("PLATOON_MAX_BRAKING", braking, "m/s^2: the least command, negated"),
        Constant("PLATOON_HEADWAY", platoon.headway, "s"),
        Constant("PLATOON_STANDSTILL_GAP", platoon.standstill_gap, "m"),
        Constant("PLATOON_LENGTH", platoon.length, "m, of each vehicle"),
        Constant("PLATOON_MODES", len(platoon.lags), "of the powertrain"),
        Constant("PLATOON_FIRST_LAG", platoon.lags[0], "s: the lag in mode 1"),
        Constant("PLATOON_LINKS", len(hops), "vehicles that this one hears"),
        Constant("PLATOON_HOPS", hops, "how many places ahead each is"),
        Constant("PLATOON_AUXILIARY_STATES", states),
        Constant("PLATOON_AUXILIARY_OUTPUTS", study.packet_size - 3),
        Constant("PLATOON_QUEUE", queue, "periods in the actuator's delay"),
    ]


def private_constants(study: Study, spec: StudySpec, follower: int) -> dict[str, list[Constant]]:
    """By section. The numbers of a part that is off are there too, so that the code is the same."""
    return {
        "The vehicle": _vehicle(study, follower),
        "The control law": _law(study, follower),
        "The sensor and the radio": _channels(study),
        "The monitor": _monitor(study, follower),
        "The safety filter": _filter(study, follower),
        "The observer, in packet time" if study.observer else "No observer runs": _observer(study),
        "The auxiliary system's schedule": _schedule(study, spec),
    }


def _vehicle(study: Study, follower: int) -> list[Constant]:
    platoon, braking = study.platoon, _limits(study)[1]
    shortest, longest = (lags[follower - 1] for lags in platoon.lag_range())
    fault = braking if braking < LARGEST else monitor.USUAL_LIMITS[1]
    return [
        Constant("POWERTRAIN_GAIN", platoon.gain, "steady acceleration over the command"),
        Constant("SHORTEST_LAG", shortest, "s"),
        Constant("LONGEST_LAG", longest, "s"),
        Constant("ACTUATOR_DELAY", _actuator_delay(study), "s"),
        Constant("CAN_REVERSE", platoon.reversing),
        Constant("HAS_SPEED_LIMIT", platoon.max_speed is not None),
        Constant("MAX_SPEED", float(platoon.max_speed or 0.0), "m/s"),
        Constant("FAULT_BRAKING", fault, "m/s^2"),
    ]


def _law(study: Study, follower: int) -> list[Constant]:
    law = study.controller
    assert isinstance(law, LinkFeedback)
    return [
        Constant("CRUISE_SPEED", study.platoon.cruise_speed, "m/s: of the moving frame"),
        Constant("IS_MEAN_LAW", law.law == "mean", "or else the sum over the links"),
        Constant("DROPS_LARGEST", law.trim and len(hops_of(study, follower)) > 1, "MSR"),
        Constant("GAINS", law.gains, "On the errors in spacing, speed and acceleration, by mode"),
    ]


def _channels(study: Study) -> list[Constant]:
    sensor, radio = study.sensor, study.radio
    assert sensor and radio
    missed = math.ceil((float(radio.delay) + LATEST + sensor.period) / radio.period) + 1
    return [
        Constant("SENSOR_DELAY", sensor.delay, "s"),
        Constant("GAP_ERROR", sensor.gap_error, "m"),
        Constant("SPEED_ERROR", sensor.speed_error, "m/s"),
        Constant("RADIO_DELAY", radio.delay, "s"),
        Constant("LARGEST_WORD", onboard.LARGEST_WORD, "a larger input is taken for damage"),
        Constant("MOST_MISSED", missed, "packets that one call catches up on"),
    ]


def _monitor(study: Study, follower: int) -> list[Constant]:
    platoon, sensor, check = study.platoon, study.sensor, study.monitor
    assert sensor and isinstance(check, monitor.Monitor | None)
    coefficients = np.zeros((3, 3))
    if check:
        noise = study.noise.deviations[:3] if study.noise else jnp.zeros(3)

        def thresholds(doubt: Float[Array, ""]) -> Float[Array, "3"]:
            return jnp.stack(check.thresholds(platoon, sensor, noise, doubt))

        def taylor(zero: Float[Array, ""]) -> Float[Array, "3 3"]:
            slope = jax.jacfwd(thresholds)
            return jnp.stack([thresholds(zero), slope(zero), jax.jacfwd(slope)(zero) / 2], axis=1)

        coefficients = jax.jit(taylor)(0.0)
    times = {
        monitor: "DOUBT_MEMORY SPEED_MEMORY CLEARING_TIME",
        fallback: "TAKEOVER_TIME WIDENING_TIME RETURN_TIME",
    }
    return [
        Constant("HAS_MONITOR", check is not None),
        Constant("PATIENCE", check.patience if check else 0.0, "s overdue before a link is out"),
        *(Constant(x, getattr(part, x), "s") for part in times for x in times[part].split()),
        Constant("GAP_RATE", fallback.GAP_RATE, "1/s: how fast the fallback closes an error"),
        Constant("FALLBACK_HEADWAY", fallback.fallback_headway(platoon, sensor)[follower - 1], "s"),
        Constant("THRESHOLDS", coefficients, "For each residual: of 1, the doubt and its square"),
    ]


def _filter(study: Study, follower: int) -> list[Constant]:
    margin, ahead = 0.0, monitor.USUAL_LIMITS[1]
    assert isinstance(study.safety, safety.SafetyFilter | None)
    if study.safety:
        margin, ahead = float(study.safety.margin), float(study.safety.braking_ahead)
        if follower > 1:  # the vehicle ahead may use its own limit
            ahead = max(ahead, float(study.platoon.gain) * _limits(study)[1])
    return [
        Constant("HAS_FILTER", study.safety is not None),
        Constant("MARGIN", margin, "m"),
        Constant("BRAKING_AHEAD", ahead, "m/s^2: the hardest that the vehicle ahead brakes"),
        Constant("BISECTIONS", safety.BISECTIONS),
        Constant("STAIR_COUNT", len(safety.STAIRS)),
        Constant("STAIRS", np.array(safety.STAIRS), "Heights and widths that bound exp(-x)"),
    ]


def _observer(study: Study) -> list[Constant]:
    assert study.radio and isinstance(study.observer, Observer | None)
    if (observer := study.observer) is None:
        outputs = study.packet_size - 3
        size = outputs + 4
        shapes = (size, size), (size, 3), (size, outputs), (outputs, 1)
        transition, drive, gain, output = (np.zeros((1, *shape)) for shape in shapes)
    else:
        sampled = eqx.filter_jit(SampledObserver.of)(observer, study.radio.period)
        transition, drive, gain = sampled.transition, sampled.drive, sampled.gain
        auxiliary, basis = observer.auxiliary, jnp.eye(observer.auxiliary.states)
        output = np.stack([auxiliary.output(mode, basis).T for mode in range(auxiliary.modes)])
    return [
        Constant("TRANSITION", transition, "By auxiliary mode: the next state, from the last"),
        Constant("DRIVE", drive, "The next state, from the packet's motion"),
        Constant("CORRECTION", gain, "The next state, from the innovation"),
        Constant("OUTPUT", output, "The auxiliary output, from the auxiliary state"),
    ]


def _schedule(study: Study, spec: StudySpec) -> list[Constant]:
    """Random dwells are the study's own draw, in whole cycles, repeated once its run is over."""
    times, cycle = np.ones(1), np.zeros(1, int)
    if study.observer:
        times, cycle = (
            np.asarray(study.auxiliary_switching.times),
            np.array(spec.auxiliary_cycle) - 1,
        )
        if (dwells := spec.auxiliary_dwells) == "random":
            laps = np.searchsorted(times[cycle.size - 1 :: cycle.size], spec.duration, "right") + 1
            times = times[: laps * cycle.size]
        else:
            times = np.append(times[: len(dwells) - 1], math.fsum(dwells))
    return [
        Constant("SCHEDULE_PERIOD", times[-1], "s after which it repeats"),
        Constant("CYCLE_LENGTH", cycle.size),
        Constant("SWITCHES", times.size),
        Constant("CYCLE", cycle, "The order of the auxiliary modes, from 0"),
        Constant("SWITCH_TIMES", times, "When each dwell ends, in s"),
    ]
