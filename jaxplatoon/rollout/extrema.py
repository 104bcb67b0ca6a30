"""Extrema of the motion between two nodes, from the vehicles' states at both.

A state holds a position and its two derivatives, so over an interval of length h, with σ = t / h:

- a gap follows the cubic that has its value and its rate at both ends, with an error O(h⁴);
- an acceleration follows the parabola through its ends whose mean is Δv / h, with an error O(h³),
  and over a long interval the cubic that also accounts for Δs.

No interval may hold a breakpoint. The batch is the last axis, and followers are the one before.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxplatoon.model.order import larger, smaller
from jaxplatoon.rollout.metrics import squared_tracking_error

Values = Float[Array, "... #follower #batch"]
Motion = list[Values]
"""Position, speed and acceleration. They stay apart, because joining them slows XLA down."""
CONTACT_BISECTIONS = 40
SHORTEST_CUBIC = 0.031
"""In s. Over less, a parabola is close enough, and Δs / h² would magnify the steps' errors."""


def shortest_interval() -> float:
    """Over a shorter one, Δv / h is mostly rounding, and the ends alone are used."""
    return 30 * math.sqrt(jnp.finfo(jnp.result_type(float)).eps)


def _middle(first: Motion, last: Motion, length: Values, inverse: Values) -> Motion:
    (s0, v0, a0), (s1, v1, a1) = first, last
    return [
        (s0 + s1) / 2 + length / 8 * (v0 - v1),
        (v0 + v1) / 2 + length / 8 * (a0 - a1),
        1.5 * inverse * (v1 - v0) - (a0 + a1) / 4,
    ]


def _vertex(first: Values, middle: Values, last: Values, skew: Values | float = 0.0) -> Values:
    """The parabola through three evenly spaced values at its vertex, or at the nearer end.

    `skew` is the weight of the cubic σ (1 - σ) (1 - 2σ), which is zero at all three.
    """
    slope, bend = 4 * middle - 3 * first - last, 2 * (first + last) - 4 * middle
    # The value is stationary in the vertex's place, so the place needs no gradient.
    place = jax.lax.stop_gradient(-slope / jnp.where(bend == 0, 1.0, 2 * bend))
    place = jnp.clip(place, 0.0, 1.0)
    return first + place * (slope + place * bend + skew * (1 - place) * (1 - 2 * place))


def _skew(first: Motion, last: Motion, length: Values, inverse: Values) -> Values | float:
    """The cubic term of the acceleration that accounts for Δs as well."""
    if jnp.result_type(float) != jnp.float64:
        return 0.0
    (s0, v0, a0), (s1, v1, a1) = first, last
    skew = 60 * inverse * (inverse * (s1 - s0) - (v0 + v1) / 2) - 5 * (a0 - a1)
    return jnp.where(length > SHORTEST_CUBIC, skew, 0.0)


def peaks_between(
    followers: tuple[Motion, Motion],
    leader: tuple[Motion, Motion],
    length: Values,
    smooth: Bool[Array, "... #follower #batch"],
    time_gaps: Values,
) -> tuple[Values, Values]:
    """The largest squared tracking error and |acceleration|. Unless `smooth`, of the ends."""
    inverse = 1 / larger(length, shortest_interval())
    smooth &= length > shortest_interval()
    own, ahead = _middle(*followers, length, inverse), _middle(*leader, length, inverse)
    first, last, middle = (
        squared_tracking_error(*pair, time_gaps)
        for pair in (*zip(followers, leader, strict=True), (own, ahead))
    )
    tracking = jnp.where(smooth, _vertex(first, middle, last), first)
    a0, a1 = followers[0][2], followers[1][2]
    skew = _skew(*followers, length, inverse)
    acceleration = abs(jnp.where(smooth, _vertex(a0, own[2], a1, skew), a0))
    return (
        larger(larger(first, last), tracking),
        larger(larger(abs(a0), abs(a1)), acceleration),
    )


class Gaps(eqx.Module):
    """Each gap at the two ends of an interval, and its rate there in σ."""

    first: Values
    last: Values
    first_rate: Values
    last_rate: Values

    def at(self, place: Values) -> Values:
        change = self.last - self.first
        cubic = self.first_rate + self.last_rate - 2 * change
        square = change - self.first_rate - cubic
        return self.first + place * (self.first_rate + place * (square + place * cubic))

    def turning_point(self) -> Values:
        """Where a closing gap starts to open, or 0 if it does not."""
        turns = (self.first_rate < 0) & (self.last_rate > 0)
        swing = jnp.where(turns, self.first_rate - self.last_rate, 1.0)
        return jax.lax.stop_gradient(jnp.where(turns, self.first_rate / swing, 0.0))

    def minimum(self) -> Values:
        return smaller(self.at(self.turning_point()), smaller(self.first, self.last))

    def contact(self) -> Values:
        """The σ at which each gap first reaches zero. It is 2 for those that do not."""
        turn = self.turning_point()
        end = jnp.where(self.at(turn) <= 0, turn, 1.0)

        def halve(_: Array, bracket: tuple[Values, Values]) -> tuple[Values, Values]:
            middle = (bracket[0] + bracket[1]) / 2
            is_open = jax.lax.stop_gradient(self.at(middle)) > 0
            return jnp.where(is_open, middle, bracket[0]), jnp.where(is_open, bracket[1], middle)

        place = jax.lax.fori_loop(0, CONTACT_BISECTIONS, halve, (0 * end, end))[1]
        # The gap stays zero at the contact, so dσ = -dg / g'(σ).
        gap, rate = jax.jvp(self.at, (place,), (jnp.ones_like(place),))
        rate = jax.lax.stop_gradient(jnp.where((rate < 0) & (place > 0), rate, -jnp.inf))
        place -= (gap - jax.lax.stop_gradient(gap)) / rate
        return jnp.where(self.minimum() <= 0, place, 2.0)
