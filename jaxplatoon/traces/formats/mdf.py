"""ASAM MDF: its channels, or the raw CAN frames that a bus logger saves in it."""

import contextlib
import gc
import io
import logging
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from asammdf import MDF
from asammdf.blocks import v4_constants
from jaxtyping import Float, Int, Shaped

from jaxplatoon.traces.arrays import Values, as_values
from jaxplatoon.traces.formats import File, mdf_blocks
from jaxplatoon.traces.formats.can import (
    EXTENDED,
    NO_VALUE,
    Addresses,
    Frames,
    decode_log,
)
from jaxplatoon.traces.signals import Entry, Samples, Store, require_few

_FRAME = "CAN_DataFrame"
_BATCH_FRAMES = 500_000
_FRAGMENT_BYTES = 1 << 24
_TEXTS = v4_constants.STRING_TYPES
_NUMBERS = v4_constants.INT_TYPES | v4_constants.FLOATS


def load(file: File) -> Store:
    mdf = _open(file)
    start, form = mdf.header.start_time.timestamp(), f"MDF {mdf.version}"
    filled = [n for n, group in enumerate(mdf.groups) if group.channel_group.cycles_nr]
    for group in filled:
        _require_sound_records(mdf, group)
    raw = [group for group, _ in mdf.channels_db.get(f"{_FRAME}.ID", ()) if group in filled]
    owners = [(group, index) for group in filled for index in _signal_channels(mdf, group)]
    if raw and (file.reading.dbc is not None or not owners):
        return decode_log(file, form, lambda: _batches(mdf, raw), start=start)

    def samples(columns: Sequence[int]) -> list[Samples]:
        with file.refusing_damage():
            return [_samples(file, mdf, *owners[column]) for column in columns]

    entries = [_entry(mdf, *owner) for owner in owners]
    doubts = [f"it also holds raw CAN frames, which {file.key}.dbc would decode."] * bool(raw)
    if not raw and file.reading.dbc is not None:
        doubts.append(f"{file.key}.dbc has no effect, since the file holds no raw CAN frames.")
    return Store(file.path, form, entries, samples, start=start, warnings=doubts)


def _open(file: File) -> Any:
    """From a stream, since with a path asammdf reads a large file whole for each of its parts."""
    stream = file.stack.enter_context(file.content.open("rb"))
    if stream.read(9).endswith(b"4"):
        last = mdf_blocks.require_sound_blocks(file.path, stream)
        if mdf_blocks.unfinished_steps(stream):  # it is finalised in place, so in a copy
            # asammdf then reads it whole, which would copy it again if a buffer held its start.
            copy = file.stack.enter_context(tempfile.TemporaryFile(buffering=16))  # noqa: SIM115
            stream.seek(0)
            shutil.copyfileobj(stream, copy)
            mdf_blocks.close_last_block(stream := copy, last)
    file.stack.enter_context(_quiet())
    mdf = file.stack.enter_context(_parsed(stream))
    mdf.configure(read_fragment_size=_FRAGMENT_BYTES)
    return mdf


def _parsed(stream: Any) -> Any:
    options: Any = {"process_bus_logging": False}  # or it decodes every frame as it opens
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # it prints some tracebacks
            return MDF(stream, **options)
    except Exception as error:
        reason = str(error) or type(error).__name__
        hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    gc.collect()  # the half-made reader fails again as it goes, which Python would print
    sys.unraisablehook = hook
    raise ValueError(reason)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """asammdf logs what it then raises."""
    logger = logging.getLogger("asammdf")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled


def _require_sound_records(mdf: Any, number: int) -> None:
    """asammdf's compiled code trusts these sizes."""
    group = mdf.groups[number]
    record = group.channel_group.samples_byte_nr
    if not group.channels:
        return
    held = sum(block.original_size or 0 for block in group.data_blocks)
    if held < record * group.channel_group.cycles_nr:
        raise ValueError(f"group {number + 1} lacks some of its records")
    for channel in group.channels if mdf.version >= "4" else ():
        if 8 * channel.byte_offset + channel.bit_offset + channel.bit_count > 8 * record:
            raise ValueError(f"the channel {channel.name} lies outside its record")


def _signal_channels(mdf: Any, number: int) -> list[int]:
    """Those of single values in a group that is ordered by time, and not by angle or distance."""
    group, master = mdf.groups[number], _master(mdf, number)
    if master is None or getattr(master, "sync_type", 1) > v4_constants.SYNC_TYPE_TIME:
        return []
    if getattr(group.channel_group, "flags", 0) & v4_constants.FLAG_CG_PLAIN_BUS_EVENT:
        return []
    return [
        index
        for index, channel in enumerate(group.channels)
        if channel is not master
        and not (group.channel_dependencies[index] or channel.name.startswith(_FRAME))
        and (mdf.version < "4" or channel.data_type in _NUMBERS | _TEXTS)
    ]


def _master(mdf: Any, number: int) -> Any:
    number = getattr(mdf.groups[number].channel_group, "cg_master_index", None) or number
    index = mdf.masters_db.get(number)
    return None if index is None else mdf.groups[number].channels[index]


def _entry(mdf: Any, number: int, index: int) -> Entry:
    group = mdf.groups[number]
    channel = group.channels[index]
    name, _, device = channel.name.partition("\\")  # as INCA writes `speed\ETK:1`
    source = device or (channel.source and channel.source.name)
    return Entry(
        name,
        mdf.get_channel_unit(group=number, index=index),
        groups=(f"{source}_{number + 1}" if source else f"group{number + 1}",),
        aliases=(channel.name, *channel.display_names),
        is_number=mdf.version < "4" or channel.data_type in _NUMBERS,
    )


def _samples(file: File, mdf: Any, group: int, index: int) -> Samples:
    require_few(file.path, mdf.groups[group].channel_group.cycles_nr)
    signal = mdf.get(group=group, index=index, raw=True, ignore_invalidation_bits=True)
    values = _converted(signal.samples, signal.conversion, is_measured=bool(signal.unit))
    if signal.invalidation_bits is not None:
        values = values._replace(numbers=np.where(signal.invalidation_bits, np.nan, values.numbers))
    return Samples(np.array(signal.timestamps, float), values)


def _converted(raw: Shaped[np.ndarray, " sample"], conversion: Any, *, is_measured: bool) -> Values:
    """A conversion may give names for some or all of the raw numbers."""
    if raw.dtype.kind == "S":
        return as_values([_text(each) for each in raw.tolist()])
    distinct, which = np.unique(raw, return_inverse=True)
    results = distinct if conversion is None else conversion.convert(distinct, as_object=True)
    if results.dtype.kind in "biuf":
        return Values(results.astype(float)[which])
    numbers: Float[np.ndarray, " distinct"] = distinct.astype(float)
    names = {}
    for place, result in enumerate(results.tolist()):
        if not isinstance(result, bytes | str):
            numbers[place] = result
        elif is_measured and _text(result):
            # The name has replaced the scale, so only a zero, such as "Standstill", is known.
            numbers[place] = np.nan if numbers[place] or NO_VALUE.match(_text(result)) else 0.0
        elif _text(result):
            names[float(numbers[place])] = _text(result)
    return Values(numbers[which], names)


def _text(value: bytes | str) -> str:
    return value if isinstance(value, str) else value.replace(b"\0", b"").decode(errors="replace")


def _batches(mdf: Any, groups: Sequence[int]) -> Iterator["_Records"]:
    # Without this hint, which is not public, asammdf loads all the data to find the longest frame.
    longest = getattr(getattr(mdf, "_mdf", None), "vlsd_max_length", {})
    for group in groups:
        longest[group, f"{_FRAME}.DataBytes"] = 64
        for first in range(0, mdf.groups[group].channel_group.cycles_nr, _BATCH_FRAMES):
            yield _Records(mdf, group, first)


class _Records:
    def __init__(self, mdf: Any, group: int, first: int) -> None:
        self.mdf, self.group = mdf, group
        self.span = {"record_offset": first, "record_count": _BATCH_FRAMES}
        self.names = {channel.name for channel in mdf.groups[group].channels}

    def _field(self, name: str) -> Any:
        options = {"samples_only": True, "raw": True, "ignore_invalidation_bits": True}
        return self.mdf.get(f"{_FRAME}.{name}", self.group, **options, **self.span)[0]

    def _numbers(self, name: str, default: int) -> Any:
        return self._field(name).astype(np.int64) if f"{_FRAME}.{name}" in self.names else default

    def addresses(self) -> Addresses:
        stated = self._numbers("ID", 0)
        identifier = stated & 0x1FFFFFFF
        is_long = (self._numbers("IDE", 0) != 0) | (stated & EXTENDED != 0) | (identifier > 0x7FF)
        return self._numbers("BusChannel", 1) << 32 | identifier | EXTENDED * is_long

    def frames(self, rows: Int[np.ndarray, " chosen"]) -> Frames:
        data = self._field("DataBytes")[rows]
        data = np.ascontiguousarray(data).view(np.uint8).reshape(rows.size, -1)
        has_length = f"{_FRAME}.DataLength" in self.names
        length = self._field("DataLength")[rows] if has_length else np.full(rows.size, 64)
        seconds = self.mdf.get_master(self.group, **self.span)[rows]
        return Frames(seconds, data, np.minimum(length, data.shape[1]))
