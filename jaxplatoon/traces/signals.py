"""Named, timed signals with units: what every format gives, and what every command reads."""

import abc
import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxplatoon import limits
from jaxplatoon.errors import InputError
from jaxplatoon.traces import cells, headings
from jaxplatoon.traces.arrays import ArrayTable, Values
from jaxplatoon.traces.table import Column, Table
from jaxplatoon.traces.times import Times

Wanted = Callable[[Table, set[int]], Sequence[int]]
"""Gives the columns that may be wanted, apart from the ones that are taken."""

_SAYS_NOTHING = re.compile(r"(?i)(?:field\.|signals\.)?(?:data|values?|val)?")


@dataclasses.dataclass(frozen=True)
class Reading:
    """The settings that say how a file is read, whichever signals are wanted of it."""

    where: cells.Where | None = None
    time_column: str | int | None = None
    time_unit: str | None = None
    step: float | None = None
    dbc: str | Path | Sequence[str | Path] | None = None
    by_number: bool = False
    """Whether a setting names a column by its number."""


@dataclasses.dataclass(frozen=True)
class Signal:
    """One column with its own times. Its table names its rows in messages."""

    table: Table
    column: int
    times: Times
    warnings: Sequence[str] = ()

    @property
    def label(self) -> str:
        return self.table.label(self.column)

    @property
    def heading(self) -> str:
        return self.table.headings[self.column]

    @property
    def seconds(self) -> Column:
        """On an axis that the recording's signals share. NaN where a row has no time."""
        return self.times.seconds

    def values(self) -> Column:
        """In the unit of its heading. NaN marks a blank, and text is refused."""
        return self.table.signal(self.column, self.seconds)

    def cells(self) -> list[str]:
        return self.table.cells(self.column)

    def shifted(self, seconds: float) -> "Signal":
        times = dataclasses.replace(self.times, seconds=self.seconds + seconds)
        return dataclasses.replace(self, times=times)


class Signals(abc.ABC):
    """An open recording. Choose among the columns of `table`, and then `read` those.

    Attributes:
        taken: the columns that give a time or pick the rows, and so hold no signal.
        start: the Unix time from which its seconds count, if the file states one.
    """

    table: Table
    taken: set[int]
    start: float | None = None

    @abc.abstractmethod
    def read(self, columns: Sequence[int]) -> list[Signal]:
        """Ask for all that is needed at once, since each call may pass over the whole file."""


class Entry(NamedTuple):
    """A signal that a file holds."""

    name: str
    unit: str = ""
    groups: tuple[str, ...] = ()
    """What it lies in, from the inside out, such as a message and a bus."""
    aliases: tuple[str, ...] = ()
    is_number: bool = True


class Samples(NamedTuple):
    seconds: Float[np.ndarray, " sample"]
    values: Values


class Store(Signals):
    """A file in which each signal has a clock of its own. A format lists them and reads some."""

    def __init__(
        self,
        path: Path,
        form: str,
        entries: Sequence[Entry],
        samples: Callable[[Sequence[int]], list[Samples]],
        *,
        start: float | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        self.table = listing(path, form, entries, warnings)
        self.taken = {c for c, name in enumerate(self.table.headings) if headings.names_clock(name)}
        self.samples, self.start = samples, start

    def read(self, columns: Sequence[int]) -> list[Signal]:
        return list(map(self._signal, columns, self.samples(columns)))

    def _signal(self, column: int, samples: Samples) -> Signal:
        require_few(self.table.path, samples.seconds.size)
        table = dataclasses.replace(
            self.table,
            read=lambda _: samples.values,
            kept=np.arange(samples.seconds.size),
            noun="sample",
        )
        return Signal(table, column, Times(samples.seconds, False, False, "the file's own stamps"))


def require_few(path: Path, samples: int) -> None:
    if samples > limits.TRACE_ROWS:
        raise InputError(
            f"{path}: a signal has more than the limit of {limits.TRACE_ROWS:,} samples. "
            "Keep a part of the recording."
        )


def listing(path: Path, form: str, entries: Sequence[Entry], warnings: Sequence[str]) -> ArrayTable:
    """A name that repeats gets as many of its groups before it as tell it apart."""
    if not entries:
        raise InputError("\n  ".join([f"{path}: holds no timed signal ({form}).", *warnings]))
    spellings = [
        [".".join([*each.groups[:depth][::-1], each.name]) for depth in range(len(each.groups) + 1)]
        for each in entries
    ]
    uses = Counter(name for names in spellings for name in names)
    names = [next((name for name in each if uses[name] == 1), each[-1]) for each in spellings]
    pairs = list(zip(names, entries, strict=True))
    return ArrayTable(
        path=path,
        form=form,
        headings=[
            f"{name} ({unit})" if (unit := e.unit.strip("-[] ")) else name for name, e in pairs
        ],
        aliases=[[*own, *entry.aliases] for own, entry in zip(spellings, entries, strict=True)],
        text_samples={column: [] for column, each in enumerate(entries) if not each.is_number},
        warnings=tuple(warnings),
    )


def field_entry(owner: str, field: str, unit: str = "", *, is_number: bool = True) -> Entry:
    """A topic's or a file's name says what a field such as `data` or `x` is, so it goes first."""
    whole = ".".join(filter(None, [owner, field]))
    stem, _, last = whole.rpartition(".")
    if owner and (_SAYS_NOTHING.fullmatch(field) or field.casefold() == owner.casefold()):
        name = owner
    else:
        name = stem.removesuffix(".signals") if stem and _SAYS_NOTHING.fullmatch(last) else whole
    return Entry(name, unit, aliases=(whole, field, owner), is_number=is_number)
