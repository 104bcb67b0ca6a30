"""The kinds of value that study files hold."""

import math
import re
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Discriminator, Field, Tag, create_model

from jaxplatoon.limits import LARGEST

Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
Positive = Annotated[float, Field(gt=0, le=LARGEST)]
NonNegative = Annotated[float, Field(ge=0, le=LARGEST)]
Seconds = Annotated[float, Field(ge=1e-6, le=1e7)]
Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1)]
Cycle = Annotated[list[Count], Field(min_length=1)]
Triple = Annotated[list[Number], Field(min_length=3, max_length=3)]
Range = Annotated[list[Number], Field(min_length=2, max_length=2)]
Link = Annotated[list[int], Field(min_length=2, max_length=2)]


def _form(value: Any) -> str:
    """Tells the alternatives of a key apart, so that an error is about the one that was meant."""
    if isinstance(value, list):
        return "<rows>" if value and isinstance(value[0], list) else "<list>"
    if isinstance(value, dict | BaseModel):
        return "<table>"
    return "<word>" if isinstance(value, str) else "<number>"


def one_of(expected: str) -> Discriminator:
    return Discriminator(
        _form, custom_error_type="form", custom_error_message=f"expected {expected}"
    )


AS_NUMBER, AS_WORD, AS_TABLE = Tag("<number>"), Tag("<word>"), Tag("<table>")
AS_LIST, AS_ROWS = Tag("<list>"), Tag("<rows>")

Matrix = Annotated[
    Annotated[list[Number], AS_LIST] | Annotated[list[list[Number]], AS_ROWS],
    one_of("a list (a diagonal) or a list of rows"),
]


def class_or(*words: str) -> AfterValidator:
    """A user's class, as "module:Class", or else one of these words."""

    def checked(name: str) -> str:
        if name in words or re.fullmatch(r"[^:/\\\0-\x1f]+(?<!\.py):\w+", name):
            return name
        others = "".join(f"{word!r}, " for word in words) + "or " * bool(words)
        raise ValueError(f"should be {others}your own 'module:Class', not {name!r:.60}")

    return AfterValidator(checked)


def _is_plain(value: Any) -> Any:
    if isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            _is_plain(entry)
    elif not (isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value))):
        raise ValueError(f"should hold finite numbers, words, lists or tables, not {value!r:.40}")
    return value


ClassName = Annotated[str, class_or()]
Parameters = Annotated[dict[str, Any], AfterValidator(_is_plain)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class Replaceable(Table):
    """`model` names a user's own class to take the built-in part's place."""

    model: ClassName | None = None
    """A class of your own, as `"module:Class"`, which replaces the built-in part."""
    parameters: Parameters | None = None
    """The fields of that class. `--set` and `[vary]` reach each of them."""


def changes_to(table: type[Table], only: Sequence[str] = (), but: Sequence[str] = ()) -> Any:
    """A table that may hold any of those keys, and has no defaults."""
    fields: dict[str, Any] = {
        name: (Annotated[field.annotation, *field.metadata, Field()] | None, None)  # pyright: ignore
        for name, field in table.model_fields.items()
        if name in (only or table.model_fields) and name not in but
    }
    return create_model(f"{table.__name__}Changes", __base__=Table, **fields)
