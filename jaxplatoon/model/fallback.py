"""The backup controller, which drives on the range sensor alone while the link is of no use."""

from abc import abstractmethod
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxplatoon.model.controller import AbstractLaw, Perception
from jaxplatoon.model.part import AbstractPart
from jaxplatoon.model.sensor import Calibration, RangeSensor, Reading
from jaxplatoon.model.vehicle import Each, Platoon

TAKEOVER_TIME, WIDENING_TIME, RETURN_TIME = 0.25, 5.0, 5.0
"""In s: for the fallback to take the command, to open the gap, and to hand both back."""
HEADWAY_PER_LAG = 2.4
"""Sensor-only following is string stable from twice the vehicle's lag. This leaves a margin."""
GAP_RATE = 0.5
"""In 1/s: how fast the fallback closes a spacing error."""


class AbstractFallback(AbstractPart):
    """What one follower does about an alarm, or behind a vehicle that it does not hear."""

    def initial_state(self) -> PyTree:
        """Any pytree of arrays. By default, the alarm."""
        return jnp.array(False)

    def update(self, state: PyTree, alarm: Bool[Array, ""], car: Calibration) -> PyTree:
        """The state after one more reading."""
        return alarm

    @abstractmethod
    def command(
        self,
        state: PyTree,
        nominal: Float[Array, ""],
        own: Float[Array, "3"],
        reading: Reading,
        car: Calibration,
    ) -> Float[Array, ""]:
        """The command to give in place of the law's `nominal` one."""


def fallback_headway(platoon: Platoon, sensor: RangeSensor | None) -> Each:
    """Long enough for sensor-only following, with every delay counted as lag."""
    lag = platoon.lag_range()[1] + platoon.dead_time
    lag = lag if sensor is None else lag + sensor.delay + sensor.period
    return jnp.maximum(platoon.headway, HEADWAY_PER_LAG * lag)


class SensorFollowing(AbstractFallback):
    """Blends in K u = (v_ahead - v + λ (gap - d - h v)) / h_f, where h widens towards h_f.

    Its state is its share of the command, and how far the headway has widened.
    """

    def initial_state(self) -> Float[Array, "2"]:
        return jnp.zeros(2)

    def update(self, state: Array, alarm: Bool[Array, ""], car: Calibration) -> Float[Array, "2"]:
        period = car.sensor.period
        rise = jnp.array([period / TAKEOVER_TIME, period / WIDENING_TIME])
        return jnp.clip(state + jnp.where(alarm, rise, -period / RETURN_TIME), 0, 1)

    def command(
        self,
        state: Float[Array, "2"],
        nominal: Float[Array, ""],
        own: Float[Array, "3"],
        reading: Reading,
        car: Calibration,
    ) -> Float[Array, ""]:
        (blend, widening), platoon = state, car.platoon
        widest, speed = fallback_headway(platoon, car.sensor), platoon.cruise_speed + own[1]
        headway = platoon.headway + widening * (widest - platoon.headway)
        error = reading.gap - platoon.standstill_gap - headway * speed
        backup = (reading.speed - speed + GAP_RATE * error) * (1 / (widest * platoon.gain))
        backup = platoon.saturate(backup)
        usable = jnp.where(jnp.isfinite(nominal), nominal, backup)
        return usable + blend * (backup - usable)


class SensorOnly(AbstractLaw):
    """`SensorFollowing` for good, behind a vehicle that has no radio. The headway is then h_f."""

    uses_link: ClassVar[bool] = False

    def command(self, seen: Perception) -> tuple[Float[Array, ""], Float[Array, ""]]:
        (gap, opening), platoon = seen.ahead[:2] - seen.own[:2], seen.platoon
        error = gap - platoon.headway * seen.own[1]
        command = (opening + GAP_RATE * error) * (1 / (platoon.headway * platoon.gain))
        return command, jnp.zeros_like(seen.memory)
