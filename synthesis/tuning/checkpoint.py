"""A tuning run's progress on disk (format 2): named arrays in an `.npz`, with nothing pickled."""

import dataclasses
import hashlib
import json
import zipfile
from pathlib import Path

import jax
import numpy as np

from jaxplatoon.errors import InputError
from jaxplatoon.files import atomic_file
from jaxplatoon.study.schema.tables import StudySpec
from synthesis.tuning.optimiser import State

FORMAT = 2
_FORMAT_1_ORDER = (
    "estimation_noise",
    "acceleration_noise",
    "command",
    "observer_contraction",
    "platoon_stability",
    "controller_gain",
    "string_stability",
)
"""Format 1 kept the multipliers, and the first three's aims, as vectors in this order."""


_NAMED = ("multipliers", "aims")


def _arrays(state: State) -> dict[str, np.ndarray]:
    flat = jax.tree.leaves_with_path(state)
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): np.asarray(leaf)
        for path, leaf in flat
    }


def _from_format_1(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    named = {
        f"{group}/{name}": np.asarray(value)
        for group in _NAMED
        for name, value in zip(_FORMAT_1_ORDER, np.ravel(arrays.get(group, [])), strict=False)
    }
    return {name: array for name, array in arrays.items() if name not in _NAMED} | named


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """The searches that come before the first step are seeded, so resuming runs them again.

    `variant` stands for what the study does not hold: an option of the run, and a user's code.
    """

    path: Path | None
    spec: StudySpec
    variant: str = ""

    @property
    def _study(self) -> str:
        # Without defaults, so that a key added in a later release leaves the digest as it is.
        document = self.spec.model_dump(exclude_defaults=True)
        digest = hashlib.sha256(json.dumps(document, sort_keys=True).encode())
        digest.update(self.variant.encode())
        return digest.hexdigest()

    def save(self, state: State | None, losses: list[float]) -> None:
        if self.path is None or jax.process_index() != 0:
            return
        arrays = {
            "format": np.array(FORMAT),
            "study": np.array(self._study),
            "losses": np.array(losses),
        }
        with atomic_file(self.path) as file:
            np.savez(file, allow_pickle=False, **arrays, **(_arrays(state) if state else {}))

    def read(self) -> dict[str, np.ndarray]:
        if self.path is None or not self.path.is_file():
            raise InputError(f"There is no checkpoint to resume at {self.path}. Start afresh.")
        try:
            with np.load(self.path, allow_pickle=False) as file:
                arrays = dict(file)
            version, study, _ = (arrays[name].tolist() for name in ("format", "study", "losses"))
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise InputError(f"{self.path}: is not a checkpoint ({error}). Start afresh.") from None
        if version not in (1, FORMAT):
            raise InputError(f"{self.path}: this release reads checkpoints up to format {FORMAT}.")
        if study != self._study:
            raise InputError(
                f"{self.path}: is of another study. Resume with the same study, settings and code."
            )
        return _from_format_1(arrays) if version == 1 else arrays

    def restore(self, arrays: dict[str, np.ndarray], fresh: State) -> tuple[State, list[float]]:
        if not arrays["losses"].size:
            return fresh, []
        stored = {
            group: {
                name.removeprefix(f"{group}/"): np.zeros(array.shape)
                for name, array in arrays.items()
                if name.startswith(f"{group}/")
            }
            for group in _NAMED
        }
        if missing := [group for group in _NAMED if not stored[group]]:
            raise InputError(f"{self.path}: is damaged at {missing[0]}. Start afresh.")
        fresh = dataclasses.replace(fresh, **stored)
        for name, blank in _arrays(fresh).items():
            if name not in arrays or (arrays[name].shape, arrays[name].dtype) != (
                blank.shape,
                blank.dtype,
            ):
                raise InputError(f"{self.path}: is damaged at {name}. Start afresh.")
        leaves = [arrays[name] for name in _arrays(fresh)]
        return jax.tree.unflatten(jax.tree.structure(fresh), leaves), arrays["losses"].tolist()
