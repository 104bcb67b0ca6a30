"""One step of a sampled run: the events that are due as it starts, and then the flow."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model import loop
from jaxplatoon.model.channel import extrapolated
from jaxplatoon.model.forgery import Forgery
from jaxplatoon.model.fusion import stored
from jaxplatoon.model.loop import Delayed, Exchange, Flow, Held, Inputs, LoopState
from jaxplatoon.model.onboard import Guard, Track
from jaxplatoon.model.order import larger
from jaxplatoon.model.sensor import scene_of
from jaxplatoon.model.vehicle import Each
from jaxplatoon.rollout.extrema import shortest_interval
from jaxplatoon.rollout.integrators.base import Record, runge_kutta
from jaxplatoon.rollout.integrators.batching import behind_leader, select_mode
from jaxplatoon.rollout.integrators.sampled.delay_line import STAGES
from jaxplatoon.rollout.integrators.sampled.law import Gains
from jaxplatoon.rollout.integrators.sampled.model import Carry, Model, Moment
from jaxplatoon.rollout.integrators.sampled.network import track_of
from jaxplatoon.rollout.integrators.sampled.stops import with_stops
from jaxplatoon.rollout.totals import DIVERGED_ACCELERATION, Activity, squared_norm

STABILITY_LIMIT = 2.5
"""Of the step times the fastest rate. The classical Runge-Kutta method is stable up to 2.78."""


class Row(eqx.Module):
    """What a step leaves: its start after the events, and its largest jerk."""

    followers: list[Each]
    estimation_error: Float[Array, "link batch"]
    jerk: Each
    record: Record


class Evaluation(eqx.Module):
    """One of a step's four. `flow` has the command that is given."""

    flow: Flow
    applied: Each


@dataclasses.dataclass(frozen=True)
class Stepper:
    model: Model
    moment: Moment

    def __call__(self, carry: Carry) -> tuple[Carry, Row]:
        number = self.moment.agenda.number
        carry = dataclasses.replace(
            carry,
            commands=carry.commands and carry.commands.filed(number),
            messages=carry.messages and carry.messages.filed(number),
        )
        carry = self._sensed(self._sent(self._captured(carry)))
        following, jerk = self._flowed(carry)
        record = self._record(carry)
        if carry.network:
            error = carry.network.missed
        else:
            error = squared_norm([(record.injected - record.estimated)[:, k] for k in range(3)])
        return following, Row(carry.own, error, jerk, record)

    def _each(self, function: Any, inputs: Inputs, state: LoopState, *others: Any) -> Any:
        """`function(member, inputs, state, *others)`, for what the model states for one member."""
        return self.model.batch.map(function, inputs, _joined(state), *others)

    def _captured(self, carry: Carry) -> Carry:
        """A freeze follows the live message up to the step that it starts with."""
        if all(held is None for held in carry.frozen):
            return carry
        agenda, inputs = self.moment.agenda, self.moment.stages[0]
        live = self._each(loop.sent_messages, inputs, carry.state)
        since, forgeries = agenda.steps.start - agenda.before, self.model.study.forgeries
        frozen = [
            held if held is None else jnp.where(time - since < each.start, live, held)
            for each, time, held in zip(forgeries, inputs.clocks, carry.frozen, strict=True)
        ]
        return dataclasses.replace(carry, frozen=tuple(frozen))

    def _sent(self, carry: Carry) -> Carry:
        radios, network, air, moment = self.model.radios, carry.network, carry.air, self.moment
        due, delivered = moment.agenda.packet, moment.draws.delivered
        if not (radios and network and air and due) or delivered is None:
            return carry
        mode: Any = moment.auxiliary_mode
        blocks = jax.tree.map(lambda table: select_mode(table, mode), self.model.blocks)
        given = due.number, moment.opening, _joined(carry.state), carry.own, blocks, delivered
        sent = due.then(lambda: radios.after_packet(network, air, *given), network)
        return dataclasses.replace(carry, network=sent, air=air.with_packet(due.number, sent))

    def _sensed(self, carry: Carry) -> Carry:
        study, moment, agenda = self.model.study, self.moment, self.moment.agenda
        scenes, guard, activity, own = carry.scenes, carry.guard, carry.activity, carry.own
        if not (scenes and guard and activity and agenda.scene and agenda.reading):
            return carry
        ahead = [behind_leader(moment.opening.leader[k], own[k]) for k in range(2)]
        # A scene that is not due goes where the next one will.
        seen = agenda.scene.number + ~agenda.scene.is_now
        scenes, due = scenes.with_value(seen, scene_of(study.platoon, ahead, own)), agenda.reading

        def updated() -> Guard:
            reading = jax.tree.map(jnp.add, scenes[due.number], moment.draws.errors)
            heard = self._opening_track(carry)
            held = Held(reading=reading)
            wish = self._decided(moment.opening, moment.gains[1], carry.state, held, heard).command
            return guard.updated(study, own, reading, heard.state, heard.silence, wish)

        new = due.then(updated, guard)
        raised = due.is_now & new.alarm & ~guard.alarm
        activity = Activity(
            activity.intervening + jnp.where(new.intervening, agenda.steps.length, 0.0),
            activity.alarms + raised,
            jnp.where(raised & (activity.alarms == 0), agenda.steps.start, activity.first_alarm),
        )
        filtered = (
            carry.filtered
            and new.commands
            and carry.filtered.with_value(due.number, new.commands[0])
        )
        return dataclasses.replace(
            carry, scenes=scenes, guard=new, activity=activity, filtered=filtered
        )

    def _forward(self, track: Track, number: Int[Array, " #batch"], time: Array) -> Track:
        """As of that packet, carried forward to `time`. Its state is a list."""
        assert self.model.radios is not None
        age = time - number * self.model.radios.period
        state: Any = extrapolated(track.state, age)
        return Track(state, track.words, track.silence + age)

    def _opening_track(self, carry: Carry) -> Track:
        """What the followers believe as the step starts."""
        model, agenda = self.model, self.moment.agenda
        if carry.air and agenda.arrived:
            number = agenda.arrived[1]
            return self._forward(carry.air.track(number), number, agenda.steps.start)
        received = self._opening_exchange(carry).received
        messages = model.batch.map(loop.corrected, _joined(carry.state), received)
        return track_of(model.study, model.offsets, messages)

    def _opening_exchange(self, carry: Carry) -> Exchange:
        if carry.network:
            return carry.network.last
        held = self._held(carry, 0, None)
        return self._each(loop.exchange, self.moment.opening, carry.state, held)

    def _held(self, carry: Carry, stage: int, first: Flow | None) -> Held:
        """`first` is the step's first evaluation, once that has been made."""
        study, recalls, held = self.model.study, self.moment.agenda.recalls, Held()
        if not study.radio:
            sent = first.exchange.sent if first and first.exchange else None
            names = [name for name, x in study.named_attacks().items() if isinstance(x, Forgery)]
            recalled = [
                recalls[f"{name}.delay"].delayed(carry.messages, stage, sent)
                if carry.messages and f"{name}.delay" in recalls
                else (None if frozen is None else Delayed(frozen))
                for name, frozen in zip(names, carry.frozen, strict=True)
            ]
            held = Held(recalled=tuple(recalled))
        if carry.commands:
            command = None if first is None else first.command
            actuation = recalls["actuator_delay"].delayed(carry.commands, stage, command)
            held = dataclasses.replace(held, actuation=actuation)
        if carry.filtered and (acting := self.moment.agenda.acting) is not None:
            held = dataclasses.replace(held, actuation=Delayed(carry.filtered[acting]))
        return carry.guard.holding(held) if carry.guard else held

    def _decided(
        self, inputs: Inputs, gains: Gains | None, state: LoopState, held: Held, heard: Track | None
    ) -> Flow:
        """`loop.decide`. With no track, the links are continuous and are part of the flow."""
        study = self.model.study
        if heard and gains:
            wish = gains.wish(study.graph, state.followers, heard.state)
            still: tuple = (None,) * len(dataclasses.fields(LoopState))
            return Flow(LoopState(*still), wish, None)
        if heard and heard.words is not None:
            states = jnp.stack(list(heard.state), axis=1) + self.model.offsets
            packets = jnp.pad(states, ((0, 0), (0, study.packet_size - 3), (0, 0)))
            messages = jnp.concatenate([packets, heard.words.swapaxes(0, 1)], axis=1)
            held = dataclasses.replace(held, heard=messages)
        return self._each(loop.decide, inputs, state, held)

    def _flowed(self, carry: Carry) -> tuple[Carry, Each]:
        """The carry after the step, and the step's largest jerk."""
        study, moment, agenda = self.model.study, self.moment, self.moment.agenda
        platoon, steps = study.platoon, agenda.steps
        # The others run on through a stop, which is then located.
        resting = stored(platoon.resting(carry.own))

        gains = moment.gains[0] and moment.gains[0].for_members(self.model.batch.size)
        track = carry.air and agenda.arrived and carry.air.track(agenda.arrived[0])

        def rate(stage: int, state: LoopState, first: Flow | None) -> tuple[LoopState, Evaluation]:
            held, heard, own = self._held(carry, stage, first), None, list(state.followers)
            if track and agenda.arrived:
                time = steps.start + STAGES[stage] * steps.length
                heard = self._forward(track, agenda.arrived[0], time)
            decided = self._decided(moment.stages[stage], gains, state, held, heard)
            command, applied = loop.actuate(study, decided.command, own, held)
            applied = stored(applied) if stage == 2 else applied
            jerk = stored(platoon.jerk(moment.inverse_lag, own[2], applied, resting))
            rate = dataclasses.replace(decided.rate, followers=[own[1], own[2], jerk])
            return rate, Evaluation(Flow(rate, command, decided.exchange), applied)

        first = rate(0, carry.state, None)
        state, evaluations = runge_kutta(
            lambda stage, state: rate(stage, state, first[1].flow), carry.state, steps.length, first
        )
        flows = [each.flow for each in evaluations]
        sent = [flow.exchange.sent for flow in flows if flow.exchange]
        given = steps.length, moment.inverse_lag, evaluations[-1].applied
        followers = with_stops(platoon, carry.own, stored(state.followers), *given)
        jerk = larger(*(abs(flows[k].rate.followers[2]) for k in (0, -1)))
        return dataclasses.replace(
            carry,
            state=dataclasses.replace(state, followers=followers),
            commands=carry.commands and carry.commands.with_step([x.command for x in flows]),
            messages=carry.messages and carry.messages.with_step(sent),
            overstepped=_overstepped(carry, flows),
        ), jnp.where(steps.length > shortest_interval(), jerk, 0.0)

    def _record(self, carry: Carry) -> Record:
        study, moment, state, guard = self.model.study, self.moment, carry.state, carry.guard
        passed, held = self._opening_exchange(carry), guard.holding(Held()) if guard else Held()
        heard = self._opening_track(carry)
        wish = self._decided(moment.opening, moment.gains[1], state, held, heard).command
        record = Record(
            jnp.stack(carry.own, axis=1),
            loop.actuate(study, wish, carry.own, held)[0],
            passed.injected,
            carry.network.estimated()
            if carry.network
            else self.model.batch.map(loop.estimates, _joined(state)),
        )
        if guard is None:
            return record
        return dataclasses.replace(
            record,
            reading=jnp.stack(guard.reading, axis=1),
            received=passed.received[:, : study.packet_size],
            alarm=guard.alarm,
            intervening=guard.intervening,
        )


def _joined(state: LoopState) -> LoopState:
    """With the followers in one array, as the model has them."""
    return dataclasses.replace(state, followers=jnp.stack(list(state.followers), axis=1))


def _overstepped(carry: Carry, flows: list[Flow]) -> Bool[Array, " batch"] | None:
    """h ρ = 2 |k3 - k2| / |k2 - k1|, since the middle stages' states differ by h (k2 - k1) / 2.

    This is the stiffness test of Hairer and Wanner. It tells a blow-up of the method from one of
    a nonlinear law, whose Jacobian at the start says nothing of later states.
    """
    if carry.overstepped is None:
        return None
    k1, k2, k3 = (jax.tree.leaves((flow.rate.followers, flow.rate.memory)) for flow in flows[:3])

    def distance(first: list[Array], second: list[Array]) -> Float[Array, " batch"]:
        rows = [abs(a - b).reshape(-1, a.shape[-1]) for a, b in zip(first, second, strict=True)]
        return jnp.concatenate(rows).max(axis=0)

    is_unstable = ~(2 * distance(k3, k2) <= STABILITY_LIMIT * distance(k2, k1))
    is_sane = abs(carry.own[2]).max(axis=0) < DIVERGED_ACCELERATION
    return jnp.where(is_sane, is_unstable, carry.overstepped)
