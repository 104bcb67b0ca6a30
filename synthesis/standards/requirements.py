"""What a run is held to. Each requirement is a differentiable value, and a limit."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxplatoon.rollout.results import Trajectory
from jaxplatoon.study.schema.events import StandardsSpec
from synthesis.standards.scenarios import OUTPUT_STEP

Series = Float[Array, "time follower"]
Scalar = Float[Array, ""]


class Requirement(NamedTuple):
    """`is_least` says that the value must exceed its limit. `scale` is a large miss, for `tune`."""

    words: str
    unit: str
    is_least: bool = False
    scale: float | None = None


REQUIREMENTS = {
    "no collision": Requirement("The minimum gap", "m", True, 2.0),
    "time gap": Requirement("The minimum gap over the speed", "s", True, 1.0),
    "acceleration": Requirement("The acceleration", "m/s²", scale=2.0),
    "deceleration": Requirement("The deceleration, as a mean over 2 s", "m/s²", scale=3.5),
    "braking jerk": Requirement("The braking jerk, as a mean over 1 s", "m/s³", scale=2.5),
    "set speed": Requirement("The speed above the set speed", "m/s", scale=1.0),
    "no false alarm": Requirement("The time under an alarm with no cause", "s"),
    "cooperates again": Requirement("The followers that end with their link set aside", ""),
}
"""Those with no `scale` count events, and so have no gradient."""
LIMITED = ("acceleration", "deceleration", "braking jerk")
"""Those whose limit depends on the speed."""


class Terms(eqx.Module):
    """A scenario's own terms. An alarm is excused from the first of two times to the second."""

    set_speed: Scalar
    excused: Float[Array, "2"]


def limit_at(limits: StandardsSpec, name: str, speed: Float[Array, "..."]) -> Float[Array, "..."]:
    pair = getattr(limits, name.removeprefix("braking "))
    return jnp.interp(speed, jnp.array(limits.speeds), jnp.array(pair))


def comfort(run: Trajectory) -> dict[str, tuple[Series, Series]]:
    """For each of `LIMITED`, the values, and the greater of the speeds at their windows' ends."""
    speed, acceleration = run.deviation[:, 1:, 1] + run.cruise_speed, run.acceleration

    def fall(values: Series, seconds: float) -> tuple[Series, Series]:
        lag = round(seconds / OUTPUT_STEP)
        return (values[:-lag] - values[lag:]) / seconds, jnp.maximum(speed[:-lag], speed[lag:])

    series = (acceleration, speed), fall(speed, 2.0), fall(acceleration, 1.0)
    return dict(zip(LIMITED, series, strict=True))


def measured(
    run: Trajectory, min_gap: Scalar, terms: Terms, limits: StandardsSpec
) -> Float[Array, "requirement 2"]:
    """Each value and its limit. One that depends on the speed is taken where it is nearest."""
    speed, found = run.deviation[:, 1:, 1] + run.cruise_speed, {}
    for name, (values, speeds) in comfort(run).items():
        values, bounds = values.ravel(), limit_at(limits, name, speeds).ravel()
        worst = jnp.argmax(values / bounds)
        found[name] = values[worst], bounds[worst]
    is_excused = (run.time >= terms.excused[0]) & (run.time <= terms.excused[1])
    alarm, on_sensor = (_flags(run, each) for each in (run.alarm, run.on_sensor))
    gap = jnp.where(jnp.isinf(run.gap), 1e6, run.gap)
    found |= {
        "no collision": (min_gap, limits.gap),
        "time gap": ((gap / jnp.maximum(speed, 1.0)).min(), limits.time_gap),
        "set speed": (speed.max() - terms.set_speed, limits.overshoot),
        "no false alarm": (OUTPUT_STEP * (alarm.any(axis=1) & ~is_excused).sum(), 0.0),
        "cooperates again": (on_sensor[-1].sum(), 0.0),
    }
    return jnp.array([found[name] for name in REQUIREMENTS], float)


def _flags(run: Trajectory, flags: Bool[Array, "time follower"] | None) -> Bool[Array, "..."]:
    return jnp.zeros(run.command.shape, bool) if flags is None else flags
