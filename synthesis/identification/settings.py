"""The `log.` settings of `identify`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field

from jaxplatoon.traces.signals import Reading
from synthesis.log_settings import Heading, TableSpec, split


class LogSpec(TableSpec):
    """A column is named by its heading, or by its number from 1. An empty list names none."""

    command: Heading | None = None
    """The acceleration command, such as `accel_cmd` or `a_des`. It is in m/s² unless its heading
    says g, ft/s², km/h/s or mph/s.
    """
    speed: Heading | None = None
    """The vehicle's own speed."""
    acceleration: Heading | None = None
    """It is fitted in place of the speed. By default that happens only with no speed, since a
    logger's filter would pass for lag.
    """
    mode: Heading | list[Heading] | None = None
    """The gear or mode. Each value gets a lag of its own."""
    active: Heading | list[Heading] | None = None
    """Flags that are on while the command acts, such as `cruise_active`."""
    overridden: Heading | list[Heading] | None = None
    """Flags that are off while it acts, such as `brake_pressed`."""
    grade_column: Heading | Annotated[list[Heading], Field(max_length=0)] | None = None
    """The road's grade, or the vehicle's pitch."""
    grade_unit: Literal["ratio", "%", "deg", "rad"] | None = None
    """The unit of that column."""
    hold: bool | None = None
    """Whether each command lasts until the next row, which moves the delay by half a row. By
    default, a command that is made of steps does.
    """

    @property
    def reading(self) -> Reading:
        signals = self.command, self.speed, self.acceleration, self.grade_column
        return self.reading_of(*signals, self.mode, self.active, self.overridden)


def split_settings(settings: Mapping[str, Any]) -> tuple[LogSpec, dict[str, Any]]:
    return split(settings, LogSpec)
