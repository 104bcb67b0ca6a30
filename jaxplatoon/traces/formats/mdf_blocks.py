"""Checks an MDF 4 file's blocks. On a damaged one, asammdf may loop, or read only a part."""

import os
import struct
from pathlib import Path
from typing import IO

from jaxplatoon.traces.packed import BLOCK_BYTES, too_large

_HEADER = struct.Struct("<2s2s4xQQ")
_FLAGS, _FIRST_BLOCK = 60, 64
_OPEN_DATA, _OPEN_LIST = 1 << 2, 1 << 4
_LISTS = {b"DG", b"CG", b"CN", b"FH", b"AT", b"EV", b"DL", b"LD", b"SR", b"CH"}
"""The first link of each of these leads to the next of its list."""


def require_sound_blocks(path: Path, stream: IO[bytes]) -> int:
    """Every link must lead to a whole block, and every list must end. Gives the last block."""
    size = stream.seek(0, os.SEEK_END)
    waiting, seen, following = [_FIRST_BLOCK], {0, _FIRST_BLOCK}, {}
    while waiting:
        address = waiting.pop()
        kind, links = _block(stream, address, size)
        if kind == b"DZ" and struct.unpack("<8xQ", stream.read(16))[0] > BLOCK_BYTES:
            raise too_large(path, BLOCK_BYTES)
        if kind in _LISTS and links:
            following[address] = links[0]
        waiting += set(links) - seen
        seen.update(links)
    while following:
        address, after = following.popitem()
        passed = {address}
        while after and after not in passed:
            passed.add(after)
            after = following.pop(after, 0)
        if after:
            raise ValueError(f"the list of blocks at byte {after:,} never ends")
    return max(seen)


def unfinished_steps(stream: IO[bytes]) -> int:
    """The flags by which a logger says what it left for a reader to finalise."""
    stream.seek(_FLAGS)
    return int.from_bytes(stream.read(2), "little")


def close_last_block(stream: IO[bytes], address: int) -> None:
    """A logger's data runs to the end of the file. asammdf would load it twice to note that."""
    flags, size = unfinished_steps(stream), stream.seek(0, os.SEEK_END)
    is_open = flags & _OPEN_DATA and not flags & _OPEN_LIST
    if is_open and _block(stream, address, size)[0] == b"DT":
        stream.seek(address + 8)
        stream.write(struct.pack("<Q", size - address))
        stream.seek(_FLAGS)
        stream.write(struct.pack("<H", flags - _OPEN_DATA))


def _block(stream: IO[bytes], address: int, size: int) -> tuple[bytes, tuple[int, ...]]:
    if address + _HEADER.size > size:
        raise ValueError(f"it ends at byte {size:,}, before a block that it names")
    stream.seek(address)
    mark, kind, length, count = _HEADER.unpack(stream.read(_HEADER.size))
    if mark != b"##" or _HEADER.size + 8 * count > max(length, _HEADER.size):
        raise ValueError(f"no block starts at byte {address:,}")
    if address + length > size:
        raise ValueError(f"it ends at byte {size:,}, within a block")
    return kind, struct.unpack(f"<{count}Q", stream.read(8 * count))
