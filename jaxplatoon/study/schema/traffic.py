"""Checks that a study's groups and events are possible."""

import math

from jaxplatoon.constants import FREE_SPEED
from jaxplatoon.errors import InputError
from jaxplatoon.study.schema.events import LANE_CHANGES, CutInSpec, EventSpec
from jaxplatoon.study.schema.tables import StudySpec


def check_groups(spec: StudySpec) -> None:
    homes: dict[int, int] = {}
    for number, group in enumerate(spec.fleet or [], 1):
        for follower in group.followers:
            _check_follower(f"fleet.{number}.followers", follower, spec)
            if follower in homes:
                raise InputError(
                    f"fleet.{number}.followers: follower {follower} is in fleet.{homes[follower]} "
                    "already. A follower belongs to one group, so name it once."
                )
            homes[follower] = number
        lags, modes = group.platoon and group.platoon.lags, len(spec.platoon.lags)
        if lags and len(lags) not in (1, modes):
            raise InputError(
                f"fleet.{number}.platoon.lags: has {len(lags)} entries. Give one for each of the "
                f"{modes} modes of platoon.lags, or one for them all."
            )


def check_driver(spec: StudySpec) -> None:
    """Of one group's study."""
    free_speed = spec.controller.set_speed or FREE_SPEED
    if spec.controller.law == "idm" and spec.cruise_speed > 0.995 * free_speed:
        raise InputError(
            f"controller.set_speed: a human driver who wants {free_speed:.4g} m/s has no steady "
            f"gap at the {spec.cruise_speed:g} m/s at which the platoon starts. Raise it."
        )
    for number, event in enumerate(spec.events or [], 1):
        if event.kind in LANE_CHANGES and not (spec.active_sensor or spec.controller.law == "idm"):
            raise InputError(
                f"events.{number}: only a human driver sees other traffic with no range sensor. "
                "Remove sensor.enabled = false."
            )


def check_events(spec: StudySpec) -> None:
    left: dict[int, float] = {}
    events = list(enumerate(spec.events or [], 1))
    for number, event in sorted(
        events, key=lambda each: (each[1].start, each[1].kind != "cut_out")
    ):
        key, end = f"events.{number}", getattr(event, "end", None)
        if end is not None and end <= event.start:
            raise InputError(f"{key}.end: must come after start ({event.start} s).")
        if event.kind == "obstacle":
            continue
        name, vehicle = (
            ("vehicle", event.vehicle) if event.kind == "cut_out" else ("follower", event.follower)
        )
        _check_follower(f"{key}.{name}", vehicle, spec)
        if event.kind in LANE_CHANGES and vehicle in left and event.start < spec.duration:
            raise InputError(
                f"{key}.{name}: vehicle {vehicle} left the lane at {left[vehicle]:g} s."
            )
        if event.kind == "cut_out":
            left[vehicle] = event.start
        if event.kind == "sensor_outage" and not spec.of_follower(vehicle).active_sensor:
            raise InputError(f"{key}.follower: follower {vehicle} has no range sensor to lose.")
        if event.kind == "cut_in" and _is_steady_until(spec, event):
            _check_room(key, event, spec)


def _check_follower(key: str, follower: int, spec: StudySpec) -> None:
    if follower > spec.platoon.followers:
        raise InputError(
            f"{key}: there is no follower {follower}, since platoon.followers is "
            f"{spec.platoon.followers}."
        )


def _is_steady_until(spec: StudySpec, event: EventSpec) -> bool:
    """If not, only the run can tell how much room there is."""
    others = [each for each in spec.events or [] if each is not event] + spec.attacks
    starts = [each.start for each in others] + [getattr(spec.leader, "start", math.inf)]
    is_alike = not (spec.fleet or spec.has_own_law or spec.has_road_load or spec.vary)
    is_formed = spec.is_chain and not any(any(values) for _, values in spec.initial)
    is_free = spec.controller.law == "idm" or spec.controller.set_speed is not None
    is_quiet = spec.leader.kind != "trace" and min(starts) > event.start
    return is_alike and is_formed and is_quiet and not is_free and event.start < spec.duration


def _check_room(key: str, event: CutInSpec, spec: StudySpec) -> None:
    gap = spec.platoon.standstill_gap + spec.platoon.headway * spec.cruise_speed
    if event.gap + spec.vehicles.length >= gap:
        raise InputError(
            f"{key}.gap: a vehicle of {spec.vehicles.length:g} m that cuts in {event.gap:g} m "
            f"ahead of follower {event.follower} would overlap vehicle {event.follower - 1}, which "
            f"is {gap:g} m ahead. Shorten the gap."
        )
