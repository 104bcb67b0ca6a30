"""From a file or a preset's name to a validated study, without loading JAX."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from jaxplatoon import limits
from jaxplatoon.errors import InputError
from jaxplatoon.study.io.document import Document, get_key, merge, parse_toml, set_key
from jaxplatoon.study.io.plugins import Plugins, code_digest, plugin_for, read_plugins
from jaxplatoon.study.io.recordings import anchor_files, inline_recordings
from jaxplatoon.study.schema.consistency import check_consistency
from jaxplatoon.study.schema.idle import idle_keys
from jaxplatoon.study.schema.messages import explain, explain_toml
from jaxplatoon.study.schema.parts import KINDS, ONBOARD, all_own_parts, own_parts
from jaxplatoon.study.schema.tables import FORMAT, StudySpec
from jaxplatoon.study.schema.tuning import Distribution
from jaxplatoon.text import read_text
from jaxplatoon.wording import nearest

PRESETS = Path(__file__).parents[1] / "presets"
PathLike = str | os.PathLike[str]


@dataclasses.dataclass(frozen=True)
class Source:
    """A validated study, its name, what was understood of its files, and its own parts' code."""

    spec: StudySpec = dataclasses.field(hash=False)
    name: str = "study"
    notes: tuple[str, ...] = ()
    plugins: Plugins = ()
    warnings: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    def changed(self, overrides: Mapping[str, Any]) -> "Source":
        """This study with the values at some dotted keys replaced."""
        changed = _finish(_override(as_document(self.spec), overrides), self.name)
        return dataclasses.replace(self, spec=changed.spec, notes=self.notes + changed.notes)

    def overridden(self, overrides: Mapping[str, Any]) -> "Source":
        """As `changed`, for keys that a user gives: they beat `[vary]`, and must have an effect."""
        changed = _as_given(as_document(self.spec), overrides, self.name)
        return dataclasses.replace(changed, notes=self.notes + changed.notes, plugins=self.plugins)

    def with_design(self, design: PathLike) -> "Source":
        """This study with the law, spacing policy, observer and own parts of another."""
        keys, warnings = _design_keys(locate(design, Path()), as_document(self.spec))
        return dataclasses.replace(self.changed(keys), warnings=warnings)

    def with_plugins(self, plugins: Any) -> "Source":
        """Refuses a study that names a class which neither these nor its own plugins hold."""
        known = tuple(dict.fromkeys(read_plugins(plugins) + self.plugins))
        for part in all_own_parts(self.spec):
            plugin_for(part, known)
        return dataclasses.replace(self, plugins=known)

    @property
    def code_digest(self) -> str:
        return code_digest(all_own_parts(self.spec), self.plugins)


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def as_document(spec: StudySpec) -> Document:
    return spec.model_dump(exclude_none=True)


def read_study(
    study: PathLike = "paper",
    overrides: Mapping[str, Any] | None = None,
    *,
    design: PathLike | None = None,
    leader: PathLike | None = None,
) -> Source:
    """Reads the study, then applies `design`, `leader` and `overrides` in that order."""
    path = locate(study, Path())
    document, warnings = _read_with_parents(path, ()), ()
    if design is not None:
        keys, warnings = _design_keys(locate(design, Path()), document)
        document = _override(document, keys)
    if leader is not None:
        document["leader"] = {"kind": "trace", "file": os.fspath(leader)}
        if isinstance(document.get("run"), dict):
            document["run"].pop("duration", None)
    source = _as_given(document, overrides or {}, path.stem, _written_by_hand(path))
    return dataclasses.replace(source, warnings=warnings + source.warnings)


def _as_given(
    document: Document, overrides: Mapping[str, Any], name: str, written: Iterable[str] = ()
) -> Source:
    given = _dotted({key: _plain(value) for key, value in overrides.items()})
    varied = document["vary"] if isinstance(document.get("vary"), dict) else {}
    if fixed := [key for key in varied if key in given and key != "run.seed"]:
        document = document | {"vary": {key: x for key, x in varied.items() if key not in fixed}}
    source = _finish(_override(document, overrides), name)
    notes = [f"{key} is set, so it is not varied." for key in fixed if key not in source.spec.vary]
    chosen = [key for key, value in overrides.items() if _plain(value) not in (None, [])]
    warnings = idle_keys(source.spec, [*written, *chosen, *source.spec.vary])
    return dataclasses.replace(source, notes=(*source.notes, *notes), warnings=tuple(warnings))


def _written_by_hand(path: Path) -> list[str]:
    """The keys of a file that extends another. One that a command wrote holds every key."""
    document = {} if path.parent == PRESETS else parse_toml(read_text(path, limits.STUDY_BYTES))
    tables = {key: x for key, x in document.items() if isinstance(x, dict) and key != "vary"}
    keys = (f"{key}.{name}" for key, x in tables.items() if x.get("enabled", True) for name in x)
    return list(keys) if "extends" in document else []


def _dotted(values: Mapping[str, Any]) -> set[str]:
    """Each key, and those of all that its value holds."""
    keys = set(values)
    for key, value in values.items():
        inner = value.items() if isinstance(value, dict) else ()
        if isinstance(value, list) and len(value) <= 1000:
            inner = enumerate(value, 1)
        keys |= _dotted({f"{key}.{name}": each for name, each in inner})
    return keys


def locate(name: PathLike, folder: Path) -> Path:
    """The file of that name in `folder`, or else the preset."""
    if not os.fspath(name).strip():
        raise InputError(
            f"The study's name is empty. Give a file, or one of {', '.join(preset_names())}."
        )
    path = folder / name
    if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on an overlong name)
        return path
    if os.fspath(name) in preset_names():
        return PRESETS / f"{name}.toml"
    if os.path.isdir(path):  # noqa: PTH112
        raise InputError(f"{path}: is a folder. Name a file, such as {path / 'design.toml'}.")
    raise InputError(
        f"{path}: no such file or preset. The nearest preset is "
        f"{nearest(path.stem, preset_names())!r}; there are {', '.join(preset_names())}."
    )


def validate(document: Document) -> StudySpec:
    """Checks each key on its own."""
    version = document.get("format", FORMAT)
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"format: this release reads format {FORMAT}, not {version}. Upgrade it.")
    try:
        return StudySpec.model_validate(document)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def _override(document: Document, overrides: Mapping[str, Any]) -> Document:
    for key, value in overrides.items():
        # A new kind or class clears its table's keys, so it goes first, wherever it was written.
        parts = key.split(".", limits.NESTING)
        tables = [".".join(parts[:end]) for end in range(1, len(parts))]
        for kind in (f"{table}.{name}" for table in tables for name in ("kind", "law", "model")):
            if kind in overrides:
                document = set_key(document, kind, _plain(overrides[kind]))
        document = set_key(document, key, _plain(value))
    return document


def _plain(value: Any) -> Any:
    """Arrays, tuples and paths as a file would hold them."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _finish(document: Document, name: str) -> Source:
    spec, notes = inline_recordings(validate(document))
    check_consistency(spec)
    _check_varied_keys(spec)
    return Source(spec, name, tuple(notes))


def _check_varied_keys(spec: StudySpec) -> None:
    document = as_document(spec) if spec.vary else {}
    for key, distribution in spec.vary.items():
        try:
            _check_varied_key(document, key, distribution)
        except InputError as error:
            raise InputError(f'vary."{key}": cannot be varied so. {error}') from None


def _check_varied_key(document: Document, key: str, distribution: Distribution) -> None:
    present, listed = get_key(document, key), distribution.choice or distribution.grid
    if isinstance(present, list):
        raise InputError(f"{key}: is a list. Name one entry, counting from 1, as in {key}.1.")
    if isinstance(present, str | bool | dict):
        raise InputError(f"{key}: is not a number, and only numbers can be varied.")
    if isinstance(present, int) and not listed and ".parameters." not in key:
        raise InputError(f"{key}: is a whole number. List its values with choice or grid.")
    values = listed or distribution.uniform or distribution.log_uniform
    values = values or (distribution.normal or [])[:1]
    # Each key's limits are a range, so the ends decide. A fraction may still lie between them.
    fractions = [value for value in values if isinstance(value, float)]
    for value in (min(values), max(values), *fractions[:1]):
        validate(set_key(document, key, value))


def _read_with_parents(path: Path, children: tuple[Path, ...]) -> Document:
    if path.resolve() in children:
        names = " -> ".join(file.name for file in (*children, path))
        raise InputError(f"extends: these files form a cycle: {names}. Remove one `extends`.")
    if len(children) > limits.EXTENDS_DEPTH:
        raise InputError(
            f"extends: goes deeper than the limit of {limits.EXTENDS_DEPTH} files. Join some."
        )
    text = read_text(path, limits.STUDY_BYTES)
    try:
        document = anchor_files(parse_toml(text), path.parent)
    except ValueError as error:
        raise InputError(f"{path}: {explain_toml(error, text)}") from None
    parent = document.pop("extends", None)
    if parent is None:
        return document
    if not isinstance(parent, str):
        raise InputError(f"{path}: extends should be a preset's name or a path, in quotes.")
    if not parent.strip():
        raise InputError(f"{path}: extends is empty. Name a preset or a file, or remove the key.")
    try:
        base = locate(parent, path.parent)
    except InputError as error:
        raise InputError(f"{path}: extends {error}") from None
    return merge(_read_with_parents(base, (*children, path.resolve())), document)


def _design_keys(path: Path, study: Document) -> tuple[dict[str, Any], tuple[str, ...]]:
    """With a warning of what the design has, and the study does not take."""
    try:
        # The lags are not taken, so a file that holds only a design need not give them.
        whole = merge({"platoon": {"lags": [1.0]}}, _read_with_parents(path, ()))
        spec = validate(whole)
    except InputError as error:
        raise InputError(f"In the design {path}: {error}") from None
    design, keys = as_document(spec), ["controller.gains", "platoon.headway", "observer"]
    law, own_law = spec.controller.law, get_key(study, "controller.law") or "sum"
    # On a chain the paper's two laws are one, so such a design does not choose between them.
    is_alike = law in ("sum", "mean") and own_law in ("sum", "mean")
    if not is_alike or (get_key(whole, "controller.law") and not spec.is_chain):
        keys += ["controller.law", "controller.parameters", "controller.defence"]
    stated = [
        f"controller.{key}" for key in ("defence", "kp", "kd", "acceleration", "deceleration")
    ]
    keys += [key for key in (*stated, "platoon.standstill_gap") if get_key(whole, key) is not None]
    for part in own_parts(spec, *ONBOARD):
        # A design neither switches the guard on, nor changes the vehicles that it is tried on.
        if part.field == "vehicle":
            keys += [f"vehicles.parameters.{name}" for name in _tuned_in(spec, study)]
        elif part.field == "fallback" or KINDS[part.field].table in study:
            keys += [part.key, f"{part.table}.parameters"]
    guards = {"monitor": spec.runs_monitor, "safety": spec.active_safety}
    dropped = [f"[{key}]" for key, is_on in guards.items() if is_on and key not in study]
    warning = (
        f"The design {path} has {' and '.join(dropped)}, which the study does not. To run those "
        "too, name the design as the study."
    )
    return {key: get_key(design, key) for key in keys}, (warning,) * bool(dropped)


def _tuned_in(design: StudySpec, study: Document) -> list[str]:
    """The fields that `tune` moved in the design's vehicle, if the study's is of that class."""
    is_same = get_key(study, "vehicles.model") == design.vehicles.model
    return (design.vehicles.tuned or []) if is_same else []
