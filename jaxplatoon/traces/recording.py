"""A recorded attack: what is added to the packets, never smoothed."""

import contextlib
import dataclasses
import re
from pathlib import Path

import numpy as np

from jaxplatoon.limits import LARGEST
from jaxplatoon.traces import cells, headings
from jaxplatoon.traces.columns import time_column
from jaxplatoon.traces.formats import open_table
from jaxplatoon.traces.table import Column, Table
from jaxplatoon.traces.timeline import LONGEST_RECORDING, mend_timeline, refuse_long_gaps
from jaxplatoon.traces.times import read_times

_FACTORS = {
    "position": {"m": 1.0},
    "speed": headings.SPEED_UNITS,
    "acceleration": {"m/s 2": 1.0, "m/s/s": 1.0},
}


@dataclasses.dataclass(frozen=True)
class Recording:
    """Seconds since the attack's start, and a column in SI units for each lower-case name."""

    time: list[float]
    columns: dict[str, list[float]]
    notes: list[str]


def read_recording(
    path: Path, *, time_unit: str | None = None, key: str = "attacks.1"
) -> Recording:
    """Messages name `time_unit` as a key of the table `key`."""
    with contextlib.ExitStack() as stack:
        return _recording(open_table(path, key, stack), time_unit, key)


def _recording(table: Table, time_unit: str | None, key: str) -> Recording:
    if not table.has_headings:
        raise table.error("has no headings. Start it with a row such as time,position,speed.")
    clock = time_column(table)
    if clock is None:
        raise table.error("no heading names the time. Head that column `time`.")
    times = read_times(table, clock, time_unit, key)
    signals, doubts = _signals(table, clock, times.seconds)
    samples = np.stack(list(signals.values()))
    known = times.seconds[np.isfinite(times.seconds)]
    own_time = not times.is_clock and bool(((known >= 0) & (known <= LONGEST_RECORDING)).all())
    filled = np.isnan(samples).sum(axis=0) == 0
    timeline = mend_timeline(table, times.seconds, filled, from_zero=not own_time)
    remedy = "Fill in the rows between."
    refuse_long_gaps(table, timeline, timeline.longest_gap, remedy, spacing_is_free=True)
    time, samples = timeline.time, samples[:, timeline.kept]
    if abs(samples).max() > LARGEST:
        row = int(timeline.kept[abs(samples).max(axis=0).argmax()])
        raise table.error(f"a value passes the limit of {LARGEST:g}. Correct it.", row)
    names = ", ".join(list(signals)[:6]) + (f" and {len(signals) - 6} more" * (len(signals) > 6))
    notes = [
        f"{table.path.name} ({table.form}): {names}; time from {times.description}.",
        f"{time.size:,} samples, from {time[0]:.7g} to {time[-1]:.7g} s after the attack's start"
        + ("." if own_time else ": the first row is taken as 0."),
        *map(table.warning, table.warnings),
        *map(table.warning, doubts),
        *timeline.warnings,
    ]
    return Recording(time.tolist(), dict(zip(signals, samples.tolist(), strict=True)), notes)


def _signals(table: Table, clock: int, seconds: Column) -> tuple[dict[str, Column], list[str]]:
    signals, doubts = {}, []
    for column in (column for column in range(len(table.headings)) if column != clock):
        label, texts = table.label(column), table.cells(column)
        heading, filled = table.headings[column], any(map(cells.is_number, texts))
        if not (heading and filled):
            lack = "numbers" if heading else "heading"
            doubts += [f"left out {label}, which has no {lack}."] if heading or filled else []
            continue
        name, factor = _name_and_factor(table, column)
        if name in signals:
            raise table.error(f"has two columns named {name!r}. Keep one.")
        signals[name] = factor * table.signal(column, seconds)
        if cells.may_be_grouped(texts) and any(re.fullmatch(r"-?\d{3}", text) for text in texts):
            doubts.append(f"in {label}, 1,200 and 1.200 are read as 1.2. Remove thousands marks.")
    if not signals:
        raise table.error("has no column beside the time. Add one such as position.")
    return signals, doubts


def _name_and_factor(table: Table, column: int) -> tuple[str, float]:
    """`Speed 4 3 (km/h)` gives `speed_4_3`, and the factor to m/s."""
    name, *rest = re.split(r"[(\[,]", table.headings[column], maxsplit=1)
    name = re.sub(r"^auxiliary_(?=\d+(_\d+_\d+)?$)", "auxiliary", "_".join(name.lower().split()))
    factors = _FACTORS.get(name.partition("_")[0])
    if not (rest and factors):
        return name, 1.0
    unit = headings.speed_unit(rest[0]) or headings.plain(rest[0])
    if unit not in factors:
        raise table.error(f"the unit of {table.label(column)} is not known. Use m, m/s and m/s².")
    return name, factors[unit]
