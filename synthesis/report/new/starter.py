"""A preset as one whole, commented study that a user can edit."""

import itertools
import json
import re
import textwrap
from typing import Any

from jaxplatoon.errors import InputError
from jaxplatoon.study.io.reader import PRESETS, preset_names, read_study
from jaxplatoon.study.schema.tables import FORMAT
from jaxplatoon.wording import nearest
from synthesis.report.new.comments import EXAMPLES, KEYS, TABLES


def starter_text(preset: str) -> str:
    """It extends nothing, so every value that matters is there to be seen and changed."""
    if preset not in preset_names():
        raise InputError(
            f"--from {preset}: no such preset. The nearest is "
            f"{nearest(preset, preset_names())!r}; there are {', '.join(preset_names())}."
        )
    file = PRESETS / f"{preset}.toml"
    document = read_study(file).spec.model_dump(exclude_unset=True, exclude_none=True)
    lines = [
        *itertools.takewhile(
            lambda line: line.startswith("#"), file.read_text("utf-8").split("\n")
        ),
        "# Units are SI. Vehicles count from 0 (the leader); modes and list entries count from 1.",
        f"format = {document.pop('format', FORMAT)}",
    ]
    document["run"] = document.get("run", {}) | {"generator": "counter"}
    document = {name: table for name, table in document.items() if table}
    for name, table in document.items():
        lines += _table_lines(name, table)
    for name, example in EXAMPLES.items():
        if name not in document:
            lines += ["", f"## {TABLES[name]}", *(f"# {line}" for line in example)]
    return "\n".join(lines) + "\n"


def _table_lines(name: str, content: dict[str, Any] | list[dict[str, Any]]) -> list[str]:
    is_list, lines = isinstance(content, list), []
    for index, table in enumerate(content if isinstance(content, list) else [content]):
        lines += ["", f"# {TABLES[name]}"] if name in TABLES and index == 0 else [""]
        lines.append(f"[[{name}]]" if is_list else f"[{name}]")
        nested = {key: value for key, value in table.items() if f"{name}.{key}" in TABLES}
        for key in sorted(table, key=lambda key: key != "kind"):
            if key not in nested:
                lines += _key_lines(key, table[key], KEYS.get(name, {}).get(key))
        for key, value in nested.items():
            lines += _table_lines(f"{name}.{key}", value)
    return lines


def _key_lines(key: str, value: Any, comment: str | None) -> list[str]:
    line = f"{_key(key)} = {_value(value)}"
    if comment and len(line) + len(comment) <= 90 and len(comment) <= 70:
        return [f"{line:<24}  # {comment}"]
    lines = [f"# {comment}"] if comment else []
    is_numbers = re.fullmatch(r"\[[-+.,\de\[\] ]*\]", _value(value))  # only these may span lines
    return lines + (
        textwrap.wrap(line, 100, subsequent_indent="  ", break_on_hyphens=False)
        if is_numbers
        else [line]
    )


def _key(key: str) -> str:
    return key if re.fullmatch(r"\w+", key, re.ASCII) else json.dumps(key)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {_value(each)}" for k, each in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(value)
