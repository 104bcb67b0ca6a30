"""One run, and what its report says of it."""

import dataclasses
import math
from typing import Any, cast

import numpy as np
from jaxtyping import Bool, Float

from jaxplatoon.plot.curves import Curves, before_divergence, in_pieces, on_host
from jaxplatoon.plot.scene import Scene
from jaxplatoon.rollout.results import Rollout, Status, Trajectory
from jaxplatoon.rollout.simulate import simulate
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.events import LANE_CHANGES
from jaxplatoon.study.schema.tables import StudySpec

STANDSTILL = 1e-3
"""In m/s. A vehicle that creeps backwards more slowly than this is taken to stand still."""


@dataclasses.dataclass(frozen=True)
class Event:
    """`in_traffic` says that what is ahead of the vehicle need not be its predecessor."""

    time: float
    vehicle: int
    in_traffic: bool = False

    @property
    def ahead(self) -> str:
        return "what is ahead of it" if self.in_traffic else f"vehicle {self.vehicle - 1}"


@dataclasses.dataclass(frozen=True)
class Outcome:
    """How a run ended. `metrics` has the names of `Metrics`."""

    source: Source
    status: Status
    method: str
    metrics: dict[str, float]
    reason: str = ""
    backend: str = ""

    @staticmethod
    def of(source: Source, rollout: Rollout) -> "Outcome":
        metrics = {name: value.item() for name, value in rollout.metrics.as_dict().items()}
        return Outcome(
            source,
            Status(int(rollout.status)),
            rollout.method,
            metrics,
            rollout.reason,
            rollout.backend,
        )

    @property
    def collision(self) -> Event | None:
        """The vehicle is the one that hit the one ahead."""
        time, follower = self.metrics["collision_time"], self.metrics["collision_follower"]
        in_traffic = any(each.kind in LANE_CHANGES for each in self.source.spec.events or [])
        return Event(time, int(follower), in_traffic) if math.isfinite(time) else None

    def as_dict(self) -> dict[str, Any]:
        """Every metric of the run, and these. `compare` maps each run's name to such an object.

        - `collided` says whether a gap reached zero. There are no contact forces, so the run goes
          on, and gaps turn negative.
        - `status` is `ok`, `diverged` or `unresolved`. Unless it is `ok`, the metrics mean nothing.
          A run diverges when an acceleration passes 1,000 m/s². It is unresolved if its steps were
          too long for its dynamics, or a cut-in found no room.
        - `method`, `backend` and `method_reason` say which integrator ran, whether as a native
          kernel or under XLA, and why.
        """
        return self.metrics | {
            "collision_follower": self.collision and self.collision.vehicle,
            "collided": self.collision is not None,
            "status": self.status.name.lower(),
            "method": self.method,
            "backend": self.backend,
            "method_reason": self.reason,
        }


def run_study(source: Source) -> tuple[Outcome, Trajectory]:
    """The trajectory holds NumPy arrays."""
    rollout = simulate(build(source))
    assert rollout.trajectory is not None
    return Outcome.of(source, rollout), on_host(rollout.trajectory)


@dataclasses.dataclass(frozen=True)
class LinkSignals:
    """The false data on one link, and its estimate: the state packet, then the auxiliary output."""

    link: tuple[int, int]
    time: Float[np.ndarray, " time"]
    attack: Float[np.ndarray, "time packet"]
    estimate: Float[np.ndarray, "time packet"]

    @property
    def estimation_error(self) -> Float[np.ndarray, "time packet"]:
        return self.attack - self.estimate

    @staticmethod
    def of(trajectory: Trajectory, index: int) -> "LinkSignals":
        receiver, sender = trajectory.links[index].tolist()
        attack, estimate = trajectory.injected[:, index], trajectory.estimated[:, index]
        time = np.asarray(trajectory.time)
        return LinkSignals((receiver, sender), time, np.array(attack), np.array(estimate))


@dataclasses.dataclass(frozen=True)
class Findings:
    """A run up to any divergence.

    Attributes:
        closest: when the minimum gap came, and which follower kept it.
        reversal: the first vehicle to move backwards.
        worst_link: the attacked link that was estimated worst, if any was attacked.
        alarm, intervening: with a range sensor, when the monitor and the safety filter act.
    """

    curves: Curves
    command: Float[np.ndarray, "time follower"]
    spacing_error: Float[np.ndarray, "time follower"]
    closest: Event
    reversal: Event | None
    worst_link: LinkSignals | None
    alarm: Bool[np.ndarray, "time follower"] | None
    intervening: Bool[np.ndarray, "time follower"] | None
    scene: Scene

    @staticmethod
    def of(trajectory: Trajectory, spec: StudySpec | None = None) -> "Findings":
        trajectory = before_divergence(trajectory)
        curves = Curves.of(trajectory)
        sample, column = np.unravel_index(curves.gap.argmin(), curves.gap.shape)
        return Findings(
            curves=curves,
            command=np.asarray(trajectory.command),
            spacing_error=in_pieces(trajectory, lambda piece: piece.spacing_error),
            closest=Event(
                float(curves.time[sample]), int(column) + 1, trajectory.following is not None
            ),
            reversal=_first_reversal(curves),
            worst_link=_worst_link(trajectory),
            alarm=cast(Any, trajectory.alarm),
            intervening=cast(Any, trajectory.intervening),
            scene=Scene.of(trajectory, spec=spec),
        )


def _first_reversal(curves: Curves) -> Event | None:
    backwards = curves.speed < -STANDSTILL
    sample, vehicle = np.unravel_index(backwards.argmax(), backwards.shape)
    return Event(float(curves.time[sample]), int(vehicle)) if backwards.any() else None


def _worst_link(trajectory: Trajectory) -> LinkSignals | None:
    attacked = np.any(trajectory.injected, axis=(0, 2))
    if not attacked.any():
        return None
    error = in_pieces(trajectory, lambda part: ((part.attack - part.estimate) ** 2).sum(axis=-1))
    return LinkSignals.of(trajectory, int(np.where(attacked, error.sum(axis=0), -1).argmax()))
