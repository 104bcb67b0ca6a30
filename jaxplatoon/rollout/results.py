"""What a rollout returns. For a batch, every array has a leading batch axis."""

import dataclasses
import enum
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.rollout.metrics import Metrics, safe_sqrt, spacing_error, squared_tracking_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Status(enum.IntEnum):
    OK = 0
    DIVERGED = 1
    UNRESOLVED = 2

    @property
    def advice(self) -> str:
        return {
            Status.OK: "The run finished.",
            Status.DIVERGED: "The run diverged: an acceleration passed 1,000 m/s², or a state "
            "overflowed. Certify the design to find which part is unstable.",
            Status.UNRESOLVED: "A gain, frequency or delay has outgrown the steps that were chosen "
            "when the study was loaded. Load it again with the largest values that it will take. "
            "A rise may also be too short for floating point, or a law too stiff for its solver: "
            "shorten run.step, or take an implicit one.",
        }[self]


class Trajectory(eqx.Module):
    """A run's samples.

    Attributes:
        deviation: each vehicle's state less steady cruising, with the leader first.
        injected, estimated: false data on the state packet, then on the auxiliary output.
        mode: the first follower's powertrain mode, from 1.
        reading: with a range sensor, its newest gap and speed of the vehicle ahead.
        received: with a range sensor, each link's newest packet in the moving frame, as it is
            stamped: before the radio delays or loses it.
        alarm, intervening: with a range sensor, whether the monitor's alarm is on, and whether
            the safety filter has changed the command.
    """

    SAMPLED: ClassVar = (
        *("time", "deviation", "command", "injected", "estimated", "mode"),
        *("reading", "received", "alarm", "intervening"),
    )
    """The fields that have a row for each sample."""

    time: Float[Array, "*batch time"]
    deviation: Float[Array, "*batch time vehicle 3"]
    command: Float[Array, "*batch time follower"]
    injected: Float[Array, "*batch time link packet"]
    estimated: Float[Array, "*batch time link packet"]
    mode: Int[Array, "*batch time"]
    links: Int[Array, "*batch link 2"]
    headway: Float[Array, "*batch"]
    cruise_gap: Float[Array, "*batch"]
    cruise_speed: Float[Array, "*batch"]
    length: Float[Array, "*batch"]
    reading: Float[Array, "*batch time follower 2"] | None = None
    received: Float[Array, "*batch time link packet"] | None = None
    alarm: Bool[Array, "*batch time follower"] | None = None
    intervening: Bool[Array, "*batch time follower"] | None = None

    def window(self, rows: slice) -> "Trajectory":
        """These samples of one run."""
        sampled = {name: getattr(self, name) for name in self.SAMPLED}
        return dataclasses.replace(self, **jax.tree.map(lambda leaf: leaf[rows], sampled))

    @property
    def attack(self) -> Float[Array, "*batch time link 3"]:
        return self.injected[..., :3]

    @property
    def estimate(self) -> Float[Array, "*batch time link 3"]:
        return self.estimated[..., :3]

    @property
    def state(self) -> Float[Array, "*batch time vehicle 3"]:
        """Position, speed and acceleration in road coordinates. The leader starts at 0."""
        speed, spacing = _spread(self.cruise_speed), _spread(self.cruise_gap + self.length)
        position = speed * self.time[..., None] - spacing * np.arange(self.deviation.shape[-2])
        return self.deviation + position[..., None] * _UNIT[0] + speed[..., None] * _UNIT[1]

    @property
    def acceleration(self) -> Float[Array, "*batch time follower"]:
        return self.deviation[..., 1:, 2]

    @property
    def gap(self) -> Float[Array, "*batch time follower"]:
        """Bumper to bumper."""
        return _spread(self.cruise_gap) + self.deviation[..., :-1, 0] - self.deviation[..., 1:, 0]

    @property
    def spacing_error(self) -> Float[Array, "*batch time follower"]:
        """zeta: the gap less the one that the follower's own speed calls for."""
        gap, speed = self.gap - _spread(self.cruise_gap), self.deviation[..., 1:, 1]
        return spacing_error(gap, speed, _spread(self.headway))

    @property
    def closing_speed(self) -> Float[Array, "*batch time follower"]:
        return self.deviation[..., 1:, 1] - self.deviation[..., :-1, 1]

    @property
    def squared_tracking_error(self) -> Float[Array, "*batch time follower"]:
        followers = [self.deviation[..., 1:, k] for k in range(3)]
        leader = [self.deviation[..., :1, k] for k in range(3)]
        time_gaps = _spread(self.headway) * np.arange(1, self.deviation.shape[-2])
        return squared_tracking_error(followers, leader, time_gaps)

    @property
    def tracking_error(self) -> Float[Array, "*batch time follower"]:
        return safe_sqrt(self.squared_tracking_error)


_UNIT = np.eye(3)


def _spread(value: Float[Array, "*batch"]) -> Float[Array, "*batch 1 1"]:
    return value[..., None, None]


class Rollout(eqx.Module):
    """`status` holds the numbers of `Status`. `method` names the integrator; `reason`, why."""

    metrics: Metrics
    status: Int[Array, "*batch"]
    trajectory: Trajectory | None
    method: str = eqx.field(static=True)
    reason: str = eqx.field(static=True, default="")

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.status == Status.OK.value

    def plot(self) -> "Figure":
        """Gaps, speeds and tracking errors against time."""
        from jaxplatoon.plot.rollout import plot_rollout  # matplotlib is slow to import

        return plot_rollout(self)

    def __repr__(self) -> str:
        if any(
            not eqx.is_array(leaf) or isinstance(leaf, Tracer) for leaf in jax.tree.leaves(self)
        ):
            return eqx.tree_pformat(self)
        status, metrics = np.asarray(self.status), self.metrics.as_dict()
        hits = np.isfinite(time := metrics.pop("collision_time"))
        follower = metrics.pop("collision_follower")
        metrics.pop("first_alarm_time", None)
        for name in ("intervention_share", "alarms"):
            if not np.any(metrics.get(name)):
                metrics.pop(name, None)
        if status.ndim == 0:
            lines = [f"Rollout ({self.method}). {Status(int(status)).advice}"]
            lines += [f"  {name:<22}{value:.6g}" for name, value in metrics.items()]
            lines += [f"  vehicle {follower} hits vehicle {follower - 1} at {time:g} s"] * int(hits)
            return "\n".join(lines)
        good = status == Status.OK
        lines = [
            f"{status.size} rollouts ({self.method}): {good.sum()} finished, {hits.sum()} collided"
        ]
        for name, values in metrics.items() if good.any() else ():
            low, middle, high = np.quantile(values[good], [0, 0.5, 1])
            lines.append(f"  {name:<22}median {middle:.6g}, from {low:.6g} to {high:.6g}")
        return "\n".join(lines)
