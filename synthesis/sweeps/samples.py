"""The samples of one sweep: their values, and the study that each stands for."""

import contextlib
import dataclasses
import itertools
import math
import numbers
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int, Real

from jaxplatoon.errors import InputError
from jaxplatoon.model.study import Study
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.build.sampling import (
    SEED_KEY,
    Overrides,
    grid_size,
    is_random,
    sample_columns,
    sample_overrides,
    sample_seeds,
)
from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.tables import StudySpec

Indices = Int[np.ndarray, " sample"]
DEFAULT_SAMPLES = 1000
MOST_SAMPLES = 10_000_000


def draws_seeds(spec: StudySpec) -> bool:
    """Whether each sample needs a seed of its own. Varying a key can make a study random."""
    lossy = "radio.loss" in spec.vary and (spec.radio is None or spec.radio.enabled)
    made_random = lossy or any(key.endswith(("dwell.average", ".dropout")) for key in spec.vary)
    return SEED_KEY not in spec.vary and (is_random(spec) or made_random)


def is_monte_carlo(spec: StudySpec) -> bool:
    return draws_seeds(spec) or any(each.grid is None for each in spec.vary.values())


def sample_count(spec: StudySpec, wanted: int | None) -> int:
    """How many samples to run. A grid with nothing random has no more than its points."""
    if wanted is not None and not (isinstance(wanted, numbers.Integral) and wanted >= 1):
        raise InputError(f"samples: should be a whole number, 1 or more, not {wanted!r}.")
    if not spec.vary and not is_random(spec):
        raise InputError(
            "Nothing in this study varies, so every sample would be the same. Add a [vary] table, "
            "or pass, say, --set 'vary.platoon.headway={ uniform = [0.8, 1.5] }'."
        )
    points = grid_size(spec)
    if is_monte_carlo(spec):
        count = int(wanted or points * -(-DEFAULT_SAMPLES // points))
    else:
        count = min(int(wanted or points), points)
    if count > MOST_SAMPLES:
        raise InputError(
            f"samples: {count:,} is past the limit of {MOST_SAMPLES:,}. Ask for fewer, or run "
            "several sweeps that differ in run.seed."
        )
    return count


@dataclasses.dataclass(frozen=True)
class Samples:
    """`base` is `source` without its `[vary]` table, which would be checked at every change."""

    source: Source
    base: Source
    count: int
    values: dict[str, Real[np.ndarray, " sample"]]
    seeds: range | None

    @staticmethod
    def of(source: Source, wanted: int | None = None) -> "Samples":
        spec = source.spec
        count = sample_count(spec, wanted)
        columns = sample_columns(spec, range(count), count)
        values = {key: _as_array(column) for key, column in columns.items()}
        seeds = sample_seeds(spec, range(count)) if draws_seeds(spec) else None
        base = dataclasses.replace(source, spec=spec.model_copy(update={"vary": {}}))
        return Samples(source, base, count, values, seeds)

    def overrides(self, index: int) -> Overrides:
        """What turns the study into this sample."""
        if not 0 <= index < self.count:
            raise IndexError(f"There is no sample {index}. They run from 0 to {self.count - 1}.")
        values = sample_overrides(self.source.spec, int(index), self.count)
        return values | ({SEED_KEY: self.seeds[index]} if self.seeds else {})

    def spec(self, index: int) -> StudySpec:
        if self.seeds and not self.values:  # any seed is valid, and checking takes long
            return self.base.spec.reseeded(self.seeds[index])
        with self._blamed(index):
            return self.base.changed(self.overrides(index)).spec

    def study(self, index: int) -> Study:
        with self._blamed(index):
            return build(self.base.changed(self.overrides(index)))

    def crossed(self, index: int, key: str, donor: int) -> Study:
        """Sample `index` with the donor's value of `key`, or the donor if they do not fit."""
        try:
            overrides = self.overrides(index) | {key: self.overrides(donor)[key]}
            return build(self.base.changed(overrides))
        except InputError:
            return self.study(donor)

    def extremes(self, key: str, among: Indices | None = None) -> list[int]:
        """The samples with the least and the greatest value of `key`."""
        among = np.arange(self.count) if among is None else among
        values = self.values[key][among]
        return list(dict.fromkeys(among[[values.argmin(), values.argmax()]].tolist()))

    def all_extremes(self, among: Indices | None = None) -> list[int]:
        """The `extremes` of each key in turn."""
        return [index for key in self.values for index in self.extremes(key, among)]

    def validate(self) -> None:
        """Raises an `InputError` that names an invalid sample, if there is one.

        Each limit of the format is monotone in each number, so if the corners of the box around
        the samples are valid, so is all that lies within.
        """
        ends = {
            key: [self.overrides(index)[key] for index in self.extremes(key)] for key in self.values
        }
        if math.prod(map(len, ends.values())) < self.count:
            with contextlib.suppress(InputError):
                for corner in itertools.product(*ends.values()):
                    self.base.changed(dict(zip(ends, corner, strict=True)))
                return
        for index in itertools.chain(self.all_extremes(), range(self.count)):
            self.spec(index)

    @contextlib.contextmanager
    def _blamed(self, index: int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            values = ", ".join(f"{key} = {self.overrides(index)[key]:g}" for key in self.values)
            if not values:
                raise
            raise InputError(
                f"vary: sample {index} has {values}, which cannot be run. {error}\n"
                "Narrow the distributions in [vary]. A normal one has no bounds; uniform has."
            ) from None


def _as_array(column: list[int | float]) -> Real[np.ndarray, " sample"]:
    array = np.array(column)
    return array if array.dtype.kind == "i" else array.astype(float)
