"""The monitor, which checks the link against the range sensor, and the fallback that it calls.

Three residuals compare the corrected packet with a reading: the gap, the speed, and the speed that
the packets' accelerations add up to. An honest packet is wrong only because it is old. If the
sender's acceleration can swing by Δ in the time `doubt` that the packet has been carried forward,
the three are off by at most Δ doubt² / 2, Δ doubt, and Δ (doubt + period).
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxplatoon.model.channel import extrapolated
from jaxplatoon.model.sensor import RangeSensor, Reading
from jaxplatoon.model.vehicle import Each, Motion, Platoon

USUAL_LIMITS = (3.0, 8.0)
"""In m/s². They stand in for the acceleration and braking of vehicles that are given none."""
NOISE_DEVIATIONS = 12.0
"""Six standard deviations of a packet's noise, and as much again for the observer's estimate."""
GAP_TOLERANCE = 0.25
"""The share of the standstill gap that the observer may leave of an attack that it removes."""
DOUBT_MEMORY = 5.0
"""In s. Lost packets leave the observer a false estimate, which fades no slower than this."""
SPEED_MEMORY = 1.0
"""In s: how long the packets' accelerations are added up for."""
CLEARING_TIME = 3.0
"""In s: how long the link must be consistent before an alarm ends."""
TAKEOVER_TIME, WIDENING_TIME, RETURN_TIME = 0.25, 5.0, 5.0
"""In s: for the fallback to take the command, to open the gap, and to hand both back."""
HEADWAY_PER_LAG = 2.4
"""Sensor-only following is string stable from twice the vehicle's lag. This leaves a margin."""
GAP_RATE = 0.5
"""In 1/s: how fast the fallback closes a spacing error."""


class Watch(eqx.Module):
    """The monitor's state.

    Attributes:
        consistent_for: the time since the last failed check, up to `CLEARING_TIME`.
        blend: the fallback's share of the command.
        widening: how far the headway has moved to the fallback's.
        doubt: the age of the oldest recent packet, as it fades.
        speed: of the vehicle ahead, by its packets' accelerations.
    """

    consistent_for: Each
    blend: Each
    widening: Each
    doubt: Each
    speed: Each

    @staticmethod
    def start(speed: Each) -> "Watch":
        zero = jnp.zeros_like(speed)
        return Watch(zero + CLEARING_TIME, zero, zero, zero, speed)

    @property
    def alarm(self) -> Bool[Array, "follower *batch"]:
        return self.consistent_for < CLEARING_TIME - 1e-4  # periods add up with rounding


class Monitor(eqx.Module):
    """`patience` is how long packets may be overdue, in s, before the link counts as out."""

    patience: Float[Array, ""]

    def thresholds(
        self, platoon: Platoon, sensor: RangeSensor, noise: Float[Array, "3 *batch"], doubt: Each
    ) -> list[Each]:
        """For the three residuals. `noise` holds the deviations of the state packet."""
        swing, (gap, speed, acceleration) = _swing(platoon), NOISE_DEVIATIONS * noise
        tolerance = GAP_TOLERANCE * platoon.standstill_gap
        speed += acceleration * doubt + sensor.speed_error
        return [
            sensor.gap_error + tolerance + gap + (speed + swing * doubt / 2) * doubt,
            speed + swing * doubt,
            2 * sensor.speed_error + acceleration * SPEED_MEMORY + swing * (doubt + sensor.period),
        ]

    def checked(
        self,
        watch: Watch,
        platoon: Platoon,
        sensor: RangeSensor,
        noise: Float[Array, "3 *batch"],
        reading: Reading,
        own: Motion,
        heard: Motion,
        age: Each,
        overdue: Each,
    ) -> Watch:
        """After one more reading.

        Args:
            heard: the corrected packet of the vehicle ahead, carried forward to the present.
            age: the time since the stamp of the newest packet that was delivered.
            overdue: that age, less the radio's delay.
        """
        period = sensor.period
        faded = watch.doubt * (1 - period / (DOUBT_MEMORY + period))
        doubt = jnp.maximum(jnp.maximum(age, sensor.delay), faded)
        ahead, behind = extrapolated(heard, -sensor.delay), extrapolated(own, -sensor.delay)
        summed = watch.speed + period * heard[2]
        residuals = [
            platoon.cruise_gap + ahead[0] - behind[0] - reading.gap,
            platoon.cruise_speed + ahead[1] - reading.speed,
            summed - reading.speed,
        ]
        thresholds = self.thresholds(platoon, sensor, noise, doubt)
        consistent = overdue <= self.patience
        for residual, threshold in zip(residuals, thresholds, strict=True):
            consistent &= abs(residual) <= threshold
        # However wild a packet was, it is forgotten as soon as any other.
        most = 2 * thresholds[2]
        kept = jnp.clip(jnp.nan_to_num(residuals[2]), -most, most)
        speed = reading.speed + kept * (1 - period / (SPEED_MEMORY + period))
        lasted = jnp.where(consistent, jnp.minimum(watch.consistent_for + period, CLEARING_TIME), 0)
        alarm = Watch(lasted, watch.blend, watch.widening, doubt, speed).alarm

        def moved(share: Each, rise: float) -> Each:
            return jnp.clip(share + jnp.where(alarm, period / rise, -period / RETURN_TIME), 0, 1)

        blend, widening = moved(watch.blend, TAKEOVER_TIME), moved(watch.widening, WIDENING_TIME)
        return Watch(lasted, blend, widening, doubt, speed)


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


def fallback_headway(platoon: Platoon, sensor: RangeSensor) -> Each:
    """Long enough for sensor-only following, with every delay counted as lag."""
    lag = platoon.lag_range()[1] + platoon.dead_time + sensor.delay + sensor.period
    return jnp.maximum(platoon.headway, HEADWAY_PER_LAG * lag)


def with_fallback(
    command: Each,
    watch: Watch,
    platoon: Platoon,
    sensor: RangeSensor,
    reading: Reading,
    own: Motion,
) -> Each:
    """Blends in K u = (v_ahead - v + λ (gap - d - h v)) / h_f, where h widens towards h_f."""
    widest, speed = fallback_headway(platoon, sensor), platoon.cruise_speed + own[1]
    headway = platoon.headway + watch.widening * (widest - platoon.headway)
    error = reading.gap - platoon.standstill_gap - headway * speed
    fallback = (reading.speed - speed + GAP_RATE * error) / (widest * platoon.gain)
    fallback = platoon.saturate(fallback)
    usable = jnp.where(jnp.isfinite(command), command, fallback)
    return platoon.saturate(usable + watch.blend * (fallback - usable))  # it may round past a limit
