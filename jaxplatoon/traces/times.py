"""A time column in seconds."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxplatoon.errors import InputError
from jaxplatoon.traces import headings
from jaxplatoon.traces.clock import clock_seconds, unpack_hhmmss
from jaxplatoon.traces.columns import counts_in_ones, holds_stamps, raw, rising_share
from jaxplatoon.traces.questions import Questions
from jaxplatoon.traces.table import Table

_LATEST = 1e19
"""Past Unix time in nanoseconds."""


@dataclasses.dataclass(frozen=True)
class Times:
    seconds: Float[np.ndarray, " row"]
    """NaN where a row has no time."""
    is_clock: bool
    is_assumed: bool
    """Whether neither the file nor a setting gave the unit."""
    description: str


def read_times(table: Table, column: int, unit: str | None, key: str) -> Times:
    if unit is not None and unit not in headings.TIME_UNITS:
        units = ", ".join(headings.TIME_UNITS)
        raise InputError(f"{key}.time_unit: should be one of {units}, not {unit!r}.")
    label = table.label(column)
    if holds_stamps(table, column):
        hours_first = unit in ("min", "h") or headings.plain(label).endswith("hh mm")
        seconds = clock_seconds(table.cells(column), hours_first=hours_first)
        return Times(seconds, True, False, f"{label} as clock stamps")
    values = table.numbers(column)
    if (grouped := table.grouped_numbers(column)) is not None:  # 1,200 after 900 is twelve hundred
        values = max(values, grouped, key=rising_share)
    values = np.where(abs(values) < _LATEST, values, np.nan)
    may_be_packed = unit in (None, "ms")
    unit = unit or headings.time_unit(table.headings[column])
    seconds = values * headings.TIME_UNITS[unit or "s"]
    if may_be_packed and (unpacked := _packed_clock(seconds, label)) is not None:
        return Times(unpacked, True, False, f"{label} as HHMMSS")
    description = f"{label} in {unit}" if unit else f"{label}, taken to be in s"
    return Times(seconds, False, unit is None, description)


def _packed_clock(
    values: Float[np.ndarray, " row"], label: str
) -> Float[np.ndarray, " row"] | None:
    """HHMMSS shows in a leap of 40 at the end of each minute. Inside one, both readings agree."""
    unpacked = unpack_hhmmss(values)
    if unpacked is None or "hhmmss" in headings.plain(label).replace(" ", ""):
        return unpacked
    known = np.isfinite(values)
    turns, steps = np.diff(values[known] // 100) != 0, np.diff(unpacked[known])
    if turns.all() or not turns.any() or (turns.sum() < 2 and values[known].max() < 10_000):
        return None
    usual = np.median(steps[~turns])
    return unpacked if usual <= 5 and 0 < np.median(steps[turns]) <= max(5, 2 * usual) else None


def counted_times(
    table: Table, counter: int | None, clock: int | None, step: float, unit: str | None, key: str
) -> tuple[Times, list[str]]:
    """Samples that are `step` apart, and warnings. A counter shows where some are missing."""
    if not 0 < step < np.inf:
        raise InputError(f"{key}.step: should be a positive number of seconds, not {step!r}.")
    if counter is None:
        count = table.places()
    else:
        count = raw(table, counter)
        steps = np.diff(count[np.isfinite(count)])
        if (steps > 0).any():  # the mean of the middle two may be a step that it never takes
            count = count / np.quantile(steps[steps > 0], 0.5, method="lower")
    source = "the order of the rows" if counter is None else table.label(counter)
    times = Times(count * step, False, False, f"{source}, at {step:g} s a sample")
    if clock is None:
        return times, []
    own = read_times(table, clock, unit, key)
    both = np.isfinite(own.seconds) & np.isfinite(count)
    if own.is_assumed or not both.any():
        return times, [table.warning(f"{key}.step is used in place of {table.label(clock)}.")]
    spans = np.ptp(own.seconds[both]), np.ptp(times.seconds[both])
    clash = f"{table.label(clock)} spans {spans[0]:g} s, but {key}.step gives {spans[1]:g} s"
    agree = abs(spans[0] - spans[1]) <= 0.02 * spans[1]
    return times, [] if agree else [table.warning(f"{clash}, which is used.")]


def doubt_seconds(table: Table, column: int, times: Times, asks: Questions) -> list[str]:
    """Asks about, or warns of, a time with no unit that does not look like seconds."""
    known = times.seconds[np.isfinite(times.seconds)]
    steps = np.diff(known)
    if not times.is_assumed or not (steps > 0).any():
        return []
    step, size = float(np.median(steps[steps > 0])), float(np.median(known))
    doubt = f"the time in {table.label(column)} has no unit, and moves in steps of {step:g}"
    option = asks.option("time_unit", _likely_unit(step, size))
    # A short table with long steps is a manoeuvre typed by its corners.
    if step >= (10 if known.size > 30 else 50) or step < 5e-4 or size > 1e11:
        units = ", ".join(headings.TIME_UNITS)
        asks.ask(option, f"{doubt}, which is odd for seconds. Give one of {units}, most likely")
    elif step >= 5:
        return [table.warning(f"{doubt}. If those are not seconds, add {option} or another unit.")]
    elif counts_in_ones(table, column) and not headings.names_time(table.headings[column]):
        option = asks.option("step", "SECONDS")
        return [table.warning(f"{doubt}. If it counts samples and not seconds, add {option}.")]
    return []


def _likely_unit(step: float, size: float) -> str:
    """The one that makes a Unix time, or else a step of no more than a few seconds."""
    if step < 5e-4:
        return "d" if step < 2e-5 else "h"
    units = ("ms", "us", "ns")
    unix = [unit for unit in units if 1e8 < size * headings.TIME_UNITS[unit] < 1e10]
    return [*unix, *(unit for unit in units if step * headings.TIME_UNITS[unit] <= 5), "ns"][0]
