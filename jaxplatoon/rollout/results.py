"""What a rollout returns. For a batch, every array has a leading batch axis."""

import dataclasses
import enum
import math
from operator import itemgetter
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.display import card
from jaxplatoon.errors import InputError
from jaxplatoon.extras import optional
from jaxplatoon.rollout.interval import Interval, spacing_error, squared_tracking_error
from jaxplatoon.rollout.metrics import Metrics, safe_sqrt
from jaxplatoon.wording import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxplatoon.model.study import Study
    from jaxplatoon.plot.animation import PlatoonAnimation


DIVERGED_ACCELERATION = 1e3


class Status(enum.IntEnum):
    """How a run ended. Unless it is `OK`, the metrics mean nothing."""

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
            "shorten run.step, or take an implicit one. Or a cut-in found no room: `simulate` that "
            "study alone to see which.",
        }[self]


class Following(eqx.Module):
    """What does not follow from the deviations alone, where followers or their targets differ.

    With nothing ahead the gap is infinite, and the closing speed and the spacing error are 0.
    """

    gap: Float[Array, "*batch time follower"]
    closing_speed: Float[Array, "*batch time follower"]
    spacing_error: Float[Array, "*batch time follower"]
    squared_tracking_error: Float[Array, "*batch time follower"]

    @staticmethod
    def of(interval: Interval) -> "Following":
        """As the step starts."""
        gap, errors = interval.following(interval.gap, math.inf), interval.spacing_errors()
        tracking = interval.squared_tracking_errors()[0]
        return Following(gap, interval.closing_speed, errors.first, tracking)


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
        on_sensor: in traffic, whether the follower has set its link aside.
        following, places: None unless the followers differ, or there is other traffic. `places`
            holds each vehicle's position at zero deviation, from the leader's.
    """

    SAMPLED: ClassVar = (
        *("time", "deviation", "command", "injected", "estimated", "mode"),
        *("reading", "received", "alarm", "intervening", "on_sensor", "following"),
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
    on_sensor: Bool[Array, "*batch time follower"] | None = None
    following: Following | None = None
    places: Float[Array, "*batch vehicle"] | None = None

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
        places = -spacing * np.arange(self.deviation.shape[-2])
        places = places if self.places is None else self.places[..., None, :]
        position = speed * self.time[..., None] + places
        return self.deviation + position[..., None] * _UNIT[0] + speed[..., None] * _UNIT[1]

    @property
    def acceleration(self) -> Float[Array, "*batch time follower"]:
        return self.deviation[..., 1:, 2]

    @property
    def gap(self) -> Float[Array, "*batch time follower"]:
        """Bumper to bumper, to whatever is ahead."""
        if self.following:
            return self.following.gap
        return _spread(self.cruise_gap) + self.deviation[..., :-1, 0] - self.deviation[..., 1:, 0]

    @property
    def spacing_error(self) -> Float[Array, "*batch time follower"]:
        """zeta: the gap less the one that the follower's own speed calls for."""
        if self.following:
            return self.following.spacing_error
        gap, speed = self.gap - _spread(self.cruise_gap), self.deviation[..., 1:, 1]
        return spacing_error(gap, speed, _spread(self.headway))

    @property
    def closing_speed(self) -> Float[Array, "*batch time follower"]:
        if self.following:
            return self.following.closing_speed
        return self.deviation[..., 1:, 1] - self.deviation[..., :-1, 1]

    @property
    def squared_tracking_error(self) -> Float[Array, "*batch time follower"]:
        if self.following:
            return self.following.squared_tracking_error
        followers = [self.deviation[..., 1:, k] for k in range(3)]
        leader = [self.deviation[..., :1, k] for k in range(3)]
        time_gaps = _spread(self.headway) * np.arange(1, self.deviation.shape[-2])
        return squared_tracking_error(followers, leader, -time_gaps * leader[1])

    @property
    def tracking_error(self) -> Float[Array, "*batch time follower"]:
        return safe_sqrt(self.squared_tracking_error)

    def to_dataframe(self) -> Any:
        """A pandas `DataFrame` with the columns of `trajectory.csv`. It needs the extra `pandas`.

        For a batch, the index is the run and then the sample.
        """
        from jaxplatoon.columns import columns_of, exported_arrays

        pandas, runs = optional("pandas"), jax.tree.map(np.asarray, self)
        if self.time.ndim == 1:
            return pandas.DataFrame(columns_of(exported_arrays(runs)))
        members = (jax.tree.map(itemgetter(k), runs) for k in range(len(self.time)))
        frames = [member.to_dataframe() for member in members]
        return pandas.concat(frames, keys=range(len(frames)), names=["run"])

    def plot(self) -> "Figure":
        """Gaps, speeds and accelerations against time."""
        from jaxplatoon.plot.rollout import plot_trajectory  # matplotlib is slow to import

        return plot_trajectory(self._single())

    def animate(
        self, frames: int = 150, first: int | None = None, study: "Study | None" = None
    ) -> "PlatoonAnimation":
        """The platoon from above, with attacked links, alarms, the filter and collisions marked.

        A notebook shows it as a player, and its `save("run.gif")` writes a film.

        Args:
            frames: how many, spread evenly over the run.
            first: the foremost of the 12 vehicles shown. By default, the minimum gap is in view.
            study: the one that was run. With it, cut-ins, human drivers and hills are drawn.
        """
        from jaxplatoon.plot.animation import PlatoonAnimation
        from jaxplatoon.plot.scene import Scene

        spec = getattr(study and study.source, "spec", None)
        return PlatoonAnimation(Scene.of(self._single(), frames, first, spec))

    def _single(self) -> "Trajectory":
        if self.time.ndim > 1:
            raise InputError(
                "This is a batch. Take one run first: jax.tree.map(lambda x: x[0], trajectory)."
            )
        return self

    def _repr_html_(self) -> str | None:
        if not _holds_values(self):
            return None
        run = jax.tree.map(np.asarray, self)
        *batch, samples, followers = run.command.shape
        size = f"{counted(followers, 'follower')}, {counted(samples, 'sample')}"
        title = f"{math.prod(batch):,} trajectories" if batch else "Trajectory"
        with np.errstate(all="ignore"):  # a diverged run overflows
            signals = {
                "gap (m)": run.gap,
                "spacing_error (m)": run.spacing_error,
                "closing_speed (m/s)": run.closing_speed,
                "acceleration (m/s²)": run.acceleration,
                "command (m/s²)": run.command,
            }
        rows = [(name, float(x.min()), float(x.max())) for name, x in signals.items()]
        return card(
            f"{title}: {size} to {run.time.max():g} s", ("Signal", "Minimum", "Maximum"), rows
        )


_UNIT = np.eye(3)


def _spread(value: Float[Array, "*batch"]) -> Float[Array, "*batch 1 1"]:
    return value[..., None, None]


class Rollout(eqx.Module):
    """The result of `simulate`. For a batch, every array has a leading axis of members.

    Attributes:
        status: the numbers of `Status`.
        method: the integrator's name.
        backend: "native" if the steps ran as a compiled kernel, and else "xla".
        reason: why it was that integrator, and that back end.
        overlap: the number of the first event that cut in where there was no room, or 0. It is
            None if no event changes what is in the lane.
    """

    metrics: Metrics
    status: Int[Array, "*batch"]
    trajectory: Trajectory | None
    method: str = eqx.field(static=True)
    reason: str = eqx.field(static=True, default="")
    backend: str = eqx.field(static=True, default="xla")
    overlap: Int[Array, "*batch"] | None = None

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.status == Status.OK.value

    def plot(self) -> "Figure":
        """Gaps, speeds and accelerations against time."""
        from jaxplatoon.plot.rollout import plot_rollout  # matplotlib is slow to import

        return plot_rollout(self)

    def _overview(self) -> tuple[str, list[str], dict[str, list[float]]]:
        """A title, any collision, and each metric: its value, or its median, least and most."""
        status, metrics = np.asarray(self.status), self.metrics.as_dict()
        hits = np.isfinite(time := metrics.pop("collision_time"))
        follower = metrics.pop("collision_follower")
        metrics.pop("first_alarm_time", None)
        for name in ("intervention_share", "alarms"):
            if not np.any(metrics.get(name)):
                metrics.pop(name, None)
        if status.ndim == 0:
            ahead = f"vehicle {follower - 1}" if self.overlap is None else "what is ahead of it"
            return (
                f"Rollout ({self.method}). {Status(int(status)).advice}",
                [f"vehicle {follower} hits {ahead} at {time:g} s"] * int(hits),
                {name: [value.item()] for name, value in metrics.items()},
            )
        good = status == Status.OK
        finished = {name: values[good] for name, values in metrics.items() if good.any()}
        return (
            f"{status.size} rollouts ({self.method}): {good.sum()} finished, {hits.sum()} collided",
            [],
            {name: [float(np.median(x)), x.min(), x.max()] for name, x in finished.items()},
        )

    def __repr__(self) -> str:
        if not _holds_values(self):
            return eqx.tree_pformat(self)
        title, notes, rows = self._overview()
        form = "median {:.6g}, from {:.6g} to {:.6g}" if self.status.ndim else "{:.6g}"
        lines = [f"{name:<22}{form.format(*values)}" for name, values in rows.items()]
        return "\n  ".join([title, *lines, *notes])

    def _repr_html_(self) -> str | None:
        if not _holds_values(self):
            return None
        title, notes, rows = self._overview()
        headings = ("Median", "Minimum", "Maximum") if self.status.ndim else ("Value",)
        return card(title, ("Metric", *headings), [(k, *x) for k, x in rows.items()], notes)


def _holds_values(result: eqx.Module) -> bool:
    """A result may also hold tracers, shapes or axes."""
    return all(eqx.is_array(x) and not isinstance(x, Tracer) for x in jax.tree.leaves(result))
