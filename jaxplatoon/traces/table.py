"""A file's data under its headings, and messages that name its rows."""

import abc
import dataclasses
import reprlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxplatoon.errors import InputError
from jaxplatoon.traces import cells
from jaxplatoon.traces.quantities import lift_units
from jaxplatoon.traces.rows import Row, spread
from jaxplatoon.wording import consecutive

Column = Float[np.ndarray, " row"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Table(abc.ABC):
    """`headings` has an entry for each column, which is empty if the file gives none.

    Attributes:
        aliases: for each column, or for none, the other names by which a setting may call it.
        noun: what messages call a row.
    """

    path: Path
    form: str
    headings: list[str]
    preamble: Sequence[Row] = ()
    warnings: tuple[str, ...] = ()
    aliases: Sequence[Sequence[str]] = ()
    noun: str = "row"
    reads_on_demand: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """How many rows it has."""

    @abc.abstractmethod
    def row_number(self, index: int | np.integer) -> int:
        """As the file counts them."""

    @abc.abstractmethod
    def cells(self, column: int, most: int | None = None) -> list[str]:
        """The first `most`, or all."""

    @abc.abstractmethod
    def sample(self, column: int) -> list[str]:
        """A few cells that show what the column is like."""

    @abc.abstractmethod
    def filled_columns(self) -> list[int]:
        """Those that hold numbers or clock stamps."""

    @abc.abstractmethod
    def filled_rows(self) -> Bool[np.ndarray, " row"]:
        """False for a footer, or a repeated row of headings."""

    @abc.abstractmethod
    def rows_with(self, column: int, values: set[str]) -> Self: ...

    def numbers(self, column: int, most: int | None = None) -> Column:
        """NaN where a cell is no number."""
        return cells.numbers(self.cells(column, most))

    def grouped_numbers(self, column: int) -> Column | None:
        """The other reading, if every point or comma could mark thousands."""
        texts = self.cells(column)
        return cells.numbers(texts, grouped=True) if cells.may_be_grouped(texts) else None

    def places(self) -> Column:
        """Each row's place in a series that has no clock, and NaN if it is no sample."""
        return np.arange(1.0, self.size + 1)

    @property
    def has_headings(self) -> bool:
        """A unit that was taken from the cells, as in `(m/s)`, names nothing."""
        return any(heading and heading[0] != "(" for heading in self.headings)

    @property
    def omissions(self) -> list[str]:
        """What could not be read, which may be why a signal is not found."""
        return [self.warning(each) for each in self.warnings if each.startswith("left out")]

    def lack(self, message: str) -> InputError:
        """For a signal that is not found."""
        return self.error("\n".join([message, *self.omissions[:12]]))

    def label(self, column: int) -> str:
        heading = self.headings[column]
        return repr(heading[: 200 if self.aliases else 60]) if heading else f"column {column + 1}"

    def signal(self, column: int, time: Column) -> Column:
        """NaN marks a blank. Text is refused, except in a row with no time, such as a footer."""
        values = self.numbers(column)
        doubtful = np.flatnonzero(~np.isfinite(values) & np.isfinite(time))
        texts = self.cells(column) if doubtful.size else []
        for index in doubtful:
            if not cells.is_missing(texts[index]):
                raise self.error(
                    f"{reprlib.repr(texts[index])} in {self.label(column)} is not a finite "
                    "number. Correct it, or leave the cell empty.",
                    index,
                )
        return values

    def error(self, message: str, index: int | np.integer | None = None) -> InputError:
        place = "" if index is None else f", {self.noun} {self.row_number(index)}"
        return InputError(f"{self.path}{place}: {message}")

    def warning(self, message: str) -> str:
        return f"Warning: {self.path.name}: {message}"

    def name_rows(
        self, indices: Iterable[int | np.integer] | Int[np.ndarray, " index"], most: int = 10
    ) -> str:
        """Such as `rows 4, 9 to 12`, as the file numbers them."""
        runs = consecutive(map(self.row_number, indices))
        names = [str(first) if first == last else f"{first} to {last}" for first, last in runs]
        more = sum(last - first + 1 for first, last in runs[most:])
        noun = self.noun + "s" * (runs[0][0] != runs[-1][1])
        return f"{noun} {', '.join(names[:most])}" + (f" and {more:,} more" if more else "")


@dataclasses.dataclass(frozen=True, kw_only=True)
class TextTable(Table):
    """Rows of cells as people and spreadsheets write them."""

    rows: list[Row]

    @property
    def size(self) -> int:
        return len(self.rows)

    def row_number(self, index: int | np.integer) -> int:
        return self.rows[index].number

    def cells(self, column: int, most: int | None = None) -> list[str]:
        return [row.cell(column) for row in self.rows[:most]]

    def sample(self, column: int) -> list[str]:
        return [row.cell(column) for row in spread(self.rows)]

    def filled_columns(self) -> list[int]:
        return [
            column
            for column in range(len(self.headings))
            if any(cells.is_value(row.cell(column)) for row in spread(self.rows, 2000))
        ]

    def filled_rows(self) -> Bool[np.ndarray, " row"]:
        return np.array([any(map(cells.is_value, row.cells)) for row in self.rows], bool)

    def rows_with(self, column: int, values: set[str]) -> Self:
        rows = [row for row in self.rows if row.cell(column) in values]
        # A column of several signals has one unit only now.
        return dataclasses.replace(self, rows=rows, headings=lift_units(self.headings, rows))

    def places(self) -> Column:
        # An empty line among lone values is a missing sample, unless every other line is empty.
        lines = np.diff([row.number for row in self.rows], prepend=self.rows[0].number - 1)
        skips = len(self.headings) == 1 and np.median(lines) == 1
        is_sample = self.filled_rows()
        for index in np.flatnonzero(~is_sample):
            first = self.rows[index].cells[0]
            is_sample[index] = cells.is_missing(first) or cells.is_damaged_number(first)
        return np.where(is_sample, np.cumsum((lines if skips else 1) * is_sample), np.nan)
