"""How much of its past a run keeps. A gradient copies all of it in each step."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxplatoon.model.channel import Radio
from jaxplatoon.model.sensor import RangeSensor
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.timeline import (
    Timeline,
    delays_of,
    event_times,
    is_traced,
    moving_sources,
    remembered_delays,
)


class Slots(NamedTuple):
    """Of the rings of past steps, tracks, honest packets and scenes."""

    steps: int
    tracks: int
    packets: int
    scenes: int

    @staticmethod
    def of(batch: Batch, timeline: Timeline) -> "Slots":
        study, moving, delays = batch.study, moving_sources(batch), delays_of(batch.study)

        def spanning_any(sampler: Radio | RangeSensor | None) -> int:
            return math.ceil(study.run.lookback / sampler.period if sampler else 0) + 2

        def spanning(name: str, sampler: Radio | RangeSensor | None) -> int:
            if name in moving or name not in delays:
                return spanning_any(sampler)
            return math.ceil(float(delays[name]) / sampler.period if sampler else 0) + 1

        return Slots(
            _history_slots(batch, timeline) if remembered_delays(study) else 1,
            spanning("radio.delay", study.radio),
            spanning_any(study.radio),
            spanning("sensor.delay", study.sensor) + 1,
        )


def _history_span(study: Study) -> float:
    """Long radio delays must not lengthen the commands' history."""
    run, delay = study.run, study.platoon.actuator_delay
    if delay is None or is_traced(delay) or remembered_delays(study) != ["actuator_delay"]:
        return run.lookback
    short = min(2 * run.longest_actuation, run.lookback)
    return short if np.all(np.asarray(delay) <= short) else run.lookback


def _history_slots(batch: Batch, timeline: Timeline) -> int:
    """The most known steps within the longest delay, and twice the moving events' share."""
    run, nodes, span = batch.study.run, timeline.nodes, _history_span(batch.study)
    known = np.arange(nodes.size) - np.searchsorted(nodes, nodes - span) + 2
    shapes = eqx.filter_eval_shape(
        lambda study: [jnp.asarray(event_times(study, each)) for each in timeline.moving],
        batch.layout(),
    )
    share = 2 * span / run.duration
    moving = sum(min(each.size, math.ceil(each.size * share) + 20) for each in shapes)
    return 8 * math.ceil((int(known[nodes < run.end].max()) + 2 + moving) / 8)
