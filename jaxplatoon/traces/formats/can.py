"""The signals in a log of CAN frames, by a DBC file.

One pass finds which messages the log holds. A second keeps the frames of the chosen ones, and
their signals are cut out of all those frames at once.
"""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import cantools
import numpy as np
from jaxtyping import Bool, Float, Int, UInt8, UInt64

from jaxplatoon import limits
from jaxplatoon.errors import InputError
from jaxplatoon.text import read_text
from jaxplatoon.traces.arrays import Values
from jaxplatoon.traces.formats import File
from jaxplatoon.traces.signals import Entry, Samples, Store, require_few

EXTENDED = 1 << 31
NO_FRAME = -1
NO_VALUE = re.compile(r"(?i).*(?:\bsna\b|invalid|not.?avail|unavail|error|fault|\binit|unknown).*")
"""What a table of values calls a number that is no measurement."""
_IDENTIFIER = (1 << 29) - 1

Addresses = Int[np.ndarray, " frame"]
"""Each frame's bus times 2³², plus its identifier, plus `EXTENDED` if that is a long one."""


class Frames(NamedTuple):
    seconds: Float[np.ndarray, " frame"]
    data: UInt8[np.ndarray, "frame byte"]
    length: Int[np.ndarray, " frame"]


class Batch(Protocol):
    """A stretch of a log, small enough to hold in memory."""

    def addresses(self) -> Addresses: ...

    def frames(self, rows: Int[np.ndarray, " chosen"]) -> Frames: ...


def bus_number(bus: int) -> str:
    return f"CAN{bus}"


def decode_log(
    file: File,
    form: str,
    batches: Callable[[], Iterable[Batch]],
    *,
    bus_name: Callable[[int], str] = bus_number,
    start: float | None = None,
) -> Store:
    """`batches` gives the same ones each time that it is called."""
    names, messages = _read_databases(file)
    index = _Index(batches())
    counts = index.counts
    ordered = sorted(counts, key=lambda address: (bus_name(address >> 32), address))
    matched = {a: message for a in ordered if (message := _message_at(a, messages))}
    if not matched:
        seen = ", ".join(f"0x{address & _IDENTIFIER:X}" for address, _ in counts.most_common(8))
        raise InputError(
            f"{file.path}: none of its {counts.total():,} frames is a message of {names}. "
            + (f"The commonest are {seen}. Set {file.key}.dbc to this bus's database." * bool(seen))
        )
    owners = [(a, signal) for a, message in matched.items() for signal in message.signals]

    def entry(address: int, signal: Any) -> Entry:
        groups = matched[address].name, bus_name(address >> 32), f"0x{address & _IDENTIFIER:X}"
        return Entry(signal.name, signal.unit or "", groups)

    def samples(columns: Sequence[int]) -> list[Samples]:
        chosen = [owners[column] for column in columns]
        for address, _ in chosen:
            require_few(file.path, counts[address])
        with file.refusing_damage():
            frames = index.frames(batches(), {address for address, _ in chosen})
            return [_decode(frames[a], matched[a], signal) for a, signal in chosen]

    entries = [entry(address, signal) for address, signal in owners]
    return Store(file.path, f"{form}, decoded by {names}", entries, samples, start=start)


class _Index:
    """Which frame is of which message, in two bytes or less for each."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self.counts: Counter[int] = Counter()
        self.batches: list[tuple[list[int], Int[np.ndarray, " frame"]]] = []
        for batch in batches:
            addresses = batch.addresses()
            distinct, counts = np.unique(addresses, return_counts=True)
            which = np.searchsorted(distinct, addresses).astype(np.min_scalar_type(distinct.size))
            self.batches.append((distinct.tolist(), which))
            self.counts.update(dict(zip(distinct.tolist(), counts.tolist(), strict=True)))
        del self.counts[NO_FRAME]

    def frames(self, batches: Iterable[Batch], wanted: set[int]) -> dict[int, Frames]:
        pieces = defaultdict(list)
        for batch, (distinct, which) in zip(batches, self.batches, strict=True):
            for address in wanted.intersection(distinct):
                rows = np.flatnonzero(which == distinct.index(address))
                pieces[address].append(batch.frames(rows))
        return {address: _concatenated(each) for address, each in pieces.items()}


def _concatenated(pieces: Sequence[Frames]) -> Frames:
    seconds, data, length = zip(*pieces, strict=True)
    width = max(each.shape[1] for each in data)
    padded = [np.pad(each, [(0, 0), (0, width - each.shape[1])]) for each in data]
    return Frames(np.concatenate(seconds), np.concatenate(padded), np.concatenate(length))


def _read_databases(file: File) -> tuple[str, dict[int, Any]]:
    """Their names, and the messages by identifier and, for J1939, by negated parameter group."""
    setting = file.reading.dbc
    paths = [Path(setting)] if isinstance(setting, str | Path) else list(map(Path, setting or []))
    if not paths:
        beside = sorted(file.path.parent.glob("*.[dD][bB][cC]"))
        hint = f" Beside it lies {' and '.join(map(str, beside[:3]))}." if beside else ""
        raise InputError(
            f"{file.path}: is {file.kind} of raw CAN frames.{hint} Name the database that decodes "
            f"them with --set {file.key}.dbc=FILE"
        )
    messages = {}
    for message in (each for path in paths for each in _messages_in(path, file.key)):
        messages[message.frame_id | EXTENDED * message.is_extended_frame] = message
        if message.protocol == "j1939":
            messages[~_parameter_group(message.frame_id)] = message
    return " and ".join(path.name for path in paths), messages


def _messages_in(path: Path, key: str) -> list[Any]:
    text = read_text(path, limits.TRACE_BYTES)
    logger = logging.getLogger("cantools")
    level = logger.level
    logger.setLevel(logging.ERROR)  # it warns of repeated names, which the listing tells apart
    try:
        # Real databases often have signals that overlap, which only a strict reading refuses.
        database: Any = cantools.database.load_string(text, "dbc", strict=False)
    except Exception as error:  # its parser fails in several ways
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{path}: is no readable DBC file ({reason}). Check {key}.dbc.") from None
    finally:
        logger.setLevel(level)
    return database.messages


def _parameter_group(identifier: int) -> int:
    """Without the priority, the sender, and the receiver if the group is one that names it."""
    group = identifier >> 8 & 0x3FFFF
    return group if group >> 8 & 0xFF >= 240 else group & 0x3FF00


def _message_at(address: int, messages: Mapping[int, Any]) -> Any:
    exact = messages.get(address & 0xFFFFFFFF)
    return exact or (messages.get(~_parameter_group(address)) if address & EXTENDED else None)


def _decode(frames: Frames, message: Any, signal: Any) -> Samples:
    rows = _carries(frames, message, signal)
    bits, fits = _bits(frames, signal)
    bits, fits, size = bits[rows], fits[rows], signal.length
    if signal.is_float:
        with np.errstate(invalid="ignore"):  # a bit pattern may be a signalling NaN
            raw = bits.astype(f"u{size // 8}").view(f"f{size // 8}").astype(float)
    elif signal.is_signed:
        raw = ((bits << np.uint64(64 - size)).view(np.int64) >> 64 - size).astype(float)
    else:
        raw = bits.astype(float)
    values = raw * signal.scale + signal.offset
    names = {code: str(name) for code, name in (signal.choices or {}).items()}
    unknown = np.isin(raw, [c for c, name in names.items() if signal.unit and NO_VALUE.match(name)])
    if size >= 8 and not (signal.is_signed or signal.is_float) and signal.maximum is not None:
        # Many databases state too small a range, so only the codes kept for faults count.
        unknown |= (bits >> np.uint64(size - 8) >= 0xFE) & (
            values > signal.maximum + signal.scale / 2
        )
    names = {code * signal.scale + signal.offset: name for code, name in names.items()}
    return Samples(frames.seconds[rows], Values(np.where(fits & ~unknown, values, np.nan), names))


def _carries(frames: Frames, message: Any, signal: Any) -> Bool[np.ndarray, " frame"]:
    """A multiplexed signal is only in the frames in which its selector has certain values."""
    if not signal.multiplexer_ids:
        return frames.length > 0
    selector = message.get_signal_by_name(signal.multiplexer_signal)
    bits, fits = _bits(frames, selector)
    return _carries(frames, message, selector) & fits & np.isin(bits, signal.multiplexer_ids)


def _bits(
    frames: Frames, signal: Any
) -> tuple[UInt64[np.ndarray, " frame"], Bool[np.ndarray, " frame"]]:
    """The signal as an unsigned number, and whether the frame is long enough to hold it."""
    bits, needed = np.zeros(len(frames.data), np.uint64), 0
    for weight, (byte, bit) in enumerate(_bit_places(signal)):
        needed = max(needed, byte + 1)
        if byte < frames.data.shape[1]:
            bits |= (frames.data[:, byte] >> bit & 1).astype(np.uint64) << np.uint64(weight)
    return bits, frames.length >= needed


def _bit_places(signal: Any) -> Iterator[tuple[int, int]]:
    """The byte and the bit of each, from the least significant. Big-endian starts at the most."""
    if signal.byte_order == "little_endian":
        return (divmod(signal.start + offset, 8) for offset in range(signal.length))
    first = signal.start ^ 7  # counted in the order of transmission
    return (divmod((first + offset) ^ 7, 8) for offset in reversed(range(signal.length)))
