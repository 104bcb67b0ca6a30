"""A user's own parts, from a class and a table of `parameters`, and back."""

import contextlib
import copy
import dataclasses
import functools
import inspect
import json
import re
from collections.abc import Container
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

import jaxplatoon
from jaxplatoon.errors import InputError
from jaxplatoon.model.part import is_own
from jaxplatoon.rollout.metrics import BUILT_IN
from jaxplatoon.study.io.plugins import Known, maker_of
from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.parts import KINDS, Part, own_parts

_TAKEN = ("sample", "seed", "status", "collided", "method", "method_reason")
"""Results hold these beside the metrics."""
_FUNCTIONS: dict[tuple, Any] = {}
"""A lambda is a new object each time it is written. The members of a batch must share one."""


def build_part(part: Part, source: Source) -> Any:
    maker, base = maker_of(part, source.plugins), KINDS[part.field].base
    cls = maker if isinstance(maker, type) else type(maker)
    if not issubclass(cls, getattr(jaxplatoon, base)) or cls.__module__.startswith("jaxplatoon."):
        raise InputError(
            f"{part.key}: {cls.__name__} should be your own subclass of jaxplatoon.{base}."
        )
    key = f"{part.table}.parameters"
    if maker is cls:
        return _made(cls, key, json.dumps(part.parameters))
    return _filled(key, as_loaded(maker), part.parameters)


def own_metrics(source: Source) -> dict[str, Any]:
    """By name."""
    metrics = {}
    for part in own_parts(source.spec, "metrics"):
        metric = build_part(part, source)
        if not (isinstance(name := getattr(metric, "name", None), str) and name.isidentifier()):
            raise InputError(f"{part.key}: give {type(metric).__name__} one word as its `name`.")
        if name in (*_TAKEN, *BUILT_IN, *metrics):
            raise InputError(f"{part.key}: the name {name!r} is taken. Give the metric another.")
        metrics[name] = metric
    return metrics


def known_as(part: Any, parameters: dict[str, Any], name: str, prefix: str) -> Known:
    """By its class if that makes it again from these parameters, and else as an object to copy."""
    with contextlib.suppress(InputError):
        if is_same(part, _made(type(part), "", json.dumps(parameters))):
            return Known(name, type(part))
    return Known(f"{prefix}.{name}", part)


def as_loaded(part: Any) -> Any:
    """A part from Python. A whole number that is to be tuned stays one, and `tune` says so."""
    return _with_arrays(part, but=getattr(part, "tunable", ())) if is_own(part) else part


def _with_arrays(part: Any, but: Container[str] = ()) -> Any:
    """Real numbers as a loaded study holds them: in NumPy, with every digit.

    `mass: float = 1500` counts as one, except in the fields that `but` names.
    """
    part = jax.tree.map(_as_leaf, part)
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        # An array of whole numbers may be meant as one, unless its annotation says Float.
        is_whole = type(value) is int or re.search("[Ff]loat", str(field.type))
        if is_whole and _is_real_field(field) and field.name not in but:
            vars(part)[field.name] = jax.tree.map(functools.partial(np.asarray, dtype=float), value)
    return part


def is_same(edited: PyTree, rebuilt: PyTree) -> bool:
    def agree(mine: Any, other: Any) -> bool:
        if _is_numeric(mine) or isinstance(mine, float):
            precision = np.result_type(mine) if eqx.is_inexact_array(mine) else None
            return np.array_equal(np.asarray(mine), np.asarray(other, precision), equal_nan=True)
        return mine is other or (type(mine) is type(other) and bool(np.all(mine == other)))

    (ours, structure), (theirs, expected) = jax.tree.flatten(edited), jax.tree.flatten(rebuilt)
    return structure == expected and all(map(agree, ours, theirs))


def parameters_of(node: Any, *, is_top: bool = True) -> Any:
    """All that a file can hold of a part, or None. Inner modules give their numbers only."""
    if dataclasses.is_dataclass(node):
        fields = [x for x in dataclasses.fields(node) if is_top or not x.metadata.get("static")]
        node = {field.name: getattr(node, field.name) for field in fields}
    if isinstance(node, dict):
        held = {key: parameters_of(each, is_top=False) for key, each in node.items()}
        return {k: x for k, x in held.items() if x is not None and isinstance(k, str)} or None
    if isinstance(node, list | tuple):
        entries = [parameters_of(each, is_top=False) for each in node]
        is_blank = all(each is None for each in entries)
        return None if is_blank else [{} if each is None else each for each in entries]
    if _is_numeric(node) or isinstance(node, float):
        return np.asarray(node).tolist() if np.size(node) and np.isfinite(node).all() else None
    return node if isinstance(node, int | str) else None


def _as_leaf(leaf: Any) -> Any:
    if isinstance(leaf, float) or eqx.is_inexact_array(leaf):
        return np.asarray(leaf, float)
    if not inspect.isfunction(leaf) or leaf.__closure__ or leaf.__defaults__ or leaf.__kwdefaults__:
        return leaf
    return _FUNCTIONS.setdefault((id(leaf.__globals__), leaf.__code__), leaf)


def _is_numeric(leaf: Any) -> bool:
    return eqx.is_array(leaf) and isinstance(leaf.dtype, np.dtype)  # a random key's is not


@functools.lru_cache(256)
def _made(cls: type, key: str, text: str) -> Any:
    """It is made twice. The first has the defaults, which show the shape of each number."""
    given, arguments = json.loads(text), inspect.signature(cls).parameters
    fields = {field.name: field for field in dataclasses.fields(cls)}
    for name in given.keys() - fields.keys() - arguments.keys():
        raise _unknown(f"{key}.{name}", cls.__name__, [*(fields | dict(arguments))])
    first = {}
    for name, argument in arguments.items():
        is_open = argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
        is_needed = argument.default is argument.empty and not is_open
        if is_needed and name not in given:
            raise InputError(f"{key}.{name}: missing, and {cls.__name__} has no default. Add it.")
        if name not in given:
            continue
        if name in fields and (exact := _exact_type(fields[name])):
            first[name] = _filled(f"{key}.{name}", exact(), given[name])
        elif name not in fields or _is_setting(fields[name], given[name]):
            first[name] = _frozen(given[name])
        elif is_needed or argument.default is None:
            first[name] = _array(f"{key}.{name}", given[name], float)
    numbers = {name: x for name, x in given.items() if name in fields and name not in first}
    shaped = _filled(key, _constructed(cls, key, first), numbers)
    second = {name: getattr(shaped, name) for name in numbers if name in arguments}
    return _filled(key, _constructed(cls, key, first | second), numbers) if second else shaped


def _exact_type(field: dataclasses.Field) -> type | None:
    """By its annotation, since `mass = 1500` may well stand for a real number."""
    return next((x for x in (int, bool, str) if field.type in (x, x.__name__)), None)


def _is_setting(field: dataclasses.Field, value: Any) -> bool:
    is_word = isinstance(value, str | bool) or re.search(r"\bint\b", str(field.type))
    return bool(is_word and not _is_real_field(field)) or bool(field.metadata.get("static"))


def _is_real_field(field: dataclasses.Field) -> bool:
    words = set(re.findall(r"\w+", str(field.type).lower()))
    is_mixed = words & {"int", "bool", "str", "callable"} or field.metadata.get("static")
    return bool(words & {"float", "array", "ndarray"} and not is_mixed)


def _frozen(value: Any) -> Any:
    """Static fields must be hashable."""
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _constructed(cls: type, key: str, arguments: dict[str, Any]) -> Any:
    try:
        with jax.enable_x64(True):  # or a network's first weights would depend on the caller
            return _with_arrays(cls(**arguments))
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{key}: {cls.__name__} cannot be made from them. {cause}") from error


def _filled(key: str, old: Any, new: Any) -> Any:
    """A copy of `old` with the values of `new`, which must fit it."""
    if new == {}:
        return old
    if dataclasses.is_dataclass(old) or isinstance(old, dict):
        names = [*old] if isinstance(old, dict) else [x.name for x in dataclasses.fields(old)]
        if not isinstance(new, dict):
            raise InputError(f"{key}: should be a table, with keys from {', '.join(names)}.")
        filled: Any = copy.copy(old)
        entries = filled if isinstance(filled, dict) else vars(filled)
        for name, value in new.items():
            if name not in names:
                raise _unknown(f"{key}.{name}", type(old).__name__, names)
            entries[name] = _filled(f"{key}.{name}", entries[name], value)
        return filled
    if isinstance(old, list | tuple):
        if not isinstance(new, list) or len(new) != len(old):
            raise InputError(f"{key}: should be a list of {len(old)} entries.")
        pairs = enumerate(zip(old, new, strict=True), 1)
        return getattr(old, "_make", type(old))(_filled(f"{key}.{k}", *pair) for k, pair in pairs)
    if _is_numeric(old):
        array = _array(key, new, old.dtype)
        if array.shape != old.shape:
            wanted = f"an array of shape {old.shape}" if old.ndim else "one number"
            raise InputError(f"{key}: should be {wanted}, but has the shape {array.shape}.")
        return array
    if type(new) is type(old) or (type(new), type(old)) == (int, float):
        return type(old)(new)
    raise InputError(f"{key}: should be of the type {type(old).__name__}, not {new!r:.40}.")


def _array(key: str, value: Any, dtype: Any) -> np.ndarray:
    array = np.array(value, object)
    allowed = {"f": (int, float), "b": (bool,)}.get(np.dtype(dtype).kind, (int,))
    if all(type(each) in allowed for each in array.flat):
        return array.astype(dtype)
    if any(isinstance(each, dict) for each in array.flat):
        raise InputError(
            f"{key}: holds a table where numbers should be. A table can only fill in a module "
            "that is there, so give that field a default, as with eqx.field(default_factory=...)."
        )
    raise InputError(
        f"{key}: should be of the type {allowed[-1].__name__}, or rows of one length of that "
        f"type, not {value!r:.40}."
    )


def _unknown(key: str, owner: str, names: list[str]) -> InputError:
    return InputError(f"{key}: unknown key. {owner} has {', '.join(names) or 'no parameters'}.")
