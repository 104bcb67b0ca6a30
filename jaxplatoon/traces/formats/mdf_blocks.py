"""Checks an MDF 4 file's blocks. On a damaged one, asammdf may loop, or read only a part."""

import os
import struct
from pathlib import Path
from typing import BinaryIO

from jaxplatoon.traces.packed import BLOCK_BYTES, too_large

_HEADER = struct.Struct("<2s2s4xQQ")
_FIRST_BLOCK = 64
_LISTS = {b"DG", b"CG", b"CN", b"FH", b"AT", b"EV", b"DL", b"LD", b"SR", b"CH"}
"""The first link of each of these leads to the next of its list."""


def require_sound_blocks(path: Path, stream: BinaryIO) -> None:
    """Every link must lead to a whole block, and every list must end."""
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


def _block(stream: BinaryIO, address: int, size: int) -> tuple[bytes, tuple[int, ...]]:
    if address + _HEADER.size > size:
        raise ValueError(f"it ends at byte {size:,}, before a block that it names")
    stream.seek(address)
    mark, kind, length, count = _HEADER.unpack(stream.read(_HEADER.size))
    if mark != b"##" or _HEADER.size + 8 * count > max(length, _HEADER.size):
        raise ValueError(f"no block starts at byte {address:,}")
    if address + length > size:
        raise ValueError(f"it ends at byte {size:,}, within a block")
    return kind, struct.unpack(f"<{count}Q", stream.read(8 * count))
