"""Where, within a step, a vehicle came to rest.

The step runs on through the stop, so its two ends lie on one smooth motion. With σ = t / h, the
parabola through v(0), a(0) and v(1) gives the stop, and the cubic that also has a(1) gives the
distance to it. That distance is stationary in the stop's place, so the parabola's error is squared.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxplatoon.model.order import smaller
from jaxplatoon.model.signal import safe_inverse
from jaxplatoon.model.vehicle import Each, Platoon
from jaxplatoon.rollout.metrics import safe_sqrt

Motions = Float[Array, "follower 3"]


def with_stops(
    platoon: Platoon,
    before: Motions,
    after: Motions,
    length: Float[Array, ""],
    jerk_at: Callable[[Motions], Each],
) -> Motions:
    """The state after the step. One that has stopped moves off again if its command is positive."""
    if platoon.reversing:
        return after
    v0, v1 = platoon.cruise_speed + before[:, 1], platoon.cruise_speed + after[:, 1]
    # The speed's parabola lies above the least of its Bézier points, and v0 is not negative.
    may_stop = smaller(v0 + length / 2 * before[:, 2], v1) < 0
    given = platoon, before.T, after.T, length, jerk_at
    return platoon.hold_at_rest(
        jax.lax.cond(may_stop.any(), lambda: _stopped(*given), lambda: after)
    )


def _stopped(
    platoon: Platoon,
    before: Float[Array, "3 follower"],
    after: Float[Array, "3 follower"],
    length: Float[Array, ""],
    jerk_at: Callable[[Motions], Each],
) -> Motions:
    v0, v1 = platoon.cruise_speed + before[1], platoon.cruise_speed + after[1]
    a0, a1, resting = length * before[2], length * after[2], platoon.resting(before)
    assert resting is not None
    bend = v1 - v0 - a0
    discriminant = a0**2 - 4 * bend * v0
    dips = (a0 < 0) & (discriminant > 0) & (2 * bend > -a0)
    stops = ((v1 < 0) | dips) & ~resting
    root = safe_sqrt(jnp.where(discriminant > 0, discriminant, 0.0))
    # The first zero of v0 + a0 σ + bend σ², in the form that cancels nothing.
    place = jnp.where(a0 > 0, a0 + root, 2 * v0) * safe_inverse(
        jnp.where(a0 > 0, -2 * bend, root - a0)
    )
    place = jnp.where(stops, smaller(place, 1.0), 1.0)
    cubic = a1 - a0 - 2 * bend
    travel = place * (v0 + place * (a0 / 2 + place * ((bend - cubic) / 3 + place * cubic / 4)))
    zero, left = jnp.zeros_like(place), length * (1 - place)
    jerk = jerk_at(jnp.stack([after[0], zero - platoon.cruise_speed, zero], axis=-1))
    moved_off = [
        before[0] + length * (travel - platoon.cruise_speed) + jerk * left**3 / 6,
        jerk * left**2 / 2 - platoon.cruise_speed,
        jerk * left,
    ]
    return jnp.where(stops, jnp.stack(moved_off), after).T
