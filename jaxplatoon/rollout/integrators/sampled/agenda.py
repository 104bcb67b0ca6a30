"""All that a sampled run's steps are given: what follows from the timing, and from the inputs."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model import loop
from jaxplatoon.model.loop import Inputs, Skews
from jaxplatoon.model.sensor import Reading
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.batching import widened
from jaxplatoon.rollout.integrators.sampled.delay_line import Recall
from jaxplatoon.rollout.integrators.timeline import Steps, Timeline, delays_of
from jaxplatoon.rollout.resolution import time_nudge

Tree = TypeVar("Tree")
Number = Int[Array, "*step #batch"]


def count(time: Float[Array, "*step"], period: float) -> Int[Array, "*step"]:
    """The number of the last multiple of `period` up to `time`."""
    return jnp.floor(time / period).astype(int)


class Due(eqx.Module):
    """A periodic event: the number of the last one, and whether it falls at this step's start.

    Attributes:
        is_steady: whether it is known to, at every step up to the run's last sample.
    """

    number: Number
    is_now: Bool[Array, "*step #batch"]
    is_steady: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(
        time: Float[Array, " step"], period: float, is_steady: bool = False, at_start: bool = True
    ) -> "Due":
        number = count(time, period)
        return Due(number, number > jnp.append(number[0] - at_start, number[:-1]), is_steady)

    def then(self, act: Callable[[], Tree], otherwise: Tree) -> Tree:
        def acted() -> Tree:
            return widened(act(), jax.tree.leaves(otherwise)[0].shape[-1])

        if self.is_steady:
            return acted()
        if self.is_now.size == 1:
            return jax.lax.cond(self.is_now[0], acted, lambda: otherwise)
        return jax.tree.map(lambda new, old: jnp.where(self.is_now, new, old), act(), otherwise)


class Agenda(eqx.Module):
    """For each step, all that follows from the timing alone.

    Attributes:
        before: the start of the step before it.
        packet, scene, reading: a packet is sent; the sensor sees a scene; it gives a reading.
        arrived: the newest packet to have arrived: in this step, and once its ties have settled.
        acting: the reading whose command, from the safety filter, has passed the actuator's delay.
        recalls: for each delay that looks into the history, by its name.
    """

    steps: Steps
    number: Number
    before: Float[Array, "*step #batch"]
    packet: Due | None
    scene: Due | None
    reading: Due | None
    arrived: tuple[Number, Number] | None
    acting: Number | None
    recalls: dict[str, Recall]

    @staticmethod
    def of(study: Study, timeline: Timeline, steps: Steps, steady: frozenset[float]) -> "Agenda":
        """`steady` holds the periods that every step lasts."""
        skews, radio, sensor = dict(timeline.skews), study.radio, study.sensor
        delays = {name: delay + skews.get(name, 0.0) for name, delay in delays_of(study).items()}
        now, packet, scene, reading = steps.start + time_nudge(study.run), None, None, None
        arrived = acting = None
        if radio:
            settled = steps.start + timeline.settled - radio.delay
            packet = Due.of(now, radio.period, radio.period in steady)
            arrived = count(now - delays["radio.delay"], radio.period), count(settled, radio.period)
        if sensor:
            reading = Due.of(now, sensor.period, sensor.period in steady)
            seen = now + sensor.delay - skews.get("sensor.delay", 0.0)
            scene = Due.of(seen, sensor.period, at_start=False)
        if sensor and study.safety and "actuator_delay" in delays:
            acting = count(now - delays["actuator_delay"], sensor.period)
        recalls = {name: Recall.of(steps, delays[name]) for name in remembered_delays(study)}
        before = jnp.append(-1.0, steps.start[:-1])
        number = jnp.arange(now.size)
        return Agenda(steps, number, before, packet, scene, reading, arrived, acting, recalls)


def remembered_delays(study: Study) -> list[str]:
    """Those that need a signal's history. Packets and a safety filter's commands are kept whole."""
    sampled = {"attacks.": study.radio, "actuator": study.safety}
    kinds = tuple(kind for kind, sampler in sampled.items() if sampler is None)
    return [name for name in delays_of(study) if name.startswith(kinds)]


def inputs_at(
    batch: Batch, times: Float[Array, "*time #batch"], skews: Skews | None = None
) -> Inputs:
    """Each field keeps a last axis of length 1 if the batch shares it."""

    def fields(study: Study, times: Float[Array, " time"]) -> Inputs:
        return jax.vmap(lambda time: loop.inputs_at(study, time, skews))(times)

    flat = times.reshape(-1, times.shape[-1])
    common, own = (batch.map(fields, flat, shared=each) for each in (True, False))
    varies = loop.input_sources(batch.flags())
    chosen = {
        name: getattr(own if any(jax.tree.leaves(flags)) else common, name)
        for name, flags in varies.items()
    }
    return jax.tree.map(lambda x: x.reshape(*times.shape[:-1], *x.shape[1:]), Inputs(**chosen))


class Draws(eqx.Module):
    """Whether each step's packet is delivered, and the errors of its reading."""

    delivered: Bool[Array, "*step link #batch"] | None
    errors: Reading | None

    @staticmethod
    def of(batch: Batch, agenda: Agenda) -> "Draws":
        def delivered(study: Study, number: Int[Array, " step"]) -> Array | None:
            return study.radio and study.radio.delivered[number]

        def errors(study: Study, number: Int[Array, " step"]) -> Reading | None:
            return study.sensor and study.sensor.error(number)

        packet, reading = agenda.packet, agenda.reading
        return Draws(
            packet and batch.map(delivered, packet.number, reads=lambda study: study.radio),
            reading and batch.map(errors, reading.number, reads=lambda study: study.sensor),
        )
