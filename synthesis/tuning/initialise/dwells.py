"""The admissible dwells, as index arrays for the model of one channel."""

import itertools
import math

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxplatoon.study.schema.tables import StudySpec

PARTS = 4
"""Noise is held over this many parts of a dwell, which stands in for its correlation."""
MOST_PACKETS = 16
"""With more packets than this in a dwell, the continuous observer is a close enough model."""
MOST_CYCLES = 64
"""Of the admissible cycles, the search looks at no more. The certificate looks at all."""
RUN_DWELLS = 56
"""The length of the model's runs: about 20 s, in which the error settles."""


class Dwells(eqx.Module):
    """The distinct dwells (kinds), and sequences of them.

    Attributes:
        parts: into how many parts, or packets, each kind is cut.
        cycles: admissible cycles, as kinds.
        runs: the study's own sequence, and a random one.
        ticks: the kind of each part in the first few cycles of the study's own sequence.
        period: of the packets, if they are slow enough to matter.
    """

    mode: Int[np.ndarray, " kind"]
    length: Float[np.ndarray, " kind"]
    parts: Int[np.ndarray, " kind"]
    cycles: Int[np.ndarray, "cycle place"]
    runs: Int[np.ndarray, "2 dwell"]
    ticks: Int[np.ndarray, " tick"]
    most_parts: int = eqx.field(static=True)
    period: float | None = eqx.field(static=True)

    @staticmethod
    def of(spec: StudySpec, random: np.random.Generator, sampled: bool) -> "Dwells":
        sets, own = [sorted(set(each)) for each in spec.dwell_sets], spec.auxiliary_dwells
        radio = spec.active_radio
        period = (
            1 / radio.rate
            if radio and sampled and max(map(max, sets)) * radio.rate <= MOST_PACKETS
            else None
        )
        if period:
            counts = [
                {
                    max(f(round(dwell / period, 9)), 1)
                    for dwell in each
                    for f in (math.floor, math.ceil)
                }
                for each in sets
            ]
            sets = [[count * period for count in sorted(each)] for each in counts]
        first = np.cumsum([0, *map(len, sets)])
        choices = [np.arange(start, end) for start, end in itertools.pairwise(first)]
        cycles = np.array(list(itertools.product(*choices)))
        if len(cycles) > MOST_CYCLES:  # the corners bind first
            corners = np.array(
                list(itertools.product(*(np.unique(each[[0, -1]]) for each in choices)))
            )
            cycles = np.concatenate([random.permutation(corners), random.permutation(cycles)])[
                :MOST_CYCLES
            ]
        length, places = np.concatenate(sets), np.arange(RUN_DWELLS) % len(sets)
        drawn = [[random.choice(choices[place]) for place in places] for _ in range(2)]
        if own != "random":
            drawn[0] = [
                choices[place][np.argmin(abs(length[choices[place]] - own[k % len(own)]))]
                for k, place in enumerate(places)
            ]
        parts = np.round(length / period).astype(int) if period else np.full(length.size, PARTS)
        mode = np.repeat(spec.auxiliary_cycle, np.diff(first)) - 1
        opening = np.resize(drawn[0], len(sets) * max(12 // len(sets), 3))
        ticks = np.repeat(opening, parts[opening])
        return Dwells(mode, length, parts, cycles, np.array(drawn), ticks, int(parts.max()), period)
