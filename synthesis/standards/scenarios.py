"""The scenarios of the suite, each as changes to one study. Nothing here loads JAX.

The standards' texts were not at hand. Their figures are as asam-oss/OSC-ALKS-scenarios and
vectorgrp/OSC-NCAP-scenarios give them, or as they are commonly quoted.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

from jaxplatoon.study.io.document import Document
from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.consistency import require_design
from jaxplatoon.study.schema.tables import StudySpec
from synthesis import scenarios

ISO, R157, NCAP, OURS = "ISO 15622", "UN R157", "Euro NCAP", "jaxplatoon"
SAFE = ("no collision",)
COMFORT = (*SAFE, "acceleration", "deceleration", "braking jerk", "set speed", "no false alarm")
FOLLOWERS = 3
"""The first meets the scenario, and the others show what it passes on."""
DURATION, OUTPUT_STEP, START = 50.0, 0.05, 1.0
NOTICE = 0.72
"""In s: how long R157 lets a vehicle be seen coming before it enters the lane."""
HIGHWAY = 25.0
"""In m/s: the speed of our own scenarios."""
KMH = 1 / 3.6


@dataclasses.dataclass(frozen=True)
class Scenario:
    """The platoon starts formed, at `speed`.

    Attributes:
        source: the standard that it follows.
        spare_speed: how far the set speed lies above the leader's greatest.
        leader: the times and speeds of its trace after the start.
        outage: when no packet arrives.
    """

    source: str
    name: str
    speed: float
    requirements: tuple[str, ...] = SAFE
    events: tuple[Document, ...] = ()
    spare_speed: float = 0.0
    leader: tuple[tuple[float, float], ...] = ()
    grade: float = 0.0
    dropout: float | None = None
    outage: tuple[float, float] | None = None

    @property
    def title(self) -> str:
        return f"{self.source}: {self.name}"

    @property
    def set_speed(self) -> float:
        return max([self.speed, *(speed for _, speed in self.leader)]) + self.spare_speed

    def settings(self, spec: StudySpec) -> dict[str, Any]:
        """What turns the study of `base_study` into this run."""
        time, speed = map(list, zip((0.0, self.speed), *self.leader, strict=True))
        if not self.leader:
            time, speed = [0.0, DURATION], [self.speed] * 2
        settings: dict[str, Any] = {"leader": {"kind": "trace", "time": time, "speed": speed}}
        settings |= {"events": list(self.events)} if self.events else {}
        # A human driver's set speed shapes the gap that it keeps, so it stays the study's.
        is_human = spec.controller.law == "idm"
        wanted = max(spec.controller.set_speed or 0, 1.2 * self.set_speed)
        settings["controller.set_speed"] = wanted if is_human else self.set_speed
        if self.grade:
            settings["road.grade"] = [0.0, self.grade, self.grade, -self.grade, -self.grade, 0.0]
        if self.dropout is not None:
            settings["sensor.dropout"] = max(self.dropout, spec.sensor and spec.sensor.dropout or 0)
        if self.outage:
            settings["radio.outages"] = [{"start": self.outage[0], "end": self.outage[1]}]
        return settings


def base_study(source: Source) -> Source:
    """The study's own vehicle and controller, in a short platoon to which nothing happens."""
    spec = source.spec
    require_design(spec)
    count = min(spec.platoon.followers, FOLLOWERS)
    changes: dict[str, Any] = {"fleet": None, "events": None, "platoon.followers": count}
    if spec.platoon.links:
        changes["platoon.links"] = [link for link in spec.platoon.links if link[0] <= count]
    changes |= {"radio.outages": []} if spec.radio else {}
    changes |= {
        "sensor.enabled": True,
        "sensor.dropout": spec.sensor and spec.sensor.dropout or 0.0,
    }
    changes["road"] = {"position": [100.0, 200.0, 450.0, 650.0, 900.0, 1000.0], "grade": [0.0] * 6}
    return scenarios.quiet(source, DURATION, OUTPUT_STEP, changes | {"metrics": None})


def suite(spec: StudySpec) -> list[Scenario]:
    """With no radio, there is no link to lose."""
    listed = [*_iso(spec), *_r157(), *_ncap(), *_ours(spec)]
    return [each for each in listed if spec.active_radio or not each.outage]


def _target(gap: float, speed: float, **keys: float) -> tuple[Document, ...]:
    """A vehicle with no radio takes the leader's place."""
    numbers = {"start": START, "gap": gap, "speed": speed, **keys}
    entry = {"kind": "cut_in", "follower": 1} | {k: round(x, 6) for k, x in numbers.items()}
    return {"kind": "cut_out", "start": START, "vehicle": 0}, entry


def _own_gap(spec: StudySpec, speed: float) -> float:
    return max(spec.platoon.standstill_gap + spec.platoon.headway * speed, 1.0)


def _iso(spec: StudySpec) -> Iterator[Scenario]:
    for speed in (10.0, 20.0, 30.0):
        name = f"following at {speed:g} m/s"
        yield Scenario(ISO, name, speed, (*COMFORT, "time gap"), spare_speed=2.0)
    for speed in (10.0, 20.0):
        # At the leader's very gap, no sensor could tell that it is another vehicle.
        events = _target(_own_gap(spec, speed) + 5.0, speed, deceleration=2.5, braking_start=25.0)
        yield Scenario(
            ISO, f"the lead stops from {speed:g} m/s at 2.5 m/s²", speed, COMFORT, events
        )


def _r157() -> Iterator[Scenario]:
    for kmh, braking in itertools.product((5, 20, 40, 60), (6.0, 9.81)):
        events = _target(2 * kmh * KMH, kmh * KMH, deceleration=braking)
        name = f"the lead brakes at {braking:g} m/s² from {kmh} km/h"
        yield Scenario(R157, name, kmh * KMH, SAFE, events)
    for kmh, slower in ((20, 10), (40, 10), (40, 30), (60, 10), (60, 30), (60, 50)):
        closing = slower * KMH
        # The nearest cut-in that must be survived, and a distant one.
        for gap in (closing * (closing / 12 + 0.35), 60.0):
            name = f"a car at {kmh - slower} km/h cuts in {gap:.1f} m ahead, at {kmh} km/h"
            events = _target(gap + NOTICE * closing, (kmh - slower) * KMH)
            yield Scenario(R157, name, kmh * KMH, SAFE, events)
    hidden = {"kind": "obstacle", "position": round(60 * KMH * START + 50, 6)}
    events = {"kind": "cut_out", "start": START, "vehicle": 0}, hidden
    yield Scenario(
        R157, "the lead leaves 50 m before an object, at 60 km/h", 60 * KMH, SAFE, events
    )


def _ncap() -> Iterator[Scenario]:
    pairs = [(kmh, 0) for kmh in range(10, 60, 10)] + [(kmh, 20) for kmh in range(30, 90, 10)]
    for kmh, ahead in pairs + [(kmh, kmh - 60) for kmh in range(90, 140, 10)]:
        name = f"a car at {ahead} km/h" if ahead else "a standing car"
        events = _target(4 * (kmh - ahead) * KMH, ahead * KMH)  # 4 s to collision
        yield Scenario(NCAP, f"{name}, from {kmh} km/h", kmh * KMH, SAFE, events)
    for gap, braking in itertools.product((12.0, 40.0), (2.0, 6.0)):
        name = f"a car {gap:g} m ahead brakes at {braking:g} m/s² from 50 km/h"
        yield Scenario(NCAP, name, 50 * KMH, SAFE, _target(gap, 50 * KMH, deceleration=braking))


def _ours(spec: StudySpec) -> Iterator[Scenario]:
    def ours(name: str, *events: Document, more: tuple[str, ...] = (), **keys: Any) -> Scenario:
        return Scenario(OURS, name, HIGHWAY, (*COMFORT, *more), events, spare_speed=2.0, **keys)

    gap, first = _own_gap(spec, HIGHWAY), {"start": START, "follower": 1}
    half = min(gap / 2, max(gap - spec.vehicles.length - 1.0, 0.1))
    intruder = {"kind": "cut_in", **first, "gap": half, "speed": HIGHWAY, "end": 30.0}
    swings = ((2.0, HIGHWAY), (7.0, 20.0), (12.0, 20.0), (17.0, HIGHWAY))
    yield ours("a cut-in at the same speed and half the gap", intruder, more=("cooperates again",))
    leaving = {"kind": "cut_out", "start": START}
    yield ours("the leader leaves", leaving | {"vehicle": 0})
    if spec.platoon.followers > 1:
        yield ours("the first follower leaves", leaving | {"vehicle": 1})
    stops = ((2.0, 15.0), (9.5, 0.0), (15.0, 0.0), (25.0, 15.0), (30.0, 15.0), (37.5, 0.0))
    yield Scenario(OURS, "stop and go", 15.0, COMFORT, spare_speed=2.0, leader=stops)
    yield ours("a 5% grade, up and down", grade=0.05)
    yield ours("a tenth of the radar frames are lost", leader=swings, dropout=0.1)
    yield ours("the link is lost for 10 s", more=("cooperates again",), outage=(5.0, 15.0))
    yield ours("a restart", {"kind": "restart", **first, "start": 20.0}, leader=swings)
