"""Cruise control: bounds on the command that keep the set speed, and that ease into a new gap.

A law is made for small errors. After a cut-in, a cut-out or a long outage of the sensor, its error
is tens of metres, and it would brake or chase as hard as it can. So until it has settled, the
follower's speed is kept near the target's. The safety filter comes after these bounds.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxplatoon.model.order import larger, smaller
from jaxplatoon.model.sensor import Calibration
from jaxplatoon.model.tracker import Target
from jaxplatoon.model.vehicle import NO_SET_SPEED, Platoon

Scalar = Float[Array, ""]
GENTLE = 1.5
"""In m/s²: the most that is asked for to reach a speed, either way."""
SPEED_DIFFERENCE = 2.0
"""In m/s: at which a gap is opened or closed."""
OPENING_TIME = 2.0
"""In s: the time constant with which that difference is reached as a gap is opened."""
APPROACH = 0.8
"""In m/s²: the braking that is planned on coming up to a slower target."""
SETTLING_TIME = 6.0
"""In s: how long no bound must act before the law is left alone. It outlasts a fallback's blend."""
LONG_OUTAGE = 0.25
"""In s. After so long with no reading, the safety filter may have braked."""
SHORTEST_RESPONSE = 0.25
"""In s: a quicker vehicle reaches a speed no sooner than one with this lag."""


def towards(platoon: Platoon, speed: Scalar, own: Float[Array, "3"], period: float) -> Scalar:
    """The command that brings the follower to that road speed, with no overshoot.

    K u = (speed - v - T a) / 2T is overdamped if T is lag plus delay. Under a jerk limit j, the
    acceleration must also be low enough to be shed in time.
    """
    lag = larger(platoon.lag_range()[1] + platoon.dead_time + period, SHORTEST_RESPONSE)
    room = speed - platoon.cruise_speed - own[1] - lag * own[2]
    if platoon.max_jerk is not None:
        lag = jnp.sqrt(lag**2 + abs(room) * (0.5 / (platoon.max_jerk * platoon.gain)))
    return room * (0.5 / (lag * platoon.gain))


def speed_ceiling(platoon: Platoon, own: Float[Array, "3"], period: float) -> Scalar:
    """The greatest command that keeps to the set speed."""
    assert platoon.set_speed is not None
    return larger(towards(platoon, platoon.set_speed, own, period), -GENTLE / platoon.gain)


def _set_speed_or(platoon: Platoon, speed: Scalar) -> Scalar:
    given = platoon.set_speed
    return speed if given is None else jnp.where(given < NO_SET_SPEED, given, speed)


class Cruise(eqx.Module):
    """The state of the cruise control.

    Attributes:
        held: the speed that the follower had when it last saw a target.
        opening_for, closing_for: the time left until the least and the greatest command go.
    """

    held: Scalar
    opening_for: Scalar
    closing_for: Scalar

    @staticmethod
    def first(platoon: Platoon, own: Float[Array, "3"]) -> "Cruise":
        return Cruise(platoon.cruise_speed + own[1], jnp.zeros(()), jnp.zeros(()))

    def updated(
        self,
        car: Calibration,
        target: Target,
        own: Float[Array, "3"],
        command: Scalar,
        is_handed_over: Bool[Array, ""],
    ) -> "Cruise":
        """`command` is the law's, and `is_handed_over` says that another law is taking over."""
        platoon, period, (low, high) = (
            car.platoon,
            car.sensor.period,
            self._corridor(car, target, own),
        )
        opens = target.is_new | ((self.opening_for > 0) & (command < low))
        closes = target.is_new | is_handed_over | (target.age > LONG_OUTAGE)
        closes |= (self.closing_for > 0) & (command > high)
        if platoon.set_speed is not None:  # the target may be drawing away
            closes |= command > speed_ceiling(platoon, own, period)
        is_following = target.is_present & ~target.is_missed
        return Cruise(
            jnp.where(is_following, platoon.cruise_speed + own[1], self.held),
            jnp.where(opens, SETTLING_TIME + period / 2, self.opening_for - period),
            jnp.where(closes, SETTLING_TIME + period / 2, self.closing_for - period),
        )

    def bounded(
        self, car: Calibration, target: Target, own: Float[Array, "3"], command: Scalar, eases: bool
    ) -> Scalar:
        """With nothing ahead, the command is the one that holds the set speed."""
        platoon, gentle = car.platoon, GENTLE / car.platoon.gain
        wanted = _set_speed_or(platoon, self.held)
        free = smaller(larger(towards(platoon, wanted, own, car.sensor.period), -gentle), gentle)
        if eases:
            low, high = self._corridor(car, target, own)
            command = jnp.where((self.opening_for > 0) & (command < low), low, command)
            command = jnp.where((self.closing_for > 0) & (command > high), high, command)
        return jnp.where(target.is_present, command, free)

    def _corridor(
        self, car: Calibration, target: Target, own: Float[Array, "3"]
    ) -> tuple[Scalar, Scalar]:
        """The least command matches the target's braking, and sheds the closing speed in time."""
        platoon, gap = car.platoon, target.reading.gap
        speed, rate = platoon.cruise_speed + own[1], target.acceleration
        closing, room = speed - target.speed, larger(gap - platoon.standstill_gap / 2, 0.1)
        needed = larger(closing, 0.0) ** 2 / (2 * room)
        low = smaller(rate, 0.0) - needed - (closing + SPEED_DIFFERENCE) * (1 / OPENING_TIME)
        spare = larger(gap - platoon.standstill_gap - platoon.headway * speed, 0.0)
        fastest = target.speed + jnp.sqrt(SPEED_DIFFERENCE**2 + 2 * APPROACH * spare)
        fastest = smaller(
            fastest, _set_speed_or(platoon, larger(self.held, target.speed + SPEED_DIFFERENCE))
        )
        high = towards(platoon, fastest, own, car.sensor.period)
        gentle = GENTLE / platoon.gain
        return smaller(low / platoon.gain, 0.0), smaller(larger(high, -2 * gentle), gentle)
