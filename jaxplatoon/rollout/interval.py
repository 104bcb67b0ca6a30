"""One step of a run as the metrics see it. Extrema within it follow from the states at its ends.

A state holds a position and its two derivatives, so over an interval of length h, with σ = t / h:

- a gap, or a spacing error, follows the cubic that has its value and its rate at both ends, with
  an error O(h⁴);
- an acceleration follows the parabola through its ends whose mean is Δv / h, with an error O(h³).

No interval may hold a breakpoint.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model.formation import Formation
from jaxplatoon.model.lane import Ahead
from jaxplatoon.model.order import larger, smaller
from jaxplatoon.model.vehicle import Platoon

Values = Float[Array, " #follower"]
Flags = Bool[Array, " #follower"]
Motion = Float[Array, "3 #follower"]
CONTACT_BISECTIONS = 40


def shortest_interval() -> float:
    """Over a shorter one, Δv / h is mostly rounding, and the ends alone are used."""
    return 30 * math.sqrt(jnp.finfo(jnp.result_type(float)).eps)


def squared_tracking_error(
    followers: Float[Array, "3 *axes"] | list[Array],
    leader: Float[Array, "3 *#axes"] | list[Array],
    places: Float[Array, "*#axes"],
) -> Float[Array, "*axes"]:
    """Of x_i - [s_0 - i (d + h v_0), v_0, a_0], from deviations. `places` is -i h (v_0 - v*)."""
    position = followers[0] - places - leader[0]
    return position**2 + (followers[1] - leader[1]) ** 2 + (followers[2] - leader[2]) ** 2


def spacing_error(
    gap: Float[Array, "*axes"], speed: Float[Array, "*axes"], headway: Float[Array, "*#axes"]
) -> Float[Array, "*axes"]:
    """gap - d - h v, from the deviations of the gap and of the follower's speed."""
    return gap - headway * speed


class Cubic(eqx.Module):
    """Hermite's, from a value at the two ends of an interval, and its rate there in σ."""

    first: Values
    last: Values
    first_rate: Values
    last_rate: Values

    def at(self, place: Values | float) -> Values:
        change = self.last - self.first
        cubic = self.first_rate + self.last_rate - 2 * change
        square = change - self.first_rate - cubic
        return self.first + place * (self.first_rate + place * (square + place * cubic))

    def turning_point(self) -> Values:
        """Where the rate changes its sign, or 0 if it does not."""
        turns = self.first_rate * self.last_rate < 0
        swing = jnp.where(turns, self.first_rate - self.last_rate, jnp.inf)
        return jax.lax.stop_gradient(self.first_rate / swing)

    def minimum(self) -> Values:
        return smaller(self.at(self.turning_point()), smaller(self.first, self.last))

    def peak(self) -> Values:
        """Of the absolute value."""
        return larger(abs(self.at(self.turning_point())), larger(abs(self.first), abs(self.last)))

    def first_zero(self) -> Values:
        """The σ at which each first falls to zero. It is 2 for those that do not."""
        turn, fixed = self.turning_point(), jax.lax.stop_gradient(self)
        end = jnp.where(self.at(turn) <= 0, turn, 1.0)

        def halve(_: Array, bracket: tuple[Values, Values]) -> tuple[Values, Values]:
            middle = (bracket[0] + bracket[1]) / 2
            is_open = fixed.at(middle) > 0
            return jnp.where(is_open, middle, bracket[0]), jnp.where(is_open, bracket[1], middle)

        # Under XLA this is reached in every step, and must cost nothing until a gap closes.
        turns = jnp.where((self.minimum() <= 0).any(), CONTACT_BISECTIONS, 0)
        place = jax.lax.fori_loop(0, turns, halve, (0 * end, end))[1]
        # The gap stays zero at the contact, so dσ = -dg / g'(σ).
        gap, rate = jax.jvp(self.at, (place,), (jnp.ones_like(place),))
        rate = jax.lax.stop_gradient(jnp.where((rate < 0) & (place > 0), rate, -jnp.inf))
        place -= (gap - jax.lax.stop_gradient(gap)) / rate
        return jnp.where(self.minimum() <= 0, place, 2.0)


class Interval(eqx.Module):
    """Arrays have an entry for each follower. What has no other time is as the step starts.

    Attributes:
        start, length: in s. The last step starts at the end of the run, and has no length.
        sample: the number of the output sample at its start, or -1.
        followers, leader: their deviations from steady cruising at both ends, by component.
        command: the one that each follower gives.
        jerk: the larger size of it at the two ends.
        estimation_error: on each link, the squared norm of the false state less its estimate.
        alarm, intervening: of the detector and of the safety filter. None with no range sensor.
        power: at the wheels at both ends, in W. None unless the followers have a mass.
        formation: each follower's spacing policy.
        ahead: what each has in front of it at both ends, or None if that is its predecessor.
    """

    start: Float[Array, ""]
    length: Float[Array, ""]
    sample: Int[Array, ""]
    followers: tuple[Motion, Motion]
    leader: tuple[Float[Array, "3"], Float[Array, "3"]]
    command: Values
    jerk: Values
    estimation_error: Float[Array, " link"]
    alarm: Flags | None
    intervening: Flags | None
    platoon: Platoon
    formation: Formation
    power: tuple[Values, Values] | None = None
    ahead: tuple[Ahead, Ahead] | None = None

    def following(self, values: Values, otherwise: float = 0.0) -> Values:
        """For the followers that have something ahead. The gap of the others is `FAR_AWAY`."""
        is_present = self.ahead and self.ahead[0].is_present
        return values if is_present is None else jnp.where(is_present, values, otherwise)

    @property
    def gap(self) -> Values:
        return self.gaps().first

    @property
    def closing_speed(self) -> Values:
        return -self._relative(0)[1]

    @property
    def speed(self) -> Values:
        """Over the road."""
        return self.platoon.cruise_speed + self.followers[0][1]

    @property
    def acceleration(self) -> Values:
        return self.followers[0][2]

    def sampled(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Zero unless the step starts with an output sample, so that a sum is over those."""
        return jnp.where(self.sample >= 0, values, 0.0)

    def _relative(self, end: int) -> Float[Array, "2 follower"]:
        """The position and speed of the vehicle ahead, less the follower's."""
        own = self.followers[end][:2]
        if self.ahead is not None:
            return self.ahead[end].motion.T[:2] - own
        return jnp.hstack([self.leader[end][:2, None], own[:, :-1]]) - own

    def gaps(self) -> Cubic:
        (first, first_rate), (last, last_rate) = self._relative(0), self._relative(1)
        gap = self.formation.cruise_gap
        return Cubic(gap + first, gap + last, self.length * first_rate, self.length * last_rate)

    def spacing_errors(self) -> Cubic:
        def errors(end: int) -> list[Values]:
            _, speed, acceleration = self.followers[end]
            wanted = jax.jvp(self.formation.extra_gap, (speed,), (acceleration,))
            return [self.following(x - y) for x, y in zip(self._relative(end), wanted, strict=True)]

        (first, first_rate), (last, last_rate) = errors(0), errors(1)
        return Cubic(first, last, self.length * first_rate, self.length * last_rate)

    def squared_tracking_errors(self) -> list[Values]:
        """At its start, middle and end."""
        pairs = zip(self._with_middle(self.followers), self._with_middle(self.leader), strict=True)
        return [squared_tracking_error(x, y, self.formation.places(y[1])) for x, y in pairs]

    def peak_squared_tracking_error(self) -> Values:
        return _crest(self.squared_tracking_errors(), self._is_smooth())

    def peak_acceleration(self) -> Values:
        first, middle, last = (each[2] for each in self._with_middle(self.followers))
        vertex = _vertex(first, middle, last, self._is_smooth())
        return larger(larger(abs(first), abs(last)), abs(vertex))

    def peak_closing_rate(self) -> Values:
        """Of the closing speed over the gap, which stays finite as a gap stops closing."""
        gaps, rate, last_rate = self.gaps(), self._relative(0)[1], self._relative(1)[1]
        middle_rate = 1.5 * self._inverse() * (gaps.last - gaps.first) - (rate + last_rate) * 0.25
        points = (gaps.first, rate), (gaps.at(0.5), middle_rate), (gaps.last, last_rate)
        return _crest(
            [-v / jnp.where(gap > 0, gap, jnp.inf) for gap, v in points], self._is_smooth()
        )

    def _inverse(self) -> Float[Array, ""]:
        return 1 / larger(self.length, shortest_interval())

    def _is_smooth(self) -> Flags:
        """A stop resets the acceleration, and no polynomial follows that."""
        smooth, (first, last) = self.length > shortest_interval(), self.followers
        rest = -self.platoon.cruise_speed
        return smooth if self.platoon.reversing else smooth & (first[1] > rest) & (last[1] > rest)

    def _with_middle(self, ends: tuple[Array, Array]) -> list[list[Array]]:
        ((s0, v0, a0), (s1, v1, a1)), length = ends, self.length
        middle = [
            (s0 + s1) * 0.5 + length / 8 * (v0 - v1),
            (v0 + v1) * 0.5 + length / 8 * (a0 - a1),
            1.5 * self._inverse() * (v1 - v0) - (a0 + a1) * 0.25,
        ]
        return [[s0, v0, a0], middle, [s1, v1, a1]]


def _crest(values: list[Values], smooth: Flags) -> Values:
    """The top of the parabola through three evenly spaced values, between the outer two."""
    first, middle, last = values
    rise, bulge = last - first, 2 * middle - first - last
    # Below this, the gradient of the quotient would overflow.
    negligible = 4 * math.sqrt(jnp.finfo(bulge.dtype).tiny)
    is_inside = smooth & (abs(rise) + negligible < 2 * bulge)
    offset = rise / jnp.where(is_inside, 4 * bulge, 1.0)  # σ - 1/2
    return jnp.where(is_inside, middle + offset * rise * 0.5, larger(first, last))


def _vertex(first: Values, middle: Values, last: Values, smooth: Flags) -> Values:
    """The parabola through three evenly spaced values at its vertex, or at the nearer end."""
    slope, bend = 4 * middle - 3 * first - last, 2 * (first + last) - 4 * middle
    # The value is stationary in the vertex's place, so the place needs no gradient.
    place = jax.lax.stop_gradient(-slope / jnp.where(smooth & (bend != 0), 2 * bend, jnp.inf))
    place = smaller(larger(place, 0.0), 1.0)
    return first + place * (slope + place * bend)
