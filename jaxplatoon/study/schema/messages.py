"""Turns pydantic's findings into messages that name the key and how to fix it."""

import difflib
import re
import reprlib
import typing
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from jaxplatoon.study.schema.tables import OPTIONAL_TABLES, StudySpec
from jaxplatoon.wording import nearest

MOST_SHOWN = 5
_EXPECTED = {
    "float_type": "a number, such as 1.5, with no unit or quotes",
    "int_type": "a whole number, with no decimal point or quotes",
    "bool_type": "true or false, in lower case with no quotes",
    "string_type": "text in quotes",
    "list_type": "a list in square brackets",
    "finite_number": "a finite number",
    "model_type": "a table",
    "model_attributes_type": "a table",
    "dict_type": "a table",
}
_BOUNDS = {"ge": "at least", "gt": "more than", "le": "at most", "lt": "less than"}


def explain(error: ValidationError) -> str:
    # A misspelt key also shows as a missing one. The misspelling is the cause, so it leads.
    findings = sorted(error.errors(), key=lambda finding: finding["type"] != "extra_forbidden")
    # A value that fits none of its alternatives shows once for each. The last is the widest.
    by_key = {tuple(_locate(finding["loc"])[0]): finding for finding in findings}
    lines = [_explain_one(finding) for finding in list(by_key.values())[:MOST_SHOWN]]
    if len(by_key) > MOST_SHOWN:
        lines.append(f"... and {len(by_key) - MOST_SHOWN} more.")
    return "\n".join(lines)


def explain_toml(error: ValueError, text: str) -> str:
    """The parser's finding, with the line that it is about."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
    hints = {
        r"[“”‘’]": "Use straight quotes.",
        r"[^\x00-\x7f]": "Retype the character that is not plain ASCII.",
        r'"[^"]*\\': "Write a path with / or in single quotes.",
        r"= *[-+]?\d+,\d": "Write a decimal point, not a comma.",
        r"= *(True|False|TRUE|FALSE)": "Write true and false in lower case.",
        r"= *(?!true|false)[A-Za-z]": "Put words in quotes.",
        r"[=\[,] *-?\.\d": "Write 0.5, not .5.",
    }
    code = line.partition("#")[0]
    advice = next((f" {advice}" for sign, advice in hints.items() if re.search(sign, code)), "")
    return (
        f"is not valid TOML: {error}" + (f", which reads {line[:100]!r}." if line else ".") + advice
    )


def _tables_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _tables_in(argument)


def _kind(table: type[BaseModel]) -> str | None:
    field = table.model_fields.get("kind")
    return typing.get_args(field.annotation)[0] if field else None


def _locate(location: tuple[int | str, ...]) -> tuple[list[str], list[type[BaseModel]]]:
    """The key as a user writes it, and the tables that may lie there."""
    parts: list[str] = []
    tables: list[type[BaseModel]] = [StudySpec]
    for part in location:
        if isinstance(part, int):
            parts.append(str(part + 1))
        elif len(tables) > 1 and (chosen := [table for table in tables if _kind(table) == part]):
            tables = chosen
        elif not part.startswith(("<", "constrained-")) and part not in ("int", "str", "float"):
            parts.append(part)
            if tables and part in tables[0].model_fields:
                tables = list(_tables_in(tables[0].model_fields[part].annotation))
    return parts, tables


def _homes(word: str, table: type[BaseModel], prefix: str = "") -> Iterator[str]:
    """The keys named `word` in the plain tables within `table`."""
    for name, field in table.model_fields.items():
        if name == word:
            yield prefix + name
        if isinstance(field.annotation, type) or name in OPTIONAL_TABLES:
            for inner in _tables_in(field.annotation):
                yield from _homes(word, inner, f"{prefix}{name}.")


def _explain_unknown(location: tuple[int | str, ...]) -> str:
    parents, tables = _locate(location[:-1])
    word = str(location[-1])
    unknown = f"{'.'.join([*parents, word])}: unknown key."
    if word == "extends":
        return f"{unknown} `extends` goes in the study file, above its first table."
    if parents[:1] == ["vary"] and parents[1] in StudySpec.model_fields:
        return f'{unknown} In [vary], put the whole key in quotes: "platoon.headway" = {{ ... }}.'
    if parents[:1] == ["fleet"] and (shared := ".".join([*parents[2:], word])) in _homes(
        word, StudySpec
    ):
        return f"{unknown} All the followers share {shared}, so set it outside [[fleet]]."
    valid = [*tables[0].model_fields, *([] if parents else ["extends"])]
    meant = ".".join([*parents, nearest(word, valid)])
    if own := _kind(tables[0]):
        kinds = [_kind(each) for each in _locate(location[:-2])[1] if word in each.model_fields]
        if kinds:
            setting = f"{'.'.join(parents)}.kind to {' or '.join(map(str, kinds))}"
            return f"{unknown} Kind {own!r} does not take it. Remove it, or set {setting}."
    elif not difflib.get_close_matches(word, valid, cutoff=0.8):
        homes = list(_homes(word, StudySpec))
        depth = min((home.count(".") for home in homes), default=0)
        meant = " or ".join(home for home in homes if home.count(".") == depth) or meant
    return f"{unknown} Did you mean {meant}?"


def _explain_one(finding: ErrorDetails) -> str:
    kind, context = finding["type"], finding.get("ctx", {})
    if kind == "extra_forbidden":
        return _explain_unknown(finding["loc"])
    parts, tables = _locate(finding["loc"])
    key, given = ".".join(parts), reprlib.repr(finding["input"])
    if kind == "missing":
        borrow = ', or take the paper\'s values with extends = "paper"'
        return f"{key}: missing. Add it{borrow if parts[0] == 'platoon' else ''}."
    if kind in ("union_tag_invalid", "union_tag_not_found"):
        kinds, tag = ", ".join(str(_kind(table)) for table in tables), context.get("tag")
        return f"{key}.kind: should be one of {kinds}" + (f", not {tag!r}." if tag else ".")
    if kind == "value_error":
        return f"{key}: {finding['msg'].removeprefix('Value error, ')}."
    if kind in ("too_short", "too_long"):
        least = kind == "too_short"
        count = context["min_length" if least else "max_length"]
        bound = (
            f"{'at least' if least else 'at most'} {count} {'entry' if count == 1 else 'entries'}"
        )
        return f"{key}: should have {bound}, but {given} has {len(finding['input'])}."
    if kind == "list_type" and tables and isinstance(finding["input"], dict):
        return f"{key}: should be a list of tables. Write [[{key}]], with double brackets."
    if parts[:1] == ["vary"] and len(parts) == 2:
        return f"{key}: should be a distribution such as {{ uniform = [1.0, 2.0] }}, not {given}."
    if kind == "int_type" and parts[-1] in ("column", "time_column"):
        return f"{key}: should be a heading in quotes, or a column's number, not {given}."
    if kind in _EXPECTED:
        return f"{key}: should be {_EXPECTED[kind]}, not {given}."
    if context.get("ge") == 1e-6:
        return f"{key}: should be a positive time (at least 1e-6 s), not {given}."
    for name in _BOUNDS.keys() & context.keys():
        return f"{key}: should be {_BOUNDS[name]} {context[name]:,.10g}, not {given}."
    return f"{key}: {finding['msg'].removeprefix('Input ')}, not {given}."
