"""The safety filter: the largest command, up to the controller's, that a braking plan allows.

The plan is: the commands that are already in the actuator's delay, the new one for a period, and
then full braking. Its acceleration is a staircase whose speed bounds the true one from above,
however the lag switches. The vehicle ahead is taken to brake at its limit, from the worst state
that the reading allows. `docs/proofs.md` proves that a plan which keeps the margin stays safe.
"""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxplatoon.model.fusion import stored
from jaxplatoon.model.order import larger, smaller
from jaxplatoon.model.sensor import RangeSensor, Reading
from jaxplatoon.model.signal import safe_inverse
from jaxplatoon.model.vehicle import Each, Motion, Platoon

STAIRS = ((1.0, 0.31), (0.5, 0.78), (0.2, 1.5))
"""Heights and widths of a staircase whose integral is never below that of exp(-x)."""
BISECTIONS = 36
"""They leave the command within 2e-11 of its range from the largest that passes."""
FAR = 0.05
"""In m: the clearance that `_is_far` asks for. It is well above any rounding."""


class _Encounter(eqx.Module):
    """The worst case that a reading allows. Time runs from the instant that it shows.

    Attributes:
        room: the least that the gap was, less the margin.
        speed, deceleration: the least speed that the vehicle ahead had, and its hardest braking.
        braking: the follower's own steady deceleration under full braking.
        floor: zero if the follower may stop before it brakes fully, and else -`braking`. A stop
            resets the acceleration to zero, so the bound on it must then not go below that.
    """

    room: Each
    speed: Each
    deceleration: Each
    braking: Float[Array, ""]
    shortest_lag: Each
    longest_lag: Each
    floor: Each

    def limit(self, time: Each) -> Each:
        """How far the follower may have gone by then."""
        time = smaller(time, self.speed / self.deceleration)
        return self.room + (self.speed - self.deceleration * time / 2) * time


class _Plan(eqx.Module):
    """Upper bounds on the follower's motion so far, and the minimum gap less the margin."""

    time: Each
    distance: Each
    speed: Each
    acceleration: Each
    clearance: Each

    def coasted(self, level: Each, duration: Each | float, worst: _Encounter) -> "_Plan":
        """After a constant acceleration, which ends early if the follower stops."""
        moving = jnp.where(
            level < 0, smaller(duration, self.speed * safe_inverse(-level)), duration
        )

        def distance(time: Each) -> Each:
            return self.distance + (self.speed + level * time / 2) * time

        # The gap is least at an end, or where a follower that brakes harder has matched speeds.
        closing = self.speed - worst.speed + worst.deceleration * self.time
        matched = smaller(larger(closing * safe_inverse(-level - worst.deceleration), 0.0), moving)
        first, second = (worst.limit(self.time + t) - distance(t) for t in (moving, matched))
        return _Plan(
            self.time + moving,
            distance(moving),
            larger(self.speed + level * moving, 0.0),
            self.acceleration,
            smaller(self.clearance, smaller(first, second)),
        )

    def driven(
        self, target: Each, duration: Float[Array, ""] | float, worst: _Encounter
    ) -> "_Plan":
        """After the powertrain has been asked for `target`: 1 - x <= exp(-x) <= 1 / (1 + x)."""
        target = jnp.where(target < worst.floor, worst.floor, target)
        left = jnp.where(
            target > self.acceleration,
            larger(1 - duration / worst.shortest_lag, 0.0),
            1 / (1 + duration / worst.longest_lag),
        )
        reached = target + (self.acceleration - target) * left
        plan = self.coasted(larger(self.acceleration, reached), duration, worst)
        return eqx.tree_at(lambda each: each.acceleration, plan, reached)

    def stopped(self, worst: _Encounter) -> "_Plan":
        """After full braking to rest."""
        plan, excess = self, self.acceleration + worst.braking
        for height, width in STAIRS:
            plan = plan.coasted(height * excess - worst.braking, width * worst.longest_lag, worst)
        level = jnp.broadcast_to(-worst.braking, excess.shape)
        return plan.coasted(level, plan.speed / worst.braking, worst)


class SafetyFilter(eqx.Module):
    """It trusts only the sensor and the follower's own state.

    Attributes:
        margin: the gap to keep, in m.
        braking_ahead: the hardest that the leader may brake. A follower ahead is allowed its own
            limit, if that is harder.
    """

    margin: Float[Array, ""]
    braking_ahead: Float[Array, ""]

    def __call__(
        self,
        platoon: Platoon,
        sensor: RangeSensor,
        reading: Reading,
        own: Motion,
        queue: Sequence[Each],
        desired: Each,
    ) -> Each:
        """The command to hold for a period. `queue` holds the earlier ones, the newest first."""
        assert platoon.limits is not None
        lowest = jnp.broadcast_to(-platoon.limits.braking, desired.shape)
        desired = stored(jnp.where(jnp.isnan(desired), lowest, platoon.saturate(desired)))

        def searched() -> Each:
            # Made again here, or its many arrays would be stored for a branch that seldom runs.
            worst, plan = self._encounter(platoon, sensor, reading, own)
            plan = _committed(plan, worst, platoon, sensor.period, queue)
            problem = worst, plan, platoon.gain, jnp.asarray(sensor.period)
            return _largest_safe(problem, lowest, desired)

        worst, plan = self._encounter(platoon, sensor, reading, own)
        highest = platoon.gain * functools.reduce(jnp.maximum, queue, desired)
        is_clear = _is_far(plan, worst, highest, platoon.dead_time + sensor.period).all()
        return jax.lax.cond(is_clear, lambda: desired, jax.checkpoint(searched))

    def _encounter(
        self, platoon: Platoon, sensor: RangeSensor, reading: Reading, own: Motion
    ) -> tuple[_Encounter, _Plan]:
        """The worst case, and the plan up to the present."""
        assert platoon.limits is not None
        braking, period, age = platoon.gain * platoon.limits.braking, sensor.period, sensor.delay
        speed = larger(platoon.cruise_speed + own[1], 0.0)
        is_first = _column(np.arange(len(speed)) == 0, speed)
        worst = _Encounter(
            reading.gap - sensor.gap_error - self.margin,
            larger(reading.speed - sensor.speed_error, 0.0),
            jnp.where(is_first, self.braking_ahead, larger(self.braking_ahead, braking)),
            braking,
            *platoon.lag_range(),
            jnp.where(speed > braking * (platoon.dead_time + period), -braking, 0.0),
        )
        since, distance = jnp.broadcast_to(age, speed.shape), (speed + braking * age / 2) * age
        acceleration = jnp.where(own[2] < worst.floor, worst.floor, own[2])
        return worst, _Plan(since, distance, speed, acceleration, worst.limit(since) - distance)


def _committed(
    plan: _Plan, worst: _Encounter, platoon: Platoon, period: float, queue: Sequence[Each]
) -> _Plan:
    """Up to where the new command starts to act."""
    ages = jnp.asarray(period * _column(np.arange(len(queue)), plan.speed))
    return jax.lax.scan(
        lambda plan, given: (plan.driven(*given, worst), None),
        plan,
        (platoon.gain * jnp.stack(queue), smaller(period, larger(0.0, platoon.dead_time - ages))),
        reverse=True,
        unroll=4,
    )[0]


def _is_far(
    plan: _Plan, worst: _Encounter, highest: Each, lead: Float[Array, ""] | float
) -> Bool[Array, "follower *batch"]:
    """A cheap test which implies that the whole plan passes, so that none need be made.

    No plan is faster than one that keeps the `highest` acceleration for the `lead` and the
    staircase's area, and then brakes fully. Against a vehicle that brakes at least as hard, that
    one's gap is least now or at rest.
    """
    level = jnp.maximum(jnp.maximum(plan.acceleration, highest), 0.0)
    time = lead + sum(height * width for height, width in STAIRS) * worst.longest_lag
    speed = plan.speed + level * time
    reach = plan.distance + (plan.speed + speed) * time / 2 + speed**2 / (2 * worst.braking)
    at_rest = worst.room + worst.speed**2 / (2 * larger(worst.deceleration, worst.braking))
    return (worst.room - plan.distance > FAR) & (at_rest - reach > FAR)


def _column(values: np.ndarray, like: Each) -> np.ndarray:
    """With an axis of length 1 for the batch, if there is one."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


Problem = tuple[_Encounter, _Plan, Float[Array, ""], Float[Array, ""]]


def _whole_plan(problem: Problem, command: Each) -> _Plan:
    worst, plan, gain, period = problem
    return plan.driven(gain * command, period, worst).stopped(worst)


def _clearance(problem: Problem, command: Each) -> Each:
    return _whole_plan(problem, command).clearance


def _passes(problem: Problem, command: Each) -> Bool[Array, "follower *batch"]:
    """A piece of the plan that is NaN drops out of its clearance, but not out of its distance."""
    plan = _whole_plan(problem, command)
    return (plan.clearance >= 0) & jnp.isfinite(plan.distance)


@jax.custom_jvp
def _largest_safe(problem: Problem, lowest: Each, desired: Each) -> Each:
    """By bisection, whose lower end has always passed or is full braking."""
    is_safe = _passes(problem, desired)

    def halve(carry: tuple[Array, Each, Each]) -> tuple[Array, Each, Each]:
        left, low, high = carry
        middle = (low + high) / 2
        passes = _passes(problem, middle)
        return left - 1, jnp.where(passes, middle, low), jnp.where(passes, high, middle)

    # While every command is safe, the loop takes no turn.
    start = jnp.where(is_safe.all(), 0, BISECTIONS), lowest, desired
    return jnp.where(is_safe, desired, jax.lax.while_loop(lambda c: c[0] > 0, halve, start)[1])


@_largest_safe.defjvp
def _largest_safe_jvp(primals: tuple, tangents: tuple) -> tuple[Each, Each]:
    """Between its bounds, the command keeps the clearance at zero: the implicit function."""
    (problem, lowest, desired), (change, lowest_change, desired_change) = primals, tangents
    command = _largest_safe(*primals)
    slope = jax.grad(lambda command: _clearance(problem, command).sum())(command)
    pushed = jax.jvp(lambda problem: _clearance(problem, command), (problem,), (change,))[1]
    between = jnp.where(command == lowest, lowest_change, pushed * safe_inverse(-slope))
    return command, jnp.where(command == desired, desired_change, between)
