"""The sheets of an xlsx workbook, with each cell as the text that a CSV file would hold."""

import datetime
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from jaxplatoon import limits
from jaxplatoon.errors import InputError

_MOST_UNPACKED = 5 * limits.TRACE_BYTES


def sheets_of(data: bytes, path: Path) -> dict[str, list[list[str]]]:
    """The visible sheets. A formula gives the result that was saved with it, and is never run."""
    try:
        with warnings.catch_warnings():
            # These concern styles and extensions, which are not read.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            return _read(data, path)
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in zip, zlib, XML or openpyxl's own ways
        raise InputError(
            f"{path}: is not a readable xlsx workbook ({type(error).__name__}). "
            "Save it again as .xlsx or CSV."
        ) from None


def _read(data: bytes, path: Path) -> dict[str, list[list[str]]]:
    import openpyxl  # slow to import, and seldom needed

    too_large = InputError(f"{path}: is past the limits for a workbook. Save one sheet as CSV.")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED:
            raise too_large
    book: Any = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets, cells = {}, 0
    for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
        sheet.reset_dimensions()  # some programs state them wrongly
        rows = sheets[sheet.title] = []
        for row in sheet.iter_rows(values_only=True):
            cells += len(row) + 1
            if cells > limits.WORKBOOK_CELLS:
                raise too_large
            rows.append([_text(value) for value in row])
    return sheets


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)
