"""The templates, and how numbers and users' text are written in C and XML."""

import functools
import re
import textwrap
import unicodedata
from collections.abc import Iterable
from typing import Any

import jinja2
import numpy as np

from jaxplatoon.model.study import Study
from jaxplatoon.study.schema.tables import StudySpec
from synthesis.exporting.constants import Constant, private_constants, public_constants

WIDTH = 100


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


def c_sources(study: Study, spec: StudySpec, follower: int, header: list[str]) -> dict[str, str]:
    """The controller's files by name. `header` holds the paragraphs that open platoon.h."""
    public, private = public_constants(study, follower), private_constants(study, spec, follower)
    return {
        "platoon.h": render("platoon.h", statement=header, public=public),
        "platoon_design.h": render("platoon_design.h", sections=private),
        "platoon.c": render("platoon.c"),
    }


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("synthesis.exporting"),
        autoescape=jinja2.select_autoescape(["xml"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"comment": _comment, "definitions": _definitions}
    return environment


def _inert(text: str) -> str:
    """ASCII that can neither end a comment, open one, nor form a trigraph."""
    text = unicodedata.normalize("NFC", text).replace("²", "^2").replace("³", "^3")
    text = "".join(each if " " <= each <= "~" else ascii(each)[1:-1] for each in text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)


def _comment(paragraphs: Iterable[str]) -> str:
    lines: list[str] = []
    for paragraph in map(_inert, paragraphs):
        is_entry = paragraph.startswith("- ")
        lines += [" *"] * (bool(lines) and not is_entry)
        lines += textwrap.wrap(
            paragraph,
            WIDTH,
            initial_indent=" * ",
            subsequent_indent=" *   " if is_entry else " * ",
            break_on_hyphens=False,
        )
    return "\n".join(lines)


def _number(value: Any) -> str:
    """The shortest text that reads back as the same double."""
    return repr(value + 0.0) if isinstance(value, float) else str(int(value))


def _table(rows: list, depth: int) -> str:
    """Its entries, between braces that are `depth` levels in."""
    indent = "    " * (depth + 1)
    if isinstance(rows[0], list):
        body = ",\n".join(indent + _table(row, depth + 1) for row in rows)
        return f"{{\n{body}\n{indent[4:]}}}"
    entries = ", ".join(map(_number, rows))
    lines = textwrap.wrap(entries, WIDTH - len(indent) - 2, break_on_hyphens=False)
    if depth == 0 and len(entries) > WIDTH / 2:
        return "{\n" + textwrap.indent("\n".join(lines), indent) + "\n}"
    return "{" + f"\n{indent[3:]}".join(lines) + "}"


def _definitions(constants: Iterable[Constant]) -> str:
    lines = []
    for constant in constants:
        array, name = np.asarray(constant.value), constant.name
        if array.ndim and not isinstance(constant.value, tuple):
            kind = "double" if array.dtype.kind == "f" else "int"
            shape = "".join(f"[{size}]" for size in array.shape)
            table = f"static const {kind} {name}{shape} = {_table(array.tolist(), 0)};"
            lines += [""] * bool(lines) + [f"/* {constant.meaning} */", table]
            continue
        value = _table(array.tolist(), 1) if array.ndim else _number(array.item())
        macro = f"#define {name} {value}".replace("\n", " \\\n")
        lines.append(f"{macro:<43} /* {constant.meaning} */" if constant.meaning else macro)
    return "\n".join(lines)
