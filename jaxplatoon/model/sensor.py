"""The on-board range sensor, which no attack reaches."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model.counter import Key, uniforms
from jaxplatoon.model.signal import entry
from jaxplatoon.model.vehicle import Each, Motion, Platoon


class Reading(NamedTuple):
    """The gap, and the road speed of the vehicle ahead."""

    gap: Each
    speed: Each


class RangeSensor(eqx.Module):
    """Reading k arrives at k * `period`, and is of the scene `delay` before that.

    Attributes:
        errors: each reading's errors, as shares of their bounds. The rows repeat.
        key: draws those shares uniformly as the run goes, in place of `errors`.
    """

    delay: Float[Array, ""]
    gap_error: Float[Array, ""]
    speed_error: Float[Array, ""]
    errors: Float[Array, "reading follower 2"]
    period: float = eqx.field(static=True)
    key: Key | None = None

    def error(self, number: Int[Array, ""]) -> Reading:
        """What that reading adds to its scene."""
        if self.key is None:
            gap, speed = entry(self.errors, number % len(self.errors)).T
        else:
            gap, speed = (2 * each - 1 for each in uniforms(self.key, number, self.errors.shape[1]))
        return Reading(self.gap_error * gap, self.speed_error * speed)

    def specification(self) -> "RangeSensor":
        """What a car knows of its sensor, which is not the errors that it will make."""
        return dataclasses.replace(self, errors=None, key=None)


class Calibration(eqx.Module):
    """The constants that one follower's software is given.

    Attributes:
        platoon: the spacing policy and the vehicle's bounds. Its `lag_factors` is one number.
        sensor: the period, delay and error bounds of the range sensor.
        noise: the standard deviations of a packet's position, speed and acceleration.
        behind_leader: whether the vehicle ahead is the leader.
        longest_actuation: the longest actuator delay to plan for, in s.
    """

    platoon: Platoon
    sensor: RangeSensor
    noise: Float[Array, "3"]
    radio_delay: Float[Array, ""]
    behind_leader: Bool[Array, ""]
    longest_actuation: float = eqx.field(static=True)


def scene_of(platoon: Platoon, ahead: Motion, own: Motion) -> Reading:
    """What a sensor with no error would read."""
    return Reading(platoon.cruise_gap + ahead[0] - own[0], platoon.cruise_speed + ahead[1])


def ahead_of(
    platoon: Platoon, reading: Reading, own: Float[Array, "*follower 3"]
) -> Float[Array, "*follower 3"]:
    """The state of the vehicle ahead, as a reading shows it. It measures no acceleration."""
    gap, speed = reading
    position = own[..., 0] + gap - platoon.cruise_gap
    return jnp.stack([position, speed - platoon.cruise_speed, jnp.zeros_like(gap)], axis=-1)
