"""Where a study names a user's own classes. Nothing here imports one."""

import dataclasses
from typing import Any, NamedTuple

from jaxplatoon.study.schema.onboard import DRIVERS
from jaxplatoon.study.schema.tables import StudySpec


class Kind(NamedTuple):
    """The table and the key that name a part's class, what it is called, and its base class."""

    table: str
    key: str
    noun: str
    base: str


KINDS = {
    "controller": Kind("controller", "law", "control law", "AbstractController"),
    "vehicle": Kind("vehicles", "model", "vehicle", "AbstractVehicle"),
    "observer": Kind("observer", "model", "estimator", "AbstractEstimator"),
    "monitor": Kind("monitor", "model", "detector", "AbstractDetector"),
    "fallback": Kind("fallback", "model", "fallback", "AbstractFallback"),
    "safety": Kind("safety", "model", "safety filter", "AbstractSafetyFilter"),
    "attacks": Kind("attacks", "model", "attack", "AbstractInjection"),
    "metrics": Kind("metrics", "model", "metric", "AbstractMetric"),
}
"""By the field of `Study` that holds the part."""
LISTS = ("attacks", "metrics")
ONBOARD = tuple(field for field in KINDS if field not in LISTS)
IN_THE_LOOP = ("controller", "vehicle", "observer", "safety")
"""With one of these replaced, no theorem about the ideal model says anything of the study."""


@dataclasses.dataclass(frozen=True)
class Part:
    """`table` is the dotted key of its table, and `model` is "module:Class"."""

    field: str
    table: str
    model: str
    parameters: dict[str, Any]

    @property
    def key(self) -> str:
        return f"{self.table}.{KINDS[self.field].key}"

    @property
    def words(self) -> str:
        return f"your own {KINDS[self.field].noun} {self.model.partition(':')[2]}"


def own_parts(spec: StudySpec, *fields: str) -> list[Part]:
    """Those that run, in these fields of `Study` or else in any."""
    is_on = {
        "observer": spec.runs_estimator,
        "monitor": spec.runs_monitor,
        "fallback": spec.runs_monitor or (spec.events and spec.active_sensor),
        "safety": spec.active_safety,
    }
    parts = []
    for field in fields or KINDS:
        kind = KINDS[field]
        tables = {kind.table: getattr(spec, kind.table)}
        if field in LISTS:
            tables = {f"{field}.{k}": each for k, each in enumerate(tables[field] or [], 1)}
        for key, table in tables.items() if is_on.get(field, True) else ():
            if ":" in (model := getattr(table, kind.key, None) or ""):
                parts.append(Part(field, key, model, getattr(table, "parameters", None) or {}))
    return parts


def group_parts(spec: StudySpec, number: int) -> list[Part]:
    """Those that a group of `[[fleet]]`, from 1, names or gives parameters to."""
    group, alike = (spec.fleet or [])[number - 1], spec.variants[number]
    return [
        dataclasses.replace(part, table=f"fleet.{number}.{part.table}")
        for part in own_parts(alike, *(field for field in ONBOARD if field != "observer"))
        if group.changes(part.table).keys() & {KINDS[part.field].key, "parameters"}
    ]


def all_own_parts(spec: StudySpec) -> list[Part]:
    numbers = range(1, len(spec.fleet or []) + 1)
    return own_parts(spec) + [part for number in numbers for part in group_parts(spec, number)]


def beyond_theorems(spec: StudySpec) -> dict[str, str]:
    """What makes this another loop than the theorems are about: each option's name, and words."""
    words = {f"own_{part.field}": part.words for part in own_parts(spec, *IN_THE_LOOP)}
    words |= (
        {"driver": f"the law {spec.controller.law!r}"} if spec.controller.law in DRIVERS else {}
    )
    return words | ({"fleet": "followers that differ"} if spec.fleet else {})
