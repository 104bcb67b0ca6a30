"""One follower behind its predecessor: the samples that a law can be fitted to, in windows."""

import dataclasses
import math

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy.integrate import cumulative_trapezoid

from synthesis.calibration.recording import LONGEST_BRIDGE, STEP, RecordedPlatoon, Samples
from synthesis.log_settings import KEY

WINDOW = 601
"""The most samples that one run of the simulator covers: 120 s."""
SHORTEST_WINDOW = 75
LEAD_IN = 25
"""The samples that fix a window's first state. They are always fitted, and never held out."""
FOLDS = 8
STANDSTILL = 1.0
"""In m/s. Below it the brakes, or a law for stopping and starting, take over."""
GAP_JUMP = 3.0
"""In m, over two samples and beyond what the speeds explain: another vehicle is now ahead."""
LEAST_SECONDS = 40.0
LEAST_EXCITATION = 0.2
"""In m/s: the standard deviation of the predecessor's speed."""
LEAST_NOISE = 0.005
"""In m/s. No speed is taken to be more exact, so that rounding never passes for information."""
ABOVE_NOISE = 10.0
"""The factor by which a part of a signal must have more power than its noise."""
LIKELY_SLOPES = (0.7, 1.4)
"""Of the gap's rate over the speed difference. The nearest wrong unit, mph, gives 0.45."""
_SPAN = 10
"""The samples over which those two are compared."""


@dataclasses.dataclass(frozen=True)
class Following:
    """Its signals on the recording's clock.

    Attributes:
        speed: less its offset from the predecessor's, which the gap reveals.
        windows: the samples of each run of the simulator.
        left_out: seconds, by their first reason.
    """

    time: Samples
    speed_ahead: Samples
    speed: Samples
    gap: Samples
    windows: list[Int[np.ndarray, " own"]]
    left_out: dict[str, float]

    @staticmethod
    def of(platoon: RecordedPlatoon, follower: int) -> "Following":
        """`follower` counts from 1."""
        ahead, speed = platoon.speed[follower - 1 : follower + 1]
        gap = platoon.gap[follower - 1]
        unexplained = np.diff(gap, prepend=gap[0]) - STEP * (ahead - speed)
        excluded = {
            f"a signal has no sample for over {LONGEST_BRIDGE:g} s": np.isnan(ahead + speed + gap),
            "the law does not drive": ~platoon.is_engaged[follower - 1],
            "standstill": speed < STANDSTILL,
            "the gap is not positive": gap <= 0,
            "the gap jumps": abs(unexplained + np.append(unexplained[1:], 0)) > GAP_JUMP,
        }
        usable, seconds = np.ones(gap.size, bool), {}
        for reason, samples in excluded.items():
            seconds[reason], usable = STEP * (usable & samples).sum(), usable & ~samples
        windows = _windows(usable)
        seconds["too short a stretch"] = STEP * (usable.sum() - sum(map(len, windows)))
        left_out = {why: round(float(time), 1) for why, time in seconds.items() if time}
        found = Following(platoon.time, ahead, speed, gap, windows, left_out)
        if not windows:
            return found
        opening, difference = found._gap_rates()
        return dataclasses.replace(found, speed=speed + np.mean(difference - opening))

    @property
    def used(self) -> Int[np.ndarray, " used"]:
        return np.concatenate([np.zeros(0, int), *self.windows])

    @property
    def seconds(self) -> float:
        return round(STEP * self.used.size, 1)

    @property
    def mean_speed(self) -> float:
        return float(self.speed[self.used].mean())

    @property
    def measured(self) -> Float[np.ndarray, "used 2"]:
        """The speed and the gap."""
        return np.stack([self.speed, self.gap], axis=1)[self.used]

    def by_window(self, values: Float[np.ndarray, "used *rest"]) -> list[np.ndarray]:
        return np.split(values, np.cumsum([window.size for window in self.windows])[:-1])

    @property
    def age(self) -> Int[np.ndarray, " used"]:
        """How many samples of its window come before each."""
        return np.concatenate([window - window[0] for window in self.windows])

    @property
    def fold(self) -> Int[np.ndarray, " used"]:
        """Which of `FOLDS` stretches of equal length each lies in, or -1 in a lead-in."""
        is_scored = self.age >= LEAD_IN
        return np.where(is_scored, (np.cumsum(is_scored) - 1) * FOLDS // is_scored.sum(), -1)

    @property
    def excitation_order(self) -> int:
        """The order of persistent excitation: a lone sine has 2, and so fixes two parameters.

        It is the rank of the predecessor's Hankel matrix. Noise must not count, since the
        follower never saw it, and a fit would take that for a car that damps every swing.
        """
        ahead = self.speed_ahead - self.speed_ahead[self.used].mean()
        rows = np.vstack([sliding_window_view(ahead[x], SHORTEST_WINDOW) for x in self.windows])
        power = np.linalg.svd(rows, compute_uv=False) ** 2 / max(rows.shape)
        return int((power > ABOVE_NOISE * max(np.median(power), LEAST_NOISE**2)).sum())

    def obstacle(self) -> str | None:
        """Why no law can be fitted."""
        if self.seconds < LEAST_SECONDS:
            reasons = "".join(
                f" {time:g} s are left out: {x}." for x, time in self.left_out.items()
            )
            return (
                f"Only {self.seconds:g} s of the {LEAST_SECONDS:g} s needed can be used.{reasons}"
            )
        if (excitation := self.speed_ahead[self.used].std()) < LEAST_EXCITATION:
            return (
                f"The speed of the vehicle ahead hardly varies: its standard deviation is "
                f"{excitation:.2g} m/s, and a fit needs {LEAST_EXCITATION:g} m/s."
            )
        opening, difference = (each - each.mean() for each in self._gap_rates())
        slope = opening @ difference / max(difference @ difference, 1e-12)
        if not LIKELY_SLOPES[0] <= slope <= LIKELY_SLOPES[1]:
            return (
                f"The gap changes {slope:.2f} times as fast as the two speeds imply. Check the "
                f"order of {KEY}.speed and {KEY}.gap, and {KEY}.unit and {KEY}.gap_unit."
            )
        return None

    def _gap_rates(self) -> tuple[Float[np.ndarray, " span"], Float[np.ndarray, " span"]]:
        """By the gap itself, and by the speeds."""
        changes = []
        for window in self.windows:
            difference = (self.speed_ahead - self.speed)[window]
            both = np.stack(
                [self.gap[window], cumulative_trapezoid(difference, dx=STEP, initial=0)]
            )
            changes.append(both[:, _SPAN:] - both[:, :-_SPAN])
        opening, difference = np.hstack(changes) / (_SPAN * STEP)
        return opening, difference


def _windows(usable: Bool[np.ndarray, " sample"]) -> list[Int[np.ndarray, " own"]]:
    samples = np.flatnonzero(usable)
    stretches = np.split(samples, np.flatnonzero(np.diff(samples) > 1) + 1)
    return [
        window
        for stretch in stretches
        if stretch.size >= SHORTEST_WINDOW
        for window in np.array_split(stretch, math.ceil(stretch.size / WINDOW))
    ]
