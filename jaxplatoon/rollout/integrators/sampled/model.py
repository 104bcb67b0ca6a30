"""A batch's loop as the steps need it: its constants, its first state, and each step's inputs.

The batch is the last axis of every array, and the vehicles' position, speed and acceleration stay
apart. What the model states for one member alone is mapped over the batch.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model import loop
from jaxplatoon.model.channel import Blocks, SampledObserver
from jaxplatoon.model.loop import Inputs, LoopState
from jaxplatoon.model.onboard import Guard
from jaxplatoon.model.sensor import Reading, scene_of
from jaxplatoon.model.study import Study
from jaxplatoon.model.vehicle import Each
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.batching import behind_leader, widened
from jaxplatoon.rollout.integrators.sampled.agenda import (
    Agenda,
    Draws,
    inputs_at,
    remembered_delays,
)
from jaxplatoon.rollout.integrators.sampled.delay_line import STAGES, History, Ring
from jaxplatoon.rollout.integrators.sampled.law import Gains
from jaxplatoon.rollout.integrators.sampled.network import (
    Air,
    Messages,
    Network,
    Radios,
    track_of,
)
from jaxplatoon.rollout.integrators.sampled.slots import Slots
from jaxplatoon.rollout.integrators.timeline import Timeline
from jaxplatoon.rollout.resolution import time_nudge
from jaxplatoon.rollout.totals import Activity


class Carry(eqx.Module):
    """The loop's state, and all that it samples and remembers.

    Attributes:
        state: its `followers` are a list of three arrays.
        filtered: the safety filter's commands, by the reading's number, if they act late.
        commands, messages: their histories, for an actuator delay and for replays.
        frozen: on continuous links, the message that each freeze repeats.
        overstepped: whether the last step before any blow-up was too long to be stable.
    """

    state: LoopState
    network: Network | None
    air: Air | None
    scenes: Ring[Reading] | None
    guard: Guard | None
    activity: Activity | None
    filtered: Ring[Each] | None
    commands: History | None
    messages: History | None
    frozen: tuple[Messages | None, ...]
    overstepped: Bool[Array, " batch"] | None

    @property
    def own(self) -> list[Each]:
        return list(self.state.followers)


class Moment(eqx.Module):
    """What a step is given.

    Attributes:
        stages, opening: the inputs at its three stages, and at its start once ties have settled.
        gains: those of a linear law, during the step and at that opening.
        auxiliary_mode: the one that its packet is sent in.
    """

    agenda: Agenda
    draws: Draws
    stages: list[Inputs]
    opening: Inputs
    inverse_lag: Each
    gains: tuple[Gains, Gains] | tuple[None, None]
    auxiliary_mode: Int[Array, "*step #batch"] | None


@dataclasses.dataclass(frozen=True)
class Model:
    """A batch's loop. `study` has the batch as its last axis.

    Attributes:
        offsets: of each link's sender, in the moving frame.
        blocks, auxiliary_modes: with a radio, the observer in each mode, and each packet's mode.
    """

    batch: Batch
    study: Study
    timeline: Timeline
    offsets: Float[Array, "link 3 #batch"]
    gains: Gains | None
    radios: Radios | None
    blocks: Blocks | None
    auxiliary_modes: Ring[Int[Array, "packet #batch"]] | None

    @staticmethod
    def of(batch: Batch, timeline: Timeline) -> "Model":
        study, gains, radios, blocks, modes = batch.side_by_side(), *[None] * 4
        if study.controller.is_linear:
            gains = batch.map(Gains.of, reads=lambda each: (each.controller, each.platoon.headway))
        if radio := study.radio:
            radios = Radios(batch, study, radio.period, timeline.settled)
        if radio and study.observer:
            blocks = batch.map(
                lambda each: SampledObserver.of(each.observer, radio.period).blocks(),
                reads=lambda each: each.observer,
            )
            given = radio.period, len(radio.delivered), timeline.settled
            modes = batch.map(
                lambda each: Ring(each.auxiliary_switching.sampled(*given)),
                reads=lambda each: each.auxiliary_switching,
            )
        offsets = batch.map(lambda each: each.graph.from_senders(each.platoon.frame_offsets()))
        return Model(batch, study, timeline, offsets, gains, radios, blocks, modes)

    def start(self, slots: Slots) -> Carry:
        batch, study, delays = self.batch, self.study, remembered_delays(self.study)
        state, inputs = batch.map(loop.initial_state), inputs_at(batch, jnp.zeros(1))
        sent = batch.map(loop.sent_messages, inputs, state)
        state, sent = widened((state, sent), batch.size)
        own, network, air = list(state.followers.swapaxes(0, 1)), None, None
        if self.radios:
            network, air = self.radios.start(
                state, sent, track_of(study, self.offsets, sent), slots
            )
        scenes = self._first_scenes(inputs, own, slots.scenes) if study.sensor else None
        member = batch.member(0)
        is_bounded = member.controller.rate_bound(member.platoon, member.graph) is not None
        is_late = study.safety is not None and study.platoon.actuator_delay is not None
        return Carry(
            state=dataclasses.replace(state, followers=own),
            network=network,
            air=air,
            scenes=scenes,
            guard=scenes and Guard.start(study, scenes[jnp.zeros(1, int)]),
            activity=scenes and Activity.none(*own[0].shape),
            filtered=Ring.filled(0 * own[0], slots.commands) if is_late else None,
            commands=History.start(0 * own[0], slots.steps) if "actuator_delay" in delays else None,
            messages=History.start(sent, slots.steps) if set(delays) - {"actuator_delay"} else None,
            frozen=tuple(
                sent if each.recalls == "start" and not study.radio else None
                for each in study.forgeries
            ),
            overstepped=None if is_bounded else jnp.zeros(batch.size, bool),
        )

    def _first_scenes(self, inputs: Inputs, own: list[Each], slots: int) -> Ring[Reading]:
        """Those from before the run, when every vehicle is taken to have kept its first speed."""
        study, sensor = self.study, self.study.sensor
        assert sensor is not None
        ahead = [behind_leader(inputs.leader[k], own[k]) for k in range(2)]

        def scene(number: Int[Array, ""]) -> Reading:
            time = sensor.period * number - sensor.delay
            return scene_of(study.platoon, *([s + v * time, v] for s, v in (ahead, own[:2])))

        return Ring(jax.vmap(scene)(jnp.arange(slots)))

    def moments(self, agenda: Agenda) -> Moment:
        """Of each step of a stretch."""
        steps, study, shares = agenda.steps, self.study, jnp.array(STAGES)[:, None, None]
        times = steps.start + shares * steps.length + (1 - 2 * shares) * time_nudge(study.run)
        inside = inputs_at(self.batch, times, dict(self.timeline.skews))
        stages = [jax.tree.map(lambda leaf, k=k: leaf[k], inside) for k in range(len(STAGES))]
        opening = inputs_at(self.batch, steps.start + self.timeline.settled)
        gains: Any = [
            self.gains
            and jax.vmap(Gains.in_mode, (None, None, 0))(self.gains, study.graph, x.believed_mode)
            for x in (stages[1], opening)
        ]
        modes, packet = self.auxiliary_modes, agenda.packet
        return Moment(
            agenda,
            Draws.of(self.batch, agenda),
            stages,
            opening,
            jax.vmap(study.platoon.inverse_lag)(stages[1].mode),
            tuple(gains),
            jax.vmap(modes.__getitem__)(packet.number) if modes and packet else None,
        )
