"""A study as nested tables, before validation: merging, and dotted keys."""

import copy
import re
import tomllib
from collections.abc import Iterable
from typing import Any

from jaxplatoon import limits
from jaxplatoon.errors import InputError

Document = dict[str, Any]

READING_KEYS = (
    "column", "time_column", "unit", "time_unit", "smoothing", "max_gap", "where", "step",
    "dbc", "grade_column", "grade_unit",
)  # fmt: skip
"""They say how a trace's file is read."""
_ALTERNATIVES = {
    "links": ["predecessors"],
    "predecessors": ["links"],
    "file": ["time", "speed", "columns"],
    "time": ["file", *READING_KEYS],
}


def parse_toml(text: str) -> Document:
    """Raises ValueError, also for what Python's parser accepts but later steps could not hold."""
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise ValueError("lists or tables are nested too deeply") from None
    level: list[Any] = [document]
    for _ in range(limits.NESTING):
        if any(isinstance(value, int) and value.bit_length() > 64 for value in level):
            raise ValueError("a whole number has more than 64 bits")
        nested = (value for value in level if isinstance(value, dict | list))
        level = [v for each in nested for v in (each.values() if isinstance(each, dict) else each)]
    if level:
        raise ValueError("lists or tables are nested too deeply")
    return document


def _make_room(table: Document, key: str, value: Any) -> None:
    """Drops what an earlier layer said that `key = value` takes the place of."""
    if key == "kind" and table.get("kind", value) != value:
        table.clear()
    if key in ("law", "model") and ":" in str(table.get(key)) and table[key] != value:
        for other in ("parameters", "tuned"):  # they were another class's
            table.pop(other, None)
    for other in _ALTERNATIVES.get(key, []):
        table.pop(other, None)


def merge(base: Document, changes: Document, *, depth: int = 0) -> Document:
    """Tables merge; lists and values replace. A table whose `kind` changes starts afresh."""
    merged = dict(base)
    for key, value in changes.items():
        _make_room(merged, key, value)
    for key, value in changes.items():
        old = merged.get(key)
        if not (isinstance(value, dict) and isinstance(old, dict)):
            merged[key] = value
        elif key == "vary" and depth == 0:
            merged[key] = old | value  # a distribution is replaced whole
        else:
            merged[key] = merge(old, value, depth=depth + 1)
    return merged


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """`key=value` pairs, where a value is TOML, or a bare word for a string."""
    parsed = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals):
            raise InputError(
                f"--set {setting}: write it as key=value, such as platoon.headway=1.0."
            )
        parsed.pop(key, None)  # the last one counts, and in its own place
        try:
            parsed[key] = parse_toml(f"value = {text}")["value"]
        except ValueError as error:
            if text.startswith(("[", "{")):
                raise InputError(
                    f"--set {key}: {text[:80]} is not a TOML value ({error}). Quote the whole "
                    """setting for the shell, as in --set 'tune.free=["observer"]'."""
                ) from None
            parsed[key] = float(text) if re.fullmatch(r"[-+]?(\.\d+|\d+\.)", text) else text
    return parsed


def _split(key: str) -> list[str]:
    # The keys of [vary] have dots of their own.
    if quoted := re.fullmatch(r"""vary\.(["'])(.+)\1\.(\w+)""", key):
        return ["vary", quoted[2], quoted[3]]
    if key.startswith("vary."):
        return ["vary", key.removeprefix("vary.").strip("\"'")]
    parts = key.split(".")
    if not all(parts) or len(parts) > limits.NESTING or "[" in key:
        raise InputError(
            f"{key[:80]!r} is not a key. Join its parts with dots, and count list entries "
            "from 1, as in attacks.1.start."
        )
    return parts


def _index(key: str, entries: list[Any], part: str, *, may_append: bool = False) -> int:
    if not (part.isdecimal() and len(part) < 10 and 1 <= int(part) <= len(entries) + may_append):
        raise InputError(
            f"{key}: {part!r} is not an entry of that list, which has {len(entries)}. "
            "Entries count from 1. To change its length, set the whole list."
        )
    return int(part) - 1


def get_key(document: Document, key: str) -> Any:
    """The value at a dotted key, or None if the document has none."""
    value: Any = document
    for part in _split(key):
        if isinstance(value, list):
            value = value[_index(key, value, part)]
        elif isinstance(value, dict) and part in value:
            value = value[part]
        else:
            return None
    return value


def set_key(document: Document, key: str, value: Any) -> Document:
    """A copy of `document` with the value at a dotted key replaced. List entries count from 1."""

    def replace(node: Any, parts: list[str]) -> Any:
        if not parts:
            return value
        part, rest = parts[0], parts[1:]
        if isinstance(node, list):
            entries, index = list(node), _index(key, node, part, may_append=True)
            entries[index : index + 1] = [replace((entries + [None])[index], rest)]
            return entries
        if node is None and part.isdecimal():
            return replace([], parts)
        # A single value gives way to a table, as in switching.dwell.average.
        table = copy.copy(node) if isinstance(node, dict) else {}
        if not rest:
            _make_room(table, part, value)
        table[part] = replace(table.get(part), rest)
        return table

    return replace(document, _split(key))
