"""Which columns hold the time and the speed, and in which unit. `key` prefixes the settings."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxplatoon.errors import InputError
from jaxplatoon.traces import cells, headings
from jaxplatoon.traces.clock import clock_seconds, is_stamp
from jaxplatoon.traces.questions import Questions
from jaxplatoon.traces.table import Table
from jaxplatoon.wording import nearest

_MOST_LISTED = 12
_SPEED_UNITS = "m/s, km/h, mph or ft/s"


def named_column(table: Table, name: str | int, setting: str) -> int:
    """By its number from 1, or by its heading in any letter case, with or without the unit."""
    count = len(table.headings)
    if isinstance(name, int):
        if not 1 <= name <= count:
            raise table.error(f"has no column {name}. Set {setting} from 1 to {count}.")
        return name - 1
    bare = [re.split(r"[(\[,]", heading)[0] for heading in table.headings]
    attributes = [re.sub(r"(?i)^(?:vehicle|timestep)_", "", each) for each in bare]  # as in FCD XML
    spellings = (str, table.headings), *((_loose, n) for n in (table.headings, bare, attributes))
    for spell, names in spellings:
        found = [column for column, each in enumerate(names) if each and spell(each) == spell(name)]
        if len(found) == 1:
            return found[0]
        if found:
            numbers = " or ".join(str(column + 1) for column in found)
            raise table.error(f"several columns are named {name!r}. Set {setting} to {numbers}.")
    found = [c for c, names in enumerate(table.aliases) if _loose(name) in map(_loose, names)]
    found = likeliest(table, found)
    if found[1:]:
        raise table.error(f"{name!r} could be {listed(table, found)}. Set {setting} to one.")
    if found:
        return found[0]
    if not any(table.headings):
        raise table.error(f"has no headings. Set {setting} to a number from 1 to {count}.")
    meant = nearest(name, filter(None, table.headings))
    raise table.lack(f"has no column {name!r} for {setting}. Did you mean {meant!r}?")


def _loose(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold()) or name


def holds_stamps(table: Table, column: int) -> bool:
    sample = table.sample(column)
    stamps = [is_stamp(cell) for cell in sample]
    numbers = [cells.is_number(cell) and not is_stamp(cell) for cell in sample]
    return sum(stamps) > sum(numbers)


def raw(table: Table, column: int, most: int | None = None) -> Float[np.ndarray, " row"]:
    """The first `most` numbers, or clock stamps as seconds, with NaN for anything else."""
    if holds_stamps(table, column):
        values = clock_seconds(table.cells(column, most), hours_first=False)
    else:
        values = table.numbers(column, most)
    return np.where(abs(values) < 1e30, values, np.nan)


def _steps(values: Float[np.ndarray, " row"]) -> Float[np.ndarray, " step"]:
    return np.diff(values[np.isfinite(values)])


def advances(values: Float[np.ndarray, " row"]) -> bool:
    """Whether it rises as a clock does, which may stall, or start again for another run."""
    steps = _steps(values)
    return bool((steps > 0).sum() > 2 * (steps < 0).sum())


def ticks_evenly(table: Table, column: int) -> bool:
    steps = _steps(raw(table, column, 2000))
    return bool(steps.size and steps.min() > 0 and np.quantile(steps, 0.9) < 1.5 * steps.min())


def counts_in_ones(table: Table, column: int) -> bool:
    steps = _steps(raw(table, column, 2000))
    steps = steps[steps > 0]
    return bool(steps.size and not (steps % 1).any() and np.median(steps) == 1)


def is_counter(table: Table, column: int) -> bool:
    """Whether its heading names an index or a frame, and it holds whole numbers that rise."""
    is_id = headings.plain(table.headings[column]) == "id"
    if not (table.has_headings and (is_id or headings.names_counter(table.headings[column]))):
        return False
    values = raw(table, column, 20_000)
    if is_id and rising_share(values) < 1:  # it names vehicles, not rows
        return False
    whole = not (holds_stamps(table, column) or (values[np.isfinite(values)] % 1).any())
    return whole and advances(values)


def counter_column(table: Table) -> int | None:
    """A frame number goes before a row index, which runs on over dropped frames and new runs."""
    counters = [column for column in range(len(table.headings)) if is_counter(table, column)]
    return min(counters, key=lambda c: "frame" not in table.headings[c].lower(), default=None)


def rising_share(values: Float[np.ndarray, " row"]) -> float:
    """The share of steps that go up, less the share that go down."""
    steps = np.diff(values[np.isfinite(values)].clip(-1e300, 1e300))
    return float(np.sign(steps).mean()) if steps.size else -1.0


def time_column(table: Table) -> int | None:
    """Of the columns that look like time, the one that advances most often."""

    def is_clock(column: int) -> bool:
        heading = table.headings[column]
        if headings.names_span(heading) or is_counter(table, column):
            return False
        if holds_stamps(table, column) or headings.names_only_time(heading):
            return True  # if it does not advance, the timeline says where
        values = raw(table, column, 20_000) if headings.names_time(heading) else np.zeros(0)
        return advances(values) or advances(-values)

    filled = table.filled_columns()
    likely = list(filter(is_clock, filled))
    # A lone s or h is more often a distance or a height.
    likely = [c for c in likely if table.headings[c].lower() not in ("s", "h")] or likely
    if not (likely or table.has_headings) and len(table.headings) > 1:
        first = [c for c in filled[:1] if not table.headings[c]]
        # Beside two more columns, one that seldom rises is more likely a vehicle's number.
        least = 0.3 if filled[2:] else 0.0
        likely = [c for c in first if table.size < 2 or rising_share(raw(table, c)) > least]
    if not likely:
        return None

    def merit(column: int) -> float:
        stamps, values = holds_stamps(table, column), raw(table, column, 20_000)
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


def is_fcd(table: Table) -> bool:
    """SUMO's floating car data, which is in SI units."""
    return {"timestep_time", "vehicle_speed"} <= {heading.lower() for heading in table.headings}


def speed_columns(table: Table, taken: set[int]) -> list[int]:
    """Those that could be the speed."""
    if is_openacc(table) or is_fcd(table):
        name = "speed1" if is_openacc(table) else "vehicle_speed"
        return [c for c, heading in enumerate(table.headings) if heading.lower() == name][:1]
    others = [c for c in table.filled_columns() if c not in taken and not holds_stamps(table, c)]
    named = [column for column in others if headings.names_speed(table.headings[column])]
    if named := without_clocks(table, named, taken):
        return likeliest(table, named)
    others = [c for c in without_clocks(table, others, taken) if not _is_timing(table, c, taken)]
    return [c for c in others if not headings.series_kind(table.headings[c])] or others


def likeliest(table: Table, found: Sequence[int]) -> list[int]:
    """Without the signals that only accompany a speed, such as its accuracy."""
    return [c for c in found if not headings.is_beside_speed(table.headings[c])] or list(found)


def without_clocks(table: Table, found: Sequence[int], taken: set[int]) -> list[int]:
    """A lone speed may equal the time, since a start at 1 m/s² does."""
    timeless = [
        column
        for column in found
        if not (headings.names_clock(table.headings[column]) and _runs_on(table, column))
    ]
    return [c for c in timeless if not (timeless[1:] and copies_clock(table, c, taken))]


def _runs_on(table: Table, column: int) -> bool:
    return not (_steps(raw(table, column, 2000)) < 0).any() or advances(raw(table, column, 2000))


def _is_timing(table: Table, column: int, taken: set[int]) -> bool:
    """Whether its heading names a count or a time, or it shows the clock in another unit."""
    heading = table.headings[column]
    if is_counter(table, column) or (headings.time_unit(heading) and _runs_on(table, column)):
        return True
    return bool(heading) and table.size > 30 and copies_clock(table, column, taken, 1e3, 1e6, 1e9)


def copies_clock(table: Table, column: int, taken: set[int], *scales: float) -> bool:
    """Whether it equals a clock among `taken`, or runs faster by one of `scales`."""
    if table.size < 3 or not taken or headings.speed_unit(table.headings[column]):
        return False
    own = raw(table, column, 2000)
    clocks = [raw(table, other, 2000) for other in taken - {column}]
    pairs = [(own, clock) for clock in clocks]
    pairs += [(np.diff(own), scale * np.diff(clock)) for clock in clocks for scale in scales]
    return advances(own) and any(np.allclose(*pair, rtol=1e-9, equal_nan=True) for pair in pairs)


def stated_unit(table: Table, column: int) -> str | None:
    """From the heading, a published format, a column of units, or the metadata."""
    heading = table.headings[column]
    if unit := headings.speed_unit(heading):
        return unit
    if is_openacc(table) and re.fullmatch(r"speed\d+", heading.lower()):
        return "m/s"
    if headings.names_si_speed(heading) or (is_fcd(table) and heading.lower() == "vehicle_speed"):
        return "m/s"
    beside = {
        headings.speed_unit(cell)
        for other, name in enumerate(table.headings)
        if re.fullmatch(r"(?:speed |value )?(?:units?|uom|einheit)", headings.plain(name))
        for cell in set(table.cells(other)) - {"", name}
    }
    # Metadata states it as `Units: km/h`, or after the column's name, as in `velocity kmh`.
    lines = [headings.plain(" ".join(row.cells)) for row in table.preamble]
    name = headings.plain(heading) + " "
    own = [x for x in lines if x.startswith(name) and headings.is_unit(x.removeprefix(name))]
    above = map(headings.speed_unit, own or [x for x in lines if re.search(r"\bunits?\b", x)])
    units = beside or set(above) - {None}
    return units.pop() if len(units) == 1 else None


def speed_unit(
    table: Table, likely: Sequence[int], setting: str | None, asks: Questions
) -> tuple[str, list[str]]:
    """The unit of the first of `likely`, and warnings. Asks for it if one of them states none."""
    stated = [stated_unit(table, column) for column in likely]
    if setting is None:
        bare = [column for column, unit in zip(likely, stated, strict=True) if unit is None]
        if bare:
            asks.ask(
                asks.option("unit", "UNIT"),
                f"the speed in {listed(table, bare)} has no known unit. Give {_SPEED_UNITS} with",
            )
        return stated[0] or "m/s", []
    unit = headings.speed_unit(setting) if headings.is_unit(setting) else None
    if unit is None:
        raise InputError(f"{asks.key}.unit: should be {_SPEED_UNITS}, not {setting!r}.")
    clash = f"the file says {stated[0]}, but {asks.key}.unit says {unit}, which is used."
    return unit, [] if stated[0] in (None, unit) else [table.warning(clash)]


def listed(table: Table, columns: Sequence[int]) -> str:
    """As alternatives. A column with no heading is shown with its first value."""
    labels = [
        table.label(c) + ("" if table.headings[c] else f" (from {table.cells(c, 1)[0][:20]!r})")
        for c in columns[:_MOST_LISTED]
    ]
    labels += [f"{len(columns) - _MOST_LISTED} more"] * (len(columns) > _MOST_LISTED)
    return " or ".join(filter(None, [", ".join(labels[:-1]), *labels[-1:]]))
