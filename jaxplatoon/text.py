"""Reading users' files as text, however they were saved."""

import codecs
from pathlib import Path

from jaxplatoon.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1251", "cp1250", "gb18030", "cp932", "cp949", "cp950", "cp1253"]
"""In order of preference, where several fit equally well."""


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}).") from None
    if len(data) > limit:
        raise InputError(f"{path}: is larger than the limit of {limit // 1_000_000} MB.")
    return data


def read_text(path: Path, limit: int) -> str:
    return decode(read_bytes(path, limit), path)[0]


def decode(data: bytes, path: Path) -> tuple[str, str | None]:
    """The text with plain line breaks, and its code page if that had to be inferred."""
    code_page = None
    encoding = _unicode_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = "\0"
        if encoding == "utf-8" and b"\0" not in data:
            code_page = _code_page(data)
            text = data.removeprefix(codecs.BOM_UTF8).decode(code_page, "replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z
    if "\0" in text:
        raise InputError(f"{path}: is not text, or is damaged. Save it as UTF-8.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), code_page


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = data[0:400:2], data[1:400:2]
    if 2 * odd.count(0) > len(odd):
        return "utf-16-le"
    return "utf-16-be" if 2 * even.count(0) > len(even) else "utf-8"


def _code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes  # slow to import, and seldom needed

    # Rows of digits would drown the few words that tell code pages apart.
    words = b"\n".join(line for line in data.splitlines() if not line.isascii())[:20_000]
    for code_page in _CODE_PAGES:
        if from_bytes(words, cp_isolation=[code_page], enable_fallback=False):
            return code_page
    return _CODE_PAGES[0]
