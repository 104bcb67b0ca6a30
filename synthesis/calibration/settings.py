"""The `log.` settings of `calibrate`."""

from collections.abc import Mapping
from typing import Any, Literal

from jaxplatoon.traces.signals import Reading
from synthesis.log_settings import Heading, TableSpec, split

Headings = Heading | list[Heading] | None


class PlatoonLogSpec(TableSpec):
    """A column is named by its heading, or by its number from 1. Lists run from front to back."""

    speed: Headings = None
    """The speeds, from the leader to the last follower, such as `Speed1`, `Speed2` and so on."""
    gap: Headings = None
    """Each follower's gap to the vehicle ahead, bumper to bumper, such as `IVS1` or `gap_2`."""
    active: Headings = None
    """Flags that are on while the law drives. Give one for each follower, or one for all."""
    overridden: Headings = None
    """Flags that are off while the law drives."""
    gap_unit: Literal["m", "ft"] | None = None
    """The unit of the gaps. The default is `m`."""

    @property
    def reading(self) -> Reading:
        return self.reading_of(self.speed, self.gap, self.active, self.overridden)


def split_settings(settings: Mapping[str, Any]) -> tuple[PlatoonLogSpec, dict[str, Any]]:
    return split(settings, PlatoonLogSpec)
