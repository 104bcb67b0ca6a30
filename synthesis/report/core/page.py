"""What a report is made of. Every string is plain text; `html.py` escapes it."""

import dataclasses
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

from jaxplatoon.wording import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxplatoon.plot.scene import Scene
    from synthesis.report.core.provenance import Provenance

Tone = Literal["good", "caution", "bad", "plain"]
LEAVES_OUT = "The proof leaves out:"


@dataclasses.dataclass(frozen=True)
class Answer:
    """`short` is a few words. Only a proof earns the tone "good" for safety or string stability."""

    tone: Tone
    short: str
    reason: str
    leaves_out: Sequence[str] = ()


@dataclasses.dataclass(frozen=True)
class Step:
    words: str
    command: str = ""


@dataclasses.dataclass(frozen=True)
class Answers:
    """What a reader asks first of any result. None is a question that the command cannot judge."""

    safe: Answer | None = None
    string_stable: Answer | None = None
    better: Answer | None = None
    assumptions: Sequence[str] = ()
    steps: Sequence[Step] = ()
    stable: Answer | None = None

    def by_question(self) -> dict[str, Answer]:
        asked = {
            "Collision-free?": self.safe,
            "Stable?": self.stable,
            "String stable?": self.string_stable,
            "Better?": self.better,
        }
        return {question: answer for question, answer in asked.items() if answer}

    def in_full(self) -> dict[str, Answer]:
        """Each reason ends with all that it leaves out. A list is not repeated."""
        answered, said = {}, []
        for question, answer in self.by_question().items():
            gaps = list(answer.leaves_out)
            is_repeated = gaps[1:] and gaps == said
            words = "It leaves out the same options." if is_repeated else left_out_words(gaps)
            answered[question] = dataclasses.replace(
                answer, reason=f"{answer.reason} {words}".strip()
            )
            said = gaps
        return answered

    def table(self) -> "Table":
        """The assumptions, and then what each proof leaves out."""
        rows = [(f"{k}.", words) for k, words in enumerate(self.assumptions, 1)]
        properties: dict[str, list[str]] = {}
        for question, answer in self.by_question().items():
            for gap in answer.leaves_out:
                properties.setdefault(gap, []).append(f"“{question.removesuffix('?').lower()}”")
        rows += [
            ("Not covered", f"The proof of {' and '.join(names)} leaves out {gap}.")
            for gap, names in properties.items()
        ]
        return Table(["", ""], rows)


def left_out_words(gaps: Sequence[str]) -> str:
    return f"{LEAVES_OUT} {'; '.join(gaps)}." if gaps else ""


@dataclasses.dataclass(frozen=True)
class Highlight:
    """One of the few numbers that a reader should take away."""

    label: str
    value: float | str
    unit: str = ""

    @property
    def text(self) -> str:
        return self.value if isinstance(self.value, str) else number(self.value, 3)


@dataclasses.dataclass(frozen=True)
class Verdict:
    """The result, which comes first on the page and in the terminal."""

    tone: Tone
    headline: str
    details: Sequence[str] = ()
    answers: Answers | None = None


@dataclasses.dataclass(frozen=True)
class Cell:
    """A table's entry. A tone adds a colour and a mark; `code` sets it as a name or command."""

    text: str
    tone: Tone = "plain"
    code: bool = False


Entry = Cell | str | float | None


@dataclasses.dataclass(frozen=True)
class Table:
    """Numbers are shown to four digits. None and what is not finite show as a dash."""

    headings: Sequence[str]
    rows: Sequence[Sequence[Entry]]
    caption: str = ""

    def cells(self) -> list[list[Cell]]:
        return [[_cell(entry) for entry in row] for row in self.rows]

    @property
    def is_short(self) -> bool:
        """Whether to keep it on one printed page. A long one would leave the page before empty."""
        letters = sum(len(cell.text) for row in self.cells() for cell in row)
        return len(self.rows) <= 12 and letters <= 1000

    def numeric_columns(self) -> list[bool]:
        """Which columns hold only numbers, and so align to the right."""
        rows = self.cells()
        return [
            all(re.fullmatch(r"[-−+–\d.,e%× ]*", row[column].text) for row in rows)
            for column in range(len(self.headings))
        ]


def _cell(entry: Entry) -> Cell:
    if isinstance(entry, Cell):
        return entry
    if isinstance(entry, str):
        return Cell(entry)
    if isinstance(entry, numbers.Integral):
        return Cell(f"{int(entry):,}")
    return Cell(number(float("nan") if entry is None else float(entry)))


@dataclasses.dataclass(frozen=True)
class Picture:
    """It is embedded as SVG, so draw a cloud of many points with `rasterized=True`."""

    figure: "Figure"
    caption: str


@dataclasses.dataclass(frozen=True)
class Player:
    """An animation of the platoon. Like the rest of a report, it runs no script."""

    scene: "Scene"
    caption: str


@dataclasses.dataclass(frozen=True)
class Notice:
    """A box with a list of points. With no points it is left out."""

    title: str
    points: Sequence[str]
    tone: Tone = "caution"


@dataclasses.dataclass(frozen=True)
class Code:
    text: str


@dataclasses.dataclass(frozen=True)
class Tile:
    """A heat map's cell. Its colour deepens as `heat` goes to 1, and a click opens the rest."""

    text: str
    tone: Tone
    heat: float
    title: str
    blocks: Sequence["Block"]


@dataclasses.dataclass(frozen=True)
class HeatMap:
    """`columns` holds the headings under each heading, and `groups` the named rows under each."""

    columns: Mapping[str, Sequence[str]]
    groups: Mapping[str, Mapping[str, Sequence[Tile]]]
    caption: str


@dataclasses.dataclass(frozen=True)
class Section:
    """With no blocks it is left out."""

    title: str
    blocks: Sequence["Block"]

    @property
    def is_empty(self) -> bool:
        return all(isinstance(each, Section) and each.is_empty for each in self.blocks)


Block = str | Table | Picture | Player | Notice | Code | HeatMap | Section
"""A string is a paragraph."""


@dataclasses.dataclass(frozen=True)
class Heading:
    """The subject in an engineer's terms, and a line of particulars."""

    title: str
    particulars: Sequence[str] = ()


@dataclasses.dataclass(frozen=True)
class Page:
    """`kind` says what was done, and `name` to which study or log.

    The first screen holds the heading, the verdict, `highlights`, the answers and `lead`, which
    opens with the picture that answers the command's question. The assumptions, the notices and
    `sections` follow. Each of `folded` opens on a click. A page `to_sign` folds nothing, and ends
    with lines for a signature.
    """

    kind: str
    name: str
    heading: Heading
    verdict: Verdict
    provenance: "Provenance"
    highlights: Sequence[Highlight] = ()
    lead: Sequence[Block] = ()
    sections: Sequence[Section] = ()
    notices: Sequence[Notice] = ()
    folded: Sequence[Section] = ()
    to_sign: bool = False
