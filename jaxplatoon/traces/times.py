"""A time column in seconds."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxplatoon.errors import InputError
from jaxplatoon.traces import cells, headings
from jaxplatoon.traces.clock import clock_seconds
from jaxplatoon.traces.columns import holds_stamps, rising_share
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
    label, texts = table.label(column), table.cells(column)
    if holds_stamps(table, column):
        hours_first = unit in ("min", "h") or headings.plain(label).endswith("hh mm")
        seconds = clock_seconds(texts, hours_first=hours_first)
        return Times(seconds, True, False, f"{label} as clock stamps")
    values = cells.numbers(texts)
    if cells.may_be_grouped(texts):  # 1,200 after 900 is twelve hundred
        values = max(values, cells.numbers(texts, grouped=True), key=rising_share)
    values = np.where(abs(values) < _LATEST, values, np.nan)
    unit = unit or headings.time_unit(table.headings[column])
    description = f"{label} in {unit}" if unit else f"{label}, taken to be in s"
    return Times(values * headings.TIME_UNITS[unit or "s"], False, unit is None, description)


def doubt_seconds(table: Table, times: Times, key: str) -> list[str]:
    """Refuses, or warns of, a time with no unit that does not look like seconds."""
    known = times.seconds[np.isfinite(times.seconds)]
    steps = np.diff(known)
    if not times.is_assumed or not (steps > 0).any():
        return []
    step = float(np.median(steps[steps > 0]))
    doubt = f"the time has no unit, and moves in steps of {step:g}"
    mend = f"--set {key}.time_unit=ms (or s, us, ns, min, h, d)"
    # A short table with long steps is a manoeuvre typed by its corners.
    if step >= (10 if known.size > 30 else 50) or step < 5e-4 or np.median(known) > 1e11:
        raise table.error(f"{doubt}, which is odd for seconds. Give the unit with {mend}.")
    return [table.warning(f"{doubt}. If those are not seconds, add {mend}.")] if step >= 5 else []
