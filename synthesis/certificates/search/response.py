"""Frozen frequency responses with delays, on a grid. They guide searches, and prove nothing.

Each follower hears only the vehicle ahead, and no packet is lost.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from jaxplatoon.model.linear import carried_forward
from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.search import linear_law
from synthesis.certificates.search.linear_law import Law, LinearLaw, Response

Frequencies = Float[np.ndarray, " frequency"]
FREQUENCIES = np.geomspace(1e-3, 1e3, 3001)
"""In rad/s."""
LONGEST_HEADWAY = 100.0


@dataclasses.dataclass(frozen=True)
class Delays:
    """In seconds. A packet is used from its arrival until the next, one `period` later."""

    link: float = 0.0
    actuator: float = 0.0
    period: float = 0.0

    @staticmethod
    def of(spec: StudySpec) -> "Delays":
        radio, actuator = spec.active_radio, spec.vehicles.actuator_delay
        return Delays(radio.delay, actuator, 1 / radio.rate) if radio else Delays(0.0, actuator)

    def ages(self) -> list[float]:
        """How old the newest packet is, at evenly spread instants."""
        count = 16 if self.period else 1
        return [self.link + self.period * (k + 0.5) / count for k in range(count)]


@dataclasses.dataclass(frozen=True)
class Transfer:
    """From a vehicle's motion to its follower's: `numerator / (free + headway * per_headway)`.

    `is_filtered` says that the headway only adds a stable filter, outside the loop.
    """

    numerator: Response
    free: Response
    per_headway: Response
    is_filtered: bool

    def gain(self, headway: float) -> Float[np.ndarray, " frequency"]:
        with np.errstate(all="ignore"):
            return abs(self.numerator / (self.free + headway * self.per_headway))

    def is_stable(self, headway: float) -> bool:
        """By the argument principle: a stable third-order loop turns three quarters of a circle."""
        loop = self.free + (0 if self.is_filtered else headway) * self.per_headway
        phase = np.unwrap(np.angle(loop))
        return bool(loop[0].real > 0 and abs(phase[-1] - 1.5 * np.pi) < 0.75 * np.pi)

    def amplifying_headways(self) -> Float[np.ndarray, "interval 2"]:
        """A gain above 1 is a quadratic inequality in the headway, at each frequency."""
        with np.errstate(all="ignore"):
            middle = -(self.free / self.per_headway).real
            excess = (abs(self.numerator) ** 2 - abs(self.free) ** 2) / abs(self.per_headway) ** 2
            reach = np.sqrt(middle**2 + excess)
            return np.stack([middle - reach, middle + reach], axis=1)[reach > 0]


def transfer(
    law: LinearLaw,
    mode: int,
    actuator_delay: float,
    ages: Sequence[float],
    frequencies: Frequencies,
    lags: tuple[float, float] | None = None,
) -> Transfer:
    """With several `ages`, it is their mean: a sawtooth's response at the input's frequency.

    Args:
        lags: of the follower and of the vehicle ahead, if they are not the mode's.
    """
    s, (constants, rows) = 1j * frequencies, law.rows(mode)
    motion, late = np.array([np.ones_like(s), s, s**2]), np.exp(-actuator_delay * s)
    own, ahead = ((lag * s + 1) * s**2 for lag in lags or [law.lags[mode]] * 2)
    drive, row = law.gains[mode] * late, rows[0]
    numerator = drive * (row[linear_law.AHEAD] @ motion)
    for age in ages:
        packet = drive * (row[linear_law.HEARD] @ carried_forward(age) @ motion)
        numerator += (packet + row[linear_law.COMMAND] * ahead) * np.exp(-age * s) / len(ages)
    # The denominator is affine in the headway, so two headways give it for all.
    one, two = (1 + constants[:, None] * s) * own - drive * (rows[:, linear_law.OWN] @ motion)
    return Transfer(numerator, 2 * one - two, two - one, law.has_memory)


def transfers(
    spec: StudySpec, law: Law, delays: Delays, frequencies: Frequencies = FREQUENCIES
) -> list[Transfer]:
    """One for each powertrain mode, at its nominal lag."""
    linear, modes = LinearLaw.of(spec, law), range(len(spec.platoon.lags))
    return [transfer(linear, mode, delays.actuator, delays.ages(), frequencies) for mode in modes]


def least_headway(spec: StudySpec, law: Law, delays: Delays) -> float:
    """At the nominal lags, and at the mean over a packet's ages."""
    return shortest_for(lambda frequencies: transfers(spec, law, delays, frequencies))


def shortest_for(responses: Callable[[Frequencies], list[Transfer]]) -> float:
    """The shortest headway at which all are stable and amplify nothing. Infinite if none is."""
    modes = responses(FREQUENCIES)
    low, high = np.concatenate([mode.amplifying_headways() for mode in modes]).T
    order = np.argsort(low)
    reached = np.maximum.accumulate(np.append(0.0, high[order]))
    # A pole crosses the axis only inside an interval, so one test settles each gap between them.
    for headway in reached[reached <= np.append(low[order], np.inf)]:
        if headway <= LONGEST_HEADWAY and all(mode.is_stable(headway) for mode in modes):
            if not headway:
                return 0.0
            index, around = near_peak(modes, headway)
            return float(responses(around)[index].amplifying_headways().max(initial=headway))
    return math.inf


def near_peak(modes: list[Transfer], headway: float) -> tuple[int, Frequencies]:
    """Which has the greatest gain, and a finer grid there: a sharp peak falls between points."""
    gains = np.nan_to_num([mode.gain(headway) for mode in modes])
    mode, index = np.unravel_index(gains.argmax(), gains.shape)
    return int(mode), np.geomspace(0.99, 1.01, 201) * FREQUENCIES[index]


def all_pass(modes: list[Transfer], headway: float) -> bool:
    """With actuator delay, a headway above the shortest may still be too long."""
    return all(mode.is_stable(headway) and mode.gain(headway).max() <= 1 + 1e-12 for mode in modes)


def passes(spec: StudySpec, law: Law, delays: Delays) -> bool:
    return all_pass(transfers(spec, law, delays), spec.platoon.headway)
