"""A study as TOML text."""

import re
from typing import Any

import tomli_w

from jaxplatoon.study.io.document import Document
from jaxplatoon.study.schema.tables import OPTIONAL_TABLES
from jaxplatoon.wording import printable

_NUMBER_LIST = re.compile(r"\[\n((?: +[-+.\de]+,\n){1,12}) *\]")
_MEANT_WHEN_EMPTY = ("leaders", "auxiliary", *OPTIONAL_TABLES)
"""Leaving one of these out says something else than leaving it empty."""


def study_text(document: Document, heading: str = "") -> str:
    """Numbers are written in full, so reading the text gives back the very same study."""
    comment = "".join(f"# {line}\n" for line in printable(heading).splitlines())
    text = tomli_w.dumps(_without_blanks(document), indent=2)
    return comment + _NUMBER_LIST.sub(lambda match: f"[{' '.join(match[1].split())[:-1]}]", text)


def inline_text(value: Any) -> str:
    """A value as TOML on one line, which `--set` takes."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}={inline_text(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(inline_text, value)) + "]"
    return tomli_w.dumps({"value": value}).partition(" = ")[2].strip()


def _without_blanks(value: Any) -> Any:
    if isinstance(value, list):
        return [_without_blanks(entry) for entry in value]
    if isinstance(value, dict):
        return {
            key: _without_blanks(entry)
            for key, entry in value.items()
            if entry not in ([], {}) or key in _MEANT_WHEN_EMPTY
        }
    return value
