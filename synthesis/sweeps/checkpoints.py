"""Finished chunks on disk, so that a killed sweep can go on. Nothing is pickled."""

import dataclasses
import hashlib
import json
import os
import zlib
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxplatoon
from jaxplatoon.errors import InputError
from jaxplatoon.files import atomic_file, write_text
from jaxplatoon.study.io.reader import as_document
from synthesis.sweeps.rows import FIRST_ROW, ROW, Rows, widened
from synthesis.sweeps.samples import Samples

MANIFEST = "sweep.json"
CHUNKS = "*.chunk"


def identity_of(samples: Samples) -> dict[str, Any]:
    """All that a sweep's results depend on, with a digest for each table of the study."""
    tables = as_document(samples.source.spec)
    del tables["tune"]
    code = samples.source.code_digest
    return {
        "release": jaxplatoon.__version__,
        "precision": str(jnp.result_type(float)),
        "number of samples": samples.count,
        **{f"[{name}]": digest(table).hex() for name, table in tables.items()},
        **({"code of your own parts": code[:16]} if code else {}),
    }


def digest(value: Any) -> bytes:
    return hashlib.sha256(json.dumps(value).encode()).digest()


@dataclasses.dataclass(frozen=True)
class Checkpoints:
    """A chunk's file is its records, then a checksum of them, their layout and the sweep."""

    folder: Path
    identity: dict[str, Any]
    layout: np.dtype = ROW

    def load(self) -> Rows:
        """The finished samples. A damaged chunk is left out, and so is run again."""
        if not (self.folder / MANIFEST).exists():
            return np.empty(0, self.layout)
        self._require_same_sweep()
        chunks = map(self._records, sorted(self.folder.glob(CHUNKS)))
        return np.frombuffer(b"".join(chunks), self.layout)

    def discard(self) -> None:
        """Without a manifest the folder holds no sweep, and its files are left alone."""
        if not os.path.lexists(self.folder / MANIFEST):
            return
        try:
            for path in [*self.folder.glob(CHUNKS), self.folder / MANIFEST]:
                path.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"{self.folder}: cannot be cleared ({error.strerror}).") from None

    def begin(self) -> None:
        write_text(self.folder / MANIFEST, json.dumps(self.identity, indent=2) + "\n")

    def save(self, rows: Rows) -> None:
        records = rows.tobytes()
        with atomic_file(self.folder / f"{rows['sample'][0]:08}.chunk") as file:
            file.write(records + self._checksum(records, self.layout))

    def _checksum(self, records: bytes, layout: np.dtype) -> bytes:
        about = self.identity if layout == FIRST_ROW else [self.identity, layout.names]
        return zlib.crc32(records, zlib.crc32(digest(about))).to_bytes(4)

    def _records(self, path: Path) -> bytes:
        try:
            data = path.read_bytes()
        except OSError:
            return b""
        records, checksum = data[:-4], data[-4:]
        for layout in (self.layout, FIRST_ROW):
            if len(records) % layout.itemsize == 0 and checksum == self._checksum(records, layout):
                is_old = layout == FIRST_ROW
                return widened(np.frombuffer(records, layout)).tobytes() if is_old else records
        return b""

    def _require_same_sweep(self) -> None:
        try:
            saved = dict(json.loads((self.folder / MANIFEST).read_bytes()))
        except (OSError, ValueError, TypeError, RecursionError):
            raise InputError(
                f"{self.folder / MANIFEST}: is damaged, so the sweep cannot be resumed. "
                "Start it again."
            ) from None
        differences = [
            name if name.startswith("[") else f"the {name} (it had {saved.get(name)})"
            for name in map(str, self.identity | saved)
            if saved.get(name) != self.identity.get(name)
        ]
        if differences:
            raise InputError(
                f"{self.folder}: holds another sweep, which differs in {', '.join(differences)}. "
                "Resume it with the same study and settings, or name another folder."
            )
