"""The numbers that a caller of the C code needs."""

import dataclasses
import math

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxplatoon.errors import InputError
from jaxplatoon.limits import LARGEST
from jaxplatoon.model.car import Car
from jaxplatoon.model.transceiver import LATEST


@dataclasses.dataclass(frozen=True)
class Constant:
    """A macro. A tuple becomes an initialiser."""

    name: str
    value: ArrayLike | tuple[int, ...]
    meaning: str = ""


def require_finite(car: Car) -> None:
    for path, leaf in jax.tree.leaves_with_path(car):
        if isinstance(leaf, jax.Array) and not np.isfinite(leaf).all():
            raise InputError(
                f"The design's {jax.tree_util.keystr(path[1:])[1:]} is not finite once it is "
                "sampled. Certify the design, or raise radio.rate."
            )


def public_constants(car: Car, words: int) -> list[Constant]:
    platoon, period, radio = car.onboard.car.platoon, car.onboard.car.sensor.period, car.radio
    limits = (
        (platoon.limits.acceleration, platoon.limits.braking) if platoon.limits else (LARGEST,) * 2
    )
    states = radio.auxiliary.observer.auxiliary.states if radio.auxiliary else 1
    queue = max(math.ceil(float(platoon.dead_time) / period - 1e-9), 1)
    return [
        Constant("PLATOON_PERIOD", period, "s between steps, and between readings"),
        Constant("PLATOON_PACKET_PERIOD", radio.period, "s between packets"),
        Constant("PLATOON_LATEST", LATEST, "s by which a packet may be overdue"),
        Constant("PLATOON_EARLIEST", radio.earliest, "s by which its stamp may be in the future"),
        Constant("PLATOON_MAX_ACCELERATION", limits[0], "m/s^2: the greatest command"),
        Constant("PLATOON_MAX_BRAKING", limits[1], "m/s^2: the least command, negated"),
        Constant("PLATOON_HEADWAY", platoon.headway, "s"),
        Constant("PLATOON_STANDSTILL_GAP", platoon.standstill_gap, "m"),
        Constant("PLATOON_LENGTH", platoon.length, "m, of this vehicle"),
        Constant("PLATOON_MODES", len(platoon.lags), "of the powertrain"),
        Constant("PLATOON_FIRST_LAG", platoon.lags[0], "s: the lag in mode 1"),
        Constant("PLATOON_LINKS", len(car.hops), "vehicles that this one receives from"),
        Constant("PLATOON_HOPS", car.hops, "how many places ahead each is"),
        Constant("PLATOON_AUXILIARY_STATES", states),
        Constant("PLATOON_AUXILIARY_OUTPUTS", radio.outputs),
        Constant("PLATOON_WORDS", words, "that the law sends"),
        Constant("PLATOON_QUEUE", queue, "periods in the actuator's delay"),
    ]
