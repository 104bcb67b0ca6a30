"""Target tracking: what is ahead, by a sensor that may miss it, and whether that is the sender.

Only the sensor can tell of a new target, by a reading that no motion of the old one explains. So
false packets can never pass for a cut-in. The follower trusts the link again once that has agreed
with the sensor for a while.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxplatoon.model.channel import extrapolated
from jaxplatoon.model.order import chosen, larger, smaller
from jaxplatoon.model.sensor import FAR_AWAY, Calibration, Reading, Sighting, scene_of

HARDEST = 12.0
"""In m/s²: no vehicle's speed changes faster."""
JUMP = Reading(1.0, 1.0)  # pyright: ignore[reportArgumentType]
"""In m and m/s: what a new target's reading differs by at least, beyond any error."""
AGREEMENT = Reading(1.0, 0.5)  # pyright: ignore[reportArgumentType]
"""In m and m/s: how near to a reading a packet must be, beyond any error, to agree with it."""
AGREEING_TIME = 1.0
"""In s: how long the link must agree with a new target before it is trusted."""
FRESH = 0.5
"""In s past the radio's delay. An older packet agrees with nothing."""
ALIGNING_TIME = 1.0
"""In s: over which the sensor's noise is averaged out of the packets' offset."""
BANDWIDTH = 4.0
"""In rad/s: of the filter that estimates the target's acceleration from its speeds."""


class Target(eqx.Module):
    """The tracker's state.

    Attributes:
        reading: the newest, carried forward at its speed over any that were missed.
        own_speed: the follower's, in the scene of that reading.
        age: the time since the last reading that was not missed.
        is_present: whether that one showed anything.
        is_new: whether this one shows another target than the last, or none where there was one.
        speed, acceleration: the target's, smoothed.
        is_sender: whether it is taken for the vehicle that the follower hears.
        agreed_for: how long the link has agreed with it.
    """

    reading: Reading
    own_speed: Float[Array, ""]
    age: Float[Array, ""]
    is_present: Bool[Array, ""]
    is_new: Bool[Array, ""]
    speed: Float[Array, ""]
    acceleration: Float[Array, ""]
    is_sender: Bool[Array, ""]
    agreed_for: Float[Array, ""]

    @staticmethod
    def first(car: Calibration, reading: Reading, own: Float[Array, "3"]) -> "Target":
        """For a first `updated` at the same instant. What is in view is taken for the sender."""
        zero, yes, period = jnp.zeros(()), jnp.array(True), car.sensor.period
        speed = car.platoon.cruise_speed + extrapolated(own, -car.sensor.delay)[1]
        earlier = Reading(reading.gap + (speed - reading.speed) * period, reading.speed)
        return Target(earlier, speed, zero, yes, ~yes, reading.speed, zero, yes, zero)

    @property
    def is_missed(self) -> Bool[Array, ""]:
        return self.age > 0

    def updated(self, car: Calibration, sighting: Sighting, own: Float[Array, "3"]) -> "Target":
        sensor, seen, period = car.sensor, sighting.reading, car.sensor.period
        own_speed = car.platoon.cruise_speed + extrapolated(own, -sensor.delay)[1]
        age, closed = (
            self.age + period,
            ((own_speed + self.own_speed) / 2 - self.reading.speed) * period,
        )
        expected = Reading(self.reading.gap - closed, self.reading.speed)
        speed_error = 2 * sensor.speed_error + HARDEST * age
        drift = 2 * sensor.gap_error + speed_error * (age + sensor.delay)
        jumps = (abs(seen.gap - expected.gap) > JUMP.gap + drift) | (
            abs(seen.speed - expected.speed) > JUMP.speed + speed_error
        )
        is_read = ~sighting.is_missed
        is_present = jnp.where(is_read, ~sighting.is_empty, self.is_present)
        is_new = (is_present != self.is_present) | (
            is_read & is_present & jumps & sensor.finds_cut_ins
        )
        nothing = Reading(jnp.asarray(FAR_AWAY), car.platoon.cruise_speed + own[1])
        reading = chosen(is_present, chosen(is_read, seen, expected), nothing)
        # Both poles of this alpha-beta filter lie at 1 / (1 + BANDWIDTH period).
        pole, speed = 1 / (1 + BANDWIDTH * period), self.speed + self.acceleration * period
        surprise, is_same = jnp.where(is_read, reading.speed - speed, 0.0), is_present & ~is_new
        return dataclasses.replace(
            self,
            reading=reading,
            own_speed=own_speed,
            age=jnp.where(is_read, 0.0, age),
            is_present=is_present,
            is_new=is_new,
            speed=jnp.where(is_same, larger(speed + (1 - pole**2) * surprise, 0.0), reading.speed),
            acceleration=jnp.where(
                is_same, self.acceleration + (1 - pole) ** 2 / period * surprise, 0.0
            ),
            is_sender=self.is_sender & is_same,
        )

    def associated(self, car: Calibration, told: Reading, age: Float[Array, ""]) -> "Target":
        """`told` is what the sensor would read if packets of that `age` were true."""
        sensor = car.sensor
        drift = HARDEST / 4 * (abs(age) + (0.0 if car.drift is None else 2 * car.drift[1]))
        room = AGREEMENT.gap + sensor.gap_error + drift * abs(age) + car.misplacement(told.speed)
        agrees = self.is_present & ~self.is_new & (age - car.radio_delay < FRESH)
        agrees &= abs(told.gap - self.reading.gap) < room
        agrees &= (
            abs(told.speed - self.reading.speed) < AGREEMENT.speed + sensor.speed_error + drift
        )
        lasted = jnp.where(agrees, self.agreed_for + sensor.period, 0.0)
        lasted = jnp.where(self.is_missed, self.agreed_for, lasted)
        is_sender = self.is_sender | (lasted > AGREEING_TIME - 1e-4)  # periods add with rounding
        return dataclasses.replace(self, is_sender=is_sender, agreed_for=lasted)


def aligned(
    car: Calibration, offset: Float[Array, ""], told: Reading, target: Target
) -> Float[Array, ""]:
    """How far the packets misplace the vehicle ahead, as far as the errors' bounds explain it."""
    sensor, error, most = car.sensor, told.gap - target.reading.gap, car.misplacement(told.speed)
    smooth = offset + (error - offset) * (sensor.period / (ALIGNING_TIME + sensor.period))
    near = smaller(larger(smooth, error - 2 * sensor.gap_error), error + 2 * sensor.gap_error)
    is_shown = target.is_present & target.is_sender & ~target.is_missed
    return jnp.where(is_shown, smaller(larger(near, -most), most), offset)


def reading_told(car: Calibration, received: Float[Array, "3"], own: Float[Array, "3"]) -> Reading:
    """What the sensor would read now, if the corrected packets were true."""
    then = (extrapolated(each, -car.sensor.delay) for each in (received, own))
    return scene_of(car.platoon, *then)
