"""The samples of `[vary]`. Each is a function of the study's seed and its index alone."""

import hashlib
import math
import zlib
from statistics import NormalDist

from jaxplatoon.study.build.draws import Stream, generator
from jaxplatoon.study.schema.plant import RandomDwellSpec
from jaxplatoon.study.schema.tables import StudySpec
from jaxplatoon.study.schema.tuning import Distribution

Overrides = dict[str, int | float]
SEED_KEY = "run.seed"


def sample_overrides(spec: StudySpec, index: int, samples: int | None = None) -> Overrides:
    """The values of the `[vary]` keys for sample `index`, which counts from 0.

    Grids run through every combination, the last key fastest, and then start again. The other
    keys are drawn anew for each sample. `samples`, the number that will be taken, matters only
    if it is too few for the grid: its points then come in a shuffled order.
    """
    columns = sample_columns(spec, range(index, index + 1), samples)
    return {key: column[0] for key, column in columns.items()}


def sample_columns(
    spec: StudySpec, indices: range, samples: int | None = None
) -> dict[str, list[int | float]]:
    """`sample_overrides` for consecutive indices, as a column for each key."""
    points = grid_size(spec)
    places = [index % points for index in indices]
    if samples is not None and samples < points:
        places = [_shuffled(place, points, spec.run.seed) for place in places]
    columns, repeats = {}, points
    for key, distribution in spec.vary.items():
        if grid := distribution.grid:
            repeats //= len(grid)
            columns[key] = [grid[place // repeats % len(grid)] for place in places]
        else:
            # A stream for each key, so that adding one does not redraw the others.
            random = generator(spec.run.seed, Stream.VARY, 1 + zlib.crc32(ascii(key).encode()))
            random.bit_generator.advance(indices.start)  # pyright: ignore[reportAttributeAccessIssue]
            columns[key] = _quantiles(distribution, random.random(len(indices)).tolist())
    return columns


def sample_seeds(spec: StudySpec, indices: range) -> range:
    """Each sample's own `run.seed`: all distinct, and short enough for a spreadsheet."""
    first = int(generator(spec.run.seed, Stream.VARY).integers(10**12))
    return range(first + indices.start, first + indices.stop)


def grid_size(spec: StudySpec) -> int:
    """How many combinations the `grid` keys make. It is 1 if there are none."""
    return math.prod(len(each.grid) for each in spec.vary.values() if each.grid)


def is_random(spec: StudySpec) -> bool:
    """Whether a run depends on `run.seed`."""
    radio, sensor = spec.active_radio, spec.any_sensor
    return (
        spec.noise.enabled
        or isinstance(spec.switching.dwell, RandomDwellSpec)
        or spec.switching.per_vehicle
        or (spec.runs_estimator and spec.auxiliary_dwells == "random")
        or (radio is not None and bool(radio.loss or radio.position_error or radio.clock_error))
        or (sensor is not None and sensor.errors == "random")
        or any(each.active_sensor and each.active_sensor.dropout for each in spec.variants)
        or any(attack.kind == "random" for attack in spec.attacks)
    )


def _shuffled(place: int, points: int, seed: int) -> int:
    """A permutation of range(points) that needs no table: a Feistel network, run until it lands."""
    side = math.isqrt(points - 1) + 1
    while True:
        left, right = divmod(place, side)
        for turn in range(4):
            scramble = hashlib.sha256(f"{seed} {turn} {right}".encode()).digest()
            left, right = right, (left + int.from_bytes(scramble)) % side
        place = left * side + right
        if place < points:
            return place


def _quantiles(distribution: Distribution, shares: list[float]) -> list[int | float]:
    """Scalar arithmetic, since vector routines may round by an entry's place in the array."""
    if values := distribution.choice:
        return [values[int(share * len(values))] for share in shares]
    if distribution.normal:
        (mean, deviation), unit = distribution.normal, NormalDist()
        return [mean + deviation * unit.inv_cdf(max(share, 2**-54)) for share in shares]
    if distribution.log_uniform:
        low, high = distribution.log_uniform
        start, span = math.log(low), math.log(high) - math.log(low)
        return [min(max(math.exp(start + share * span), low), high) for share in shares]
    assert distribution.uniform
    low, high = distribution.uniform
    return [min(low + share * (high - low), high) for share in shares]
