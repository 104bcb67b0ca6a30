"""Keys that a user gives, and that have no effect on the study."""

from collections.abc import Iterable

from jaxplatoon.study.schema.tables import StudySpec

_SWITCHED = ("noise", "radio", "sensor", "safety", "monitor")
_READ_BY = {
    "kp": ("ploeg", "acc", "ovrv"),
    "kd": ("ploeg", "acc", "ovrv"),
    "gains": ("sum", "mean"),
}


def idle_keys(spec: StudySpec, keys: Iterable[str]) -> list[str]:
    """A warning for each. A key has an effect if it has one on any follower."""
    found = {key: [_why_idle(each, key) for each in spec.variants] for key in keys}
    return [f"{key} has no effect, since {why[0]}." for key, why in found.items() if all(why)]


def _why_idle(spec: StudySpec, key: str) -> str | None:
    table, name, entry, *_ = *key.split("."), "", ""
    law, radio = spec.controller.law, spec.active_radio
    if table in _SWITCHED and name not in ("", "enabled"):
        given = getattr(spec, table)
        if given is not None and not given.enabled:
            return f"{table}.enabled is false"
    if table == "controller" and name in _READ_BY and law not in _READ_BY[name]:
        return f"the law {law!r} does not read it"
    if table == "observer" and name and not spec.runs_estimator:
        return "no observer runs"
    if key == "radio.burst" and radio and not (radio.loss or "radio.loss" in spec.vary):
        return "radio.loss is 0"
    if key == "platoon.cruise_speed" and spec.leader.kind == "trace":
        return "the platoon starts at the first speed of the leader's trace"
    if key in ("switching.dwell", "switching.per_vehicle", "controller.mode_delay"):
        return "the powertrain has one mode" if len(spec.platoon.lags) == 1 else None
    if (table == "initial" or name == "lag_factors") and entry.isdecimal():
        return f"there is no follower {entry}" if int(entry) > spec.platoon.followers else None
    if table in ("attacks", "events") and name.isdecimal() and entry:
        entries, is_varied = getattr(spec, table) or [], f"{table}.{name}.start" in spec.vary
        if not is_varied and 0 < int(name) <= len(entries):
            is_late = entries[int(name) - 1].start >= spec.duration
            return "it starts after the run has ended" if is_late else None
    return None
