"""Between files and pytrees, in both directions."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxplatoon.errors import InputError
from jaxplatoon.model.controller import LinkFeedback, Ploeg
from jaxplatoon.model.observer import Observer
from jaxplatoon.model.study import Study
from jaxplatoon.study.build.modules import MATRICES, build
from jaxplatoon.study.io.reader import PathLike, Source, read_study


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
        InputError: naming the key and the mend.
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


def _editable_keys(study: Study) -> dict[str, Any]:
    names = ("lags", "headway", "standstill_gap", "cruise_speed")
    keys = {f"platoon.{name}": getattr(study.platoon, name) for name in names}
    keys |= {f"vehicles.{name}": getattr(study.platoon, name) for name in ("length", "lag_factors")}
    for column, name in enumerate(("position", "speed", "acceleration")):
        keys[f"initial.{name}"] = study.initial[:, column]
    if isinstance(study.controller, LinkFeedback) and not np.isnan(study.controller.gains).all():
        keys["controller.gains"] = study.controller.gains
    if isinstance(study.controller, Ploeg):
        keys |= {"controller.kp": study.controller.kp, "controller.kd": study.controller.kd}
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
    for name in (
        "platoon",
        "graph",
        "switching",
        "controller",
        "mode_delay",
        "auxiliary_switching",
        "attacks",
        "leader",
        "noise",
        "radio",
    ):
        _require_same(name, getattr(study, name), getattr(rebuilt, name))
    _require_same("observer", study.observer is None, rebuilt.observer is None)
    return source


def _require_same(name: str, edited: Any, rebuilt: Any) -> None:
    (ours, structure), (theirs, expected) = jax.tree.flatten(edited), jax.tree.flatten(rebuilt)
    if structure != expected or not all(
        np.array_equal(np.asarray(mine), np.asarray(other, np.asarray(mine).dtype), equal_nan=True)
        for mine, other in zip(ours, theirs, strict=True)
    ):
        raise InputError(
            f"study.{name} was changed in a way that no study file describes. Make that change "
            "through `jaxplatoon.load(study, overrides)`, or keep to `simulate`."
        )
