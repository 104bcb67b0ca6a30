"""Turns pydantic's findings into messages that name the key and the mend."""

import difflib
import reprlib
import typing
from collections.abc import Iterable, Iterator
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from jaxplatoon.study.schema import StudySpec

MOST_SHOWN = 5


def nearest(word: str, valid: Iterable[str]) -> str:
    choices = {choice.lower(): choice for choice in valid}
    return choices[difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0)[0]]


def explain(error: ValidationError) -> str:
    # A misspelt key also shows as a missing one. The misspelling is the cause, so it leads.
    findings = sorted(error.errors(), key=lambda finding: finding["type"] != "extra_forbidden")
    lines = [_explain_one(finding) for finding in findings[:MOST_SHOWN]]
    if len(findings) > MOST_SHOWN:
        lines.append(f"... and {len(findings) - MOST_SHOWN} more.")
    return "\n".join(lines)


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
        elif not part.startswith(("<", "constrained-")) and part not in ("int", "str"):
            parts.append(part)
            if tables and part in tables[0].model_fields:
                tables = list(_tables_in(tables[0].model_fields[part].annotation))
    return parts, tables


def _explain_one(finding: ErrorDetails) -> str:
    kind, location = finding["type"], finding["loc"]
    if kind == "extra_forbidden":
        parents, tables = _locate(location[:-1])
        word = str(location[-1])
        valid = [*tables[0].model_fields, *([] if parents else ["extends"])]
        meant = ".".join([*parents, nearest(word, valid)])
        return f"{'.'.join([*parents, word])}: unknown key. Did you mean {meant}?"
    parts, tables = _locate(location)
    key = ".".join(parts)
    if kind == "missing":
        return f'{key}: missing. Add it, or take the paper\'s values with extends = "paper".'
    if kind in ("union_tag_invalid", "union_tag_not_found"):
        kinds = ", ".join(str(_kind(table)) for table in tables)
        given = finding.get("ctx", {}).get("tag")
        return f"{key}.kind: should be one of {kinds}" + (f", not {given!r}." if given else ".")
    if kind == "value_error":
        return f"{key}: {finding['msg'].removeprefix('Value error, ')}."
    given = reprlib.repr(finding["input"])
    if kind in ("too_short", "too_long"):
        context = finding.get("ctx", {})
        bound = (
            f"at least {context['min_length']}"
            if kind == "too_short"
            else f"at most {context['max_length']}"
        )
        return f"{key}: should have {bound} entries, but {given} has {len(finding['input'])}."
    if kind in ("model_type", "model_attributes_type", "dict_type"):
        return f"{key}: should be a table, not {given}."
    if finding.get("ctx", {}).get("ge") == 1e-6:
        return f"{key}: should be a positive time (at least 1e-6 s), not {given}."
    return f"{key}: {finding['msg'].removeprefix('Input ')}, not {given}."
