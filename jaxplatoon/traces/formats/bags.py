"""The files that hold ROS messages: ROS 1 bags, ROS 2 bags in SQLite or MCAP, and their folders."""

import dataclasses
import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any

from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.reader import SeekingReader
from mcap.stream_reader import StreamReader, breakup_chunk
from rosbags import rosbag1
from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader
from ruamel.yaml import YAML

from jaxplatoon import limits
from jaxplatoon.errors import InputError
from jaxplatoon.text import read_text
from jaxplatoon.traces.formats import File, unpacked_copy
from jaxplatoon.traces.formats.messages import Bag, Topic, decode_bags
from jaxplatoon.traces.packed import BLOCK_BYTES, read_start, unpack_block
from jaxplatoon.traces.signals import Store

_MCAP = b"\x89MCAP0\r\n"


def load(file: File) -> Store:
    if file.content.is_dir():
        contents = [unpacked_copy(path, file.stack) for path in _files_of(file.content)]
    else:
        contents = [file.content]
    form = file.kind.partition(" ")[2].removesuffix(" file")
    return decode_bags(file, form, [_open(file, content) for content in contents])


def _files_of(folder: Path) -> list[Path]:
    notes = YAML(typ="safe").load(read_text(folder / "metadata.yaml", limits.TRACE_BYTES))
    names = notes["rosbag2_bagfile_information"]["relative_file_paths"]
    return [folder / PurePath(name).name for name in names]


def _open(file: File, content: Path) -> Bag:
    start = read_start(content, 100)
    if start.startswith(_MCAP):
        return _Mcap(file, content)
    if start.startswith(b"#ROSBAG"):
        return _Indexed(_ros1_reader(file, content), "ros1")
    page, pages = int.from_bytes(start[16:18]), int.from_bytes(start[28:32])
    if content.stat().st_size < pages * (65_536 if page == 1 else page):
        raise ValueError(f"{content.name} is shorter than its header says")
    reader = Sqlite3Reader(content)
    reader.open()
    file.stack.callback(reader.close)
    return _Indexed(reader, "cdr")


def _ros1_reader(file: File, content: Path) -> rosbag1.Reader:
    reader = rosbag1.Reader(content)
    try:
        file.stack.enter_context(reader)
    except rosbag1.ReaderError as error:
        if "reindex" not in str(error):
            raise
        raise InputError(f"{file.path}: is a bag that was cut short. Run rosbag reindex.") from None

    def unpack(data: bytes) -> bytes:
        return unpack_block(file.path, data)

    # The reader's own functions unpack without a limit.
    plain = rosbag1.reader.decompressors["none"]
    for place, chunk in reader.chunks.items():
        if chunk.decompressor is not plain:
            reader.chunks[place] = chunk._replace(decompressor=unpack)
    return reader


class _Indexed:
    """A file that rosbags reads by its index, so that other topics cost nothing."""

    def __init__(self, reader: Any, encoding: str) -> None:
        self.reader = reader
        self.topics = {
            each.topic: Topic(encoding, each.msgtype, each.msgdef.data)
            for each in reader.connections
        }

    def messages(self, topics: set[str]) -> Iterator[tuple[str, int, bytes]]:
        if chosen := [each for each in self.reader.connections if each.topic in topics]:
            for connection, stamp, data in self.reader.messages(chosen):
                yield connection.topic, stamp, data


class _Mcap:
    """Its chunks are unpacked here, since the library's reader sets no limit on their size."""

    def __init__(self, file: File, content: Path) -> None:
        self.path, self.stream = file.path, file.stack.enter_context(content.open("rb"))
        self.stream.seek(-len(_MCAP), os.SEEK_END)
        if self.stream.read() != _MCAP:
            raise ValueError("it lacks its ending; `mcap recover` may save the rest")
        self.stream.seek(0)
        summary = SeekingReader(self.stream, record_size_limit=BLOCK_BYTES).get_summary()
        self.chunks = summary.chunk_indexes if summary else []
        self.latest_chunk = functools.lru_cache(maxsize=1)(self._chunk_at)
        if summary and summary.channels and summary.schemas:
            schemas, channels = summary.schemas, summary.channels
        else:
            found = [each for each in self._scan() if not isinstance(each, records.Message)]
            schemas = {each.id: each for each in found if isinstance(each, records.Schema)}
            channels = {each.id: each for each in found if isinstance(each, records.Channel)}
        self.names = {number: channel.topic for number, channel in channels.items()}
        self.topics = {}
        for channel in channels.values():
            schema = schemas.get(channel.schema_id)
            kind = (schema.name, schema.data.decode(errors="replace")) if schema else ("", "")
            self.topics[channel.topic] = Topic(channel.message_encoding, *kind)

    def messages(self, topics: set[str]) -> Iterator[tuple[str, int, bytes]]:
        wanted = {number for number, name in self.names.items() if name in topics}
        starts = (
            chunk.chunk_start_offset
            for chunk in self.chunks
            if not chunk.message_index_offsets or wanted & chunk.message_index_offsets.keys()
        )
        indexed = (record for start in starts for record in self.latest_chunk(start))
        for record in indexed if self.chunks else self._scan():
            if isinstance(record, records.Message) and record.channel_id in wanted:
                yield self.names[record.channel_id], record.log_time, record.data

    def _chunk_at(self, start: int) -> list[records.McapRecord]:
        self.stream.seek(start + 9)  # past the record's type and length
        return self._within(records.Chunk.read(ReadDataStream(self.stream)))

    def _scan(self) -> Iterator[records.McapRecord]:
        self.stream.seek(0)
        stream: Any = self.stream
        for record in StreamReader(stream, emit_chunks=True, record_size_limit=BLOCK_BYTES).records:
            yield from self._within(record) if isinstance(record, records.Chunk) else [record]

    def _within(self, chunk: records.Chunk) -> list[records.McapRecord]:
        data = unpack_block(self.path, chunk.data) if chunk.compression else chunk.data
        plain = dataclasses.replace(chunk, compression="", data=data)
        return breakup_chunk(plain, validate_crc=True)
