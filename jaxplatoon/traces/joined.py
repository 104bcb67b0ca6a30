"""One recording out of several parts on clocks of their own, such as a file for each signal."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from jaxplatoon.traces import columns, headings
from jaxplatoon.traces.signals import Entry, Signal, Signals, field_entry, listing
from jaxplatoon.traces.table import Table


@dataclasses.dataclass(frozen=True)
class Part:
    """`table` need only show the headings and a few rows. `open` reads some columns in full."""

    name: str
    table: Table
    taken: set[int]
    open: Callable[[Sequence[int]], Signals]


class Joined(Signals):
    """Only the parts that hold a chosen signal are read in full."""

    def __init__(
        self, path: Path, form: str, parts: Sequence[Part], warnings: Sequence[str] = ()
    ) -> None:
        self.parts = parts
        self.owners: list[tuple[int, int]] = []
        entries = []
        for number, part in enumerate(parts):
            filled = set(part.table.filled_columns())
            own = [
                column
                for column, heading in enumerate(part.table.headings)
                if column not in part.taken and (heading or column in filled)
            ]
            self.owners += [(number, column) for column in own]
            entries += [_entry(part, c, is_alone=own == [c], is_number=c in filled) for c in own]
        self.table = listing(path, form, entries, warnings)
        self.taken = {c for c, name in enumerate(self.table.headings) if headings.names_clock(name)}

    def read(self, columns: Sequence[int]) -> list[Signal]:
        chosen = [self.owners[column] for column in columns]
        found: dict[tuple[int, int], Signal] = {}
        first_start = None
        for number in dict.fromkeys(number for number, _ in chosen):
            own = [column for each, column in chosen if each == number]
            opened = self.parts[number].open(own)
            first_start = opened.start if first_start is None else first_start
            shift = 0.0 if opened.start is None else opened.start - (first_start or 0.0)
            for column, signal in zip(own, opened.read(own), strict=True):
                found[number, column] = signal.shifted(shift)
        return [self._renamed(found[self.owners[column]], column) for column in columns]

    def _renamed(self, signal: Signal, column: int) -> Signal:
        """Its heading in the whole may state a unit that the one in its own file lacks."""
        table, names = signal.table, list(signal.table.headings)
        names[signal.column] = self.table.headings[column]
        doubts = [table.warning(each) for each in table.warnings if each not in self.table.warnings]
        renamed = dataclasses.replace(table, headings=names, aliases=[[]] * len(names))
        return Signal(renamed, signal.column, signal.times, [*doubts, *signal.warnings])


def _entry(part: Part, column: int, *, is_alone: bool, is_number: bool) -> Entry:
    table = part.table
    field, *bracket = re.split(r"\s*[(\[]", table.headings[column], maxsplit=1)
    unit = bracket[0].rstrip(")] ") if bracket else ""
    if not (unit or headings.speed_unit(field)):
        unit = columns.stated_unit(table, column) or ""
    field = field or ("" if is_alone else str(column + 1))
    entry = field_entry(part.name, field, unit, is_number=is_number)
    others = table.aliases[column] if table.aliases else ()
    return entry._replace(aliases=(*entry.aliases, *others))


def require_overlap(first: Signal, second: Signal) -> None:
    """Clocks may tick apart, but they must count from the same moment."""
    known = [each.seconds[np.isfinite(each.seconds)] for each in (first, second)]
    if not all(times.size for times in known):
        return  # the timeline says what is missing
    (start, end), (other_start, other_end) = ((times.min(), times.max()) for times in known)
    if end < other_start or other_end < start:
        raise second.table.error(
            f"{second.label} runs from {other_start:.10g} to {other_end:.10g} s, and {first.label} "
            f"from {start:.10g} to {end:.10g} s, so they never meet. Give signals of one drive, "
            "whose clocks count from the same moment in the same unit."
        )
