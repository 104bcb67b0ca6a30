"""The seeded parts of a study: schedules, noise and lost packets."""

import enum
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped, UInt32

from jaxplatoon.model.schedule import NEVER
from jaxplatoon.study.schema.links import RadioSpec
from jaxplatoon.study.schema.plant import RandomDwellSpec
from jaxplatoon.study.schema.tables import StudySpec

Switches = tuple[Float[np.ndarray, "*signal switch"], Int[np.ndarray, "*signal switch+1"]]
Bits = Bool[np.ndarray, "packet link"]
BLOCK = 2**17
"""Samples times links of noise that are drawn at once, so that a long platoon's is held once."""


class Stream(enum.IntEnum):
    """Each use of the seed has its own stream, so that one option does not redraw another."""

    POWERTRAIN = 1
    AUXILIARY = 2
    LOSS = 3
    ATTACK = 4
    VARY = 5
    TUNING = 6
    SENSOR = 7
    NOISE = 8
    DROPOUT = 9
    DRIFT = 10


def generator(seed: int, stream: Stream, index: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, index)))


def counter_key(spec: StudySpec, stream: Stream) -> UInt32[np.ndarray, "2"]:
    """For the counter generator. A seed has 63 bits, and an odd factor keeps all seeds apart."""
    mixed = (spec.run.seed * 0x9E3779B97F4A7C15 + stream * 0xD1B54A32D192ED03) % 2**64
    return np.array(divmod(mixed, 2**32), np.uint32)


def _room_for(count: float) -> int:
    """`count` rounded up coarsely, so that similar studies share one compiled program."""
    grain = 2 ** max(math.ceil(count).bit_length() - 4, 0)
    return grain * math.ceil((count + 1) / grain)


def _switches(times: Float[np.ndarray, " switch"], modes: Int[np.ndarray, " switch+1"]) -> Switches:
    # Rounding makes switches that coincide on paper coincide in floating point.
    return np.minimum(np.round(times, 9), NEVER), modes - 1


def _repeated(cycle: Sequence[int], count: int) -> Int[np.ndarray, " count"]:
    """`np.resize` joins its copies one by one, which a sweep would feel."""
    return np.tile(cycle, math.ceil(count / len(cycle)))[:count]


def _cyclic(
    cycle: Sequence[int], dwells: Sequence[float], duration: float, phase: float = 0
) -> Switches:
    period = math.fsum(dwells)
    count = _room_for((duration / period + 2) * len(dwells))
    laps, places = np.divmod(np.arange(count), len(dwells))
    times = (laps - phase) * period + np.cumsum(dwells)[places]
    return _switches(times, _repeated(cycle, count + 1))


def _average_dwell(
    modes: Sequence[int], dwell: RandomDwellSpec, duration: float, random: np.random.Generator
) -> Switches:
    """Each switch spends a token. They refill at 1 / average, up to `chatter`: Assumption 2."""
    count = _room_for(duration / dwell.average + dwell.chatter)
    uniform, turns = random.random((count, 2)).T
    times, time, tokens = np.empty(count), 0.0, dwell.chatter
    for index, drawn in enumerate((-np.log1p(-uniform)).tolist()):
        wait = max(drawn, 1 - tokens) + 1e-3  # in average dwells; the extra absorbs rounding
        time += wait * dwell.average
        times[index], tokens = time, min(tokens + wait, dwell.chatter) - 1
    distinct = np.array(list(dict.fromkeys(modes)))
    hops = np.concatenate([[0], 1 + (turns * (len(distinct) - 1)).astype(int)])
    return _switches(times, distinct[np.cumsum(hops) % len(distinct)])


def powertrain_switches(spec: StudySpec) -> Switches:
    """With `per_vehicle`, each follower has its own draw, or its own phase in the cycle."""
    dwell, apart = spec.switching.dwell, spec.switching.per_vehicle

    def draw(follower: int) -> Switches:
        random = functools.partial(generator, spec.run.seed, Stream.POWERTRAIN, follower)
        if isinstance(dwell, RandomDwellSpec):
            return _average_dwell(spec.cycle, dwell, spec.duration, random())
        dwells = dwell if isinstance(dwell, list) else [dwell] * len(spec.cycle)
        return _cyclic(spec.cycle, dwells, spec.duration, random().random() if apart else 0)

    if not apart:
        return draw(0)
    times, modes = zip(*map(draw, range(spec.platoon.followers)), strict=True)
    return np.stack(times), np.stack(modes)


def auxiliary_switches(spec: StudySpec) -> Switches:
    cycle, sets, dwells = spec.auxiliary_cycle, spec.dwell_sets, spec.auxiliary_dwells
    if not spec.runs_estimator:
        return np.full(1, NEVER), np.zeros(2, int)
    if dwells != "random":
        return _cyclic(cycle, dwells, spec.duration)
    laps = _room_for(spec.duration / sum(map(min, sets)))
    draws = generator(spec.run.seed, Stream.AUXILIARY).random((laps, len(cycle)))
    chosen = [
        np.array(each)[(draws[:, place] * len(each)).astype(int)] for place, each in enumerate(sets)
    ]
    times = np.cumsum(np.stack(chosen, axis=1), dtype=np.longdouble).astype(float)
    return _switches(times, _repeated(cycle, times.size + 1))


def unit_noise(spec: StudySpec) -> Float[np.ndarray, "sample link packet"]:
    """A stationary first-order autoregression. Seed 20260717 gives Eslami and Yu's realisation."""
    from scipy.signal import lfilter  # slow to import, and only noisy runs need it

    noise, random = spec.noise, np.random.default_rng(spec.run.seed)
    count, links = math.ceil(spec.duration / noise.period) + 2, len(spec.links)
    samples = aligned_array((count, links, 3 + spec.auxiliary_outputs))
    memory = math.exp(-noise.period / noise.correlation_time) if noise.correlation_time else 0.0
    rows = max(BLOCK // links, 1)
    for part in (samples[..., :3], samples[..., 3:]):
        carried = np.zeros((1, *part.shape[1:]))
        for first in range(0, count, rows):
            block = part[first : first + rows]
            normals = random.standard_normal(block.shape)
            normals[int(first == 0) :] *= math.sqrt(1 - memory**2)
            block[:], carried = lfilter([1.0], [1.0, -memory], normals, axis=0, zi=carried)
    return samples


def aligned_array(shape: tuple[int, ...], dtype: Any = float) -> Shaped[np.ndarray, "..."]:
    """Empty, and on a 64-byte boundary, where JAX on a CPU reads it in place."""
    size = math.prod(shape)
    room = np.empty(size + 64, dtype)
    first = -room.ctypes.data % 64 // room.itemsize
    return room[first : first + size].reshape(shape)


def link_mask(spec: StudySpec, links: str | list[list[int]]) -> Bool[np.ndarray, " link"]:
    chosen = None if isinstance(links, str) else {tuple(link) for link in links}
    return np.array([chosen is None or link in chosen for link in spec.links])


def _two_state_chain(first: Bool[np.ndarray, " link"], if_off: Bits, if_on: Bits) -> Bits:
    """Each state is `if_on` where the one before it is on, and `if_off` where that is off.

    A step resets, keeps or flips the state, so the flips since the last reset give it with no loop.
    """
    if_off, if_on = (np.concatenate([first[None], each[1:]]) for each in (if_off, if_on))
    steps = np.arange(len(if_on))[:, None]
    reset = np.maximum.accumulate(np.where(if_off == if_on, steps, 0))
    parity = np.logical_xor.accumulate(if_off & ~if_on)
    return parity ^ np.take_along_axis(parity ^ if_on, reset, axis=0)


def loss_chances(radio: RadioSpec) -> tuple[float, float, float]:
    """Of losing the first packet, one after a delivery, and one after a loss."""
    if radio.burst is None:
        return radio.loss, radio.loss, radio.loss
    recover = 1 / radio.burst
    return radio.loss, recover * radio.loss / (1 - radio.loss), 1 - recover


def deliveries(spec: StudySpec, radio: RadioSpec) -> Bits:
    """Losses are independent, or follow Gilbert's two-state chain with bursts of mean `burst`."""
    count = math.floor(spec.duration * radio.rate) + 2
    draws = generator(spec.run.seed, Stream.LOSS).random((count, len(spec.links)))
    lost = draws < radio.loss
    if radio.burst is not None:
        lost = _two_state_chain(lost[0], *(draws < each for each in loss_chances(radio)[1:]))
    for outage in radio.outages:
        stamps = np.arange(count) / radio.rate
        during = (stamps >= outage.start - 1e-9) & (stamps < outage.end - 1e-9)
        lost |= np.outer(during, link_mask(spec, outage.links))
    return ~lost


def drifts(spec: StudySpec) -> Float[np.ndarray, "2 2 vehicle"]:
    """The rates and phases of the errors of position and of time. A swing takes 2 to 10 minutes."""
    shares = generator(spec.run.seed, Stream.DRIFT).random((spec.platoon.followers + 1, 2, 2)).T
    return 2 * np.pi * np.stack([1 / (120 + 480 * shares[0]), shares[1]])


def sensor_errors(spec: StudySpec) -> Float[np.ndarray, "reading follower 2"]:
    """As shares of their bounds. Errors that never change have one row."""
    sensor, shape = spec.any_sensor, (spec.platoon.followers, 2)
    if sensor is None or sensor.errors == "worst" or spec.draws_in_step:
        return np.ones((1, *shape))
    readings = math.floor(spec.duration * sensor.rate) + 2
    errors = generator(spec.run.seed, Stream.SENSOR).random((readings, *shape))
    return np.subtract(np.multiply(errors, 2, errors), 1, errors)  # `uniform`, but sooner
