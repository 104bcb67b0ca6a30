"""A table of a binary file. Its columns are arrays, and each is read when it is first needed."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxplatoon.traces import cells
from jaxplatoon.traces.table import Column, Table

MOST_ROWS = 10_000_000
"""In a binary table, before `where` picks some."""
SAMPLE_ROWS = 200


class Values(NamedTuple):
    numbers: Float[np.ndarray, " row"]
    """NaN where there is none."""
    names: Mapping[float, str] = {}
    """What some of the numbers stand for, as for a gear."""
    is_text: bool = False
    """Whether the numbers only index the names."""

    def texts(self, rows: Int[np.ndarray, " kept"]) -> list[str]:
        distinct, which = np.unique(self.numbers[rows], return_inverse=True)
        texts = [self.names.get(x, repr(x).removesuffix(".0")) for x in distinct.tolist()]
        return [texts[index] for index in which.tolist()]


def as_values(entries: list[object]) -> Values:
    """From numbers or from texts, with None for a blank."""
    if not any(isinstance(entry, str) for entry in entries):
        return Values(np.array(entries, float))
    codes: dict[str, float] = {}
    texts = ("" if entry is None else str(entry).strip() for entry in entries)
    numbers = np.array([codes.setdefault(text, len(codes)) for text in texts], float)
    return Values(numbers, {code: text for text, code in codes.items()}, is_text=True)


def _nothing(_: int) -> Values:
    return Values(np.zeros(0))


@dataclasses.dataclass(frozen=True, kw_only=True)
class ArrayTable(Table):
    """With no rows, it only lists the signals of a file in which each has its own clock.

    Attributes:
        kept: the rows of the file that it has, from 0.
        text_samples: the first cells of each column that holds text. The others hold numbers.
    """

    read: Callable[[int], Values] = _nothing
    kept: Int[np.ndarray, " row"] = dataclasses.field(default_factory=lambda: np.arange(0))
    text_samples: Mapping[int, list[str]] = dataclasses.field(default_factory=dict)
    reads_on_demand: ClassVar[bool] = True

    @property
    def size(self) -> int:
        return self.kept.size

    def row_number(self, index: int | np.integer) -> int:
        return int(self.kept[index]) + 1

    def cells(self, column: int, most: int | None = None) -> list[str]:
        return self.read(column).texts(self.kept[:most])

    def sample(self, column: int) -> list[str]:
        return self.text_samples.get(column, [])

    def numbers(self, column: int, most: int | None = None) -> Column:
        values = self.read(column)
        if values.is_text:
            return super().numbers(column, most)
        return values.numbers[self.kept[:most]]

    def grouped_numbers(self, column: int) -> Column | None:
        return super().grouped_numbers(column) if self.read(column).is_text else None

    def filled_columns(self) -> list[int]:
        return [
            column
            for column in range(len(self.headings))
            if column not in self.text_samples or any(map(cells.is_value, self.sample(column)))
        ]

    def filled_rows(self) -> Bool[np.ndarray, " row"]:
        return np.ones(self.size, bool)

    def rows_with(self, column: int, values: set[str]) -> Self:
        return dataclasses.replace(self, kept=self.kept[[c in values for c in self.cells(column)]])
