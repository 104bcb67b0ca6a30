"""Which columns hold the time and the speed, and in which unit. `key` prefixes the settings."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxplatoon.traces import cells, headings
from jaxplatoon.traces.clock import STAMP, clock_seconds
from jaxplatoon.traces.rows import spread
from jaxplatoon.traces.table import Table
from jaxplatoon.wording import nearest

_MOST_LISTED = 12


def named_column(table: Table, name: str | int, setting: str) -> int:
    """By its number from 1, or by its heading in any letter case, with or without the unit."""
    count = len(table.headings)
    if isinstance(name, int):
        if not 1 <= name <= count:
            raise table.error(f"has no column {name}. Set {setting} from 1 to {count}.")
        return name - 1
    bare = [re.split(r"[(\[,]", heading)[0] for heading in table.headings]
    for spell, names in ((str, table.headings), (_loose, table.headings), (_loose, bare)):
        found = [column for column, each in enumerate(names) if each and spell(each) == spell(name)]
        if len(found) == 1:
            return found[0]
        if found:
            numbers = " or ".join(str(column + 1) for column in found)
            raise table.error(f"several columns are named {name!r}. Set {setting} to {numbers}.")
    if not any(table.headings):
        raise table.error(f"has no headings. Set {setting} to a number from 1 to {count}.")
    meant = nearest(name, filter(None, table.headings))
    raise table.error(f"has no column {name!r} for {setting}. Did you mean {meant!r}?")


def _loose(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold()) or name


def holds_stamps(table: Table, column: int) -> bool:
    sample = [row.cell(column) for row in spread(table.rows)]
    return sum(STAMP.fullmatch(cell) is not None for cell in sample) > sum(
        map(cells.is_number, sample)
    )


def rising_share(values: Float[np.ndarray, " row"]) -> float:
    """The share of steps that go up, less the share that go down."""
    steps = np.diff(values[np.isfinite(values)].clip(-1e300, 1e300))
    return float(np.sign(steps).mean()) if steps.size else -1.0


def time_column(table: Table, mend: str) -> int:
    """Of the columns that look like time, the one that advances most often."""
    filled = table.filled_columns()
    likely = [
        column
        for column in filled
        if headings.names_time(table.headings[column]) or holds_stamps(table, column)
    ]
    # A lone s or h is more often a distance or a height.
    likely = [c for c in likely if table.headings[c].lower() not in ("s", "h")] or likely
    if not likely and not any(table.headings):
        likely = filled[:1]
    if not likely:
        raise table.error(f"no heading among {_listed(table, filled)} names the time. {mend}")

    def merit(column: int) -> float:
        sample = table.cells(column)[:20_000]
        stamps = holds_stamps(table, column)
        values = clock_seconds(sample, hours_first=False) if stamps else cells.numbers(sample)
        # A counter such as `time_step` rises too, so a stated unit or a clock breaks the tie.
        certain = stamps or headings.time_unit(table.headings[column]) is not None
        plain = headings.plain(table.headings[column]) in ("time", "t")
        return rising_share(values) + 0.1 * certain + 0.05 * plain

    return max(likely, key=merit) if likely[1:] else likely[0]


def is_openacc(table: Table) -> bool:
    """The JRC's OpenACC database: speeds are in m/s, and car 1 leads."""
    names = {heading.lower() for heading in table.headings}
    names |= {row.cells[0].lower() for row in table.preamble}
    return "speed1" in names and bool(names & {"vehicle_order", "ivs1"})


def speed_column(table: Table, time: int, key: str, unit_given: bool) -> int:
    if is_openacc(table):
        return named_column(table, "Speed1", f"{key}.column")
    others = [c for c in table.filled_columns() if c != time and not holds_stamps(table, c)]
    likely = [column for column in others if headings.names_speed(table.headings[column])] or others
    if len(likely) == 1:
        return likely[0]
    if not likely:
        raise table.error(f"has no numbers beside the time in {table.label(time)}. Add the speed.")
    unitless = not (unit_given or any(stated_unit(table, column) for column in likely))
    raise table.error(
        f"{len(likely)} columns could be the speed: {_listed(table, likely)}. Choose one, by "
        f"heading or by number from 1, with --set {key}.column=NAME."
        + (f" None states its unit, so add {unit_settings(key)}." if unitless else "")
    )


def stated_unit(table: Table, column: int) -> str | None:
    """From the heading, a published format, or a metadata row such as `Units: km/h`."""
    heading = table.headings[column]
    if unit := headings.speed_unit(heading):
        return unit
    if is_openacc(table) and re.fullmatch(r"speed\d+", heading.lower()):
        return "m/s"
    lines = [" ".join(row.cells) for row in table.preamble]
    units = {headings.speed_unit(line) for line in lines if re.search(r"(?i)\bunits?\b", line)}
    units.discard(None)
    return units.pop() if len(units) == 1 else None


def unit_settings(key: str) -> str:
    return f"--set {key}.unit=mph (or km/h, or m/s)"


def _listed(table: Table, columns: Sequence[int]) -> str:
    more = len(columns) - _MOST_LISTED
    labels = ", ".join(map(table.label, columns[:_MOST_LISTED]))
    return f"{labels} and {more} more" if more > 0 else labels
