"""A Parquet file as a table, of which only the columns in question are read."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from jaxplatoon.errors import InputError
from jaxplatoon.traces.arrays import MOST_ROWS, SAMPLE_ROWS, ArrayTable, Values, as_values
from jaxplatoon.traces.formats import File
from jaxplatoon.traces.packed import BLOCK_BYTES, too_large

_TICKS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def load(file: File) -> ArrayTable:
    with parquet.ParquetFile(file.content) as plain:
        fields = dict(_leaves("", plain.schema_arrow))
    names = list(fields)
    texts = [name for name, field in fields.items() if _is_text(field.type)]
    # As a dictionary, a text that many rows repeat is held once.
    source = parquet.ParquetFile(
        file.content, read_dictionary=texts, page_checksum_verification=True
    )
    file.stack.callback(source.close)
    rows = source.metadata.num_rows
    if not (names and 0 < rows <= MOST_ROWS):
        raise InputError(
            f"{file.path}: has {rows:,} rows and {len(names)} columns of single values. "
            f"It needs some, and at most {MOST_ROWS:,} rows."
        )

    def values(name: str, most: int | None = None) -> Values:
        with file.refusing_damage():
            if _unpacked_size(source.metadata, name) > BLOCK_BYTES:
                raise too_large(file.path, BLOCK_BYTES)
            if most is None:
                table = source.read([name], use_threads=False)
            else:
                table = pa.table(next(source.iter_batches(most, columns=[name], use_threads=False)))
            while pa.types.is_struct(table.schema[0].type):
                table = table.flatten()
            if most is None and len(table) != rows:
                raise ValueError(f"{name} has {len(table):,} of its {rows:,} rows")
            return _values(table.column(0).combine_chunks())

    samples = {names.index(name): values(name, SAMPLE_ROWS) for name in texts}
    return ArrayTable(
        path=file.path,
        form="Parquet",
        headings=[_heading(name, field) for name, field in fields.items()],
        read=functools.lru_cache(maxsize=8)(lambda column: values(names[column])),
        kept=np.arange(rows),
        text_samples={c: each.texts(np.arange(each.numbers.size)) for c, each in samples.items()},
    )


def _leaves(prefix: str, fields: Any) -> Iterator[tuple[str, Any]]:
    """The columns of single values, in structs too."""
    for field in fields:
        kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
        tests = (
            pa.types.is_integer,
            pa.types.is_floating,
            pa.types.is_decimal,
            pa.types.is_boolean,
        )
        if pa.types.is_struct(kind):
            yield from _leaves(f"{prefix}{field.name}.", kind)
        elif _is_text(kind) or _is_time(kind) or any(test(kind) for test in tests):
            yield prefix + field.name, field


def _is_text(kind: Any) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or kind == pa.string_view()


def _is_time(kind: Any) -> bool:
    return pa.types.is_timestamp(kind) or pa.types.is_duration(kind) or pa.types.is_time(kind)


def _heading(name: str, field: Any) -> str:
    if name.startswith("__index_level_"):  # a data frame's index that has no name
        name = "time" if _is_time(field.type) else "index"
    notes = {key.lower(): value for key, value in (field.metadata or {}).items()}
    stated = (notes.get(b"unit") or notes.get(b"units") or b"").decode(errors="replace")
    unit = "s" if _is_time(field.type) else stated
    return f"{name} ({unit})" if unit else name


def _unpacked_size(metadata: Any, name: str) -> int:
    schema = metadata.schema
    column = [schema.column(index).path for index in range(len(schema))].index(name)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return sum(group.column(column).total_uncompressed_size for group in groups)


def _values(array: Any) -> Values:
    if _is_text(array.type):
        array = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
        words = as_values([*array.dictionary.to_pylist(), ""])
        codes = array.indices.cast(pa.int64()).fill_null(len(array.dictionary)).to_numpy()
        return words._replace(numbers=words.numbers[codes])
    ticks = _TICKS[array.type.unit] if _is_time(array.type) else 1
    if _is_time(array.type):
        array = array.cast(pa.int32() if array.type.bit_width == 32 else pa.int64())
    return Values(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False) / ticks)
