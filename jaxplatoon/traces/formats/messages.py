"""The fields of a bag's messages as signals, timed by when each message was recorded."""

import dataclasses
import functools
import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.msg import normalize_msgtype

from jaxplatoon.errors import InputError
from jaxplatoon.traces.arrays import as_values
from jaxplatoon.traces.formats import File
from jaxplatoon.traces.packed import ZSTD, unpack_block
from jaxplatoon.traces.signals import Samples, Store, field_entry, require_few

_LONGEST_LIST = 16
_UNITS = {
    ("Twist", "linear"): "m/s",
    ("Twist", "angular"): "rad/s",
    ("Accel", "linear"): "m/s²",
    ("Accel", "angular"): "rad/s²",
    ("Imu", "linear_acceleration"): "m/s²",
    ("Imu", "angular_velocity"): "rad/s",
    ("AckermannDrive", "speed"): "m/s",
    ("AckermannDrive", "acceleration"): "m/s²",
    ("AckermannDrive", "steering_angle_velocity"): "rad/s",
    ("VelocityReport", "longitudinal_velocity"): "m/s",
    ("VelocityReport", "lateral_velocity"): "m/s",
}
"""Of the fields whose message type fixes one. Any other's unit is asked for."""

Steps = tuple[str | int, ...]
"""The way from a message to one of its fields."""


class Topic(NamedTuple):
    encoding: str
    """Of its messages, as MCAP names them: `ros1`, `cdr` or `json`."""
    type: str
    definition: str


class Bag(Protocol):
    """One file of a recording."""

    topics: dict[str, Topic]

    def messages(self, topics: set[str]) -> Iterator[tuple[str, int, bytes]]:
        """The topic, the nanoseconds and the content of each."""
        ...


def decode_bags(file: File, form: str, bags: Sequence[Bag]) -> Store:
    """A topic's first message shows its fields."""
    decoders, owners, entries, faults = {}, [], [], []
    for bag in bags:
        for name in sorted(bag.topics.keys() - decoders.keys()):
            if (first := next(bag.messages({name}), None)) is None:
                continue
            try:
                decoders[name], fields = _first_look(file, bag.topics[name], first[2])
            except LookupError as error:
                faults.append(f"left out {name}, since {error.args[0]}.")
                continue
            for steps, unit, value in fields:
                field, is_number = ".".join(map(str, steps)), not isinstance(value, str)
                owners.append((name, steps))
                entries.append(field_entry(name, field, unit, is_number=is_number))

    def samples(columns: Sequence[int]) -> list[Samples]:
        chosen = [owners[column] for column in columns]
        stamps: dict[str, list[int]] = {name: [] for name, _ in chosen}
        values: dict[tuple[str, Steps], list[object]] = {owner: [] for owner in chosen}
        with file.refusing_damage():
            for name, stamp, data in (each for bag in bags for each in bag.messages(set(stamps))):
                message = decoders[name](data)
                stamps[name].append(stamp)
                require_few(file.path, len(stamps[name]))
                for (owner, steps), found in values.items():
                    if owner == name:
                        found.append(_value_at(message, steps))
            return [_in_order(stamps[name], values[name, steps]) for name, steps in chosen]

    return Store(file.path, form, entries, samples, start=0.0, warnings=list(dict.fromkeys(faults)))


def _first_look(
    file: File, topic: Topic, data: bytes
) -> tuple[Callable[[bytes], Any], list[tuple[Steps, str, Any]]]:
    """One topic that cannot be decoded must not keep the others from use."""
    decode = _decoder(file, topic)
    try:
        return decode, list(_fields(decode(data), (), ""))
    except InputError:
        raise
    except Exception:
        raise LookupError(f"its first message is damaged, or is no {topic.type}") from None


def _in_order(stamps: list[int], entries: list[object]) -> Samples:
    """A file's chunks may overlap in time."""
    order, values = np.argsort(stamps, kind="stable"), as_values(entries)
    return Samples(np.array(stamps)[order] / 1e9, values._replace(numbers=values.numbers[order]))


def _decoder(file: File, topic: Topic) -> Callable[[bytes], Any]:
    """Raises LookupError, with the reason, for messages that cannot be decoded."""
    if topic.encoding == "json":
        return json.loads
    if topic.encoding not in ("ros1", "cdr"):
        raise LookupError(f"its messages are in {topic.encoding}, and not in ROS's form or JSON")
    name = normalize_msgtype(topic.type)
    store = _types(name, topic.definition)
    if name not in store.types:
        raise LookupError(f"the bag does not define {name}. Convert it to MCAP, which does")
    if topic.encoding == "ros1":
        return lambda data: store.deserialize_ros1(data, name)
    # ROS 2 may compress each message on its own.
    return lambda data: store.deserialize_cdr(
        unpack_block(file.path, data) if data[:4] == ZSTD else data, name
    )


@functools.lru_cache(maxsize=64)
def _types(name: str, definition: str) -> Any:
    if not definition.strip():  # ROS 2 stored no definitions until Iron
        return get_typestore(Stores.LATEST)
    store, sections = get_typestore(Stores.EMPTY), re.split(r"(?m)^=+\nIDL: .*\n", definition)
    try:
        if sections[1:] or re.search(r"(?m)^\s*module \w+\s*\{", definition):
            found = (get_types_from_idl(each) for each in sections if each.strip())
            store.register({key: value for types in found for key, value in types.items()})
        else:
            store.register(get_types_from_msg(definition, name))
    except Exception:  # its parsers fail in several ways, and other topics may still serve
        raise LookupError(f"the definition of {name} cannot be read") from None
    return store


def _fields(value: Any, steps: Steps, unit: str) -> Iterator[tuple[Steps, str, Any]]:
    """The single values within a message. Its header, and lists such as an image, are left out."""
    if dataclasses.is_dataclass(value):
        kind = getattr(value, "__msgtype__", "").rpartition("/")[2]
        for name in (field.name for field in dataclasses.fields(value)):
            is_constant = name in vars(type(value))
            if not (is_constant or name in ("header", "layout") or name.endswith("covariance")):
                own = _UNITS.get((kind, name), unit)
                yield from _fields(getattr(value, name), (*steps, name), own)
    elif isinstance(value, dict):
        for name, entry in value.items():
            yield from _fields(entry, (*steps, name), unit)
    elif isinstance(value, list | np.ndarray):
        for index, entry in enumerate(value if len(value) <= _LONGEST_LIST else []):
            yield from _fields(entry, (*steps, index), unit)
    else:
        yield steps, unit, value


def _value_at(message: Any, steps: Steps) -> object:
    """None where this message lacks the field, as a list that is shorter does."""
    try:
        for step in steps:
            is_item = isinstance(step, int) or isinstance(message, dict)
            message = message[step] if is_item else getattr(message, str(step))
    except (LookupError, AttributeError, TypeError):
        return None
    return message
