"""A file's data under its headings, and messages that name its rows."""

import dataclasses
import reprlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxplatoon.errors import InputError
from jaxplatoon.traces import cells
from jaxplatoon.traces.rows import Row, spread
from jaxplatoon.wording import consecutive

Column = Float[np.ndarray, " row"]


@dataclasses.dataclass(frozen=True)
class Table:
    """`headings` has an entry for each column, which is empty if the file gives none."""

    path: Path
    form: str
    preamble: list[Row]
    headings: list[str]
    rows: list[Row]
    warnings: tuple[str, ...]

    @property
    def has_headings(self) -> bool:
        """A unit that was taken from the cells, as in `(m/s)`, names nothing."""
        return any(heading and heading[0] != "(" for heading in self.headings)

    def label(self, column: int) -> str:
        return repr(self.headings[column][:60]) if self.headings[column] else f"column {column + 1}"

    def cells(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def filled_columns(self) -> list[int]:
        """Those that hold numbers or clock stamps."""
        return [
            column
            for column in range(len(self.headings))
            if any(cells.is_value(row.cell(column)) for row in spread(self.rows, 2000))
        ]

    def signal(self, column: int, time: Column) -> Column:
        """NaN marks a blank. Text is refused, except in a row with no time, such as a footer."""
        values = cells.numbers(self.cells(column))
        for index in np.flatnonzero(~np.isfinite(values) & np.isfinite(time)):
            row = self.rows[index]
            if not cells.is_missing(row.cell(column)):
                raise self.error(
                    f"{reprlib.repr(row.cell(column))} in {self.label(column)} is not a finite "
                    "number. Correct it, or leave the cell empty.",
                    index,
                )
        return values

    def error(self, message: str, index: int | np.integer | None = None) -> InputError:
        place = "" if index is None else f", row {self.rows[index].number}"
        return InputError(f"{self.path}{place}: {message}")

    def warning(self, message: str) -> str:
        return f"Warning: {self.path.name}: {message}"

    def name_rows(self, indices: Iterable[int | np.integer], most: int = 10) -> str:
        """Such as `rows 4, 9 to 12`, as the file numbers them."""
        runs = consecutive(self.rows[index].number for index in indices)
        names = [str(first) if first == last else f"{first} to {last}" for first, last in runs]
        more = sum(last - first + 1 for first, last in runs[most:])
        plural = "s" if runs[0][0] != runs[-1][1] else ""
        return f"row{plural} {', '.join(names[:most])}" + (f" and {more:,} more" if more else "")
