"""What a study puts around a run, which its samples do not hold: other vehicles, drivers, hills."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

if TYPE_CHECKING:
    from jaxplatoon.study.schema.events import CutInSpec
    from jaxplatoon.study.schema.tables import StudySpec

STRANGER_LENGTH = 4.5
"""In m. The model gives a vehicle that cuts in, and an obstacle, a rear and no length."""


@dataclasses.dataclass(frozen=True)
class Traffic:
    """At each frame. Positions are along the road, from where the leader starts.

    Attributes:
        strangers: the rear of each vehicle that cuts in and of each obstacle, or NaN while it is
            out of the lane.
        has_left: whether each vehicle has cut out.
        is_human: whether a human drives each vehicle.
        grade, height: of the road under the foremost vehicle. They are None on a level road.
    """

    strangers: Float[np.ndarray, "frame stranger"]
    has_left: Bool[np.ndarray, "frame vehicle"]
    is_human: Bool[np.ndarray, " vehicle"]
    grade: Float[np.ndarray, " frame"] | None = None
    height: Float[np.ndarray, " frame"] | None = None

    @staticmethod
    def none(frames: int, vehicles: int) -> "Traffic":
        has_left = np.zeros((frames, vehicles), bool)
        return Traffic(np.zeros((frames, 0)), has_left, has_left[0])

    @staticmethod
    def of(
        spec: "StudySpec",
        time: Float[np.ndarray, " time"],
        position: Float[np.ndarray, "time vehicle"],
        vehicles: range,
        rows: np.ndarray,
    ) -> "Traffic":
        """`position` holds the fronts of `vehicles` at every sample. `rows` picks the frames."""
        now, strangers = time[rows], []
        has_left = np.zeros((rows.size, len(vehicles)), bool)
        for event in spec.events or []:
            if event.kind == "cut_in" and event.follower in vehicles:
                front = np.interp(event.start, time, position[:, vehicles.index(event.follower)])
                strangers.append(front + event.gap + _travelled(event, now))
            elif event.kind == "obstacle":
                strangers.append(np.where(now >= event.start, event.position, np.nan))
            elif event.kind == "cut_out" and event.vehicle in vehicles:
                has_left[:, vehicles.index(event.vehicle)] |= now >= event.start
        is_human = [k > 0 and spec.of_follower(k).controller.law == "idm" for k in vehicles]
        traffic = Traffic(np.reshape(strangers, (-1, rows.size)).T, has_left, np.array(is_human))
        if spec.road is None or not any(spec.road.grades):
            return traffic
        knots = spec.road.position or [0.0]
        grade = np.interp(position[:, 0], knots, np.resize(spec.road.grades, len(knots)))
        climbs = np.diff(position[:, 0], prepend=position[0, 0]) * np.sin(np.arctan(grade))
        return dataclasses.replace(traffic, grade=grade[rows], height=np.cumsum(climbs)[rows])


def _travelled(
    event: "CutInSpec", time: Float[np.ndarray, " frame"]
) -> Float[np.ndarray, " frame"]:
    onset, braking = max(event.start, event.braking_start or 0.0), event.deceleration
    slowing = np.clip(time - onset, 0, event.speed / braking if braking else np.inf)
    distance = event.speed * (np.minimum(time, onset) - event.start + slowing)
    is_in_lane = (time >= event.start) & (time < (event.end or np.inf))
    return np.where(is_in_lane, distance - braking * slowing**2 / 2, np.nan)
