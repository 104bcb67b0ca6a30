"""Results as HTML, for notebooks. Every string is taken as plain text."""

import html
import math
import numbers
from collections.abc import Iterable, Sequence

from jaxplatoon.wording import number, printable

Entry = str | float


def card(
    title: str,
    headings: Sequence[str] = (),
    rows: Iterable[Sequence[Entry]] = (),
    notes: Iterable[str] = (),
) -> str:
    """A title, a list of notes and a table. The notebook's theme supplies the colours."""
    body = list(rows)
    sides = [
        "left" if all(isinstance(row[column], str) for row in body) else "right"
        for column in range(len(headings))
    ]

    def line(tag: str, entries: Sequence[Entry]) -> str:
        cells = (
            f'<{tag} style="text-align:{side}">{_escaped(entry)}</{tag}>'
            for side, entry in zip(sides, entries, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    points = "".join(f"<li>{_escaped(note)}</li>" for note in notes)
    lines = "".join(line("td", row) for row in body)
    table = f'<table style="table-layout:auto"><thead>{line("th", headings)}</thead>'
    return (
        # Without these classes, a notebook typesets whatever lies between two dollar signs.
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{_escaped(title)}</b></p>'
        + (f"<ul>{points}</ul>" if points else "")
        + (f"{table}<tbody>{lines}</tbody></table>" if body else "")
        + "</div>"
    )


def _escaped(entry: Entry) -> str:
    if isinstance(entry, str):
        return html.escape(printable(entry))
    if math.isinf(entry):
        return "∞" if entry > 0 else "−∞"
    return f"{int(entry):,}" if isinstance(entry, numbers.Integral) else number(float(entry))
