"""The integrator for any loop: packets, delays, saturation, forgeries, a sensor and any law.

It takes classical Runge-Kutta steps through the model's vector field, and every step ends on the
next event. A jump in the command comes back as an event when it leaves the actuator's delay.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from jaxplatoon.model.channel import SampledObserver
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.base import (
    AbstractIntegrator,
    Cost,
    Record,
    Request,
    Solution,
    in_stretches,
    leader_ends,
    link_seconds,
)
from jaxplatoon.rollout.integrators.sampled.step import (
    Agenda,
    Carry,
    Moment,
    Stepper,
    remembered_delays,
)
from jaxplatoon.rollout.integrators.timeline import (
    Event,
    Timeline,
    continuous_events,
    event_times,
    in_stretches_of,
    is_traced,
)
from jaxplatoon.rollout.resolution import is_resolved, node_spacing, runge_kutta_step
from jaxplatoon.rollout.totals import Samples

LONGEST_DEFAULT_STEP = 0.02
"""In s. Saturation is not an event, and this keeps the error at its kinks small."""
STEPS_PER_STRETCH = 50


class Plan(eqx.Module):
    """`slots` is how many steps a history keeps."""

    timeline: Timeline
    slots: int = eqx.field(static=True)


class SampledRK4(AbstractIntegrator):
    """Any loop, by Runge-Kutta steps of at most `run.step` that end on every event."""

    name: ClassVar[str] = "stepped"
    summary: ClassVar[str] = "takes Runge-Kutta steps from each event to the next"

    def plan(self, batch: Batch, request: Request) -> Plan:
        study, run = batch.study, batch.study.run
        longest = min(runge_kutta_step(run), run.step or LONGEST_DEFAULT_STEP, node_spacing(run))
        clocks = [study.radio or study.noise, study.sensor]
        timeline = Timeline.of(batch, _events(study), longest, [x.period for x in clocks if x])
        return Plan(timeline, _history_slots(batch, timeline) if remembered_delays(study) else 1)

    def cost(self, study: Study | Batch) -> Cost:
        return Cost(link_seconds(study) / 7e4)

    def stacked(self, plans: Sequence[Plan]) -> Plan:
        timeline = Timeline.stacked([plan.timeline for plan in plans])
        return Plan(timeline, max(plan.slots for plan in plans))

    def run(self, plan: Plan, prepared: None, batch: Batch, keep: bool) -> Solution:
        radio, timeline = batch.study.radio, plan.timeline

        def widened(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], batch.size)), tree)

        def discretise(study: Study) -> SampledObserver | None:
            return radio and study.observer and SampledObserver.of(study.observer, radio.period)

        def schedule(study: Study) -> tuple[Agenda, Int[Array, " time"], Bool[Array, ""]]:
            steps, rows = timeline.steps(study)
            agenda = Agenda.of(study, timeline, steps)
            fits = jnp.array([each.reach(steps) <= plan.slots for each in agenda.recalls.values()])
            return agenda, rows, fits.all()

        sampled = batch.map(discretise, reads=lambda study: study.observer)
        agenda, rows, remembers = batch.map(schedule, shared=timeline.is_shared(batch))

        def advance(carry: Carry, agenda: Agenda) -> tuple[Carry, Samples, Record | None]:
            each = functools.partial(_stretch, timeline)
            carry, record = widened(batch.map(each, sampled, carry, agenda))
            steps = agenda.steps
            samples = Samples(
                steps.sample,
                steps.start,
                steps.length,
                list(jnp.moveaxis(record.followers, 2, 0)),
                list(carry.state.followers.swapaxes(0, 1)),
                leader_ends(batch, steps.start, steps.length, dict(timeline.skews)),
                jnp.sum((record.injected - record.estimated)[:, :, :3] ** 2, axis=2),
            )
            return carry, samples, record if keep else None

        start = widened(batch.map(lambda study: Carry.start(study, plan.slots)))
        stretches = in_stretches_of(agenda, STEPS_PER_STRETCH)
        end, totals, kept = in_stretches(advance, start, stretches, batch)
        resolved = batch.map(is_resolved) & remembers
        if end.overstepped is not None:
            resolved &= ~(end.overstepped & totals.diverged(batch.study))
        record = kept and batch.map(
            lambda _, kept, rows: jax.tree.map(lambda leaf: leaf[rows], kept), kept, rows
        )
        return Solution(dataclasses.replace(totals, activity=end.activity), record, resolved)


def _stretch(
    timeline: Timeline, study: Study, sampled: SampledObserver | None, carry: Carry, agenda: Agenda
) -> tuple[Carry, Record]:
    moments = jax.vmap(lambda step: Moment.of(study, timeline, step))(agenda.steps)
    return jax.lax.scan(
        lambda carry, given: Stepper(study, timeline, sampled, *given)(carry),
        carry,
        (agenda, moments),
    )


def _events(study: Study) -> list[Event]:
    """Beside the grid, which holds the packets, the readings and the samples of noise."""
    delays, events = remembered_delays(study), continuous_events(study)
    if study.radio:
        # Attacks and the auxiliary mode act only through packets.
        events = [each for each in events if each[0] in ("switching", "leader")]
        events.append(("radio", "radio.delay"))
    in_messages: list[Event] = [("start",), ("auxiliary",), ("leader",), ("switching",)]
    events += [(*each, name) for name in delays if name != "actuator_delay" for each in in_messages]
    in_commands: list[Event] = [("start",), *(each for each in events if "auxiliary" not in each)]
    in_commands += [("noise",)] * bool(study.noise and not study.radio)
    if study.sensor:
        in_commands = [("sensor",), *([] if study.safety else in_commands)]
        events.append(("sensor", "sensor.delay"))
    if "actuator_delay" in delays:
        events += [(*each, "actuator_delay") for each in in_commands]
    return events


def _history_span(study: Study) -> float:
    """Each step copies the history, so the long delays that packets serve must not lengthen it."""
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
