"""The closed loop: vehicles, senders, links, observers and controller, wired once.

`flow` is the vector field. Every integrator runs it, and every linear model is its Jacobian. What
is sampled or delayed reaches it as `Held`, which the jump maps of `network` keep up to date.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxplatoon.model import fleet, lane
from jaxplatoon.model.channel import extrapolate
from jaxplatoon.model.controller import View
from jaxplatoon.model.fleet import ByGroup
from jaxplatoon.model.forgery import Forgery, Interception, Messages
from jaxplatoon.model.message import STANDARDS
from jaxplatoon.model.observer import Observer
from jaxplatoon.model.onboard import Onboard, Slew, Track
from jaxplatoon.model.order import chosen
from jaxplatoon.model.sensor import Reading, ahead_of
from jaxplatoon.model.study import Members, Study
from jaxplatoon.model.vehicle import Surroundings

Skews = Mapping[str, float]
"""How far the clock of each source of events runs late, by its name. It settles ties."""


class LoopState(eqx.Module):
    """Arrays have no columns when nothing needs them.

    Attributes:
        followers: position, speed and acceleration, as deviations from steady cruising.
        memory: the controller's own state.
        senders: each vehicle's auxiliary state z.
        observers: each link's estimate of [z, y^a, x^a].
        insiders: what a lying sender's false state has added to its z.
        vehicles: any states that they have beyond their motion.
    """

    followers: Float[Array, "follower 3"]
    memory: PyTree
    senders: Float[Array, "sender z"]
    observers: Float[Array, "link chi"]
    insiders: Float[Array, "link z"]
    vehicles: ByGroup


class Inputs(eqx.Module):
    """All that acts on the loop from outside, at one instant.

    Attributes:
        lie: the part of the attack's false state that the senders themselves tell.
        mode: the powertrain mode in force, one-hot.
        believed_mode: the one that the controllers know of.
        clocks: the time, as each forgery reads it.
        events: whether each is on.
        entries: where those that came into the lane did so. With none, the lane holds no others.
    """

    time: Float[Array, ""]
    leader: Float[Array, "4"]
    attack: Float[Array, "link packet"]
    lie: Float[Array, "link 3"]
    noise: Float[Array, "link packet"]
    mode: Float[Array, "#follower mode"]
    believed_mode: Float[Array, "#follower mode"]
    auxiliary_mode: Int[Array, ""]
    clocks: tuple[Float[Array, ""], ...]
    events: lane.Flags = ()
    entries: lane.Entries = ()


class Delayed(eqx.Module):
    """A signal's earlier value: `past`, plus a `share` of the present one if the delay is short."""

    past: Float[Array, "..."]
    share: Float[Array, "..."] | None = None

    def of(self, present: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.past if self.share is None else self.past + self.share * present

    @staticmethod
    def joined(parts: list[tuple[Members, "Delayed"]], followers: int) -> "Delayed | None":
        """Each for its members. Any other follower's signal is not delayed."""
        if not parts or parts[0][0].size == followers:
            return parts[0][1] if parts else None
        whole = Delayed(jnp.zeros(followers), jnp.ones(followers))
        for members, part in parts:
            own = Delayed(part.past, jnp.zeros(()) if part.share is None else part.share)
            whole = chosen(np.isin(np.arange(followers), members), own, whole)
        return whole


class Held(eqx.Module):
    """What the loop's sampled and delayed parts hand to the vector field, where it has them.

    Attributes:
        heard: the radio's newest corrected packets, carried forward to the present.
        recalled: for each forgery, the old message that it reuses.
        supervision: the states of the detectors and the fallbacks.
        command: the one that is held, for those that hold theirs.
        offset: how far the packets misplace the vehicle ahead of each.
        slew: for a jerk limit between readings.
        actuation: the command, as it leaves the actuator's delay.
        resting: those that stood still as the step began. The others run on through a stop.
    """

    heard: Track | None = None
    recalled: tuple[Delayed | None, ...] | None = None
    reading: Reading | None = None
    supervision: ByGroup | None = None
    command: Float[Array, " follower"] | None = None
    actuation: Delayed | None = None
    resting: Bool[Array, " follower"] | None = None
    slew: Slew | None = None
    offset: Float[Array, " follower"] | None = None


class Exchange(eqx.Module):
    """What passes over the links at one instant. `injected` is the false data, without noise."""

    sent: Messages
    received: Messages
    injected: Float[Array, "link packet"]


class Flow(eqx.Module):
    """The state's rate, and what drove it. With a radio, nothing passes over the links in between.

    Attributes:
        command, applied: the one that is given, and the one that reaches the powertrain.
    """

    rate: LoopState
    command: Float[Array, " follower"]
    applied: Float[Array, " follower"]
    exchange: Exchange | None


def equilibrium(study: Study) -> Float[Array, "follower 3"]:
    """Steady cruising, with each follower at the gap that its own policy asks for."""
    motion = jnp.zeros((study.graph.followers, 3))
    return (
        motion.at[:, 0].set(study.formation().places(jnp.zeros(()))) if study.has_humans else motion
    )


def initial_state(study: Study) -> LoopState:
    observer, followers, links = study.observer, study.graph.followers, len(study.graph.links)
    auxiliary = study.auxiliary.states if study.auxiliary else 0
    motion = study.platoon.hold_at_rest(equilibrium(study) + study.initial)
    start = observer.initial_state() if isinstance(observer, Observer) else jnp.zeros(0)
    return LoopState(
        followers=motion,
        memory=jax.tree.map(lambda leaf: jnp.asarray(leaf, float), fleet.initial_memory(study)),
        senders=jnp.zeros((followers, auxiliary)),
        observers=jnp.tile(start, (links, 1)),
        insiders=jnp.zeros((links, auxiliary * study.has_insider)),
        vehicles=fleet.initial_internals(study, motion),
    )


def inputs_at(
    study: Study, time: Float[Array, ""], skews: Skews | None = None, during: Inputs | None = None
) -> Inputs:
    """The modes, the events and the noise are those of `during`, if that is given."""

    def clock(*names: str) -> Float[Array, ""]:
        return time - sum((skews or {}).get(name, 0.0) for name in names)

    def mode(time: Float[Array, ""]) -> Float[Array, "#follower mode"]:
        signals = jax.tree.map(jnp.atleast_2d, study.switching)
        modes = jax.vmap(lambda row: row.mode_at(time))(signals)
        return jax.nn.one_hot(modes, study.platoon.lags.shape[0])

    attack = lie = jnp.zeros((len(study.graph.links), study.packet_size))
    clocks = []
    for name, each in study.named_attacks().items():
        if isinstance(each, Forgery):
            clocks.append(clock(name))
            continue
        added = each.weights.T @ each.sources(clock(name))
        attack, lie = attack + added, lie + added if each.insider else lie
    signals: dict[str, Any] = {"leader": study.leader.motion(clock("leader")), "attack": attack}
    signals |= {"time": time, "lie": lie[:, :3], "clocks": tuple(clocks)}
    if during is not None:
        return dataclasses.replace(during, **signals)
    actual = believed = mode(clock("switching"))
    if study.mode_delay is not None:
        believed = mode(clock("switching", "mode_delay") - study.mode_delay)
    return Inputs(
        noise=study.noise_at(time),
        mode=actual,
        believed_mode=believed,
        auxiliary_mode=study.auxiliary_switching.mode_at(clock("auxiliary")),
        events=tuple(each.is_on(clock(name)) for name, each in study.named_events().items()),
        **signals,
    )


def all_vehicles(study: Study, inputs: Inputs, state: LoopState) -> lane.Vehicles:
    return jnp.concatenate([inputs.leader[None, :3], study.platoon.hold_at_rest(state.followers)])


def ahead(study: Study, inputs: Inputs, state: LoopState) -> lane.Ahead:
    vehicles = all_vehicles(study, inputs, state)
    return lane.nearest(study, inputs.time, inputs.events, inputs.entries, vehicles)


def concerned(study: Study, inputs: Inputs, kind: type) -> Int[Array, " follower"]:
    """How many events of that kind are on, for each follower."""
    places = jnp.arange(1, study.graph.followers + 1)
    pairs: Any = zip(study.events, inputs.events, strict=True)
    counts = (is_on & (places == x.follower) for x, is_on in pairs if isinstance(x, kind))
    return sum(counts, jnp.zeros_like(places))


def surroundings(study: Study, inputs: Inputs, state: LoopState) -> Surroundings | None:
    """None for the paper's vehicles, which feel nothing of them."""
    if not study.having("vehicle").any():
        return None
    formation, count = study.formation(), study.graph.followers
    own = state.followers + formation.offsets()[1:] + study.platoon.frame(inputs.time)
    grade = grade_rate = jnp.zeros(count)
    if study.road is not None:
        grade, grade_rate = jax.jvp(jax.vmap(study.road.grade_at), (own[:, 0],), (own[:, 1],))
    gap, gap_rate, _ = (ahead(study, inputs, state).motion - state.followers).T
    is_followed = jnp.arange(count) < count - 1
    return Surroundings(grade, grade_rate, formation.cruise_gap + gap, gap_rate, is_followed, count)


def sender_states(study: Study, inputs: Inputs, state: LoopState) -> Float[Array, "sender 3"]:
    """The moving-frame state of every vehicle but the last, as it would send it."""
    states, radio = (
        (all_vehicles(study, inputs, state) + study.formation().offsets())[:-1],
        study.radio,
    )
    if radio and radio.drift:  # its clock shows the stamp when the true time is earlier
        position, time = radio.drift.errors(inputs.time)[:, :-1]
        states = (
            extrapolate(states, -time).at[:, 0].add(position - study.platoon.cruise_speed * time)
        )
    if radio and radio.message:
        frame = study.platoon.frame(inputs.time)
        states = STANDARDS[radio.message].rounded(states + frame) - frame
    return states


def sent_messages(study: Study, inputs: Inputs, state: LoopState) -> Messages:
    """The honest messages: moving-frame state, auxiliary output, and the controller's words."""
    platoon, (*_, acceleration, jerk) = study.platoon, inputs.leader
    words = fleet.messages(study, state.memory, state.followers)
    command = (acceleration + jerk / jnp.sum(inputs.mode[0] / platoon.lags)) / platoon.gain
    words = jnp.concatenate([jnp.zeros_like(words[:1]).at[0, 0].set(command), words[:-1]])
    if study.auxiliary is None:
        outputs = jnp.zeros((study.graph.followers, study.packet_size - 3))
    else:
        outputs = study.auxiliary.output(inputs.auxiliary_mode, state.senders)
    motion = sender_states(study, inputs, state)
    if study.radio and study.radio.message:  # the acceleration stands in for the command
        words = jnp.zeros_like(words).at[:, 0].set(motion[:, 2] / platoon.gain)
    messages = [motion, outputs, words]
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
    if study.auxiliary and study.has_insider:
        outputs = study.auxiliary.output(inputs.auxiliary_mode, state.insiders)
        added += jnp.pad(outputs, ((0, 0), (3, 0)))
    injected = added + (forged - sent)[:, :size] if study.forgeries else added
    if study.live_links is not None:
        injected = chosen(study.live_links, injected, 0.0)
    return Exchange(sent, forged + as_message(added + inputs.noise, sent), injected)


def estimates(study: Study, state: LoopState) -> Float[Array, "link packet"]:
    if not isinstance(study.observer, Observer):
        return jnp.zeros((len(study.graph.links), study.packet_size))
    estimate, is_corrected = study.observer.estimate(state.observers), corrected_links(study)
    return estimate if is_corrected.all() else chosen(is_corrected, estimate, 0.0)


def corrected_links(study: Study) -> Bool[np.ndarray, " link"]:
    """Those that are live, and whose receiver runs the estimator."""
    runs = study.having("observer")[study.graph.receivers - 1]
    return runs if study.live_links is None else runs & study.live_links


def as_track(study: Study, messages: Messages) -> Track:
    """Of messages that have just come."""
    return Track(messages[:, :3], messages[:, study.packet_size :], jnp.zeros(len(messages)))


def corrected(study: Study, state: LoopState, received: Messages) -> Track:
    return as_track(study, received - as_message(estimates(study, state), received))


def as_deviations(study: Study, heard: Track, time: Float[Array, ""]) -> Track:
    """As each receiver takes them, with its own errors of position and of time."""
    offsets = study.graph.from_senders(study.formation().offsets())
    if study.radio and study.radio.drift:
        position, early = (
            study.graph.from_receivers(x[1:]) for x in study.radio.drift.errors(time)
        )
        heard = heard.aged(early)
        offsets = offsets.at[:, 0].add(position - study.platoon.cruise_speed * early)
    return dataclasses.replace(heard, motion=heard.motion - offsets)


def view_of(study: Study, inputs: Inputs, state: LoopState, held: Held, heard: Track) -> View:
    platoon, own = study.platoon, study.platoon.hold_at_rest(state.followers)
    seen, senses, is_live = (
        ahead(study, inputs, state).motion,
        study.having("sensor"),
        study.live_links,
    )
    if held.reading is not None:
        read = ahead_of(study.formation(), held.reading, own)
        seen = read if senses.all() else chosen(senses, read, seen)
    motion, words = as_deviations(study, heard, inputs.time).motion, heard.words
    if held.offset is not None:
        motion = motion.at[study.graph.nearest, 0].add(-held.offset)
    if is_live is not None:
        motion, words = chosen(is_live, (motion, words), (study.graph.from_receivers(seen), 0.0))
    return View(
        own=own,
        ahead=seen,
        heard=motion,
        heard_command=words[:, 0],
        mode=inputs.believed_mode,
        memory=state.memory,
        platoon=platoon,
        graph=study.graph,
        heard_message=words,
        is_live=None if is_live is None else tuple(is_live.tolist()),
    )


def limited(
    study: Study, nominal: Float[Array, " follower"], own: Float[Array, "follower 3"], held: Held
) -> Float[Array, " follower"]:
    """The commands that the followers give, if their laws ask for these."""

    def one(onboard: Onboard, _: Any, supervision: Any, *given: Any) -> tuple[None, Array]:
        filtered, earlier, *rest = given
        if onboard.holds and filtered is not None:
            return None, filtered
        slew = held.slew and Slew(earlier, held.slew.elapsed)
        return None, onboard.command(supervision, *rest, slew)  # pyright: ignore[reportCallIssue]

    if held.command is not None and study.holding().all():
        return held.command
    given = held.command, held.slew and held.slew.command, own, held.reading, nominal
    return fleet.each_follower(study, one, held.supervision, *given)[1]


def flow(study: Study, inputs: Inputs, state: LoopState, held: Held | None = None) -> Flow:
    held, rate, passed = held or Held(), jax.tree.map(jnp.zeros_like, state), None
    if (heard := held.heard) is None:
        passed = exchange(study, inputs, state, held)
        heard = corrected(study, state, passed.received)
    if passed is not None and isinstance(study.observer, Observer):
        mode, auxiliary = inputs.auxiliary_mode, study.observer.auxiliary
        rate = dataclasses.replace(
            rate,
            senders=auxiliary.rate(mode, state.senders, sender_states(study, inputs, state)),
            observers=study.observer.rate(
                mode, state.observers, passed.received[:, : study.packet_size]
            ),
            insiders=auxiliary.rate(mode, state.insiders, inputs.lie)
            if study.has_insider
            else rate.insiders,
        )
    view = view_of(study, inputs, state, held, heard)
    if held.resting is not None and study.takes_long_steps:
        view = dataclasses.replace(view, own=state.followers)  # so the step stays smooth at a stop
    nominal, memory = fleet.nominal_commands(study, view)
    if study.is_sampled:  # the readings move it on
        memory = fleet.for_followers(study, study.having("sensor"), rate.memory, memory)
    command = limited(study, nominal, study.platoon.hold_at_rest(state.followers), held)
    applied = command if held.actuation is None else held.actuation.of(command)
    around = surroundings(study, inputs, state)
    motion, vehicles = fleet.vehicle_rates(
        study, inputs.mode, state.followers, state.vehicles, applied, around, held.resting
    )
    rate = dataclasses.replace(rate, followers=motion, memory=memory, vehicles=vehicles)
    return Flow(rate, command, applied, passed)


def vector_field(study: Study, inputs: Inputs, state: LoopState) -> LoopState:
    """The rate of the whole state, for a loop that samples and remembers nothing."""
    return flow(study, inputs, state).rate
