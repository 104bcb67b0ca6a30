"""One step of a sampled run: the events that are due as it starts, and then the flow."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model import loop
from jaxplatoon.model.channel import SampledObserver
from jaxplatoon.model.forgery import Forgery, Messages
from jaxplatoon.model.loop import Delayed, Flow, Held, Inputs, LoopState
from jaxplatoon.model.onboard import Guard, Track
from jaxplatoon.model.sensor import Reading, scene_of
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.integrators.base import Record, runge_kutta
from jaxplatoon.rollout.integrators.sampled.delay_line import STAGES, History, Recall, Ring
from jaxplatoon.rollout.integrators.sampled.network import Network, count, first_scenes
from jaxplatoon.rollout.integrators.sampled.stops import with_stops
from jaxplatoon.rollout.integrators.timeline import Steps, Timeline, delays_of
from jaxplatoon.rollout.resolution import time_nudge
from jaxplatoon.rollout.totals import DIVERGED_ACCELERATION, Activity

Tree = TypeVar("Tree")
STABILITY_LIMIT = 2.5
"""Of the step times the fastest rate. The classical Runge-Kutta method is stable up to 2.78."""


class Due(eqx.Module):
    """A periodic event: the number of the last one, and whether it falls at this step's start."""

    number: Int[Array, "*step"]
    is_now: Bool[Array, "*step"]

    @staticmethod
    def of(time: Float[Array, " step"], period: float, at_start: bool = True) -> "Due":
        number = count(time, period)
        return Due(number, number > jnp.append(number[0] - at_start, number[:-1]))

    def then(self, act: Callable[[], Tree], otherwise: Tree) -> Tree:
        return jax.lax.cond(self.is_now, act, lambda: otherwise)


class Agenda(eqx.Module):
    """For each step, all that follows from the timing alone.

    Attributes:
        before: the start of the step before it.
        packet, scene, reading: a packet is sent; the sensor sees a scene; it gives a reading.
        arrived: the newest packet to have arrived: in this step, and once its ties have settled.
        recalls: for each delay that looks into the history, by its name.
    """

    steps: Steps
    number: Int[Array, "*step"]
    before: Float[Array, "*step"]
    packet: Due | None
    scene: Due | None
    reading: Due | None
    arrived: tuple[Int[Array, "*step"], Int[Array, "*step"]] | None
    recalls: dict[str, Recall]

    @staticmethod
    def of(study: Study, timeline: Timeline, steps: Steps) -> "Agenda":
        skews, radio, sensor = dict(timeline.skews), study.radio, study.sensor
        delays = {name: delay + skews.get(name, 0.0) for name, delay in delays_of(study).items()}
        now, packet, scene, reading, arrived = steps.start + time_nudge(study.run), *[None] * 4
        if radio:
            settled = steps.start + timeline.settled - radio.delay
            packet = Due.of(now, radio.period)
            arrived = count(now - delays["radio.delay"], radio.period), count(settled, radio.period)
        if sensor:
            reading = Due.of(now, sensor.period)
            seen = now + sensor.delay - skews.get("sensor.delay", 0.0)
            scene = Due.of(seen, sensor.period, at_start=False)
        recalls = {name: Recall.of(steps, delays[name]) for name in remembered_delays(study)}
        before = jnp.append(-1.0, steps.start[:-1])
        return Agenda(steps, jnp.arange(now.size), before, packet, scene, reading, arrived, recalls)


def remembered_delays(study: Study) -> list[str]:
    """Those that need a signal's history. With a radio, a replay reuses packets instead."""
    replays = () if study.radio else ("attacks.",)
    return [name for name in delays_of(study) if name.startswith(("actuator", *replays))]


class Moment(eqx.Module):
    """A step's inputs at its three stages, and at its start once every tie has settled."""

    stages: Inputs
    opening: Inputs

    @staticmethod
    def of(study: Study, timeline: Timeline, step: Steps) -> "Moment":
        nudge, shares = time_nudge(study.run), jnp.array(STAGES)
        times = step.start + shares * step.length + (1 - 2 * shares) * nudge
        stages = jax.vmap(lambda time: loop.inputs_at(study, time, dict(timeline.skews)))(times)
        return Moment(stages, loop.inputs_at(study, step.start + timeline.settled))

    def stage(self, stage: int) -> Inputs:
        return jax.tree.map(lambda leaf: leaf[stage], self.stages)


class Carry(eqx.Module):
    """The loop's state, and all that it samples and remembers.

    Attributes:
        commands, messages: their histories, for an actuator delay and for replays.
        frozen: on continuous links, the message that each freeze repeats.
        overstepped: whether the last step before any blow-up was too long to be stable.
    """

    state: LoopState
    network: Network | None
    scenes: Ring[Reading] | None
    guard: Guard | None
    activity: Activity | None
    commands: History | None
    messages: History | None
    frozen: tuple[Messages | None, ...]
    overstepped: Bool[Array, ""] | None

    @staticmethod
    def start(study: Study, slots: int) -> "Carry":
        state, inputs = loop.initial_state(study), loop.inputs_at(study, jnp.zeros(()))
        sent, delays = loop.sent_messages(study, inputs, state), remembered_delays(study)
        scenes = first_scenes(study, inputs, state) if study.sensor else None
        idle = History.start(jnp.zeros(study.graph.followers), slots)
        is_bounded = study.controller.rate_bound(study.platoon, study.graph) is not None
        return Carry(
            state=state,
            network=Network.start(study, sent) if study.radio else None,
            scenes=scenes,
            guard=scenes and Guard.start(study, scenes.slots[0]),
            activity=scenes and Activity.none(),
            commands=idle if "actuator_delay" in delays else None,
            messages=History.start(sent, slots) if set(delays) - {"actuator_delay"} else None,
            frozen=tuple(
                sent if each.recalls == "start" and not study.radio else None
                for each in study.forgeries
            ),
            overstepped=None if is_bounded else jnp.zeros((), bool),
        )


@dataclasses.dataclass(frozen=True)
class Stepper:
    """One step of one member."""

    study: Study
    timeline: Timeline
    sampled: SampledObserver | None
    agenda: Agenda
    moment: Moment

    def __call__(self, carry: Carry) -> tuple[Carry, Record]:
        """The record is of the step's start, after its events."""
        carry = self._sensed(self._sent(self._captured(carry)))
        return self._flowed(carry), self._record(carry)

    def _captured(self, carry: Carry) -> Carry:
        """A freeze follows the live message up to the step that it starts with."""
        study, inputs = self.study, self.moment.stage(0)
        live = loop.sent_messages(study, inputs, carry.state)
        since = self.agenda.steps.start - self.agenda.before
        frozen = [
            held if held is None else jnp.where(time - since < each.start, live, held)
            for each, time, held in zip(study.forgeries, inputs.clocks, carry.frozen, strict=True)
        ]
        return dataclasses.replace(carry, frozen=tuple(frozen))

    def _sent(self, carry: Carry) -> Carry:
        network, due = carry.network, self.agenda.packet
        if network is None or due is None:
            return carry
        given = self.study, self.sampled, due.number, self.moment.opening, carry.state
        sent, state = due.then(
            lambda: network.after_packet(*given, self.timeline.settled), (network, carry.state)
        )
        return dataclasses.replace(carry, network=sent, state=state)

    def _sensed(self, carry: Carry) -> Carry:
        study, sensor, agenda = self.study, self.study.sensor, self.agenda
        scenes, guard, activity, inputs = (
            carry.scenes,
            carry.guard,
            carry.activity,
            self.moment.opening,
        )
        if not (sensor and scenes and guard and activity and agenda.scene and agenda.reading):
            return carry
        ahead, seen = loop.vehicles_ahead(study, inputs, carry.state), agenda.scene.number
        scene = scene_of(study.platoon, ahead, carry.state.followers)
        scenes = scenes.with_value(seen, jnp.where(agenda.scene.is_now, scene, scenes[seen]))
        number = agenda.reading.number

        def updated() -> Guard:
            reading = sensor.read(number, scenes[number])
            return guard.updated(study, inputs, carry.state, reading, self._opening_track(carry))

        new = agenda.reading.then(updated, guard)
        raised = jnp.sum(new.alarm & ~guard.alarm)
        activity = Activity(
            activity.intervening + agenda.steps.length * new.intervening.mean(dtype=float),
            activity.alarms + raised,
            jnp.minimum(activity.first_alarm, jnp.where(raised > 0, agenda.steps.start, jnp.inf)),
        )
        return dataclasses.replace(carry, scenes=scenes, guard=new, activity=activity)

    def _opening_track(self, carry: Carry) -> Track:
        """What the followers believe as the step starts."""
        study, agenda = self.study, self.agenda
        if carry.network and agenda.arrived:
            return carry.network.track(study, agenda.arrived[1], agenda.steps.start)
        received = self._opening_exchange(carry).received
        return Track(loop.corrected(study, carry.state, received), jnp.zeros(len(received)))

    def _opening_exchange(self, carry: Carry) -> loop.Exchange:
        if carry.network:
            return carry.network.last
        return loop.exchange(
            self.study, self.moment.opening, carry.state, self._held(carry, 0, None)
        )

    def _held(self, carry: Carry, stage: int, first: Flow | None) -> Held:
        """`first` is the step's first evaluation, once that has been made."""
        study, agenda, held = self.study, self.agenda, Held()
        if carry.network and agenda.arrived:
            time = agenda.steps.start + STAGES[stage] * agenda.steps.length
            held = Held(heard=carry.network.track(study, agenda.arrived[0], time).message)
        else:
            sent = first.exchange.sent if first and first.exchange else None
            attacks = study.named_attacks().items()
            names = [name for name, each in attacks if isinstance(each, Forgery)]
            recalled = [
                agenda.recalls[f"{name}.delay"].delayed(carry.messages, stage, sent)
                if carry.messages and f"{name}.delay" in agenda.recalls
                else (None if frozen is None else Delayed(frozen))
                for name, frozen in zip(names, carry.frozen, strict=True)
            ]
            held = Held(recalled=tuple(recalled))
        if carry.commands:
            command = None if first is None else first.command
            actuation = agenda.recalls["actuator_delay"].delayed(carry.commands, stage, command)
            held = dataclasses.replace(held, actuation=actuation)
        if not study.platoon.reversing:
            held = dataclasses.replace(
                held, resting=study.platoon.is_resting(carry.state.followers)
            )
        return carry.guard.holding(held) if carry.guard else held

    def _flowed(self, carry: Carry) -> Carry:
        study, number = self.study, self.agenda.number

        def rate(stage: int, state: LoopState, first: Flow | None) -> tuple[LoopState, Flow]:
            held = self._held(carry, stage, first)
            flow = loop.flow(study, self.moment.stage(stage), state, held)
            return flow.rate, flow

        first = rate(0, carry.state, None)
        state, flows = runge_kutta(
            lambda stage, state: rate(stage, state, first[1]),
            carry.state,
            self.agenda.steps.length,
            first,
        )
        sent = [flow.exchange.sent for flow in flows if flow.exchange]
        commands = [flow.command for flow in flows]
        ends, length = (carry.state.followers, state.followers), self.agenda.steps.length
        followers = with_stops(
            study.platoon, *ends, length, self.moment.stage(2).mode, flows[-1].applied
        )
        return dataclasses.replace(
            carry,
            state=dataclasses.replace(state, followers=followers),
            commands=carry.commands and carry.commands.with_step(number, commands),
            messages=carry.messages and carry.messages.with_step(number, sent),
            overstepped=_overstepped(carry, flows),
        )

    def _record(self, carry: Carry) -> Record:
        study, state, guard = self.study, carry.state, carry.guard
        passed, held = self._opening_exchange(carry), Held(heard=self._opening_track(carry).message)
        flow = loop.flow(study, self.moment.opening, state, guard.holding(held) if guard else held)
        record = Record(
            state.followers, flow.command, passed.injected, loop.estimates(study, state)
        )
        if guard is None:
            return record
        return dataclasses.replace(
            record,
            reading=guard.reading,
            received=passed.received[:, : study.packet_size],
            alarm=guard.alarm,
            intervening=guard.intervening,
        )


def _overstepped(carry: Carry, flows: list[Flow]) -> Bool[Array, ""] | None:
    """h ρ = 2 |k3 - k2| / |k2 - k1|, since the middle stages' states differ by h (k2 - k1) / 2.

    This is the stiffness test of Hairer and Wanner. It tells a blow-up of the method from one of
    a nonlinear law, whose Jacobian at the start says nothing of later states.
    """
    if carry.overstepped is None:
        return None
    k1, k2, k3 = (jax.tree.leaves((flow.rate.followers, flow.rate.memory)) for flow in flows[:3])

    def distance(first: list[Array], second: list[Array]) -> Float[Array, ""]:
        return jnp.array(
            [abs(a - b).max(initial=0.0) for a, b in zip(first, second, strict=True)]
        ).max()

    is_unstable = ~(2 * distance(k3, k2) <= STABILITY_LIMIT * distance(k2, k1))
    is_sane = abs(carry.state.followers[:, 2]).max() < DIVERGED_ACCELERATION
    return jnp.where(is_sane, is_unstable, carry.overstepped)
