"""Between files and pytrees, in both directions."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxplatoon.errors import InputError
from jaxplatoon.model.attack import AbstractInjection
from jaxplatoon.model.controller import AbstractController
from jaxplatoon.model.observer import Observer
from jaxplatoon.model.part import is_own
from jaxplatoon.model.study import Study
from jaxplatoon.study.build.modules import MATRICES, build
from jaxplatoon.study.io.reader import PathLike, Source, as_document, read_study


def load(
    study: PathLike | Study = "paper",
    overrides: Mapping[str, Any] | None = None,
    *,
    design: PathLike | None = None,
    leader: PathLike | None = None,
) -> Study:
    """Reads a study as an Equinox pytree.

    Args:
        study: a path, a preset's name, or a loaded study to apply `overrides` to.
        overrides: dotted keys and their values, as with `--set`.
        design: a study to take the gains, headway and observer from.
        leader: a recorded speed for the leader to follow.

    Raises:
        InputError: naming the key and how to fix it.
    """
    if not isinstance(study, Study):
        return build(read_study(study, overrides, design=design, leader=leader))
    if design is not None or leader is not None:
        raise InputError("`design` and `leader` go with a path or a preset, not a loaded study.")
    return build(source_of(study).changed(overrides or {}))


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
    if study.observer is not None:
        keys["observer.modes"] = [table for table in observer_tables(study.observer) if table]
    return keys


def source_of(study: Study | Source | PathLike) -> Source:
    """The file that describes `study` as it is now, edits to its design included.

    Certificates and exports start here, so they are never about numbers that a user has since
    replaced with `eqx.tree_at`. An edit that a file cannot hold is refused.
    """
    if isinstance(study, Source):
        return study
    if not isinstance(study, Study):
        return read_study(study)
    if not isinstance(study.source, Source):
        raise InputError("This study has no file behind it. Start from `jaxplatoon.load`.")
    loaded = _editable_keys(build(study.source))
    edits = {key: value for key, value in _editable_keys(study).items() if value != loaded.get(key)}
    source = study.source.changed(edits) if edits else study.source
    rebuilt = build(source)
    for field in dataclasses.fields(study):
        if field.name not in ("observer", "initial") and not field.metadata.get("static"):
            _require_same(field.name, getattr(study, field.name), getattr(rebuilt, field.name))
    _require_same("observer", study.observer is None, rebuilt.observer is None)
    return source


@dataclasses.dataclass(frozen=True)
class OwnParts:
    """A user's own law and attacks, which no study file can hold."""

    controller: AbstractController | None = None
    attacks: tuple[AbstractInjection, ...] = ()

    def __bool__(self) -> bool:
        return self.controller is not None or bool(self.attacks)

    def added_to(self, study: Study) -> Study:
        controller = study.controller if self.controller is None else self.controller
        attacks = (*study.attacks, *self.attacks)
        return dataclasses.replace(study, controller=controller, attacks=attacks)

    def words(self) -> list[str]:
        laws = [] if self.controller is None else [("control law", self.controller)]
        parts = laws + [("attack", attack) for attack in self.attacks]
        return list(dict.fromkeys(f"your own {kind} {type(part).__name__}" for kind, part in parts))


NO_OWN_PARTS = OwnParts()


def split_own_parts(study: Study | Source | PathLike) -> tuple[Source, OwnParts]:
    """As `source_of`, but a user's own law and attacks are set apart, and not refused.

    The file keeps the law that was replaced. It loses the attacks, or the observer, that the
    user took out to make room.
    """
    if not (isinstance(study, Study) and isinstance(study.source, Source)):
        return source_of(study), NO_OWN_PARTS
    own = OwnParts(
        study.controller if is_own(study.controller) else None,
        tuple(
            each for each in study.attacks if isinstance(each, AbstractInjection) and is_own(each)
        ),
    )
    if not own:
        return source_of(study), own
    kept = tuple(each for each in study.attacks if not any(each is mine for mine in own.attacks))
    source = _with_only(study.source, kept)
    if study.observer is None and source.spec.runs_observer:
        source = source.changed({"controller.defence": "none"})
        study = dataclasses.replace(study, auxiliary_switching=build(source).auxiliary_switching)
    controller = study.controller if own.controller is None else build(source).controller
    rest = dataclasses.replace(study, controller=controller, attacks=kept, source=source)
    return source_of(rest), own


def _with_only(source: Source, attacks: tuple[Any, ...]) -> Source:
    """Without the file's attacks that are not among these, or the `[vary]` keys of those."""
    loaded, document = build(source).attacks, as_document(source.spec)
    kept = [k for k, each in enumerate(loaded, 1) if any(_same(mine, each) for mine in attacks)]
    if len(kept) == len(loaded):
        return source
    vary = {key: x for key, x in document["vary"].items() if not key.startswith("attacks.")}
    for new, old in enumerate(kept, 1):
        vary |= {
            key.replace(f"attacks.{old}.", f"attacks.{new}.", 1): distribution
            for key, distribution in document["vary"].items()
            if key.startswith(f"attacks.{old}.")
        }
    return source.changed({"attacks": [document["attacks"][k - 1] for k in kept], "vary": vary})


def _same(edited: Any, rebuilt: Any) -> bool:
    (ours, structure), (theirs, expected) = jax.tree.flatten(edited), jax.tree.flatten(rebuilt)
    return structure == expected and all(
        np.array_equal(np.asarray(mine), np.asarray(other, np.asarray(mine).dtype), equal_nan=True)
        for mine, other in zip(ours, theirs, strict=True)
    )


def _require_same(name: str, edited: Any, rebuilt: Any) -> None:
    if not _same(edited, rebuilt):
        raise InputError(
            f"study.{name} was changed in a way that no study file describes. Make that change "
            "through `jaxplatoon.load(study, overrides)`, or keep to `simulate`."
        )
