"""Extrema of the motion between two nodes, from the vehicles' states at both.

A state holds a position and its two derivatives, so over an interval of length h, with σ = t / h:

- a gap, or a spacing error, follows the cubic that has its value and its rate at both ends, with
  an error O(h⁴);
- an acceleration follows the parabola through its ends whose mean is Δv / h, with an error O(h³),
  and over a long interval the cubic that also accounts for Δs. Its slope is the jerk.

No interval may hold a breakpoint. The batch is the last axis, and followers are the one before.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxplatoon.model.fusion import stored
from jaxplatoon.model.order import larger, smaller
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.metrics import closing_rate, spacing_error, squared_tracking_error

Values = Float[Array, "... #follower #batch"]
Flags = Bool[Array, "... #follower #batch"]
Motion = list[Values]
"""Position, speed and acceleration. They stay apart, because joining them slows XLA down."""
CONTACT_BISECTIONS = 40
SHORTEST_CUBIC = 0.031
"""In s. Over less, a parabola is close enough, and Δs / h² would magnify the steps' errors."""
SHORTEST_BEND = 1e-3
"""In s. Over less the jerk is taken as Δa / h, since Δv / h² would be mostly rounding."""


def shortest_interval() -> float:
    """Over a shorter one, Δv / h is mostly rounding, and the ends alone are used."""
    return 30 * math.sqrt(jnp.finfo(jnp.result_type(float)).eps)


class Spacing(eqx.Module):
    """`time_gaps` holds i h. `rest` is the deviation in speed at which a vehicle is held."""

    time_gaps: Float[Array, "follower #batch"]
    cruise_gap: Float[Array, " #batch"]
    rest: Float[Array, " #batch"] | None

    @staticmethod
    def of(batch: Batch) -> "Spacing":
        def of_member(study: Study) -> Spacing:
            platoon, places = study.platoon, jnp.arange(1, study.graph.followers + 1)
            rest = None if platoon.reversing else -platoon.cruise_speed
            return Spacing(places * platoon.headway, platoon.cruise_gap, rest)

        def reads(study: Study) -> tuple:
            return study.platoon.headway, study.platoon.standstill_gap, study.platoon.cruise_speed

        return batch.map(of_member, reads=reads)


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


class Peaks(eqx.Module):
    """Of the squared tracking error, of the closing rate, and of the others' absolute values."""

    tracking: Values
    acceleration: Values
    spacing: Values
    closing_rate: Values
    jerk: Values


class Intervals(eqx.Module):
    """The followers and the leader, at both ends of each of some consecutive intervals.

    Attributes:
        relative: the position and speed of the vehicle ahead, less the follower's.
    """

    followers: tuple[Motion, Motion]
    relative: tuple[Motion, Motion]
    leader: tuple[Motion, Motion]
    length: Float[Array, "row 1 #batch"]
    spacing: Spacing

    @staticmethod
    def of(
        nodes: list[Float[Array, "row+1 follower batch"]],
        leader: tuple[Float[Array, "row 3 #batch"], Float[Array, "row 3 #batch"]],
        length: Float[Array, "row #batch"],
        spacing: Spacing,
    ) -> "Intervals":
        """`leader` is as each interval starts and ends. Only its acceleration may jump between."""
        path = jnp.concatenate([leader[0], leader[1][-1:]])[:, :, None]
        ahead = [
            jnp.concatenate([jnp.broadcast_to(path[:, k], own[:, :1].shape), own[:, :-1]], axis=1)
            for k, own in enumerate(nodes[:2])
        ]
        nodes, ahead = stored((nodes, ahead))

        def ends(motion: Motion) -> tuple[Motion, Motion]:
            return [each[:-1] for each in motion], [each[1:] for each in motion]

        first, last = (
            [front[k] - own[k] for k in range(2)]
            for front, own in zip(ends(ahead), ends(nodes), strict=True)
        )
        before, after = ([end[:, k, None] for k in range(3)] for end in leader)
        return Intervals(ends(nodes), (first, last), (before, after), length[:, None], spacing)

    def gaps(self) -> Cubic:
        ((first, first_rate), (last, last_rate)), gap = self.relative, self.spacing.cruise_gap
        return Cubic(gap + first, gap + last, self.length * first_rate, self.length * last_rate)

    def spacing_errors(self) -> Cubic:
        headway, ends = self.spacing.time_gaps[0], zip(self.relative, self.followers, strict=True)
        (first, first_rate), (last, last_rate) = (
            [spacing_error(relative[k], own[k + 1], headway) for k in range(2)]
            for relative, own in ends
        )
        return Cubic(first, last, self.length * first_rate, self.length * last_rate)

    def peaks(self, smooth: Flags | bool = True, jerk: Values | None = None) -> Peaks:
        """In each interval; of its ends alone, unless it is `smooth`.

        `jerk` comes from a method of low order, whose errors the cubic term would magnify.
        """
        (first, last), length, rest = self.followers, self.length, self.spacing.rest
        inverse = 1 / larger(length, shortest_interval())
        smooth &= length > shortest_interval()
        if rest is not None:  # a stop resets the acceleration, and no polynomial follows that
            smooth &= (first[1] > rest) & (last[1] > rest)

        own, ahead = (_middle(*each, length, inverse) for each in (self.followers, self.leader))
        pairs = (first, self.leader[0]), (own, ahead), (last, self.leader[1])
        tracking = [squared_tracking_error(*pair, self.spacing.time_gaps) for pair in pairs]
        gaps, ((_, rate), (_, last_rate)) = self.gaps(), self.relative
        middle_rate = 1.5 * inverse * (gaps.last - gaps.first) - (rate + last_rate) / 4
        closing = (gaps.first, -rate), (gaps.at(0.5), -middle_rate), (gaps.last, -last_rate)
        a0, a1, skew, tracking_skew = first[2], last[2], 0.0, 0.0
        if jerk is None:
            skew = _skew(first, last, length, inverse)
            # Noise ripples the acceleration within an interval, and the tracking error with it.
            ripple = skew - _skew(*self.leader, length, inverse)
            tracking_skew = 2 * (own[2] - ahead[2]) * ripple
            bend = jnp.where(length > SHORTEST_BEND, 4 * own[2] - 2 * (a0 + a1), 0.0)
            jerk = jnp.where(smooth, inverse * (abs(a1 - a0 + skew) + abs(bend)), 0.0)
        return Peaks(
            _crest(tracking, smooth, tracking_skew),
            larger(larger(abs(a0), abs(a1)), abs(_vertex(a0, own[2], a1, smooth, skew))),
            self.spacing_errors().peak(),
            _crest([closing_rate(*each) for each in closing], smooth),
            jerk,
        )


def _middle(first: Motion, last: Motion, length: Values, inverse: Values) -> Motion:
    (s0, v0, a0), (s1, v1, a1) = first, last
    return [
        (s0 + s1) / 2 + length / 8 * (v0 - v1),
        (v0 + v1) / 2 + length / 8 * (a0 - a1),
        1.5 * inverse * (v1 - v0) - (a0 + a1) / 4,
    ]


def _crest(values: list[Values], smooth: Flags | bool, skew: Values | float = 0.0) -> Values:
    """The top of the parabola through three evenly spaced values, between the outer two.

    `skew` is as for `_vertex`.
    """
    first, middle, last = values
    rise, bulge = last - first, 2 * middle - first - last
    # Below this, the gradient of the quotient would overflow.
    negligible = 4 * math.sqrt(jnp.finfo(bulge.dtype).tiny)
    is_inside = smooth & (abs(rise) + negligible < 2 * bulge)
    offset = rise / jnp.where(is_inside, 4 * bulge, 1.0)  # σ - 1/2
    top, ends = middle + offset * rise / 2, larger(first, last)
    if not isinstance(skew, float):
        top = larger(top + skew * offset * (2 * offset**2 - 0.5), ends)
    return jnp.where(is_inside, top, ends)


def _vertex(
    first: Values, middle: Values, last: Values, smooth: Flags | bool, skew: Values | float = 0.0
) -> Values:
    """The parabola through three evenly spaced values at its vertex, or at the nearer end.

    `skew` is the weight of the cubic σ (1 - σ) (1 - 2σ), which is zero at all three.
    """
    slope, bend = 4 * middle - 3 * first - last, 2 * (first + last) - 4 * middle
    # The value is stationary in the vertex's place, so the place needs no gradient.
    place = jax.lax.stop_gradient(-slope / jnp.where(smooth & (bend != 0), 2 * bend, jnp.inf))
    place = smaller(larger(place, 0.0), 1.0)
    if not isinstance(skew, float):
        slope += skew * (1 - place) * (1 - 2 * place)
    return first + place * (slope + place * bend)


def _skew(first: Motion, last: Motion, length: Values, inverse: Values) -> Values | float:
    """The cubic term of the acceleration that accounts for Δs as well."""
    if jnp.result_type(float) != jnp.float64:
        return 0.0
    (s0, v0, a0), (s1, v1, a1) = first, last
    skew = 60 * inverse * (inverse * (s1 - s0) - (v0 + v1) / 2) - 5 * (a0 - a1)
    return jnp.where(length > SHORTEST_CUBIC, skew, 0.0)
