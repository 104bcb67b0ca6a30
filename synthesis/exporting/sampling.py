"""The study that the code runs: sampled, with packets and readings, and a watch on its links."""

import re
from typing import Any

from jaxplatoon.errors import InputError
from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.consistency import require_design
from jaxplatoon.study.schema.onboard import FASTEST_SENSOR, SensorSpec
from jaxplatoon.study.schema.tables import StudySpec

PRECISIONS = ("double", "single")


def require_exportable(
    spec: StudySpec, follower: int, precision: str = "double", prefix: str = "platoon"
) -> None:
    require_design(spec)
    count = spec.platoon.followers
    if isinstance(follower, bool) or not isinstance(follower, int) or not 0 <= follower <= count:
        raise InputError(
            f"follower: should be a number from 1 to {count}, or 0 for the leader, not "
            f"{follower!r}."
        )
    if precision not in PRECISIONS:
        raise InputError(f"precision: should be 'double' or 'single', not {precision!r}.")
    if not (isinstance(prefix, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix)):
        raise InputError(
            "prefix: should be a letter and up to 39 letters, digits or underscores, not "
            f"{prefix!r}."
        )


def sampled(source: Source, follower: int, is_fmu: bool) -> tuple[Source, list[str]]:
    """With what the code needs and the study lacks, and a sentence about each addition."""
    notes: list[str] = []
    for changes_of in (_channels, _watch, *[_master] * is_fmu):
        source = source.changed(changes_of(source.spec, max(follower, 1), notes))
    return source, notes


def _key(spec: StudySpec, follower: int) -> str:
    """How the keys of the follower's own tables begin."""
    groups = (k for k, group in enumerate(spec.fleet or [], 1) if follower in group.followers)
    return next((f"fleet.{k}." for k in groups), "")


def _channels(spec: StudySpec, follower: int, notes: list[str]) -> dict[str, Any]:
    own, changes = spec.of_follower(follower), dict[str, Any]({"controller.sampled": True})
    rate = (spec.any_sensor or SensorSpec()).rate
    if spec.any_sensor is None:
        # No packet may be passed over between two steps.
        rate = max(rate, spec.active_radio.rate if spec.active_radio else 0.0)
        if rate > FASTEST_SENSOR:
            raise InputError(
                f"radio.rate: with no [sensor], the code takes a step for each packet, at up to "
                f"{FASTEST_SENSOR:g} Hz. Lower it, or add a [sensor]."
            )
        changes["sensor"] = {"rate": rate}
        notes.append(f"The study has no [sensor], so the code takes steps at {rate:g} Hz.")
    sensor = own.active_sensor or SensorSpec()
    changes[f"{_key(spec, follower)}sensor.enabled"] = True
    changes[f"{_key(spec, follower)}sensor.dropout"] = sensor.dropout or 0.0  # so that it tracks
    is_read = own.reads_sensor or own.active_safety or own.runs_monitor or spec.events or spec.fleet
    if not (is_read or sensor.range or sensor.dropout or sensor.cut_ins):
        changes["sensor.cut_ins"] = False  # its caller may have no sensor to read
    if spec.active_radio is None:
        changes["radio"] = {"rate": rate}
        notes.append(f"The study has no [radio], so packets go at {rate:g} Hz, with no delay.")
    return changes


def _watch(spec: StudySpec, follower: int, notes: list[str]) -> dict[str, Any]:
    own, key = spec.of_follower(follower), _key(spec, follower)
    if own.runs_monitor or (own.is_baseline and own.controller.law != "ploeg"):
        return {}
    notes.append(
        "The study has no monitor, so the code checks only the stamps. If the link is out, it "
        "raises the alarm and follows by the sensor."
    )
    others = enumerate(spec.variants[1:] if not key else [], 1)
    changes: dict[str, Any] = {f"fleet.{k}.monitor.enabled": x.runs_monitor for k, x in others}
    return changes | {f"{key}monitor": {"checks": "stamps"}}


def _master(spec: StudySpec, follower: int, notes: list[str]) -> dict[str, Any]:
    """A master sees a step's outputs at its end, or sooner if its own steps are shorter."""
    own, key = spec.of_follower(follower), _key(spec, follower)
    assert own.active_sensor is not None
    period = 1 / own.active_sensor.rate
    notes.append(
        f"FMI delays each command by up to {period:g} s, which is added to the actuator's delay."
    )
    return {
        f"{key}vehicles.actuator_delay": round(own.vehicles.actuator_delay + period / 2, 12),
        f"{key}uncertainty.delay": round(own.delay_uncertainty + period / 2, 12),
    }
