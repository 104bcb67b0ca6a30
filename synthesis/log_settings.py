"""The `log.` settings, which say how a log is read. Every other setting is a key of the study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from jaxplatoon.errors import InputError
from jaxplatoon.study.io.document import Document, set_key
from jaxplatoon.study.schema.fields import Seconds, Table
from jaxplatoon.study.schema.scenario import TimeUnit, Where
from jaxplatoon.traces.signals import Reading
from jaxplatoon.wording import nearest

KEY = "log"
Heading = str | int


class TableSpec(Table):
    """What every log's settings have."""

    unit: str | None = None
    """The unit of the speed. If nothing states one, m/s is assumed with a warning."""
    time_column: Heading | None = None
    """The column of the time."""
    time_unit: TimeUnit | None = None
    """The time's unit, if the file does not give it and it is not seconds."""
    step: Seconds | None = None
    """The time between samples in s, for a file that has a counter or no time."""
    where: Where | None = None
    """Keeps the rows that hold these values."""
    dbc: str | Path | list[str | Path] | None = None
    """The DBC file or files that decode a CAN log."""

    def reading_of(self, *columns: Heading | list[Heading] | None) -> Reading:
        by_number = any(isinstance(name, int) for each in columns for name in as_list(each))
        return Reading(self.where, self.time_column, self.time_unit, self.step, self.dbc, by_number)


Settings = TypeVar("Settings", bound=TableSpec)


def as_list(setting: Heading | list[Heading] | None) -> list[Heading]:
    return [] if setting is None else setting if isinstance(setting, list) else [setting]


def split(settings: Mapping[str, Any], kind: type[Settings]) -> tuple[Settings, dict[str, Any]]:
    """How to read the log, and the keys to set in the study."""
    document: Document = {KEY: {}}
    ours = [key for key in settings if key.partition(".")[0] == KEY]
    for key in ours:
        document = set_key(document, key, settings[key])
    try:
        spec = kind.model_validate(document[KEY])
    except ValidationError as error:
        finding = error.errors()[0]
        if not finding["loc"]:
            raise InputError(f"{KEY}: should be a table. Set keys such as {KEY}.speed.") from None
        name = str(finding["loc"][0])
        if name not in kind.model_fields:
            meant = nearest(name, kind.model_fields)
            raise InputError(f"{KEY}.{name}: no such key. Did you mean {KEY}.{meant}?") from None
        raise InputError(f"{KEY}.{name}: {finding['msg']}, not {finding['input']!r}.") from None
    return spec, {key: value for key, value in settings.items() if key not in ours}
