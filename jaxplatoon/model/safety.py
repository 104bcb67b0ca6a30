"""The safety filter: the largest command, up to the controller's, that a braking plan allows.

The plan is: the commands that are already in the actuator's delay, the new one for a period, and
then full braking. Its acceleration is a staircase whose speed bounds the true one from above,
however the lag switches. The vehicle ahead is taken to brake at its limit, from the worst state
that the reading allows. `docs/proofs.md` proves that a plan which keeps the margin stays safe.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxplatoon.codegen.outline import bounded_while
from jaxplatoon.constants import GRAVITY
from jaxplatoon.model.order import larger, smaller
from jaxplatoon.model.part import AbstractPart
from jaxplatoon.model.sensor import FAR_AWAY, Calibration, Reading, Sighting
from jaxplatoon.model.signal import safe_inverse
from jaxplatoon.model.vehicle import Each, Uncertainty, highest_target

STAIRS = ((1.0, 0.31), (0.5, 0.78), (0.2, 1.5))
"""Heights and widths of a staircase whose integral is never below that of exp(-x)."""
BISECTIONS = 36
"""They leave the command within 2e-11 of its range from the largest that passes."""
FAR = 0.05
"""In m: the clearance that `_is_far` asks for. It is well above any rounding."""
EASING = 1.0
"""In m/s²: how a follower slows down to its speed ceiling, if it starts above that."""
ROUNDING = 0.01, 1e-5
"""Kept beyond the margin in single precision: in m, and for each metre of the position."""
Tree = TypeVar("Tree")


class _Encounter(eqx.Module):
    """The worst case that a reading allows. Time runs from the instant that it shows.

    Attributes:
        room: the least that the gap was, less the margin.
        speed, deceleration: the least speed that the vehicle ahead had, and its hardest braking.
        braking: the steady deceleration that the follower is sure of under full braking.
        floor: zero if the follower may stop before it brakes fully, and else -`braking`. A stop
            resets the acceleration to zero, so the bound on it must then not go below that.
        ceiling: the speed that no plan may pass, or None.
    """

    room: Each
    speed: Each
    deceleration: Each
    braking: Float[Array, ""]
    shortest_lag: Each
    longest_lag: Each
    floor: Each
    ceiling: Each | None

    def limit(self, time: Each) -> Each:
        """How far the follower may have gone by then."""
        time = smaller(time, self.speed / self.deceleration)
        return self.room + (self.speed - self.deceleration * time / 2) * time


class _Plan(eqx.Module):
    """Upper bounds on the follower's motion so far.

    Its clearance is the least of the gap less the margin, and the ceiling less the speed.
    """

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
        speed = larger(self.speed + level * moving, 0.0)
        clearance = smaller(self.clearance, smaller(first, second))
        if worst.ceiling is not None:
            clearance = smaller(clearance, worst.ceiling - speed)
        return _Plan(self.time + moving, distance(moving), speed, self.acceleration, clearance)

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
        return plan.coasted(-worst.braking, plan.speed / worst.braking, worst)


class AbstractSafetyFilter(AbstractPart):
    """The last word on one follower's command, which is then held until the next reading."""

    @abstractmethod
    def __call__(
        self,
        car: Calibration,
        reading: Reading,
        own: Float[Array, "3"],
        queue: Float[Array, " age"],
        desired: Float[Array, ""],
    ) -> Float[Array, ""]:
        """The command to hold for a period. `queue` holds the earlier ones, the newest first."""

    def hardest_ahead(self, car: Calibration) -> Float[Array, ""] | float:
        """The braking that it allows the vehicle ahead, in m/s²."""
        return GRAVITY

    def horizon(
        self, car: Calibration, last: "Horizon", sighting: Sighting, own: Float[Array, "3"]
    ) -> "Horizon":
        """What a missed reading or an empty lane still shows, as the reading that it is given.

        Since the last reading, the vehicle ahead has at worst braked as hard as it can. Just beyond
        the sensor's range, something may stand.
        """
        sensor, period, braking = car.sensor, car.sensor.period, self.hardest_ahead(car)
        speed = larger(last.reading.speed - sensor.speed_error, 0.0)
        time, behind = smaller(period, speed / braking), _farthest(car, own, sensor.delay)
        gained = (speed - braking * time / 2) * time - _farthest(car, own, period)
        older = Reading(
            last.reading.gap + gained + (behind - last.behind),
            speed - braking * time + sensor.speed_error,
        )
        reach = FAR_AWAY if sensor.range is None else sensor.range + sensor.gap_error

        def chosen(older: Each, beyond: Each, read: Each) -> Each:
            return jnp.where(sighting.is_missed, older, jnp.where(sighting.is_empty, beyond, read))

        beyond = jnp.asarray(reach), jnp.zeros(())
        return Horizon(Reading(*map(chosen, older, beyond, sighting.reading)), behind)


class Horizon(eqx.Module):
    """A reading that bounds what is ahead, and how far `behind` the follower it counts from."""

    reading: Reading
    behind: Each

    @staticmethod
    def first(car: Calibration, reading: Reading, own: Float[Array, "3"]) -> "Horizon":
        """For a first `horizon` at the same instant, which then gives no more room than this."""
        gained = (reading.speed + car.sensor.speed_error) * car.sensor.period
        gap = reading.gap - gained + _farthest(car, own, car.sensor.period)
        return Horizon(Reading(gap, reading.speed), _farthest(car, own, car.sensor.delay))


def _farthest(car: Calibration, own: Float[Array, "3"], time: Each | float) -> Each:
    """The most that the follower can have driven in that last time: it was braking hard."""
    speed = larger(car.platoon.cruise_speed + own[1], 0.0)
    return (speed + car.platoon.braking_range()[1] * time / 2) * time


class _Problem(eqx.Module):
    """`plan` reaches the present, and `queue` holds the commands that are yet to act.

    `dead_time` is the longest, and `spread` how much shorter it may be, or None.
    """

    worst: _Encounter
    plan: _Plan
    queue: Float[Array, " age"]
    gain: Float[Array, ""]
    uncertainty: Uncertainty | None
    dead_time: Float[Array, ""]
    spread: Float[Array, ""] | None
    period: float = eqx.field(static=True)

    def is_far(self, desired: Each) -> Bool[Array, ""]:
        """A cheap test which implies that the whole plan passes, so that none need be made.

        No plan is faster than one that keeps the highest acceleration for the delay, a period and
        the staircase's area, and then brakes fully. Against a vehicle that brakes at least as hard,
        that one's gap is least now or at rest.
        """
        worst, plan = self.worst, self.plan
        highest = highest_target(
            self.gain, self.uncertainty, jnp.maximum(self.queue.max(), desired)
        )
        level = jnp.maximum(jnp.maximum(plan.acceleration, highest), 0.0)
        time = self.dead_time + self.period + sum(x * y for x, y in STAIRS) * worst.longest_lag
        speed = plan.speed + level * time
        reach = plan.distance + (plan.speed + speed) * (time / 2) + speed**2 * (0.5 / worst.braking)
        at_rest = worst.room + worst.speed**2 * (0.5 / larger(worst.deceleration, worst.braking))
        is_slow = worst.ceiling is None or worst.ceiling - speed > FAR
        return (worst.room - plan.distance > FAR) & (at_rest - reach > FAR) & is_slow

    def committed(self, command: Each) -> _Plan:
        """Up to where the new command is sure to act. If the delay is known, it has no part yet.

        Otherwise any of the commands that follow one may act in its place.
        """
        left, acting = self.dead_time - self.period * np.arange(len(self.queue)), self.queue
        later = jnp.append(command, self.queue)
        for shift in range(1, len(later)) if self.spread is not None else ():
            early = later[np.maximum(np.arange(1, len(later)) - shift, 0)]
            may_act = self.spread > (shift - 1 + 1e-9) * self.period  # pyright: ignore
            acting = jnp.where(may_act & (early > acting), early, acting)
        given = (
            highest_target(self.gain, self.uncertainty, acting),
            smaller(self.period, larger(0.0, left)),
        )
        return jax.lax.scan(
            lambda plan, each: (plan.driven(*each, self.worst), None),
            self.plan,
            given,
            reverse=True,
        )[0]

    def whole(self, committed: _Plan, command: Each) -> _Plan:
        plan = committed if self.spread is None else self.committed(command)
        target = highest_target(self.gain, self.uncertainty, command)
        return plan.driven(target, self.period, self.worst).stopped(self.worst)

    def passes(self, committed: _Plan, command: Each) -> Bool[Array, ""]:
        """A piece that is NaN drops out of the plan's clearance, but not out of its distance."""
        plan = self.whole(committed, command)
        return (plan.clearance >= 0) & jnp.isfinite(plan.distance)


class SafetyFilter(AbstractSafetyFilter):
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
        car: Calibration,
        reading: Reading,
        own: Float[Array, "3"],
        queue: Float[Array, " age"],
        desired: Float[Array, ""],
    ) -> Float[Array, ""]:
        assert car.platoon.limits is not None
        lowest = -car.platoon.limits.braking
        desired = jnp.where(jnp.isnan(desired), lowest, car.platoon.saturate(desired))
        if (uncertainty := car.platoon.uncertainty) is not None:
            # No proved run gets here. A car that is engaged too fast slows down, and gently.
            is_fast = car.platoon.cruise_speed + own[1] > uncertainty.speed_ceiling
            easing = car.platoon.saturate(-(EASING + uncertainty.push) / car.platoon.gain)
            desired = jnp.where(is_fast, smaller(desired, easing), desired)
        return _largest_safe(self.problem(car, reading, own, queue), lowest, desired)

    def hardest_ahead(self, car: Calibration) -> Float[Array, ""]:
        own = car.platoon.braking_range()[1]
        return jnp.where(car.behind_leader, self.braking_ahead, larger(self.braking_ahead, own))

    def problem(
        self,
        car: Calibration,
        reading: Reading,
        own: Float[Array, "3"],
        queue: Float[Array, " age"],
    ) -> _Problem:
        platoon, sensor, uncertainty = car.platoon, car.sensor, car.platoon.uncertainty
        (braking, hardest), period, age = platoon.braking_range(), sensor.period, sensor.delay
        speed = larger(platoon.cruise_speed + own[1], 0.0)
        dead_time = jnp.asarray(platoon.dead_time) + (
            0.0 if uncertainty is None else uncertainty.later
        )
        room = reading.gap - sensor.gap_error - self.margin
        if car.is_single:
            room -= ROUNDING[0] + ROUNDING[1] * abs(jax.lax.stop_gradient(own[0]))
        ceiling = uncertainty and uncertainty.speed_ceiling
        worst = _Encounter(
            room,
            larger(reading.speed - sensor.speed_error, 0.0),
            self.hardest_ahead(car),
            braking,
            *platoon.lag_range(),
            jnp.where(speed > hardest * (dead_time + period), -braking, 0.0),
            None if ceiling is None else jnp.where(speed > ceiling, FAR_AWAY, ceiling),
        )
        distance = _farthest(car, own, age)
        acceleration = jnp.where(own[2] < worst.floor, worst.floor, own[2])
        plan = _Plan(age, distance, speed, acceleration, worst.limit(age) - distance)
        spread = uncertainty and uncertainty.earlier + uncertainty.later
        return _Problem(worst, plan, queue, platoon.gain, uncertainty, dead_time, spread, period)


def _only_if(condition: Bool[Array, ""], compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Under `vmap` a `cond` runs both branches. A loop of one turn is skipped if none needs it."""
    start = condition, otherwise
    return bounded_while(1, lambda c: c[0], lambda _: (jnp.array(False), compute()), start)[1]


@jax.custom_jvp
def _largest_safe(problem: _Problem, lowest: Each, desired: Each) -> Each:
    """It tries `desired`, and then bisects. The lower end has always passed, or is full braking."""

    def searched() -> Each:
        committed = problem.committed(desired)

        def halve(carry: tuple[Array, Each, Each]) -> tuple[Array, Each, Each]:
            left, low, high = carry
            middle = jnp.where(left > BISECTIONS, high, (low + high) / 2)
            passes = problem.passes(committed, middle)
            left = jnp.where(passes & (left > BISECTIONS), 0, left - 1)
            return left, jnp.where(passes, middle, low), jnp.where(passes, high, middle)

        start = jnp.array(BISECTIONS + 1), lowest, desired
        return bounded_while(BISECTIONS + 1, lambda carry: carry[0] > 0, halve, start)[1]

    return _only_if(~problem.is_far(desired), searched, desired)


@_largest_safe.defjvp
def _largest_safe_jvp(primals: tuple, tangents: tuple) -> tuple[Each, Each]:
    """Between its bounds, the command keeps the clearance at zero: the implicit function."""
    (problem, lowest, desired), (change, lowest_change, desired_change) = primals, tangents
    command = _largest_safe(*primals)

    def clearance(problem: _Problem, command: Each) -> Each:
        return problem.whole(problem.committed(command), command).clearance

    def sensitivities() -> _Problem:
        pushes, slope = jax.grad(clearance, (0, 1))(problem, command)
        return jax.tree.map(lambda push: push * safe_inverse(-slope), pushes)

    is_between = (command != desired) & (command != lowest)
    slopes = _only_if(is_between, sensitivities, jax.tree.map(jnp.zeros_like, problem))
    between = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, slopes, change)))
    at_bound = jnp.where(command == desired, desired_change, lowest_change)
    return command, jnp.where(is_between, between, at_bound)
