"""The path for everything else: packets, delays, limits, forgeries and any controller.

It takes even Runge-Kutta steps through the model's own modules. Packets fall on the steps. A
switch or an arrival between them is averaged over its step, so the error shrinks with the step.
"""

import functools
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxplatoon.model.channel import SampledObserver
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.base import AbstractPath, Record, in_stretches, stretch_length
from jaxplatoon.rollout.integrators.sampled.step import Carry, Moment, send_packet, take_step
from jaxplatoon.rollout.metrics import Samples, Totals
from jaxplatoon.rollout.resolution import runge_kutta_step, subdivisions, time_nudge

LONGEST_DEFAULT_STEP = 0.02
STEPS_PER_STRETCH = 50


class Stepped(AbstractPath):
    """Steps come in frames, each of which opens with a packet if there is a radio.

    Attributes:
        sample: the output sample that lies in each step, or -1.
        share: how far into the step it lies.
        row: the step of each output sample.
    """

    name: ClassVar[str] = "stepped"
    sample: Int[np.ndarray, "stretch frame step"]
    share: Float[np.ndarray, "stretch frame step"]
    row: Int[np.ndarray, " time"]
    length: float = eqx.field(static=True)

    @staticmethod
    def of(study: Study) -> "Stepped":
        run = study.run
        longest = run.step or min(runge_kutta_step(run), LONGEST_DEFAULT_STEP)
        noise_period = study.noise.period if study.noise else math.inf
        if study.radio:
            frame, aligned = study.radio.period, run.output_step
        else:
            frame, aligned = run.output_step, study.noise and noise_period
            longest = min(longest, noise_period)
        per_frame = subdivisions(frame, min(longest, run.output_step), aligned)
        place = run.output_times() / (frame / per_frame)
        row = np.floor(place + 1e-6).astype(int)
        frames = row[-1] // per_frame + 1
        per_stretch = stretch_length(frames, max(STEPS_PER_STRETCH // per_frame, 1))
        shape = (math.ceil(frames / per_stretch), per_stretch, per_frame)
        sample, share = np.full(shape, -1), np.zeros(shape)
        sample.flat[row], share.flat[row] = np.arange(row.size), np.round(place - row, 9)
        return Stepped(sample, share, row, frame / per_frame)

    def run(self, prepared: None, batch: Batch, keep: bool) -> tuple[Totals, Record | None]:
        radio, size = batch.study.radio, batch.size

        def widened(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], size)), tree)

        def discretise(study: Study) -> SampledObserver | None:
            return radio and study.observer and SampledObserver.of(study.observer, radio.period)

        sampled = batch.map(discretise, reads=lambda study: study.observer)

        def advance(
            carry: Carry, stretch: tuple[Array, Array, Array]
        ) -> tuple[Carry, Samples, Record | None]:
            frames, sample, share = stretch
            each = functools.partial(self._stretch, frames, share)
            carry, record, leader = widened(batch.map(each, sampled, carry))
            miss = 3 * jnp.mean((record.injected - record.estimated)[:, :, :3] ** 2, axis=(1, 2))
            samples = Samples(sample.reshape(-1, 1), record.followers.swapaxes(1, 2), leader, miss)
            return carry, samples, record if keep else None

        frames = jnp.arange(math.prod(self.sample.shape[:2])).reshape(self.sample.shape[:2])
        start = widened(batch.map(lambda study: Carry.start(study, self.length)))
        totals, record = in_stretches(advance, start, (frames, self.sample, self.share), batch)
        return totals, jax.tree.map(lambda leaf: leaf[self.row], record)

    def _stretch(
        self,
        frames: Int[Array, " frame"],
        share: Float[Array, "frame step"],
        study: Study,
        sampled: SampledObserver | None,
        carry: Carry,
    ) -> tuple[Carry, Record, Float[Array, "row 3"]]:
        since_packet = jnp.arange(share.shape[1]) * self.length
        starts = frames[:, None] * (share.shape[1] * self.length) + since_packet
        moments = jax.vmap(jax.vmap(lambda start: Moment.of(study, start, self.length)))(starts)

        def frame(carry: Carry, given: tuple[Array, Moment, Array]) -> tuple[Carry, Record]:
            index, moments, share = given
            injected = None
            if study.radio:
                first = jax.tree.map(lambda leaf: leaf[0], moments)
                delivered = study.radio.delivered[index]
                carry, injected = send_packet(study, sampled, carry, first, delivered)
            return jax.lax.scan(
                lambda carry, given: take_step(study, self.length, carry, injected, *given),
                carry,
                (moments, since_packet, share),
            )

        carry, record = jax.lax.scan(frame, carry, (frames, moments, share))
        times = (starts + share * self.length).ravel() + time_nudge(study.run)
        record = jax.tree.map(lambda leaf: leaf.reshape(times.size, *leaf.shape[2:]), record)
        return carry, record, jax.vmap(study.leader.motion)(times)[:, :3]
