"""CAN logs in text, Vector's ASC and candump's, as batches of frames.

Parsing every line takes minutes for an hour of a busy bus. So the lines are sorted by their bus
and identifier with arrays, and python-can parses only those of the chosen messages.
"""

import io
import re
from collections.abc import Iterator

import numpy as np
from can import Message
from can.io import ASCReader, CanutilsLogReader
from jaxtyping import Int, UInt64

from jaxplatoon.errors import InputError
from jaxplatoon.traces.formats import File
from jaxplatoon.traces.formats.can import EXTENDED, NO_FRAME, Addresses, Frames, decode_log
from jaxplatoon.traces.packed import open_unpacked, read_start
from jaxplatoon.traces.signals import Store

_BATCH_BYTES = 1 << 21
_LONGEST_NAME = 48
"""In bytes, from the start of a line's bus to the end of its identifier."""
_BASE = re.compile(rb"(?m)^\s*base +(hex|dec)\b(?: +timestamps +(\w+))?")
_ASC_NAME = re.compile(r"(?:CANFD +(\d+) +[RT]x|(\d+)) +([\dA-Fa-f]{1,10})([xX]?)\s")
_DUMP_NAME = re.compile(r"(\S+) +([\dA-Fa-f]{3}|[\dA-Fa-f]{8})(?:#| +\[)")
_ON_SCREEN = re.compile(r"(?m) +\[(\d+)\] +(remote request|(?:[\dA-Fa-f]{2}\b ?)*).*$")
_MASKS = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)

Offsets = Int[np.ndarray, " line"]


def load(file: File) -> Store:
    start = read_start(file.path, 4096)
    base = _BASE.search(start)
    if base and base[2] == b"relative":
        raise InputError(
            f"{file.path}: its times count from one event to the next. Export it with absolute "
            "time stamps, or as BLF."
        )
    log = _Log(file, base[1].decode() if base else None, b"begin triggerblock" in start.lower())
    return decode_log(
        file, "ASC" if base else "candump", log.batches, bus_name=lambda bus: log.buses[bus]
    )


class _Log:
    """`base` is that of an ASC file's numbers, and None for candump."""

    def __init__(self, file: File, base: str | None, has_end_mark: bool) -> None:
        self.file, self.base, self.has_end_mark = file, base, has_end_mark
        self.buses: list[str] = []
        self.known: dict[int, int] = {}

    def batches(self) -> Iterator["_Lines"]:
        rest, ending, before = b"", b"", 0
        with open_unpacked(self.file.path) as stream:
            while data := stream.read(_BATCH_BYTES):
                if b"\0" in data or len(rest) > _BATCH_BYTES:
                    raise ValueError(f"what follows line {before:,} is not all text")
                data, ending = rest + data, (ending + data[-100_000:])[-100_000:]
                cut = data.rfind(b"\n") + 1
                yield (lines := _Lines(self, data[:cut], before))
                rest, before = data[cut:], before + lines.ends.size
        self._require_whole(ending, rest)
        yield _Lines(self, rest + b"\n", before)

    def _require_whole(self, ending: bytes, last: bytes) -> None:
        if self.has_end_mark and b"end triggerblock" not in ending.lower():
            raise ValueError("it lacks its last line, End TriggerBlock")
        if self.base is None and last.strip():
            # With no line break after it, only an earlier frame shows how long this one should be.
            name, _, data = last.partition(b")")[2].partition(b"#")
            earlier = re.findall(re.escape(name) + rb"#(\S*)[^\n]*\n", ending)
            is_short = len(data.strip()) < min(map(len, earlier), default=0)
            if is_short or self.parsed([last + b"\n"]) is None:
                raise ValueError("its last line is unfinished")

    def address(self, name: str) -> int | None:
        """From a line's text after the time. None if that is no line of such a log."""
        if self.base is None:
            if not (found := _DUMP_NAME.match(name)):
                return None
            bus, number, is_long = found[1], int(found[2], 16), len(found[2]) > 3
        elif (found := _ASC_NAME.match(name)) and (self.base == "hex" or found[3].isdecimal()):
            bus, is_long = f"CAN{found[1] or found[2]}", bool(found[4])
            number = int(found[3], 16 if self.base == "hex" else 10)
        else:
            return NO_FRAME  # ASC has many kinds of event
        if number >> 29:  # the flag of an error frame
            return NO_FRAME
        if bus not in self.buses:
            self.buses.append(bus)
        return self.buses.index(bus) << 32 | number | EXTENDED * is_long

    def parsed(self, lines: list[bytes]) -> list[Message] | None:
        """None if a line is no whole frame."""
        try:
            return self._parse(lines)
        except (ValueError, IndexError):
            return None

    def _parse(self, lines: list[bytes]) -> list[Message]:
        if self.base is None:
            text = b"".join(lines).decode("utf-8-sig")
            text = _ON_SCREEN.sub(_as_logged, text) if "[" in text else text
            if re.search(r"(?:(?<!#)#|##\w)(?:[\dA-Fa-f]{2})*+[\dA-Fa-f]\s", text):
                raise ValueError("half a byte")
            return list(CanutilsLogReader(io.StringIO(text)))
        sent = [line for line in lines if b"TxRq" not in line]  # a request precedes its frame
        header = f"base {self.base} timestamps absolute\ninternal events logged\n"
        messages = list(ASCReader(io.StringIO(header + b"".join(sent).decode("latin-1"))))
        short = (len(m.data) < min(m.dlc, 8) and not m.is_remote_frame for m in messages)
        if len(messages) < len(sent) or any(short):
            raise ValueError("no whole frame")
        return messages


def _as_logged(found: re.Match[str]) -> str:
    """From candump's form for the screen, `123 [2] 0A 0B`, to that for a file, `123#0A0B`."""
    if found[2] == "remote request":
        return "#R"
    if len(found[2].split()) != int(found[1]):
        raise ValueError("no whole frame")
    return "#" + found[2].replace(" ", "")


class _Lines:
    """Whole lines, of which `before` others precede the first."""

    def __init__(self, log: _Log, data: bytes, before: int) -> None:
        self.log, self.before = log, before
        self.data = b"\n" + data + b" " * 2 * _LONGEST_NAME
        self.bytes = np.frombuffer(self.data, np.uint8)
        breaks = np.flatnonzero(self.bytes == ord("\n")) + 1
        self.starts, self.ends = breaks[:-1], breaks[1:]

    def addresses(self) -> Addresses:
        first, last = self._names()
        keys, lines, which = np.unique(self._hashes(first, last), True, True)
        known = self.log.known
        for key, line in zip(keys.tolist(), lines.tolist(), strict=True):
            if key not in known:
                text = self.data[first[line] : self.ends[line]].decode("latin-1")
                address = self.log.address(text)
                if address is None and self.data[self.starts[line] : self.ends[line]].strip():
                    raise ValueError(f"line {self.before + line + 1:,} is no frame")
                known[key] = NO_FRAME if address is None else address
        return np.array([known[key] for key in keys.tolist()], np.int64)[which]

    def _names(self) -> tuple[Offsets, Offsets]:
        """Where each line's bus begins, and where its identifier has ended."""
        is_blank = self.bytes <= ord(" ")
        words = np.append(np.flatnonzero(is_blank[:-1] > is_blank[1:]) + 1, [len(self.data)] * 6)
        time = np.searchsorted(words, self.starts)
        first = np.minimum(words[time + 1], self.ends)
        if self.log.base is None:
            marks = np.flatnonzero((self.bytes == ord("#")) | (self.bytes == ord("[")))
            last = np.append(marks, len(self.data))[np.searchsorted(marks, first)] + 1
            # A line of one word has no name, and must not pass for an empty one.
            first = np.where((first == self.ends) & (words[time] < self.ends), words[time], first)
        else:
            last = words[time + np.where(self.bytes[first] == ord("C"), 5, 3)]  # as in CANFD
        return first, np.minimum(last, np.minimum(self.ends, first + _LONGEST_NAME))

    def _hashes(self, first: Offsets, last: Offsets) -> UInt64[np.ndarray, " line"]:
        at_every_byte = np.ndarray(len(self.data) - 8, "<u8", self.data, strides=(1,))
        hashes, length = np.zeros(first.size, np.uint64), last - first
        for offset in range(0, length.max(initial=0), 8):
            word = at_every_byte[first + offset] & _MASKS[(length - offset).clip(0, 8)]
            mixed = (hashes ^ word) * np.uint64(0x9E3779B97F4A7C15)
            hashes = np.where(length > offset, mixed ^ mixed >> np.uint64(29), hashes)
        return hashes

    def frames(self, rows: Int[np.ndarray, " chosen"]) -> Frames:
        spans = zip(self.starts[rows].tolist(), self.ends[rows].tolist(), strict=True)
        lines = [self.data[start:end] for start, end in spans]
        if (messages := self.log.parsed(lines)) is None:
            bad = rows[[self.log.parsed([line]) for line in lines].index(None)]
            raise ValueError(f"line {self.before + bad + 1:,} is no whole frame")
        length = np.array([len(message.data) for message in messages], int)
        width = int(length.max(initial=0))
        data = np.frombuffer(b"".join(m.data.ljust(width, b"\0") for m in messages), np.uint8)
        seconds = np.array([message.timestamp for message in messages], float)
        return Frames(seconds, data.reshape(len(messages), width), length)
