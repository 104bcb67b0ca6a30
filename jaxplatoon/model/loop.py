"""The closed loop: vehicles, senders, links, observers and controller, wired once.

`flow` is the vector field. Every integrator runs it, or differentiates it for its matrices. What
is sampled or delayed reaches it as `Held`, which the jump maps of `onboard` keep up to date.
It has three parts: the followers `decide`, their commands `actuate`, and the vehicles move.
"""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxplatoon.model.controller import View
from jaxplatoon.model.forgery import Forgery, Interception, Messages
from jaxplatoon.model.monitor import Watch, with_fallback
from jaxplatoon.model.sensor import Reading, ahead_of
from jaxplatoon.model.study import Study
from jaxplatoon.model.vehicle import Each, Motion

Skews = Mapping[str, float]
"""How far the clock of each source of events runs late, by its name. It settles ties."""


class LoopState(eqx.Module):
    """The last three arrays have no columns when nothing needs them.

    Attributes:
        followers: position, speed and acceleration, as deviations from steady cruising.
        memory: the controller's own state.
        senders: each vehicle's auxiliary state z.
        observers: each link's estimate of [z, y^a, x^a].
        insiders: what a lying sender's false state has added to its z.
    """

    followers: Float[Array, "follower 3"]
    memory: PyTree
    senders: Float[Array, "sender z"]
    observers: Float[Array, "link chi"]
    insiders: Float[Array, "link z"]


class Inputs(eqx.Module):
    """All that acts on the loop from outside, at one instant.

    Attributes:
        lie: the part of the attack's false state that the senders themselves tell.
        mode: the powertrain mode in force, one-hot.
        believed_mode: the one that the controllers know of.
        clocks: the time, as each forgery reads it.
    """

    leader: Float[Array, "4"]
    attack: Float[Array, "link packet"]
    lie: Float[Array, "link 3"]
    noise: Float[Array, "link packet"]
    mode: Float[Array, "#follower mode"]
    believed_mode: Float[Array, "#follower mode"]
    auxiliary_mode: Int[Array, ""]
    clocks: tuple[Float[Array, ""], ...]


class Delayed(eqx.Module):
    """A signal's earlier value: `past`, plus a `share` of the present one if the delay is short."""

    past: Float[Array, "..."]
    share: Float[Array, ""] | None = None

    def of(self, present: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.past if self.share is None else self.past + self.share * present


class Held(eqx.Module):
    """What the loop's sampled and delayed parts hand to the vector field, where it has them.

    Attributes:
        heard: the radio's newest corrected messages, carried forward to the present.
        recalled: for each forgery, the old message that it reuses.
        command: the one that the safety filter holds.
        actuation: the command, as it leaves the actuator's delay.
    """

    heard: Messages | None = None
    recalled: tuple[Delayed | None, ...] | None = None
    reading: Reading | None = None
    watch: Watch | None = None
    command: Float[Array, " follower"] | None = None
    actuation: Delayed | None = None


class Exchange(eqx.Module):
    """What passes over the links at one instant. `injected` is the false data, without noise."""

    sent: Messages
    received: Messages
    injected: Float[Array, "link packet"]


class Flow(eqx.Module):
    """The state's rate, which is None for a part that this does not move, and what drove it."""

    rate: LoopState
    command: Float[Array, " follower"]
    exchange: Exchange | None


def initial_state(study: Study) -> LoopState:
    observer, followers, links = study.observer, study.graph.followers, len(study.graph.links)
    auxiliary = observer.auxiliary.states if observer else 0
    memory = study.controller.initial_state(followers)
    return LoopState(
        followers=study.platoon.hold_at_rest(jnp.asarray(study.initial)),
        memory=jax.tree.map(lambda leaf: jnp.asarray(leaf, float), memory),
        senders=jnp.zeros((followers, auxiliary)),
        observers=jnp.zeros((links, observer.states if observer else 0)),
        insiders=jnp.zeros((links, auxiliary * study.has_insider)),
    )


def inputs_at(study: Study, time: Float[Array, ""], skews: Skews | None = None) -> Inputs:
    def clock(*names: str) -> Float[Array, ""]:
        return time - sum((skews or {}).get(name, 0.0) for name in names)

    def mode(time: Float[Array, ""]) -> Float[Array, "#follower mode"]:
        signals = jax.tree.map(jnp.atleast_2d, study.switching)
        modes = jax.vmap(lambda row: row.mode_at(time))(signals)
        return jax.nn.one_hot(modes, study.platoon.lags.shape[0])

    actual = believed = mode(clock("switching"))
    if study.mode_delay is not None:
        believed = mode(clock("switching", "mode_delay") - study.mode_delay)
    attack = lie = jnp.zeros((len(study.graph.links), study.packet_size))
    clocks = []
    for name, each in study.named_attacks().items():
        if isinstance(each, Forgery):
            clocks.append(clock(name))
            continue
        sources = each.sources(clock(name))
        # Unlike a product, a lone source's multiples fuse with their neighbours.
        added = each.weights.T * sources if len(sources) == 1 else each.weights.T @ sources
        attack, lie = attack + added, lie + added if each.insider else lie
    return Inputs(
        leader=study.leader.motion(clock("leader")),
        attack=attack,
        lie=lie[:, :3],
        noise=study.noise_at(time),
        mode=actual,
        believed_mode=believed,
        auxiliary_mode=study.auxiliary_switching.mode_at(clock("auxiliary")),
        clocks=tuple(clocks),
    )


def input_sources(study: Study) -> dict[str, PyTree]:
    """For each field of `Inputs`, the part of the study whose numbers it reads."""
    return {
        "leader": study.leader,
        "attack": study.injections,
        "lie": [each for each in study.injections if each.insider],
        "noise": study.noise,
        "mode": study.switching,
        "believed_mode": (study.switching, study.mode_delay),
        "auxiliary_mode": study.auxiliary_switching,
        "clocks": (),
    }


def vehicles_ahead(study: Study, inputs: Inputs, state: LoopState) -> Float[Array, "sender 3"]:
    followers = study.platoon.hold_at_rest(state.followers)
    return jnp.concatenate([inputs.leader[None, :3], followers[:-1]])


def sender_states(study: Study, inputs: Inputs, state: LoopState) -> Float[Array, "sender 3"]:
    """The moving-frame state of every vehicle but the last."""
    return vehicles_ahead(study, inputs, state) + study.platoon.frame_offsets()[:-1]


def sent_messages(study: Study, inputs: Inputs, state: LoopState) -> Messages:
    """The honest messages: moving-frame state, auxiliary output, and the controller's words."""
    platoon, (*_, acceleration, jerk) = study.platoon, inputs.leader
    words = study.controller.message(state.memory, state.followers, platoon)
    command = (acceleration + jerk / jnp.sum(inputs.mode[0] / platoon.lags)) / platoon.gain
    words = jnp.concatenate([command * jnp.eye(1, words.shape[1]), words[:-1]])
    if study.observer is None:
        outputs = jnp.zeros((study.graph.followers, study.packet_size - 3))
    else:
        outputs = study.observer.auxiliary.output(inputs.auxiliary_mode, state.senders)
    messages = [sender_states(study, inputs, state), outputs, words]
    return study.graph.from_senders(jnp.concatenate(messages, axis=-1))


def as_message(packet: Float[Array, "link packet"], like: Messages) -> Messages:
    """A false acceleration falsifies the command that is sent beside it too."""
    others = jnp.zeros((len(packet), like.shape[1] - packet.shape[1] - 1))
    return jnp.concatenate([packet, packet[:, 2:3], others], axis=-1)


def exchange(study: Study, inputs: Inputs, state: LoopState, held: Held) -> Exchange:
    sent = forged = sent_messages(study, inputs, state)
    size, memories = study.packet_size, held.recalled or (None,) * len(inputs.clocks)
    for forgery, time, memory in zip(study.forgeries, inputs.clocks, memories, strict=True):
        recalled = sent if memory is None else memory.of(sent)
        seen = Interception(sent, forged, recalled, study.platoon.cruise_speed, size)
        forged = forgery.forge(time, seen)
    added = inputs.attack
    if study.observer and study.has_insider:
        outputs = study.observer.auxiliary.output(inputs.auxiliary_mode, state.insiders)
        added += jnp.pad(outputs, ((0, 0), (3, 0)))
    injected = added + (forged - sent)[:, :size] if study.forgeries else added
    return Exchange(sent, forged + as_message(added + inputs.noise, sent), injected)


def estimates(study: Study, state: LoopState) -> Float[Array, "link packet"]:
    if study.observer is None:
        return jnp.zeros((len(study.graph.links), study.packet_size))
    return study.observer.estimate(state.observers)


def corrected(study: Study, state: LoopState, received: Messages) -> Messages:
    return received - as_message(estimates(study, state), received)


def view_of(study: Study, inputs: Inputs, state: LoopState, held: Held, heard: Messages) -> View:
    platoon, own = study.platoon, study.platoon.hold_at_rest(state.followers)
    ahead = vehicles_ahead(study, inputs, state)
    return View(
        own=own,
        ahead=ahead if held.reading is None else ahead_of(platoon, held.reading, own),
        heard=heard[:, :3] - study.graph.from_senders(platoon.frame_offsets()),
        heard_command=heard[:, study.packet_size],
        mode=inputs.believed_mode,
        memory=state.memory,
        platoon=platoon,
        graph=study.graph,
        heard_message=heard[:, study.packet_size :],
    )


def limited(study: Study, wish: Each, own: Motion, held: Held) -> Each:
    """The command that the followers would give, if their law asks for `wish`."""
    platoon, command = study.platoon, study.platoon.saturate(wish)
    if held.watch is not None and held.reading is not None and study.sensor is not None:
        command = with_fallback(command, held.watch, platoon, study.sensor, held.reading, own)
    return platoon.governed(command, own)


def control(study: Study, view: View, held: Held) -> tuple[Float[Array, " follower"], PyTree]:
    """The commands that the followers would give, and the rate of the controller's state."""
    wish, memory_rate = study.controller(view)
    return limited(study, wish, view.own.T, held), memory_rate


def decide(study: Study, inputs: Inputs, state: LoopState, held: Held) -> Flow:
    """The flow of all but the vehicles. Its command is the law's own, before any limit."""
    passed = senders = observers = insiders = None
    if (heard := held.heard) is None:
        passed = exchange(study, inputs, state, held)
        heard = corrected(study, state, passed.received)
    if passed is not None and study.observer is not None:
        mode, auxiliary = inputs.auxiliary_mode, study.observer.auxiliary
        senders = auxiliary.rate(mode, state.senders, sender_states(study, inputs, state))
        packets = passed.received[:, : study.packet_size]
        observers = study.observer.rate(mode, state.observers, packets)
        insiders = auxiliary.rate(mode, state.insiders, inputs.lie) if study.has_insider else None
    wish, memory_rate = study.controller(view_of(study, inputs, state, held, heard))
    rates: tuple = None, memory_rate, senders, observers, insiders
    return Flow(LoopState(*rates), wish, passed)


def actuate(study: Study, wish: Each, own: Motion, held: Held) -> tuple[Each, Each]:
    """The command that is given, and the one that reaches the powertrain."""
    command = held.command
    if command is None:
        command = limited(study, wish, study.platoon.held(own), held)
    return command, command if held.actuation is None else held.actuation.of(command)


def flow(study: Study, inputs: Inputs, state: LoopState, held: Held | None = None) -> Flow:
    held = held or Held()
    decided = decide(study, inputs, state, held)
    command, applied = actuate(study, decided.command, state.followers.T, held)
    motion = study.platoon.rate(inputs.mode, state.followers, applied)
    return Flow(dataclasses.replace(decided.rate, followers=motion), command, decided.exchange)


def vector_field(study: Study, inputs: Inputs, state: LoopState) -> LoopState:
    """The rate of the whole state, for a loop that samples and remembers nothing."""
    return jax.tree.map(
        lambda rate, value: jax.tree.map(jnp.zeros_like, value) if rate is None else rate,
        flow(study, inputs, state).rate,
        state,
        is_leaf=lambda rate: rate is None,
    )
