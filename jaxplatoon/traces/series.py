"""From a table to the rows of one series, and the times that its signals share."""

import dataclasses
from collections.abc import Sequence

from jaxplatoon import limits
from jaxplatoon.traces import columns, headings
from jaxplatoon.traces.questions import Questions
from jaxplatoon.traces.selection import ask_which_series, keep_rows
from jaxplatoon.traces.signals import Reading, Signal, Signals, Wanted
from jaxplatoon.traces.table import Table
from jaxplatoon.traces.times import Times, counted_times, doubt_seconds, read_times


@dataclasses.dataclass
class Series(Signals):
    table: Table
    taken: set[int]
    clock: int | None
    times: Times | None
    """None while a question about the time is open."""
    warnings: list[str]

    def read(self, columns: Sequence[int]) -> list[Signal]:
        assert self.times is not None
        return [Signal(self.table, column, self.times, self.warnings) for column in columns]


def read_series(table: Table, asks: Questions, signals: Wanted, reading: Reading) -> Series:
    key, step = asks.key, reading.step
    time_column, time_unit = reading.time_column, reading.time_unit
    table, picked = keep_rows(table, reading.where or {}, key)
    if table.size > limits.TRACE_ROWS:
        raise table.error(
            f"has more than the limit of {limits.TRACE_ROWS:,} rows. Keep a part of it, "
            f"as with {key}.where."
        )
    if time_column is None:
        counter = columns.counter_column(table)
        clock = columns.time_column(table)
        if clock is None and counter is not None and time_unit and step is None:
            clock = counter if headings.names_time(table.headings[counter]) else None
    else:
        clock = columns.named_column(table, time_column, f"{key}.time_column")
        counts = step is not None or (time_unit is None and columns.is_counter(table, clock))
        clock, counter = (None, clock) if counts else (clock, None)
    taken = picked | {column for column in (clock, counter) if column is not None}
    wanted = signals(table, taken)
    if time_column is None and clock is not None and not table.has_headings:
        if step is not None and not columns.holds_stamps(table, clock):
            # Only its place suggested that the first column is a clock.
            counts = columns.counts_in_ones(table, clock) and list(wanted) != [clock]
            clock, counter, taken = None, clock if counts else None, taken if counts else picked
        elif step is None and time_unit is None:
            _ask_which_clock(table, clock, wanted, asks)
    order = counter if clock is None else clock
    rising = _rising_columns(table, wanted) if order is None and step is None else []
    # The likeliest clock stands in, so that naming it does not lead to one more question.
    table = ask_which_series(table, rising[0] if rising else order, wanted, picked, asks)
    if step is not None:
        times, warnings = counted_times(table, counter, clock, step, time_unit, key)
        return Series(table, taken, order, times, warnings)
    if clock is None:
        _ask_for_time(table, counter, rising, asks)
        return Series(table, taken, order, None, [])
    times, before = read_times(table, clock, time_unit, key), len(asks.asked)
    warnings = doubt_seconds(table, clock, times, asks)
    return Series(table, taken, clock, times if len(asks.asked) == before else None, warnings)


def _ask_which_clock(table: Table, clock: int, signals: Sequence[int], asks: Questions) -> None:
    """With no headings, a first column of 1, 2, 3 may number the rows of a later clock."""
    if columns.holds_stamps(table, clock) or not columns.counts_in_ones(table, clock):
        return
    rivals = [
        column
        for column in table.filled_columns()
        if column != clock and list(signals) != [column] and columns.ticks_evenly(table, column)
    ]
    if rivals:
        asks.ask(
            asks.option("time_column", "NUMBER"),
            f"{table.label(clock)} may only count the rows, and {columns.listed(table, rivals)} "
            "could be the time. Choose it with",
        )


def _rising_columns(table: Table, signals: Sequence[int]) -> list[int]:
    """Those that could be a clock, the steadiest first."""
    values = {c: columns.raw(table, c) for c in table.filled_columns() if list(signals) != [c]}
    rising = [column for column in values if columns.advances(values[column])]
    return sorted(rising, key=lambda column: -columns.rising_share(values[column]))


def _ask_for_time(
    table: Table, counter: int | None, rising: Sequence[int], asks: Questions
) -> None:
    step, give = asks.option("step", "SECONDS"), "the seconds from one sample to the next"
    if counter is not None:
        reason = f"{table.label(counter)} counts samples, not seconds"
        asks.ask(step, f"there is no time column: {reason}. Give {give} with")
    elif rising and len(table.headings) > 1:
        asks.ask(
            asks.option("time_column", "NAME"),
            f"no heading names the time. If there is no time column, set {asks.key}.step to "
            f"{give}. If it is {columns.listed(table, rising)}, choose it with",
        )
    else:
        asks.ask(step, f"there is no time column ({table.form}). Give {give} with")
