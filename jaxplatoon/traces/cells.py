"""What a cell holds: a number as people write it, a clock stamp, nothing, or text."""

import functools
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxplatoon.traces import headings
from jaxplatoon.traces.clock import is_stamp

Wanted = str | float | list[str | float]
Where = Mapping[str, Wanted]
"""From a column's heading to the value, or the values, of the rows to keep."""

_MISSING = {"", "-", "--", "–", "—", "?", ".", "na", "n/a", "nan", "-nan", "null", "none", "nat"}
_NUMBER = re.compile(
    r"""[-+−]? (?: \d+ (?:[.,]\d*)? | [.,]\d+
                 | [1-9]\d{0,2} ([.,'’ \u00a0\u202f]) \d{3} (?:\1\d{3})* (?:(?!\1)[.,]\d*)? )
        (?: [eE][-+−]?\d+ )?""",
    re.VERBOSE,
)
_QUANTITY = re.compile(r"(.{0,40}?[\d.,])\s?([^\W\d_].{0,11}|[%°].?)")
_OTHER_UNITS = re.compile(
    r"(?i)[kc]?m|ft|mi|g|v|a|k?w|nm|rpm|deg|rad|%|°.?|(?:m|ft)/s(?:\^?2|²|/s)"
)
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}(?:[.,]\d{3})+")
_TIDY = str.maketrans("−", "-", "'’ \u00a0\u202f")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or cell.startswith("#")  # spreadsheets write #N/A


def is_spreadsheet_error(cell: str) -> bool:
    """Such as #N/A, #VALUE! or ####, in any language, as opposed to a comment."""
    return re.fullmatch(r"#+|#[^\W\da-z]{1,2}(?:[/.]?[A-Z])?|#\S+[!?]", cell) is not None


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell) or quantity(cell) is not None


def quantity(cell: str) -> tuple[str, str] | None:
    """The number and the unit of a cell such as `12 m/s`."""
    parts = _QUANTITY.fullmatch(cell)
    return (parts[1], parts[2]) if parts and is_number(parts[1]) and is_unit(parts[2]) else None


@functools.lru_cache(maxsize=1024)
def is_unit(word: str) -> bool:
    return word[:1] not in "([" and bool(headings.is_unit(word) or _OTHER_UNITS.fullmatch(word))


def matches(cell: str, wanted: Wanted) -> bool:
    """As text in any letter case, or as numbers, so that 3 matches `3.0`."""
    if isinstance(wanted, list):
        return any(matches(cell, each) for each in wanted)
    text = unicodedata.normalize("NFC", str(wanted).strip())
    number = float(wanted) if isinstance(wanted, bool) else _number(text, "")
    return cell.casefold() == text.casefold() or _number(cell, "") == number


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_value(cell))


def is_damaged_number(cell: str) -> bool:
    """Such as `1O.5`, as opposed to a heading, which has a word or is a name such as `x1`."""
    if not re.search(r"[\d\ufffd]", cell) or not is_text(cell):
        return False
    return not (re.search(r"[^\W\d_]{3}|^[^\W\d]+ ?\d+$", cell) or headings.names_quantity(cell))


def may_be_grouped(cells: Sequence[str]) -> bool:
    """Whether every point or comma could mark thousands, as in 1,200 or 1.200."""
    marked = [cell for cell in cells if ("," in cell or "." in cell) and is_number(cell)]
    return bool(marked) and all(map(_GROUPED.fullmatch, marked))


def numbers(cells: Sequence[str], *, grouped: bool = False) -> Float[np.ndarray, " row"]:
    """NaN where a cell is no number. A lone mark is the decimal one, unless `grouped`."""
    thousands = ".," if grouped else _thousands_mark(cells)
    return np.array([_number(cell, thousands) for cell in cells])


def _thousands_mark(cells: Sequence[str]) -> str:
    """In a column with both marks, the one that only ever stands before three digits."""
    with_comma = [cell for cell in cells if "," in cell and is_number(cell)]
    with_point = [cell for cell in cells if "." in cell and is_number(cell)] if with_comma else []
    for cell in with_point:
        if "," in cell:
            return min(".,", key=cell.index)
    if with_point and may_be_grouped(with_comma) != may_be_grouped(with_point):
        return "," if may_be_grouped(with_comma) else "."
    return ""


def _number(cell: str, thousands: str) -> float:
    if not is_number(cell):
        return math.nan
    cell = cell.translate(_TIDY)
    for mark in ".,":
        if cell.count(mark) > 1 or (mark in thousands and re.search(rf"\{mark}\d{{3}}\b", cell)):
            cell = cell.replace(mark, "")
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan
