"""The platoon from above, frame by frame: what an animation shows."""

import dataclasses
import functools
import numbers
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxplatoon.errors import InputError
from jaxplatoon.plot.curves import before_divergence, in_pieces, on_host
from jaxplatoon.plot.traffic import STRANGER_LENGTH, Traffic
from jaxplatoon.rollout.results import Trajectory

if TYPE_CHECKING:
    from jaxplatoon.study.schema.tables import StudySpec

FRAMES, MOST_FRAMES = 150, 2000
FRAMES_A_SECOND = 10
MOST_VEHICLES = 12
"""As many as leave room to print each gap."""
LETTER = 0.0085
"""The width of a letter in a label, as a share of the road in view."""
VEHICLES = {"human": "Human driver", "stranger": "Cut-in or obstacle"}
MARKS = {
    "attack": "False data on a link",
    "alarm": "Alarm",
    "filter": "Safety filter acting",
    "collision": "Collision",
}


@dataclasses.dataclass(frozen=True)
class Scene:
    """Some neighbouring vehicles, seen from the foremost of them.

    Attributes:
        vehicles: their numbers. The leader is 0.
        position: of each front bumper, from that of the foremost.
        gap: to whatever is ahead of each. It is infinite if nothing is.
        speed: of the foremost.
        links: receiver and sender, as places in `vehicles`. A sender further ahead is -1.
        marks: for each of `MARKS`, on each link or follower, whether it was on at any sample since
            the frame before. So nothing brief is lost between frames.
        traffic: what else is on the road, with positions from the foremost vehicle.
    """

    time: Float[np.ndarray, " frame"]
    vehicles: range
    position: Float[np.ndarray, "frame vehicle"]
    gap: Float[np.ndarray, "frame follower"]
    speed: Float[np.ndarray, " frame"]
    length: float
    links: Int[np.ndarray, "link 2"]
    marks: dict[str, Bool[np.ndarray, "frame _"]]
    traffic: Traffic

    @staticmethod
    def of(
        trajectory: Trajectory,
        frames: int = FRAMES,
        first: int | None = None,
        spec: "StudySpec | None" = None,
    ) -> "Scene":
        """`first` is the foremost vehicle shown. By default, the minimum gap is in view."""
        run = before_divergence(on_host(trajectory))
        followers, gap = run.command.shape[1], in_pieces(run, lambda piece: piece.gap)
        if not (isinstance(frames, numbers.Integral) and 2 <= frames <= MOST_FRAMES):
            raise InputError(f"frames: should be from 2 to {MOST_FRAMES:,}, not {frames!r}.")
        if first is None:
            centred = int(gap.min(axis=0).argmin()) + 1 - MOST_VEHICLES // 2
            first = max(min(centred, followers + 1 - MOST_VEHICLES), 0)
        if not (isinstance(first, numbers.Integral) and 0 <= first < followers):
            raise InputError(
                f"first: should be a vehicle from 0 to {followers - 1}, not {first!r}."
            )
        vehicles = range(first, min(first + MOST_VEHICLES, followers + 1))
        rows = np.unique(np.linspace(0, run.time.size - 1, frames).round().astype(int))
        columns, links = np.array(vehicles[:-1]), np.asarray(run.links)
        incoming = np.isin(links[:, 0], vehicles[1:])
        flags = {
            "attack": in_pieces(run, lambda piece: piece.injected[:, incoming].any(axis=-1)),
            "alarm": run.alarm if run.alarm is None else run.alarm[:, columns],
            "filter": run.intervening if run.intervening is None else run.intervening[:, columns],
            "collision": gap[:, columns] <= 0,
        }
        since = np.append(0, rows[:-1] + 1)
        marks = {
            name: np.logical_or.reduceat(
                np.zeros((run.time.size, columns.size), bool) if is_on is None else is_on, since
            )
            for name, is_on in flags.items()
        }
        fronts = in_pieces(run, lambda piece: piece.state[:, first : vehicles.stop, 0])
        position, traffic = fronts[rows], Traffic.none(rows.size, len(vehicles))
        if spec is not None:
            traffic = Traffic.of(spec, np.asarray(run.time), fronts, vehicles, rows)
        return Scene(
            time=np.asarray(run.time)[rows],
            vehicles=vehicles,
            position=position - position[:, :1],
            gap=gap[np.ix_(rows, columns)],
            speed=np.asarray(run.deviation[rows, first, 1] + run.cruise_speed),
            length=float(run.length),
            links=np.maximum(links[incoming] - first, -1),
            marks=marks,
            traffic=dataclasses.replace(traffic, strangers=traffic.strangers - position[:, :1]),
        )

    @functools.cached_property
    def limits(self) -> tuple[float, float]:
        """Of the length of road that holds every vehicle throughout, in m."""
        rear, front = self.position.min() - self.length, self.position.max()
        margin = 0.03 * max(front - rear, 1.0)
        return rear - margin, front + margin

    @property
    def body(self) -> float:
        """The length to draw. The paper's vehicles are points, which would not show."""
        rear, front = self.limits
        return max(self.length, 0.014 * (front - rear))

    @property
    def centre(self) -> Float[np.ndarray, "frame vehicle"]:
        return self.position - self.length / 2

    @property
    def foremost(self) -> str:
        return f"vehicle {self.vehicles[0]}" if self.vehicles[0] else "the leader"

    def attacked(self, frame: int) -> Float[np.ndarray, "link 2"]:
        """Where the receiver and the sender of each attacked link are."""
        places = np.append(self.centre[frame], self.limits[1])
        return places[self.links[self.marks["attack"][frame]]]

    def marked(self, name: str, frame: int) -> Float[np.ndarray, " follower"]:
        """Where the followers with this mark are."""
        return self.centre[frame, 1:][self.marks[name][frame]]

    @property
    def kinds(self) -> dict[str, str]:
        """Those of `VEHICLES` that appear."""
        appears = self.traffic.is_human.any(), np.isfinite(self.traffic.strangers).any()
        return {k: words for (k, words), x in zip(VEHICLES.items(), appears, strict=True) if x}

    def strangers(self, frame: int) -> Float[np.ndarray, " stranger"]:
        """The centres of the vehicles that have cut in, and of the obstacles, that are in view."""
        centres, (rear, front) = self.traffic.strangers[frame] + STRANGER_LENGTH / 2, self.limits
        return centres[(centres > rear) & (centres < front)]

    def number_labels(self, frame: int) -> list[tuple[float, str]]:
        """Of the vehicles that are in the lane."""
        labels = zip(self.centre[frame], map(str, self.vehicles), strict=True)
        has_left = self.traffic.has_left[frame]
        return self._apart((x for x, gone in zip(labels, has_left, strict=True) if not gone), 0.75)

    def gap_labels(self, frame: int) -> list[tuple[float, str]]:
        """Each lies in the gap that it measures. Where there is no room, the shortest gap wins."""
        gaps, fronts, end = self.gap[frame], self.position[frame, 1:], self.limits[1]
        shown = [k for k in np.argsort(gaps) if np.isfinite(gaps[k])]
        return self._apart(
            (fronts[k] + min(gaps[k], end - fronts[k]) / 2, f"{gaps[k]:.1f}") for k in shown
        )

    def _apart(
        self, labels: Iterable[tuple[float, str]], size: float = 1.0
    ) -> list[tuple[float, str]]:
        """Less each label that would touch an earlier one."""
        letter, kept = size * LETTER * (self.limits[1] - self.limits[0]), []
        for place, text in labels:
            if all(abs(place - x) >= letter * (len(text) + len(other)) / 2 for x, other in kept):
                kept.append((place, text))
        return kept

    def heading(self, frame: int) -> str:
        words = f"{self.time[frame]:.1f} s, {self.foremost} at {self.speed[frame]:z.1f} m/s"
        grade = self.traffic.grade
        return words if grade is None else f"{words}, on a grade of {100 * grade[frame]:z.1f}%"
