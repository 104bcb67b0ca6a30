"""The templates, and how numbers and users' text are written in C and XML."""

import functools
import re
import textwrap
import unicodedata
from collections.abc import Iterable
from typing import Any

import jinja2
import numpy as np

from jaxplatoon.model.car import Car
from synthesis.exporting.constants import Constant, public_constants, require_finite
from synthesis.exporting.program import generated

WIDTH = 100


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


def c_sources(car: Car, header: list[str], is_leader: bool = False) -> dict[str, str]:
    """The controller's files by name. `header` holds the paragraphs that open platoon.h."""
    require_finite(car)
    code = generated(car, car.onboard.car.is_single, is_leader)
    public = public_constants(car, code.words)
    return {
        "platoon.h": render("platoon.h", statement=header, public=public, code=code),
        "platoon_design.h": render("platoon_design.h", code=code),
        "platoon.c": render("platoon.c", code=code),
    }


def prefixed(text: str, prefix: str) -> str:
    """With other names for the symbols, types and macros. The files keep theirs."""
    text = re.sub(r"\bplatoon_(?!design\.h)", f"{prefix}_", text)
    return re.sub(r"\bPLATOON_", f"{prefix.upper()}_", text)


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


def _definitions(constants: Iterable[Constant]) -> str:
    lines = []
    for constant in constants:
        value = np.asarray(constant.value).tolist()
        text = (
            "{" + ", ".join(map(_number, value)) + "}"
            if isinstance(value, list)
            else _number(value)
        )
        macro = " \\\n    ".join(textwrap.wrap(f"#define {constant.name} {text}", WIDTH - 6))
        lines.append(f"{macro:<43} /* {constant.meaning} */" if constant.meaning else macro)
    return "\n".join(lines)
