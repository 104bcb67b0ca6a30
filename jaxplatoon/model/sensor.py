"""The on-board range sensor, which no attack reaches."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model.counter import Key, uniforms
from jaxplatoon.model.formation import Formation
from jaxplatoon.model.signal import entry
from jaxplatoon.model.vehicle import Each, Motion, Platoon

FAR_AWAY = 1e6
"""In m: the gap that stands for an empty lane."""


class Reading(NamedTuple):
    """The gap, and the road speed of the vehicle ahead."""

    gap: Each
    speed: Each


class Sighting(NamedTuple):
    """What a sensor gives in one period. `reading` counts only if neither flag is set."""

    reading: Reading
    is_missed: Bool[Array, "*follower"]
    is_empty: Bool[Array, "*follower"]


class RangeSensor(eqx.Module):
    """Reading k arrives at k * `period`, and is of the scene `delay` before that.

    Attributes:
        errors: each reading's errors, as shares of their bounds. The rows repeat.
        key: draws those shares uniformly as the run goes, in place of `errors`.
        range: beyond which it sees nothing, or None.
        dropout, dropout_key: the chance that a reading is missed, or None, and what draws that.
        finds_cut_ins: whether a jump in the readings is taken for a new target.
    """

    delay: Float[Array, ""]
    gap_error: Float[Array, ""]
    speed_error: Float[Array, ""]
    errors: Float[Array, "reading follower 2"]
    period: float = eqx.field(static=True)
    key: Key | None = None
    range: Float[Array, ""] | None = None
    dropout: Float[Array, ""] | None = None
    dropout_key: Key | None = None
    finds_cut_ins: bool = eqx.field(static=True, default=True)

    def draws(self, number: Int[Array, ""]) -> tuple[Reading, Float[Array, " follower"] | None]:
        """For each follower, that reading's errors as shares of their bounds, and its luck."""
        if self.key is None:
            gap, speed = entry(self.errors, number % len(self.errors)).T
        else:
            gap, speed = (2 * each - 1 for each in uniforms(self.key, number, self.errors.shape[1]))
        key = self.dropout_key
        if key is None:
            return Reading(gap, speed), None
        # A run starts in motion, so no follower starts blind.
        return Reading(gap, speed), jnp.where(number > 0, uniforms(key, number, len(gap))[0], 1.0)

    def sighting(
        self, scene: Reading, errors: Reading, luck: Each | None, is_out: Bool[Array, "*follower"]
    ) -> Sighting:
        reading = Reading(
            scene.gap + self.gap_error * errors.gap, scene.speed + self.speed_error * errors.speed
        )
        is_missed = (
            is_out if self.dropout is None or luck is None else is_out | (luck < self.dropout)
        )
        reach = FAR_AWAY / 2 if self.range is None else self.range
        return Sighting(reading, is_missed, scene.gap > reach)

    def specification(self) -> "RangeSensor":
        """What a car knows of its sensor, which is not the errors that it will make."""
        return dataclasses.replace(self, errors=None, key=None, dropout_key=None)


class Calibration(eqx.Module):
    """The constants that one follower's software is given.

    Attributes:
        platoon: the spacing policy and the vehicle's bounds. Its `lag_factors` is one number.
        sensor: the period, delay and error bounds of the range sensor.
        noise: the standard deviations of a packet's position, speed and acceleration.
        behind_leader: whether the vehicle ahead is the leader.
        longest_actuation: the longest actuator delay to plan for, in s.
        has_traffic: whether the target may change, or be lost.
        hears_ahead: whether it and the vehicle ahead both have a radio.
        drift: the bounds on each vehicle's errors of position and of time, or None.
        is_single: whether it computes in single precision.
    """

    platoon: Platoon
    sensor: RangeSensor
    noise: Float[Array, "3"]
    radio_delay: Float[Array, ""]
    behind_leader: Bool[Array, ""]
    longest_actuation: float = eqx.field(static=True)
    has_traffic: bool = eqx.field(static=True, default=False)
    hears_ahead: bool = eqx.field(static=True, default=True)
    drift: Float[Array, "2"] | None = None
    is_single: bool = eqx.field(static=True, default=False)

    def misplacement(self, speed: Float[Array, ""]) -> Float[Array, ""] | float:
        """The most that two vehicles' errors of position and of time put a packet's gap off by."""
        return 0.0 if self.drift is None else 2 * (self.drift[0] + self.drift[1] * abs(speed))


def scene_of(platoon: Platoon | Formation, ahead: Motion, own: Motion) -> Reading:
    """What a sensor with no error would read."""
    return Reading(platoon.cruise_gap + ahead[0] - own[0], platoon.cruise_speed + ahead[1])


def ahead_of(
    platoon: Platoon | Formation, reading: Reading, own: Float[Array, "*follower 3"]
) -> Float[Array, "*follower 3"]:
    """The state of the vehicle ahead, as a reading shows it. It measures no acceleration."""
    gap, speed = reading
    position = own[..., 0] + gap - platoon.cruise_gap
    return jnp.stack([position, speed - platoon.cruise_speed, jnp.zeros_like(gap)], axis=-1)
