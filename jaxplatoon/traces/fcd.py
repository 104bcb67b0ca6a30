"""SUMO's floating car data (FCD) in XML, with the headings that SUMO gives it as CSV."""

import re
from collections import Counter
from pathlib import Path
from typing import NoReturn
from xml.parsers import expat

from jaxplatoon import limits
from jaxplatoon.errors import InputError
from jaxplatoon.traces.cells import Where, matches
from jaxplatoon.traces.packed import open_unpacked, read_start

_XML = re.compile(rb"\s*<(?:\?xml|!--|!DOCTYPE|[\w-]+-export\b)")
_SAMPLE_ROWS, _SAMPLE_VEHICLES = 3, 10_000
_MOST_ATTRIBUTES = 200


def is_xml(path: Path) -> bool:
    start = read_start(path, 400)
    return _XML.match(start.translate(None, b"\0\xef\xbb\xbf\xff\xfe")) is not None


def fcd_records(path: Path, where: Where) -> list[tuple[int, list[str]]]:
    """The headings, then a line number and cells for each `vehicle` element that is kept.

    The file is streamed, since a city's traffic does not fit in memory. Of the vehicles that are
    not wanted only a few rows stay, so that a refusal can name them.
    """
    collector = _Collector(path, where)
    try:
        with open_unpacked(path) as file:
            collector.parser.ParseFile(file)
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(f"{path}: is damaged or unfinished XML ({error}).") from None
    if not collector.records:
        raise InputError(
            f"{path}: has no <vehicle> in a <timestep>. Of XML, only what SUMO writes with "
            "--fcd-output is read."
        )
    return [(0, ["timestep_time", *(f"vehicle_{n}" for n in collector.names)]), *collector.records]


class _Collector:
    def __init__(self, path: Path, where: Where) -> None:
        self.path = path
        self.where = {_attribute(name): wanted for name, wanted in where.items()}
        self.time: str | None = None
        self.first: str | None = None
        self.names: dict[str, None] = {}
        self.records: list[tuple[int, list[str]]] = []
        self.sampled: Counter[str] = Counter()
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self.start
        # Entities can only be declared in a document type, so refusing that turns them all off.
        self.parser.StartDoctypeDeclHandler = self.refuse_document_type

    def refuse_document_type(self, *_: object) -> NoReturn:
        raise InputError(f"{self.path}: has a <!DOCTYPE>, and entities are not read. Remove it.")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "timestep":
            self.time = attributes.get("time", "")
        if tag != "vehicle" or self.time is None or not self.keeps(attributes):
            return
        self.names |= dict.fromkeys(attributes)
        if len(self.records) >= limits.TRACE_ROWS or len(self.names) > _MOST_ATTRIBUTES:
            raise InputError(
                f"{self.path}: has more than the limit of {limits.TRACE_ROWS:,} rows or "
                f"{_MOST_ATTRIBUTES} attributes. Keep a part of it."
            )
        cells = [self.time, *(attributes.get(name, "") for name in self.names)]
        self.records.append((self.parser.CurrentLineNumber, cells))

    def keeps(self, attributes: dict[str, str]) -> bool:
        vehicle = attributes.get("id", "")
        values = {name.lower(): value for name, value in attributes.items()}
        columns = enumerate(self.names | attributes, 2)  # the time is the first
        numbered = {str(number): name.lower() for number, name in columns}
        where = {numbered.get(key, key): wanted for key, wanted in self.where.items()}
        # A name that is no attribute is left for the table to resolve or refuse.
        if all(matches(values[k], wanted) for k, wanted in where.items() if k in values):
            self.first = vehicle if self.first is None else self.first
            if "id" in where or vehicle == self.first:
                return True
            return self.samples(f"+{vehicle}")
        return self.samples(f"-{vehicle}")

    def samples(self, vehicle: str) -> bool:
        if vehicle not in self.sampled and len(self.sampled) >= _SAMPLE_VEHICLES:
            return False
        self.sampled[vehicle] += 1
        return self.sampled[vehicle] <= _SAMPLE_ROWS


def _attribute(heading: str) -> str:
    return re.sub(r"^vehicle[\W_]*", "", heading.lower())
