"""Detectors of false data, and the monitor, which checks the link against the range sensor.

Three residuals compare the corrected packet with a reading: the gap, the speed, and the speed that
the packets' accelerations add up to. An honest packet is wrong only because it is old. If the
sender's acceleration can swing by Δ in the time t for which the packet has been carried forward,
the three are off by at most Δ t² / 2, Δ t, and Δ (t + period).
"""

from abc import abstractmethod

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxplatoon.model.channel import extrapolated
from jaxplatoon.model.order import larger, smaller
from jaxplatoon.model.part import AbstractPart
from jaxplatoon.model.sensor import Calibration, RangeSensor, Reading
from jaxplatoon.model.vehicle import Each, Platoon

USUAL_LIMITS = (3.0, 8.0)
"""In m/s². They stand in for the acceleration and braking of vehicles that are given none."""
NOISE_DEVIATIONS = 12.0
"""Six standard deviations of a packet's noise, and as much again for the observer's estimate."""
GAP_TOLERANCE = 0.25
"""The share of the standstill gap that the observer may leave of an attack that it removes."""
AGE_MEMORY = 5.0
"""In s. Lost packets leave the observer a false estimate, which fades no slower than this."""
SPEED_MEMORY = 1.0
"""In s: how long the packets' accelerations are added up for."""
CLEARING_TIME = 3.0
"""In s: how long the link must be consistent before an alarm ends."""


class Evidence(eqx.Module):
    """What a detector is shown at each reading. Motions are deviations from steady cruising.

    Attributes:
        reading: the sensor's gap, and the road speed of the vehicle ahead.
        own: the follower's motion.
        received: that of the vehicle ahead by its corrected packets, extrapolated to the present.
        age: the time since the stamp of the newest packet that was delivered.
        car: the spacing policy, and the sensor's period and error bounds.
    """

    reading: Reading
    own: Float[Array, "3"]
    received: Float[Array, "3"]
    age: Float[Array, ""]
    car: Calibration


class AbstractDetector(AbstractPart):
    """Decides at each reading whether one follower should stop trusting the vehicle ahead."""

    def initial_state(self, reading: Reading) -> PyTree:
        """Any pytree of arrays. By default it has no state."""
        return None

    @abstractmethod
    def update(self, state: PyTree, evidence: Evidence) -> tuple[PyTree, Bool[Array, ""]]:
        """The next state, and whether the alarm is on. While it is, the fallback drives."""


class Watch(eqx.Module):
    """The monitor's state.

    Attributes:
        consistent_for: the time since the last failed check, up to `CLEARING_TIME`.
        packet_age: the age of the oldest recent packet, as it fades.
        speed: of the vehicle ahead, by its packets' accelerations.
    """

    consistent_for: Float[Array, ""]
    packet_age: Float[Array, ""]
    speed: Float[Array, ""]


class Monitor(AbstractDetector):
    """`timeout` is how long packets may be overdue, in s, before the link counts as out."""

    timeout: Float[Array, ""]

    @property
    def patience(self) -> Float[Array, ""]:
        """The released name of `timeout`."""
        return self.timeout

    def thresholds(
        self, platoon: Platoon, sensor: RangeSensor, noise: Float[Array, "3"], packet_age: Each
    ) -> list[Each]:
        """For the three residuals. `noise` holds the deviations of the state packet."""
        swing, (gap, speed, acceleration) = _swing(platoon), NOISE_DEVIATIONS * noise
        tolerance = GAP_TOLERANCE * platoon.standstill_gap
        speed += acceleration * packet_age + sensor.speed_error
        return [
            sensor.gap_error + tolerance + gap + (speed + swing * packet_age / 2) * packet_age,
            speed + swing * packet_age,
            2 * sensor.speed_error
            + acceleration * SPEED_MEMORY
            + swing * (packet_age + sensor.period),
        ]

    def initial_state(self, reading: Reading) -> Watch:
        return Watch(jnp.array(CLEARING_TIME), jnp.zeros(()), reading.speed)

    def update(self, state: Watch, evidence: Evidence) -> tuple[Watch, Bool[Array, ""]]:
        watch, car, reading, age = state, evidence.car, evidence.reading, evidence.age
        platoon, sensor, heard, own = car.platoon, car.sensor, evidence.received, evidence.own
        period = sensor.period
        faded = watch.packet_age * (1 - period / (AGE_MEMORY + period))
        packet_age = larger(larger(age, sensor.delay), faded)
        ahead, behind = extrapolated(heard, -sensor.delay), extrapolated(own, -sensor.delay)
        summed = watch.speed + period * heard[2]
        residuals = [
            platoon.cruise_gap + ahead[0] - behind[0] - reading.gap,
            platoon.cruise_speed + ahead[1] - reading.speed,
            summed - reading.speed,
        ]
        if car.drift is None:
            thresholds = self.thresholds(platoon, sensor, car.noise, packet_age)
        else:
            thresholds = self.thresholds(platoon, sensor, car.noise, packet_age + 2 * car.drift[1])
            thresholds[0] += car.misplacement(reading.speed)
        consistent = age - car.radio_delay <= self.timeout
        for residual, threshold in zip(residuals, thresholds, strict=True):
            consistent &= abs(residual) <= threshold
        # However wild a packet was, it is forgotten as soon as any other.
        most = 2 * thresholds[2]
        kept = smaller(larger(jnp.where(jnp.isnan(residuals[2]), 0.0, residuals[2]), -most), most)
        speed = reading.speed + kept * (1 - period / (SPEED_MEMORY + period))
        lasted = jnp.where(consistent, smaller(watch.consistent_for + period, CLEARING_TIME), 0)
        return Watch(
            lasted, packet_age, speed
        ), lasted < CLEARING_TIME - 1e-4  # periods add with rounding


class Watchdog(AbstractDetector):
    """It checks the stamps alone: the alarm is on while packets are overdue by `timeout`."""

    timeout: Float[Array, ""]

    def update(self, state: None, evidence: Evidence) -> tuple[None, Bool[Array, ""]]:
        return None, ~(evidence.age - evidence.car.radio_delay <= self.timeout)


def _swing(platoon: Platoon) -> Float[Array, ""] | float:
    """The most that a sender's acceleration can change by."""
    if platoon.limits is None:
        return sum(USUAL_LIMITS)
    given = platoon.limits.acceleration, platoon.limits.braking
    first, second = (
        jnp.where(limit < 1e3, platoon.gain * limit, usual)
        for limit, usual in zip(given, USUAL_LIMITS, strict=True)
    )
    return first + second
