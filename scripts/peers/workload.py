"""A batch of the paper's chain under a sine attack, as the plain arrays that the peers take."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

import jaxplatoon
from jaxplatoon.model.channel import Noise

METRICS = (
    "final_tracking_error",
    "peak_tracking_error",
    "rms_tracking_error",
    "min_gap",
    "rms_estimation_error",
)


class Constants(NamedTuple):
    """What every member shares. `observer[mode]` holds the diagonals of A, B, C, Lz, Ly, Lx."""

    observer: Float[np.ndarray, "mode 6 3"]
    initial: Float[np.ndarray, "3 follower"]
    weights: Float[np.ndarray, " follower"]
    auxiliary: Float[np.ndarray, "3"]
    headway: float
    cruise_gap: float
    start: float
    rise: float
    output_step: float
    samples: int
    noise_period: float


class Members(NamedTuple):
    """`modes[:, k]` holds the powertrain and auxiliary modes until `events[:, k]`."""

    gains: Float[np.ndarray, "member mode 3"]
    lags: Float[np.ndarray, "member mode"]
    amplitude: Float[np.ndarray, " member"]
    omega: Float[np.ndarray, " member"]
    events: Float[np.ndarray, "member event"]
    modes: Int[np.ndarray, "member event 2"]
    noise: Float[np.ndarray, "member sample 6 follower"]

    def first(self, count: int) -> "Members":
        return Members(*(array[:count] for array in self))


def plain_arrays(batch: jaxplatoon.Batch, most: int) -> tuple[Constants, Members]:
    """Of the first `most` members."""
    batch = jax.tree.map(np.asarray, batch)
    studies = [batch.member(index) for index in range(min(batch.size, most))]
    study, attack = studies[0], studies[0].attacks[0]
    constants = Constants(
        observer=np.stack(jax.tree.leaves(study.observer), axis=1),
        initial=study.initial.T.copy(),
        weights=attack.weights[0],
        auxiliary=attack.auxiliary,
        headway=float(study.platoon.headway),
        cruise_gap=float(study.platoon.cruise_gap),
        start=float(attack.start),
        rise=float(attack.rise),
        output_step=study.run.output_step,
        samples=study.run.samples,
        noise_period=study.noise.period if study.noise else 0.0,
    )
    events = [_events(each) for each in studies]
    width = max(times.size for times in events) + 1
    times = np.stack(
        [np.pad(each, (0, width - each.size), constant_values=np.inf) for each in events]
    )
    members = Members(
        gains=np.stack([each.controller.gains for each in studies]),
        lags=np.stack([each.platoon.lags for each in studies]),
        amplitude=np.array([each.attacks[0].amplitude for each in studies]),
        omega=np.array([each.attacks[0].omega for each in studies]),
        events=times,
        modes=np.stack([_modes(each, row) for each, row in zip(studies, times, strict=True)]),
        noise=np.stack([_noise(each) for each in studies]),
    )
    return constants, members


def _events(study: jaxplatoon.Study) -> Float[np.ndarray, " event"]:
    attack = study.attacks[0]
    onset = [attack.start, attack.start + attack.rise]
    times = np.unique(
        np.concatenate([study.switching.times, study.auxiliary_switching.times, onset])
    )
    return times[times < study.run.end]


def _modes(
    study: jaxplatoon.Study, events: Float[np.ndarray, " event"]
) -> Int[np.ndarray, "event 2"]:
    until = np.minimum(events, study.run.end)
    signals = (study.switching, study.auxiliary_switching)
    return np.stack([each.modes[np.searchsorted(each.times, until)] for each in signals], axis=1)


def _noise(study: jaxplatoon.Study) -> Float[np.ndarray, "sample 6 follower"]:
    if study.noise is None:
        return np.zeros((0, 6, study.graph.followers))
    noise, count = study.noise, math.ceil(study.run.duration / study.noise.period) + 2
    samples = np.asarray(_drawn(noise, count, len(study.graph.links)))
    return np.ascontiguousarray((samples * noise.deviations).swapaxes(1, 2))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _drawn(noise: Noise, count: int, links: int) -> Float[jax.Array, "sample link 6"]:
    """The samples that a run reads, as a table."""
    return jax.lax.scan(lambda x, k: noise.around(x, k)[:2], noise.start(links), np.arange(count))[
        1
    ]
