"""A text file, a workbook or SUMO's XML as numbered rows of cells."""

import csv
import dataclasses
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxplatoon import limits
from jaxplatoon.errors import InputError
from jaxplatoon.text import decode
from jaxplatoon.traces import headings
from jaxplatoon.traces.cells import Where, is_number, is_unit, is_value
from jaxplatoon.traces.clock import DATE
from jaxplatoon.traces.fcd import fcd_records, is_xml
from jaxplatoon.traces.packed import read_start, read_unpacked
from jaxplatoon.traces.workbook import sheets_of

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces", ",": "commas"}
"""Where two part a file equally well, the earlier wins: a comma may be a decimal one."""
_WORD = re.compile(rf'"[^"]*"|{DATE} \d+:\S+(?: [AP]M\b)?|\S+')
_WIDE_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PREVIEW_BYTES = 100_000
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


class Row(NamedTuple):
    number: int
    """The line of the file or the row of the sheet, from 1."""
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def values(self) -> int:
        return sum(map(is_value, self.cells))


@dataclasses.dataclass(frozen=True)
class Rows:
    """Empty rows are left out, and so are empty cells at the end of a row."""

    rows: list[Row]
    separator: str | None
    form: str
    """How the file was read, in words."""
    warnings: tuple[str, ...] = ()


def read_rows(path: Path, where: Where, *, preview: bool = False) -> Rows:
    """With `preview`, a long text is read only as far as shows its headings."""
    if is_xml(path):
        return Rows(_tidy(fcd_records(path, where), path), None, "XML")
    data = read_start(path, _PREVIEW_BYTES) if preview else b""
    if len(data) == _PREVIEW_BYTES and b"\0" not in data:
        data = data[: max(data.rfind(b"\n"), data.rfind(b"\r")) + 1]
    else:
        data = read_unpacked(path, limits.TRACE_BYTES)
    if data.startswith(_OLD_WORKBOOK):
        raise InputError(f"{path}: is an old or locked Excel file. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return _workbook_rows(data, path)
    text, code_page = decode(data, path)
    text = text if text.isascii() else text.translate(_WIDE_TO_ASCII)
    separator = _separator(text)
    try:
        rows = _tidy(_split(text, separator), path)
    except csv.Error:  # a stray quotation mark must not swallow the rows after it
        lines = (line.replace('"', "").split(separator) for line in text.split("\n"))
        rows = _tidy(enumerate(lines, 1), path)
    form = f"separated by {SEPARATORS[separator]}"
    return Rows(rows, separator, f"{form}, taken to be in {code_page}" if code_page else form)


def spread(rows: Sequence[Row], most: int = 200) -> Sequence[Row]:
    """A sample from all over the file."""
    return rows[:: len(rows) // most + 1]


def _workbook_rows(data: bytes, path: Path) -> Rows:
    sheets = {name: _tidy(enumerate(rows, 1), path) for name, rows in sheets_of(data, path).items()}
    filled = [name for name, rows in sheets.items() if sum(r.values > 1 for r in spread(rows)) > 1]
    filled = filled or [n for n, rows in sheets.items() if sum(r.values for r in spread(rows)) > 1]
    if not filled:
        raise InputError(f"{path}: no sheet has rows of numbers. Give a time and a value in each.")
    name = max(filled, key=lambda name: len(sheets[name]))
    warning = (
        f"{len(filled)} sheets hold numbers, and the longest, {name!r}, is used. "
        "To use another, save it on its own."
    )
    return Rows(sheets[name], None, f"sheet {name!r}", (warning,) if filled[1:] else ())


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        for number, line in enumerate(text.split("\n"), 1):
            yield number, [word.strip('"') for word in _words(line)]
        return
    lines = io.StringIO(text)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    for cells in reader:
        yield reader.line_num, cells


def _words(line: str) -> list[str]:
    """A unit's symbol stays with the number before it. A word such as `second` may be a name."""
    words: list[str] = []
    for word in _WORD.findall(line):
        is_symbol = word[0].isalpha() and (len(word) < 5 or "/" in word) and is_unit(word)
        if is_symbol and words and is_number(words[-1]) and f"{words[-1]} {word}" in line:
            words[-1] += f" {word}"
        else:
            words.append(word)
    return words


def _composed(cell: str) -> str:
    """So that a name is the same whether macOS or Windows wrote its accents."""
    return unicodedata.normalize("NFC", cell.translate(_WIDE_TO_ASCII))


def _tidy(records: Iterable[tuple[int, list[str]]], path: Path) -> list[Row]:
    rows = []
    for number, record in records:
        record = [cell if cell.isascii() else _composed(cell) for cell in record]
        cells = [cell.strip().strip("\ufeff\u200b").removeprefix("'") for cell in record]
        while cells and not cells[-1]:
            cells.pop()
        if any(cell.strip("-=_*#+: ") for cell in cells):  # a ruled line is as good as empty
            rows.append(Row(number, cells))
        if len(rows) > limits.TRACE_ROWS:
            raise InputError(
                f"{path}: has more than the limit of {limits.TRACE_ROWS:,} rows. Keep a part of it."
            )
    return rows


def _separator(text: str) -> str:
    """The one that gives many rows of values, with the least else among them."""
    lines = [line[:2000] for line in text.split("\n", 2000)[:2000] if line.strip()]
    if _is_one_column(lines):
        return ";"
    lines = lines[:: len(lines) // 60 + 1]
    scores = {}
    for separator in SEPARATORS:
        rows = [_sample_cells(line, separator) for line in lines]
        counts = [(sum(map(is_value, cells)), len(cells)) for cells in rows]
        full = [values / cells for values, cells in counts if values > 1]
        scores[separator] = (len(full), sum(full) / max(len(full), 1), sum(n for n, _ in counts))
    most = max(rows for rows, *_ in scores.values())
    return max(
        scores,
        key=lambda each: (
            2 * scores[each][0] > most,
            scores[each][1],
            not most and scores[each][2],
            not most and each != " " and _parts_headings(lines, each),
        ),
    )


def _parts_headings(lines: Sequence[str], separator: str) -> bool:
    """Under `time,speed`, the row `3,` has lost its speed, and holds no decimal comma."""
    names = (line.split(separator) for line in lines[:1])
    return any(each[1:] and any(map(headings.names_time, each)) for each in names)


def _is_one_column(lines: Sequence[str]) -> bool:
    """Under the lone heading of a speed, `10,5` is one number, unless 10 could be a time."""
    head, *body = [line.strip() for line in lines] or [""]
    if "," in head or not headings.names_speed(head) or not all(map(is_number, body)):
        return False
    wholes = [line.partition(",")[0] for line in body]
    return all(" " not in line for line in body) and any(
        a == b for a, b in itertools.pairwise(wholes)
    )


def _sample_cells(line: str, separator: str) -> list[str]:
    reader = csv.reader([line], delimiter=separator, skipinitialspace=separator != " ")
    cells = _words(line) if separator == " " else next(reader)
    return [tidy for cell in cells if (tidy := cell.strip().strip("\"'"))]
