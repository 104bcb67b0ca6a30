"""Clock stamps as seconds."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

DAY = 86_400
DATE = r"\d{1,4}[-/.](?:\d{1,2}|[A-Za-z]{3})[-/.]\d{1,4}"
STAMP = re.compile(
    rf"""(?: (?P<date> {DATE} | (?:\w{{3,9}}[.,]?[ ]){{0,2}}\d{{1,2}},?[ ](?:\w{{3,9}}[ ])?\d{{4}} )
             (?:T|_|,?[ ]+) | (?P<days>\d{{1,3}})[ ]days?,?[ ] )?
         (?P<first>\d{{1,4}}) : (?P<second>[0-5]\d) (?: : (?P<third>[0-5]\d|60) )?
         (?: [.,:] (?P<fraction>\d{{1,12}}) )?
         \s? (?P<half>[AP]M)?
         \s? (?: Z | UTC | GMT | (?P<sign>[-+]) (?P<hours>\d\d) :? (?P<minutes>\d\d)? )?""",
    re.VERBOSE | re.IGNORECASE,
)
WEEK = 7 * DAY
_GPS_TIME = re.compile(r"(\d{3,4}):(\d{1,6}(?:[.,]\d+)?)")
_PACKED_DATE = re.compile(
    r"((?:19|20)\d\d)([01]\d)([0-3]\d)[T_]?([0-2]\d)([0-5]\d)([0-5]\d)"
    r"(?:[.,]?(\d{3})|[.,](\d{1,12}))?Z?"
)
_DATE_ORDERS = [
    order.replace("Y", year).replace("m", month)
    for order in ("%Y %m %d", "%d %m %Y", "%m %d %Y")
    for year in "Yy"
    for month in "mbB"
]


def is_stamp(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in (STAMP, _GPS_TIME, _PACKED_DATE))


def unpack_hhmmss(values: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row"] | None:
    """Seconds from numbers such as 91559.5 for 09:15:59.5, or None if one is no time of day."""
    known = np.isfinite(values)
    hours, minutes, seconds = (
        values[known] // 10_000,
        values[known] // 100 % 100,
        values[known] % 100,
    )
    if not known.any() or ((hours < 0) | (hours > 23) | (minutes > 59) | (seconds >= 60)).any():
        return None
    column = np.full(values.size, np.nan)
    column[known] = _unwrap(3600 * hours + 60 * minutes + seconds, DAY)
    return column


def _unwrap(seconds: Float[np.ndarray, " row"], turn: float) -> Float[np.ndarray, " row"]:
    """Without dates, a clock that falls back by nearly a whole turn has passed midnight."""
    steps = np.diff(seconds, prepend=seconds[0])
    return seconds + turn * np.cumsum((steps < -0.9 * turn) & (steps > -turn))


def _gps_seconds(cells: Sequence[str]) -> Float[np.ndarray, " row"]:
    """From week:seconds, counted from the first week so that no digit is lost."""
    parts = [_GPS_TIME.fullmatch(cell.replace(",", ".")) for cell in cells]
    weeks, seconds = np.array([p.groups() if p else ("nan", "nan") for p in parts], float).T
    return WEEK * (weeks - np.nanmin(weeks)) + seconds


def _spell_out(cell: str) -> str:
    """20240131141859.5 as 2024-01-31T14:18:59.5."""
    if not (packed := _PACKED_DATE.fullmatch(cell)):
        return cell
    return "{}-{}-{}T{}:{}:{}.".format(*packed.groups()) + (packed[7] or packed[8] or "0")


def clock_seconds(cells: Sequence[str], *, hours_first: bool) -> Float[np.ndarray, " row"]:
    """NaN where a cell is no stamp. `hours_first` reads 12:30 as hours and minutes."""
    stamps = [STAMP.fullmatch(_spell_out(cell)) for cell in cells]
    weekly = [
        not s and _GPS_TIME.fullmatch(c) is not None for c, s in zip(cells, stamps, strict=True)
    ]
    if sum(weekly) > len(cells) / 10:  # in a week's first minute, 2200:12.5 fits both forms
        return _gps_seconds(cells)
    rows = [row for row, stamp in enumerate(stamps) if stamp]
    found = [stamp for stamp in stamps if stamp]
    seconds = np.array([_time_of_day(stamp, hours_first) for stamp in found], float)
    days = _day_numbers({stamp["date"] for stamp in found})
    if days:
        seconds += [DAY * days[stamp["date"]] for stamp in found]
    elif found:
        seconds = _unwrap(seconds, 3600 if _lacks_hours(found[0], hours_first) else DAY)
    column = np.full(len(cells), np.nan)
    column[rows] = seconds
    return column


def _lacks_hours(stamp: re.Match[str], hours_first: bool) -> bool:
    return not (stamp["third"] or stamp["date"] or stamp["half"] or hours_first)


def _time_of_day(stamp: re.Match[str], hours_first: bool) -> float:
    first, second, third = (int(stamp[part] or 0) for part in ("first", "second", "third"))
    fraction = float(f"0.{stamp['fraction'] or 0}")
    if _lacks_hours(stamp, hours_first):
        return 60 * first + second + fraction
    if stamp["half"]:
        first = first % 12 + 12 * (stamp["half"].upper() == "PM")
    zone = 3600 * int(stamp["hours"] or 0) + 60 * int(stamp["minutes"] or 0)
    whole = DAY * int(stamp["days"] or 0) + 3600 * first + 60 * second + third
    return whole + (zone if stamp["sign"] == "-" else -zone) + fraction


def _day_numbers(dates: set[str | None]) -> dict[str | None, int]:
    """A recording is short, so of the ways to read 01/02/2024, the closest days are right."""
    readings = []
    for order in _DATE_ORDERS:
        try:
            days = {
                date: datetime.datetime.strptime(re.sub(r"\W+", " ", date or ""), order).toordinal()
                for date in dates
            }
        except ValueError:
            continue
        first = min(days.values(), default=0)
        readings.append({date: day - first for date, day in days.items()})
    return min(readings, key=lambda days: max(days.values(), default=0), default={})
