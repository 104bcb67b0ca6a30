"""The integrator for any loop: packets, delays, saturation, forgeries, a sensor and any law.

It takes classical Runge-Kutta steps through the model's vector field, and every step ends on the
next event. A jump in the command comes back as an event when it leaves the actuator's delay.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxplatoon.model.fusion import flat, stored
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
from jaxplatoon.rollout.integrators.batching import widened
from jaxplatoon.rollout.integrators.sampled.agenda import Agenda, remembered_delays
from jaxplatoon.rollout.integrators.sampled.model import Carry, Model, Moment
from jaxplatoon.rollout.integrators.sampled.slots import Slots
from jaxplatoon.rollout.integrators.sampled.step import Row, Stepper
from jaxplatoon.rollout.integrators.timeline import (
    Event,
    Timeline,
    continuous_events,
    in_stretches_of,
)
from jaxplatoon.rollout.resolution import (
    WIDEST_NODES,
    is_resolved,
    node_spacing,
    runge_kutta_step,
    subdivisions,
    time_nudge,
)
from jaxplatoon.rollout.totals import Samples

SHORT_STEP = 0.02
"""In s. Saturation is not an event, and this keeps the error at its kinks small."""
STEPS_PER_STRETCH = 16
"""The rows of so many steps stay in the cache until they are reduced."""


class Plan(eqx.Module):
    """`steady` holds the period of every step, if they have one."""

    timeline: Timeline
    slots: Slots = eqx.field(static=True)
    steady: frozenset[float] = eqx.field(static=True)


class SampledRK4(AbstractIntegrator):
    """Any loop, by Runge-Kutta steps of at most `run.step` that end on every event."""

    name: ClassVar[str] = "stepped"
    summary: ClassVar[str] = "takes Runge-Kutta steps from each event to the next"

    def plan(self, batch: Batch, request: Request) -> Plan:
        study, run = batch.study, batch.study.run
        periods = [each.period for each in (study.radio or study.noise, study.sensor) if each]
        timeline = Timeline.of(batch, _events(study), longest_step(study), periods)
        lengths = np.diff(np.unique(timeline.nodes))
        steady = [each for each in periods if np.all(abs(lengths - each) < time_nudge(run) / 2)]
        return Plan(
            timeline, Slots.of(batch, timeline), frozenset(() if timeline.moving else steady)
        )

    def cost(self, study: Study | Batch) -> Cost:
        layout = Batch.of(study).layout()
        steps = link_seconds(study) / longest_step(layout)
        return Cost(steps / (7e6 if layout.radio and layout.controller.is_linear else 3.5e6))

    def stacked(self, plans: Sequence[Plan]) -> Plan:
        timeline = Timeline.stacked([plan.timeline for plan in plans])
        steady = frozenset.intersection(*(plan.steady for plan in plans))
        return Plan(timeline, Slots(*map(max, zip(*(x.slots for x in plans), strict=True))), steady)

    def run(self, plan: Plan, prepared: None, batch: Batch, keep: bool) -> Solution:
        timeline, model = plan.timeline, Model.of(batch, plan.timeline)

        def schedule(study: Study) -> tuple[Agenda, Bool[Array, ""]]:
            steps, _ = timeline.steps(study)
            agenda = Agenda.of(study, timeline, steps, plan.steady)
            fits = [each.reach(steps) <= plan.slots.steps for each in agenda.recalls.values()]
            return agenda, jnp.array(fits).all()

        # Storing a step's many intermediate values takes a gradient longer than recomputing them.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def step(carry: Carry, moment: Moment) -> tuple[Carry, Row]:
            moment = jax.tree.map(lambda x: stored(x) if x.shape[-1] > 1 else x, moment)
            following, row = widened(Stepper(model, moment)(carry), batch.size)
            row = dataclasses.replace(row, followers=[flat(each) for each in row.followers])
            return following, row if keep else dataclasses.replace(row, record=None)

        def advance(carry: Carry, agenda: Agenda) -> tuple[Carry, Samples, Record | None]:
            steps = agenda.steps
            carry, rows = jax.lax.scan(step, carry, model.moments(agenda))
            leader = leader_ends(batch, steps.start, steps.length, dict(timeline.skews))
            followers = [each.reshape(rows.jerk.shape) for each in rows.followers]
            given = followers, carry.own, leader, rows.estimation_error
            samples = Samples(steps.sample, steps.start, steps.length, *given, jerk=rows.jerk)
            return carry, samples, rows.record

        agenda, remembers = batch.map(schedule, shared=timeline.is_shared(batch))
        start = widened(model.start(plan.slots), batch.size)
        stretches = in_stretches_of(agenda, STEPS_PER_STRETCH)
        end, totals, record = in_stretches(advance, start, stretches, batch)
        resolved = batch.map(is_resolved) & remembers
        if end.overstepped is not None:
            resolved &= ~(end.overstepped & totals.diverged(batch.study))
        return Solution(dataclasses.replace(totals, activity=end.activity), record, resolved)


def longest_step(study: Study) -> float:
    """Between packets, a linear law's loop is linear but for its limits, and steps may be long.

    An actuator delay that is shorter than the step needs short ones, unless commands are held.
    """
    run, is_prompt = study.run, study.platoon.actuator_delay is None or study.safety is not None
    if study.radio and study.controller.is_linear and is_prompt and not run.step:
        return WIDEST_NODES / subdivisions(WIDEST_NODES, node_spacing(run))
    return min(runge_kutta_step(run), run.step or SHORT_STEP, node_spacing(run))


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
    if study.platoon.actuator_delay is not None:
        events += [(*each, "actuator_delay") for each in in_commands]
    return events
