"""The `log.` settings, which say how a platoon's recording is read."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from pydantic import ValidationError

from jaxplatoon.errors import InputError
from jaxplatoon.study.io.document import Document, set_key
from jaxplatoon.study.schema.fields import Seconds, Table
from jaxplatoon.study.schema.scenario import TimeUnit, Where
from jaxplatoon.traces.signals import Reading
from jaxplatoon.wording import nearest

KEY = "log"
Heading = str | int
Headings = Heading | list[Heading] | None


def as_list(setting: Headings) -> list[Heading]:
    return [] if setting is None else setting if isinstance(setting, list) else [setting]


class PlatoonLogSpec(Table):
    """A column is named by its heading, or by its number from 1. Lists run from front to back."""

    speed: Headings = None
    gap: Headings = None
    active: Headings = None
    overridden: Headings = None
    unit: str | None = None
    gap_unit: Literal["m", "ft"] | None = None
    time_column: Heading | None = None
    time_unit: TimeUnit | None = None
    step: Seconds | None = None
    where: Where | None = None
    dbc: str | Path | list[str | Path] | None = None

    @property
    def reading(self) -> Reading:
        named = map(as_list, (self.speed, self.gap, self.active, self.overridden))
        by_number = any(isinstance(name, int) for names in named for name in names)
        return Reading(self.where, self.time_column, self.time_unit, self.step, self.dbc, by_number)


def split_settings(settings: Mapping[str, Any]) -> tuple[PlatoonLogSpec, dict[str, Any]]:
    """How to read the recording, and the keys to set in the study."""
    document: Document = {KEY: {}}
    changes = {}
    for key, value in settings.items():
        if key.partition(".")[0] == KEY:
            document = set_key(document, key, value)
        else:
            changes[key] = value
    try:
        return PlatoonLogSpec.model_validate(document[KEY]), changes
    except ValidationError as error:
        finding = error.errors()[0]
    if not finding["loc"]:
        raise InputError(f"{KEY}: should be a table. Set keys such as {KEY}.speed.")
    if (name := str(finding["loc"][0])) not in PlatoonLogSpec.model_fields:
        meant = nearest(name, PlatoonLogSpec.model_fields)
        raise InputError(f"{KEY}.{name}: `calibrate` has no such key. Did you mean {KEY}.{meant}?")
    raise InputError(f"{KEY}.{name}: {finding['msg']}, not {finding['input']!r}.")
