"""The road's grade in a leader's recording, by the distance from the leader's start."""

import dataclasses
import re

import numpy as np
from jaxtyping import Float

from jaxplatoon.errors import InputError
from jaxplatoon.traces import columns, headings
from jaxplatoon.traces.joined import require_overlap
from jaxplatoon.traces.questions import Questions
from jaxplatoon.traces.signals import Signal
from jaxplatoon.traces.smoothing import Samples
from jaxplatoon.traces.table import Table
from jaxplatoon.traces.timeline import mend_timeline

STEEPEST, CLOSEST = 0.5, 1.0
"""What a study's road allows: a grade as rise over run, and the metres between its positions."""

_SLOPE = r"(?:road|cyc)?(?:grade|slope)|gradient|incline|inclination|steigung|pente"
_PITCH = r"pitch|nickwinkel"
_OF_SOMETHING_ELSE = r"rate|cross|bank|lateral|pedal|torque|brake|fuel|oil|camera|radar|gimbal"
_UNITS = {
    "%": r"%|(?<![a-z])(?:per ?cent|pct|perc|prozent)\b",
    "deg": r"°|\b(?:deg|degrees?|grad)\b",
    "rad": r"\b(?:rad|radians?)\b",
    "ratio": r"\b(?:ratio|fraction|m/m)\b",
}
_IN_WORDS = {"%": "per cent", "deg": "degrees", "rad": "radians", "ratio": "rise over run"}


@dataclasses.dataclass(frozen=True)
class Profile:
    """Metres from the leader's start, the grade there as rise over run, and what was understood."""

    position: list[float]
    grade: list[float]
    notes: list[str]


def grade_columns(table: Table, taken: set[int]) -> list[int]:
    """A pitch, which also shows the body's own nodding, counts only where there is no grade."""
    free = [column for column in table.filled_columns() if column not in taken]
    slopes, pitches = (
        [column for column in free if _names(word, table.headings[column])]
        for word in (_SLOPE, _PITCH)
    )
    # Standard drive cycles carry a column of zeros.
    return [c for c in slopes or pitches if not table.size or np.nansum(abs(table.numbers(c))) > 0]


def _names(word: str, heading: str) -> bool:
    is_rate = re.search(r"(?i)/s(?:ec)?\b|/h\b", heading) or headings.names_speed(heading)
    return headings.has_word(word, heading) and not (
        is_rate
        or headings.has_word(_OF_SOMETHING_ELSE, heading)
        or headings.is_aside(word, heading)
    )


def choose_grade(
    table: Table, likely: list[int], unit: str | None, asks: Questions
) -> tuple[int, str | None]:
    """The column, and its unit if that is stated. A bare angle may be in degrees or radians."""
    if unit is not None and unit not in _UNITS:
        raise InputError(f"{asks.key}.grade_unit: should be {', '.join(_UNITS)}, not {unit!r}.")
    level = "For a level road, set road.grade=0."
    if likely[1:]:
        reason = (
            f"{columns.listed(table, likely)} could be the road's grade. {level} Or choose with"
        )
        asks.ask(asks.option("grade_column", "NAME"), reason)
    heading = table.headings[likely[0]]
    words = headings.plain(heading) + "".join(sign for sign in "%°" if sign in heading)
    unit = unit or next((name for name, form in _UNITS.items() if re.search(form, words)), None)
    if unit is None and headings.has_word(f"{_PITCH}|angle", heading):
        reason = (
            f"the angle in {table.label(likely[0])} has no unit. {level} Or give deg or rad with"
        )
        asks.ask(asks.option("grade_unit", "UNIT"), reason)
    return likely[0], unit


def grade_profile(
    grade: Signal, unit: str | None, driven: Signal, time: Samples, speed: Samples, key: str
) -> Profile:
    """`time` and `speed` are the leader's, on the axis of the signals."""
    require_overlap(driven, grade)
    values = grade.values()
    timeline = mend_timeline(grade.table, grade.seconds, np.isfinite(values), from_zero=False)
    stamps, values = timeline.time, values[timeline.kept]
    # The samples just outside the drive still give the grade at its ends.
    first = max(np.searchsorted(stamps, time[0], "right") - 1, 0)
    during = slice(first, np.searchsorted(stamps, time[-1]) + 1)
    stamps, values, rows = stamps[during], values[during], timeline.kept[during]
    slopes = rise_over_run(values, unit or "ratio")
    if (steep := abs(slopes) > STEEPEST).any():
        raise grade.table.error(
            f"{values[steep][0]:g} in {grade.label}, as {_IN_WORDS[unit or 'ratio']}, is steeper "
            f"than any road. Give its unit ({', '.join(_UNITS)}) with --set {key}.grade_unit=UNIT, "
            "or keep the road level with --set road.grade=0.",
            rows[steep.argmax()],
        )
    moments = np.unique(stamps.clip(time[0], time[-1]))
    position = _distance(time, speed, moments).round(3)
    apart = _spaced(position)
    position, slopes = position[apart], np.interp(moments, stamps, slopes)[apart]
    note = (
        f"The road's grade is from {grade.label}, {'in' if unit else 'taken to be'} "
        f"{_IN_WORDS[unit or 'ratio']}: from {slopes.min():.1%} to {slopes.max():.1%}, at "
        f"{position.size:,} positions up to {position[-1]:.0f} m. --set road.grade=0 levels it."
    )
    return Profile(position.tolist(), slopes.tolist(), [note, *timeline.warnings])


def rise_over_run(values: Samples, unit: str) -> Samples:
    if unit in ("%", "ratio"):
        return values / 100 if unit == "%" else values
    angle = np.radians(values) if unit == "deg" else values
    return np.tan(angle.clip(-1.5, 1.5))  # a half turn must not come round to a level road


def _distance(time: Samples, speed: Samples, moments: Samples) -> Samples:
    """The furthest that the leader has come, since a stretch that it backs over has one grade."""
    knots = np.union1d(time, moments)
    speeds = np.interp(knots, time, speed)
    driven = np.cumsum(np.append(0.0, np.diff(knots) * (speeds[1:] + speeds[:-1]) / 2))
    return np.interp(moments, knots, np.maximum.accumulate(driven))


def _spaced(position: Float[np.ndarray, " sample"]) -> list[int]:
    kept, latest = [], -np.inf
    for index, metres in enumerate(position.tolist()):
        if metres - latest >= CLOSEST:
            kept.append(index)
            latest = metres
    return kept
