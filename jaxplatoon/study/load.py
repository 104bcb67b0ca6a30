"""Between files and pytrees, in both directions."""

import dataclasses
import logging
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxplatoon.errors import InputError
from jaxplatoon.model.controller import AbstractController
from jaxplatoon.model.observer import Observer
from jaxplatoon.model.part import is_own
from jaxplatoon.model.study import Study
from jaxplatoon.study.build.modules import MATRICES, build
from jaxplatoon.study.build.parts import as_loaded, is_same, known_as, parameters_of
from jaxplatoon.study.io.document import Document
from jaxplatoon.study.io.plugins import OBJECT, Known, name_of
from jaxplatoon.study.io.reader import PathLike, Source, as_document, read_study
from jaxplatoon.study.schema.parts import KINDS, LISTS, ONBOARD, own_parts
from jaxplatoon.wording import printable

_FOLLOWING = ("initial", "observer", "auxiliary_switching")
"""Keys carry edits to the first two over whole. The last goes with the observer."""


_LOG = logging.getLogger("jaxplatoon")


def load(
    study: PathLike | Study = "paper",
    overrides: Mapping[str, Any] | None = None,
    *,
    design: PathLike | None = None,
    leader: PathLike | None = None,
    plugins: Any = (),
) -> Study:
    """Reads a study as an Equinox pytree.

    Args:
        study: a path, a preset's name, or a loaded study to apply `overrides` to.
        overrides: dotted keys and their values, as with `--set`.
        design: a study to take the law, spacing policy, observer and own parts from.
        leader: a recorded speed for the leader to follow.
        plugins: the Python files that hold the classes which the study names, or those classes.
            The files are run. A study alone never runs code.

    Raises:
        InputError: naming the key and how to fix it.

    Examples:
        >>> study = jaxplatoon.load("ramp", {"platoon.followers": 3})
        >>> study.graph.followers, float(study.platoon.headway)
        (3, 1.2)
    """
    if not isinstance(study, Study):
        source = read_study(study, overrides, design=design, leader=leader).with_plugins(plugins)
    elif design is not None or leader is not None:
        raise InputError("`design` and `leader` go with a path or a preset, not a loaded study.")
    else:
        source = source_of(study, plugins).overridden(overrides or {})
    for warning in source.warnings:
        _LOG.warning(printable(warning))
    return build(source)


def observer_tables(observer: Observer) -> list[dict[str, Any]]:
    """`observer.modes`, as a study file holds it."""
    arrays = [np.asarray(array, float) for array in jax.tree.leaves(observer)]
    return [
        {
            name: array[mode].tolist()
            for name, array in zip(MATRICES, arrays, strict=True)
            if not np.isnan(array[mode]).any()
        }
        for mode in range(observer.auxiliary.modes)
    ]


def controller_keys(controller: AbstractController) -> dict[str, Any]:
    """The numbers of a built-in law, by the keys that hold them. Gains left out are absent."""
    if is_own(controller):
        return {}
    fields = {f"controller.{name}": getattr(controller, name) for name in controller.tunable}
    return {key: value for key, value in fields.items() if not np.isnan(value).all()}


def _editable_keys(study: Study) -> dict[str, Any]:
    names = ("lags", "headway", "standstill_gap", "cruise_speed")
    keys = {f"platoon.{name}": getattr(study.platoon, name) for name in names}
    keys |= {f"vehicles.{name}": getattr(study.platoon, name) for name in ("length", "lag_factors")}
    for column, name in enumerate(("position", "speed", "acceleration")):
        keys[f"initial.{name}"] = study.initial[:, column]
    keys |= controller_keys(study.controller)
    keys = {key: np.asarray(value, float).tolist() for key, value in keys.items()}
    if type(study.observer) is Observer:
        keys["observer.modes"] = [table for table in observer_tables(study.observer) if table]
    return keys


def source_of(study: Study | Source | PathLike, plugins: Any = ()) -> Source:
    """The file that describes `study` as it is now, its edits and a user's own parts included.

    Certificates and exports start here, so they are never about numbers that a user has since
    replaced with `eqx.tree_at`. An edit that a file cannot hold is refused.
    """
    if not isinstance(study, Study):
        source = (study if isinstance(study, Source) else read_study(study)).with_plugins(plugins)
        if source.plugins:
            build(source)  # or a part that cannot be made might be certified
        return source
    if not isinstance(study.source, Source):
        raise InputError("This study has no file behind it. Start from `jaxplatoon.load`.")
    loaded = build(first := study.source.with_plugins(plugins))
    if is_own(study.platoon) or not is_same(study.groups, loaded.groups):
        is_subclass = is_own(study.platoon)
        what = f"study.platoon, a {type(study.platoon).__name__}" if is_subclass else "study.groups"
        raise InputError(
            f"{what}: only `simulate` takes this, since no study file describes it. Replace "
            "study.vehicle or study.controller, or describe the groups in [[fleet]] tables."
        )
    put_in = {
        field: jax.tree.map(as_loaded, getattr(study, field), is_leaf=dataclasses.is_dataclass)
        for field in KINDS
    }
    study = dataclasses.replace(study, **put_in)
    source = _with_own_parts(first, loaded, study)
    keys = _editable_keys(loaded if source is first else build(source))
    edits = {key: value for key, value in _editable_keys(study).items() if value != keys.get(key)}
    source = source.changed(edits) if edits else source
    rebuilt = build(source)
    for field in dataclasses.fields(study):
        if field.name not in _FOLLOWING and not field.metadata.get("static"):
            _require_same(field.name, getattr(study, field.name), getattr(rebuilt, field.name))
    if not (type(study.observer) is type(rebuilt.observer) is Observer):
        _require_same("observer", study.observer, rebuilt.observer)
    if (study.observer is None) == (loaded.observer is None):
        _require_same("auxiliary_switching", study.auxiliary_switching, rebuilt.auxiliary_switching)
    return source


def _with_own_parts(source: Source, loaded: Study, study: Study) -> Source:
    """With the parts that were put in from Python, and without those that were taken out."""
    document = as_document(source.spec)
    earlier, known = {part.table: part for part in own_parts(source.spec)}, list[Known]()

    def table_of(part: Any, field: str, table: str) -> Document:
        name, parameters = name_of(type(part)), parameters_of(part) or {}
        if table in earlier and earlier[table].model.endswith(name):
            parameters = earlier[table].parameters | parameters  # some may be no field
        twins = sum(each.name.endswith(f".{name}") for each in known)
        known.append(known_as(part, parameters, name, f"{OBJECT}{twins + 1}"))
        return {KINDS[field].key: known[-1].name, "parameters": parameters or None}

    changes: dict[str, Any] = {}
    for field in ONBOARD:
        part, table = getattr(study, field), KINDS[field].table
        if part is not None and is_own(part) and not is_same(part, getattr(loaded, field)):
            changes |= {f"{table}.{key}": x for key, x in table_of(part, field, table).items()}
            changes |= {f"{table}.enabled": True} if table in ("monitor", "safety") else {}
    if (study.observer is None) != (loaded.observer is None):
        changes["controller.defence"] = "none" if study.observer is None else "observer"
    for field in LISTS:
        old, tables, places = getattr(loaded, field), [], {}
        for number, part in enumerate(getattr(study, field), 1):
            same = next((k for k, each in enumerate(old, 1) if is_same(part, each)), None)
            if same:
                tables.append(document[field][same - 1])
                places[f"{field}.{same}."] = f"{field}.{number}."
            elif is_own(part):
                kind = {"kind": "own"} if field == "attacks" else {}
                tables.append(kind | table_of(part, field, f"{field}.{number}"))
        if not is_same(getattr(study, field), old):
            changes[field] = tables
            document["vary"] = changes["vary"] = _renumbered(document["vary"], field, places)
    if not changes:
        return source
    return dataclasses.replace(source, plugins=(*known, *source.plugins)).changed(changes)


def _renumbered(vary: Document, field: str, places: dict[str, str]) -> Document:
    """The keys of `[vary]` follow their tables in a list, and go with those that are gone."""
    moved = {
        new + key.removeprefix(old): distribution
        for key, distribution in vary.items()
        for old, new in places.items()
        if key.startswith(old)
    }
    return {key: each for key, each in vary.items() if not key.startswith(f"{field}.")} | moved


def _require_same(name: str, edited: Any, rebuilt: Any) -> None:
    if not is_same(edited, rebuilt):
        raise InputError(
            f"study.{name} was changed in a way that no study file describes. Make that change "
            "through `jaxplatoon.load(study, overrides)`, or keep to `simulate`."
        )
