"""Which of a recording's columns hold each vehicle's speed, and each follower's gap and flags."""

import dataclasses
import re

from jaxplatoon import limits
from jaxplatoon.errors import InputError
from jaxplatoon.traces import columns, headings
from jaxplatoon.traces.headings import has_word
from jaxplatoon.traces.questions import Questions
from jaxplatoon.traces.table import Table
from jaxplatoon.wording import counted
from synthesis.calibration.settings import Headings, PlatoonLogSpec
from synthesis.log_settings import KEY, as_list

# The patterns match whole words of `headings.plain`.
_GAP = r"ivs|gap|spacing|range|clearance|space ?(?:gap|headway)|distance headway"
_NOT_A_GAP = r"time|rate|set|setting|des|desired|error"
_NOT_MEASURED = r"rel|relative|set|cmd|des|desired|target|ref|limit|rate"
_AHEAD = r"lead|leader|leading|front|ahead|pred|predecessor|preceding"
_ACTIVE = r"(?:(?:cruise|c?acc|control) )?(?:active|enabled|engaged)"
_OVERRIDDEN = r"overrid(?:e|den)|(?:gas|brake|pedal) pressed"
GAP_UNITS = {"m": 1.0, "ft": 0.3048}


@dataclasses.dataclass(frozen=True)
class Channels:
    """Columns from 0, from the front of the platoon to its back.

    Attributes:
        speeds, gaps: each column, with its unit.
        flags: for each follower, its columns of flags and the state in which its law drives.
        names: of the vehicles.
    """

    speeds: dict[int, str]
    gaps: dict[int, str]
    flags: list[dict[int, bool]]
    names: list[str]
    warnings: list[str]


def speed_columns(table: Table, taken: set[int], spec: PlatoonLogSpec) -> list[int]:
    if spec.speed is not None:
        return _named(table, spec.speed, "speed")
    found = [
        column
        for column in table.filled_columns()
        if column not in taken
        and headings.names_speed(table.headings[column])
        and not has_word(_NOT_MEASURED, table.headings[column])
    ]
    return columns.likeliest(table, columns.without_clocks(table, found, taken))


def _gap_columns(table: Table, taken: set[int], spec: PlatoonLogSpec) -> list[int]:
    if spec.gap is not None:
        return _named(table, spec.gap, "gap")
    return [
        column
        for column in table.filled_columns()
        if column not in taken
        and has_word(_GAP, heading := table.headings[column])
        and not (has_word(_NOT_A_GAP, heading) or headings.is_aside(_GAP, heading))
        and not (headings.speed_unit(heading) or re.search(r"[(\[]s[)\]]", heading))
    ]


def find_channels(table: Table, taken: set[int], spec: PlatoonLogSpec, asks: Questions) -> Channels:
    """Raises every question that is open, those about the time included."""
    free = [column for column in table.filled_columns() if column not in taken]
    if len(free) < 3:
        raise table.lack(
            "needs a column for each vehicle's speed, and one for each follower's gap."
        )

    def ask(name: str, likely: list[int], what: str) -> None:
        doubt = "the headings leave open" if likely else "no heading names"
        offered = columns.listed(table, likely if likely[1:] else free)
        reason = f"{doubt} {what}. From {offered}, list them from front to back with"
        asks.ask(f"--set '{KEY}.{name}=[\"NAME\", ...]'", reason)

    likely = speed_columns(table, taken, spec)
    speeds = likely if spec.speed is not None else _front_to_back(table, likely)
    if len(speeds) < 2:
        ask("speed", likely, "the speeds of a leader and its followers")
    likely = _gap_columns(table, taken | set(likely), spec)
    gaps = likely if spec.gap is not None else _front_to_back(table, likely)
    if spec.gap is None and _places(table, gaps) == _places(table, speeds) and gaps[1:]:
        gaps = gaps[1:]  # the first is the leader's own, to a vehicle that is not recorded
    if spec.gap is not None and speeds[1:] and len(gaps) != len(speeds) - 1:
        raise table.error(
            f"{KEY}.gap names {counted(len(gaps), 'column')}, but the speeds are those of a leader "
            f"and {counted(len(speeds) - 1, 'follower')}. Name one gap for each follower."
        )
    if not gaps or (speeds[1:] and len(gaps) != len(speeds) - 1):
        ask("gap", likely, "each follower's gap to the vehicle ahead")
    asks.require_none(table.omissions)
    for column in speeds + gaps:
        if (speeds + gaps).count(column) > 1:
            raise table.error(f"{table.label(column)} is named twice in {KEY}.speed and {KEY}.gap.")
    if len(gaps) > limits.GROUPS:
        raise table.error(
            f"has more than the limit of {limits.GROUPS} followers. Name fewer with {KEY}.speed."
        )
    units, warnings = _speed_units(table, speeds, spec, asks)
    active = _flags(table, spec.active, "active", speeds)
    overridden = _flags(table, spec.overridden, "overridden", speeds)
    return Channels(
        units,
        {
            c: spec.gap_unit or ("ft" if has_word("ft|feet", table.headings[c]) else "m")
            for c in gaps
        },
        [
            dict.fromkeys(on, True) | dict.fromkeys(off, False)
            for on, off in zip(active, overridden, strict=True)
        ],
        _names(table, speeds),
        warnings,
    )


def _named(table: Table, setting: Headings, name: str) -> list[int]:
    return [columns.named_column(table, each, f"{KEY}.{name}") for each in as_list(setting)]


def _places(table: Table, found: list[int]) -> list[int | None]:
    """The first number in each heading, as in `Speed3` or `car3.speed`."""
    numbers = (re.search(r"\d+", headings.plain(table.headings[column])) for column in found)
    return [number and int(number[0]) for number in numbers]


def _front_to_back(table: Table, found: list[int]) -> list[int]:
    """By the numbers in their headings, after one that is named as the leader's. Else empty."""
    first = [column for column in found if has_word(_AHEAD, table.headings[column])]
    rest = [column for column in found if column not in first]
    if first[1:]:
        return []
    if len(rest) < 2:
        return first + rest
    by_place = {k: c for k, c in zip(_places(table, rest), rest, strict=True) if k is not None}
    if len(by_place) < len(rest) or max(by_place) - min(by_place) >= len(rest):
        return []
    return first + [by_place[place] for place in sorted(by_place)]


def _speed_units(
    table: Table, speeds: list[int], spec: PlatoonLogSpec, asks: Questions
) -> tuple[dict[int, str], list[str]]:
    """A bare speed is taken as SI. A wrong guess shows, since the gaps then do not match."""
    units, warnings = {}, []
    for column in speeds:
        if spec.unit is None and not columns.stated_unit(table, column):
            doubt = "a speed has no unit, and is taken to be in m/s. If it is not, add"
            unit, more = "m/s", [table.warning(f"{doubt} {asks.option('unit', 'UNIT')}.")]
        else:
            unit, more = columns.speed_unit(table, [column], spec.unit, asks)
        units[column] = unit
        warnings += more
    return units, warnings


def _flags(table: Table, setting: Headings, name: str, speeds: list[int]) -> list[list[int]]:
    """For each follower. A flag with no number, or a lone one that is named, is for all."""
    followers = len(speeds) - 1
    if setting is not None:
        named = _named(table, setting, name)
        if len(named) not in (0, 1, followers):
            raise InputError(
                f"{KEY}.{name}: names {len(named)} columns. Name one for each of the "
                f"{counted(followers, 'follower')}, one for them all, or none with []."
            )
        return [[each] for each in named] if named[1:] else [named] * followers
    pattern = (
        rf"(?:(?:car|veh|vehicle) )?(?:\d+ )?(?:{_ACTIVE if name == 'active' else _OVERRIDDEN})"
    )
    plain = list(map(headings.plain, table.headings))
    found = [c for c, words in enumerate(plain) if re.fullmatch(rf"{pattern}(?: \d+)?", words)]
    if name == "active" and columns.is_openacc(table):
        # These say `ACC` or `Human`. A car that only a person drives is fitted as it is.
        drivers = [c for c, words in enumerate(plain) if re.fullmatch(r"driver \d+", words)]
        found += [c for c in drivers if "acc" in map(str.lower, table.cells(c))]
    owners = list(zip(found, _places(table, found), strict=True))
    return [
        [column for column, owner in owners if owner in (None, place)]
        for place in _places(table, speeds[1:])
    ]


def _names(table: Table, speeds: list[int]) -> list[str]:
    """The makes that OpenACC lists, or else the speeds' headings."""
    rows = [row.cells for row in table.preamble if row.cells[0].lower() == "vehicle_order"]
    makes = dict(enumerate(rows[0][1:], 1)) if rows else {}
    return [
        makes.get(place or 0) or table.headings[column] or table.label(column)
        for column, place in zip(speeds, _places(table, speeds), strict=True)
    ]
