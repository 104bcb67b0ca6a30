"""The `log.` settings, which say how a log is read. Every other setting is a key of the study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError

from jaxplatoon.errors import InputError
from jaxplatoon.study.io.document import Document, set_key
from jaxplatoon.study.schema.fields import Seconds, Table
from jaxplatoon.study.schema.scenario import TimeUnit, Where
from jaxplatoon.traces.signals import Reading
from jaxplatoon.wording import nearest

KEY = "log"
Heading = str | int


class LogSpec(Table):
    """A column is named by its heading, or by its number from 1. An empty list names none."""

    command: Heading | None = None
    speed: Heading | None = None
    acceleration: Heading | None = None
    mode: Heading | list[Heading] | None = None
    active: Heading | list[Heading] | None = None
    overridden: Heading | list[Heading] | None = None
    grade_column: Heading | Annotated[list[Heading], Field(max_length=0)] | None = None
    grade_unit: Literal["ratio", "%", "deg", "rad"] | None = None
    hold: bool | None = None
    unit: str | None = None
    time_column: Heading | None = None
    time_unit: TimeUnit | None = None
    step: Seconds | None = None
    where: Where | None = None
    dbc: str | Path | list[str | Path] | None = None

    @property
    def reading(self) -> Reading:
        named = (
            self.command,
            self.speed,
            self.acceleration,
            self.mode,
            self.active,
            self.overridden,
            self.grade_column,
        )
        names = [name for each in named for name in (each if isinstance(each, list) else [each])]
        by_number = any(isinstance(name, int) for name in names)
        return Reading(self.where, self.time_column, self.time_unit, self.step, self.dbc, by_number)


def split_settings(settings: Mapping[str, Any]) -> tuple[LogSpec, dict[str, Any]]:
    """How to read the logs, and the keys to set in the study."""
    document: Document = {KEY: {}}
    ours = [key for key in settings if key.partition(".")[0] == KEY]
    for key in ours:
        document = set_key(document, key, settings[key])
    try:
        spec = LogSpec.model_validate(document[KEY])
    except ValidationError as error:
        finding = error.errors()[0]
        if not finding["loc"]:
            raise InputError(f"{KEY}: should be a table. Set keys such as {KEY}.command.") from None
        name = str(finding["loc"][0])
        if name not in LogSpec.model_fields:
            meant = nearest(name, LogSpec.model_fields)
            raise InputError(f"{KEY}.{name}: no such key. Did you mean {KEY}.{meant}?") from None
        raise InputError(f"{KEY}.{name}: {finding['msg']}, not {finding['input']!r}.") from None
    return spec, {key: value for key, value in settings.items() if key not in ours}
