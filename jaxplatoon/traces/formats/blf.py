"""Vector's binary log (BLF) as batches of CAN frames.

python-can's reader makes an object of every frame, which takes a minute for an hour of a busy bus,
and passes over a cut file in silence. So the frames are found with arrays here, and the tests
compare the result with that reader's.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
from can.io import blf
from jaxtyping import Int

from jaxplatoon.traces.formats import File
from jaxplatoon.traces.formats.can import NO_FRAME, Addresses, Frames, decode_log
from jaxplatoon.traces.packed import BLOCK_BYTES, too_large, unpacked_limit
from jaxplatoon.traces.signals import Store

_BATCH_BYTES = 1 << 22
_SIGNATURE = b"LOBJ"
_OBJECT_HEADER = blf.OBJ_HEADER_BASE_STRUCT
_MOST_PADDING = 4
_CLASSIC = (blf.CAN_MESSAGE, blf.CAN_MESSAGE2)

Offsets = Int[np.ndarray, " object"]


def load(file: File) -> Store:
    with blf.BLFReader(file.content) as header:
        stated, start = header.file_size, header.start_timestamp
    if (size := file.content.stat().st_size) < stated:
        raise ValueError(f"it has {size:,} of its {stated:,} bytes")
    return decode_log(file, "BLF", lambda: _batches(file), start=start or None)


def _batches(file: File) -> Iterator["_Objects"]:
    """An object may run on from one container to the next."""
    pieces, size, total, limit = [], 0, 0, unpacked_limit(file.content)
    with file.content.open("rb") as stream:
        for piece in _containers(file, stream):
            pieces.append(piece)
            size, total = size + len(piece), total + len(piece)
            if total > limit:
                raise too_large(file.path, limit)
            if size >= _BATCH_BYTES:
                yield (objects := _Objects(b"".join(pieces)))
                pieces, size = [objects.rest], 0
    yield (objects := _Objects(b"".join(pieces)))
    if len(objects.rest) > _MOST_PADDING:
        raise ValueError("it ends within a frame")


def _containers(file: File, stream: BinaryIO) -> Iterator[bytes]:
    stream.seek(struct.unpack("<4xL", stream.read(8))[0])
    while header := stream.read(_OBJECT_HEADER.size):
        signature, _, _, size, kind = _OBJECT_HEADER.unpack(header.ljust(_OBJECT_HEADER.size))
        if signature != _SIGNATURE or not len(header) <= size <= BLOCK_BYTES:
            raise ValueError(f"no block starts at byte {stream.tell() - len(header):,}")
        body = stream.read(size - len(header))
        if len(body) < size - _OBJECT_HEADER.size:
            raise ValueError("it ends within a block")
        padding = stream.read(size % 4)
        if kind != blf.LOG_CONTAINER:
            yield header + body + padding
            continue
        method, _ = blf.LOG_CONTAINER_STRUCT.unpack_from(body)
        data = body[blf.LOG_CONTAINER_STRUCT.size :]
        yield data if method == blf.NO_COMPRESSION else _inflated(file, data)


def _inflated(file: File, data: bytes) -> bytes:
    inflater = zlib.decompressobj()
    content = inflater.decompress(data, BLOCK_BYTES)
    if len(content) == BLOCK_BYTES:
        raise too_large(file.path, BLOCK_BYTES)
    if not inflater.eof:
        raise ValueError("a block is unfinished")
    return content


class _Objects:
    """The whole objects in `data`. `rest` is the start of the next."""

    def __init__(self, data: bytes) -> None:
        self.data = data + bytes(200)  # so that no field of a short object lies outside
        self.bytes = np.frombuffer(self.data, np.uint8)
        starts = np.flatnonzero(self.bytes[: len(data)] == _SIGNATURE[0])
        starts = starts[self._field("<u4", starts) == int.from_bytes(_SIGNATURE, "little")]
        starts = starts[starts + _OBJECT_HEADER.size <= len(data)]
        starts, ends = _chained(starts, starts + self._field("<u4", starts + 8))
        whole = ends <= len(data)
        self.starts = starts[whole]
        self.rest = data[ends[whole][-1] if whole.any() else 0 :]
        if whole.all() and len(self.rest) >= _OBJECT_HEADER.size + _MOST_PADDING:
            raise ValueError("a block holds something other than frames and events")

    def _field(self, kind: str, offsets: Offsets) -> Offsets:
        at_every_byte = np.ndarray(len(self.data) - 8, kind, self.data, strides=(1,))
        return at_every_byte[offsets].astype(np.int64)

    def _bodies(self, starts: Offsets) -> tuple[Offsets, Offsets]:
        """Each object's type, and where its own fields begin."""
        return self._field("<u4", starts + 12), starts + self._field("<u2", starts + 4).clip(0, 64)

    def addresses(self) -> Addresses:
        kind, body = self._bodies(self.starts)
        is_compact = kind == blf.CAN_FD_MESSAGE_64
        bus = self._field("<u2", body) & np.where(is_compact, 0xFF, 0xFFFF)
        is_remote = np.where(is_compact, self.bytes[body + 12] & 0x10, self.bytes[body + 2] & 0x80)
        is_frame = is_compact | np.isin(kind, [*_CLASSIC, blf.CAN_FD_MESSAGE])
        identifier = self._field("<u4", body + 4) & (blf.CAN_MSG_EXT | 0x1FFFFFFF)
        return np.where(is_frame & (is_remote == 0), bus << 32 | identifier, NO_FRAME)

    def frames(self, rows: Int[np.ndarray, " chosen"]) -> Frames:
        starts = self.starts[rows]
        kind, body = self._bodies(starts)
        forms = [np.isin(kind, _CLASSIC), kind == blf.CAN_FD_MESSAGE]
        length = self.bytes[body + np.select(forms, [3, 14], 2)].clip(0, np.where(forms[0], 8, 64))
        first = body + np.select(forms, [8, 20], 40)
        length = length.clip(0, (starts + self._field("<u4", starts + 8) - first).clip(0))
        ticks = np.where(self._field("<u4", starts + 16) == blf.TIME_TEN_MICS, 1e5, 1e9)
        data = self.bytes[first[:, None] + np.arange(length.max())]
        return Frames(self._field("<u8", starts + 24) / ticks, data, length)


def _chained(starts: Offsets, ends: Offsets) -> tuple[Offsets, Offsets]:
    """Each object must follow the one before. A signature within one is only its data."""
    if (starts[1:] < ends[:-1]).any():
        kept, end = [], 0
        for index, (start, own_end) in enumerate(zip(starts.tolist(), ends.tolist(), strict=True)):
            if start >= end:
                kept.append(index)
                end = own_end
        starts, ends = starts[kept], ends[kept]
    sizes, gaps = ends - starts, starts - np.append(0, ends)[:-1]
    if ((gaps > _MOST_PADDING) | (sizes < _OBJECT_HEADER.size) | (sizes > _BATCH_BYTES * 16)).any():
        raise ValueError("a frame does not follow the one before it")
    return starts, ends
