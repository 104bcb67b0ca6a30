"""A tuning run's progress on disk (format 1): named arrays in an `.npz`, with nothing pickled."""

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

FORMAT = 1


def _arrays(state: State) -> dict[str, np.ndarray]:
    flat = jax.tree.leaves_with_path(state)
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): np.asarray(leaf)
        for path, leaf in flat
    }


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """The searches that come before the first step are seeded, so resuming runs them again."""

    path: Path | None
    spec: StudySpec

    @property
    def _study(self) -> str:
        # Without defaults, so that a key added in a later release leaves the digest as it is.
        document = self.spec.model_dump(exclude_defaults=True)
        return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()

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
        if version != FORMAT:
            raise InputError(
                f"{self.path}: this release reads checkpoints of format {FORMAT} only."
            )
        if study != self._study:
            raise InputError(
                f"{self.path}: is of another study. Resume with the same study and settings."
            )
        return arrays

    def restore(self, arrays: dict[str, np.ndarray], fresh: State) -> tuple[State, list[float]]:
        if not arrays["losses"].size:
            return fresh, []
        for name, blank in _arrays(fresh).items():
            if name not in arrays or (arrays[name].shape, arrays[name].dtype) != (
                blank.shape,
                blank.dtype,
            ):
                raise InputError(f"{self.path}: is damaged at {name}. Start afresh.")
        leaves = [arrays[name] for name in _arrays(fresh)]
        return jax.tree.unflatten(jax.tree.structure(fresh), leaves), arrays["losses"].tolist()
