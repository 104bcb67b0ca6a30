"""The frozen string test with delays. It is a numerical sweep over frequency, and not a proof.

Each follower hears only the vehicle ahead, all share one powertrain mode, and no packet is lost.
"""

import dataclasses
import math
from typing import Literal

import numpy as np
from jaxtyping import Complex, Float

from jaxplatoon.study.schema.tables import StudySpec

Law = Literal["paper", "ploeg", "acc"]
Response = Complex[np.ndarray, " frequency"]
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

    def ages(self) -> Float[np.ndarray, "age 1"]:
        """How old the newest packet is, at evenly spread instants."""
        count = 16 if self.period else 1
        return self.link + self.period * (np.arange(count)[:, None] + 0.5) / count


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


def transfers(
    spec: StudySpec,
    law: Law,
    delays: Delays,
    frequencies: Float[np.ndarray, " frequency"] = FREQUENCIES,
) -> list[Transfer]:
    """One for each powertrain mode. With packets, it is the response at the input's frequency."""
    s, age = 1j * frequencies, delays.ages()
    late, stale = np.exp(-delays.actuator * s), np.exp(-age * s)
    plants = [(lag * s + 1) * s**2 for lag in spec.platoon.lags]
    if law != "paper":
        feedback = late * (spec.controller.kp + spec.controller.kd * s)
        heard = stale.mean(axis=0) if law == "ploeg" else 0.0
        return [
            Transfer(feedback + heard * plant, plant + feedback, s * (plant + feedback), True)
            for plant in plants
        ]
    # The receiver brings a stale state up to date as if its acceleration had been constant.
    carried = (1 + age * s + (age * s) ** 2 / 2, s + age * s**2, s**2)
    packet = np.array([(stale * part).mean(axis=0) for part in carried])
    own = np.array([np.ones_like(s), s, s**2])
    return [
        Transfer(late * (gains @ packet), plant + late * (gains @ own), late * gains[0] * s, False)
        for gains, plant in zip(np.array(spec.controller.gains), plants, strict=True)
    ]


def least_headway(spec: StudySpec, law: Law, delays: Delays) -> float:
    """The least at which every mode is stable and amplifies nothing. Infinite if there is none."""
    modes = transfers(spec, law, delays)
    low, high = np.concatenate([mode.amplifying_headways() for mode in modes]).T
    order = np.argsort(low)
    reached = np.maximum.accumulate(np.append(0.0, high[order]))
    # A pole crosses the axis only inside an interval, so one test settles each gap between them.
    for headway in reached[reached <= np.append(low[order], np.inf)]:
        if headway <= LONGEST_HEADWAY and all(mode.is_stable(headway) for mode in modes):
            return _refined(spec, law, delays, modes, float(headway)) if headway else 0.0
    return math.inf


def _refined(
    spec: StudySpec, law: Law, delays: Delays, modes: list[Transfer], headway: float
) -> float:
    """Looks again around the frequency that binds, since a sharp peak falls between the others."""
    gains = np.nan_to_num([mode.gain(headway) for mode in modes])
    mode, index = np.unravel_index(gains.argmax(), gains.shape)
    around = np.geomspace(0.99, 1.01, 201) * FREQUENCIES[index]
    intervals = transfers(spec, law, delays, around)[mode].amplifying_headways()
    return float(intervals.max(initial=headway))


def passes(spec: StudySpec, law: Law, delays: Delays) -> bool:
    """At the study's headway. With actuator delay, one above the least may still be too long."""
    headway, modes = spec.platoon.headway, transfers(spec, law, delays)
    return all(mode.is_stable(headway) and mode.gain(headway).max() <= 1 + 1e-12 for mode in modes)


@dataclasses.dataclass(frozen=True)
class HeadwayCurves:
    """Each law's least headway against the link's delay, and at the study's `own` delays."""

    own: Delays
    link_delays: Float[np.ndarray, " delay"]
    least: dict[Law, Float[np.ndarray, " delay"]]
    least_at_own: dict[Law, float]
    passes_at_own: dict[Law, bool]

    @staticmethod
    def of(spec: StudySpec) -> "HeadwayCurves":
        own = Delays.of(spec)
        link_delays = max(0.5, 1.5 * own.link) * np.linspace(0, 1, 19) ** 1.5
        swept = [dataclasses.replace(own, link=delay) for delay in link_delays]
        laws: list[Law] = ["ploeg", "acc"] if spec.is_baseline else ["paper", "ploeg", "acc"]
        return HeadwayCurves(
            own,
            link_delays,
            {law: np.array([least_headway(spec, law, each) for each in swept]) for law in laws},
            {law: least_headway(spec, law, own) for law in laws},
            {law: passes(spec, law, own) for law in laws},
        )
