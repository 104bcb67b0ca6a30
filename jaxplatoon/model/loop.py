"""The closed loop: vehicles, senders, links, observers and controller, joined as one ODE."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxplatoon.model.controller import View
from jaxplatoon.model.study import Study


class LoopState(eqx.Module):
    """The last two arrays have no columns when no observer runs."""

    followers: Float[Array, "follower 3"]
    memory: Float[Array, " follower"]
    senders: Float[Array, "sender z"]
    observers: Float[Array, "link chi"]


class Inputs(eqx.Module):
    """All that acts on the loop from outside, at one instant.

    Attributes:
        mode: the powertrain mode in force, one-hot.
        believed_mode: the one that the controllers know of.
    """

    leader: Float[Array, "4"]
    attack: Float[Array, "link packet"]
    noise: Float[Array, "link packet"]
    mode: Float[Array, "#follower mode"]
    believed_mode: Float[Array, "#follower mode"]
    auxiliary_mode: Int[Array, ""]


def initial_state(study: Study) -> LoopState:
    observer, followers = study.observer, study.graph.followers
    return LoopState(
        followers=jnp.asarray(study.initial),
        memory=jnp.zeros(followers),
        senders=jnp.zeros((followers, observer.auxiliary.states if observer else 0)),
        observers=jnp.zeros((len(study.graph.links), observer.states if observer else 0)),
    )


def inputs_at(
    study: Study, time: Float[Array, ""], step: tuple[Float[Array, ""], float] | None = None
) -> Inputs:
    """With a `step` (its start and length), the powertrain modes are averaged over it."""
    count = study.platoon.lags.shape[0]
    signals = jax.tree.map(jnp.atleast_2d, study.switching)

    def mode(delay: Float[Array, ""] | float) -> Float[Array, "#follower mode"]:
        if step is None:
            return jax.nn.one_hot(jax.vmap(lambda row: row.mode_at(time - delay))(signals), count)
        start, length = step
        return jax.vmap(lambda row: row.shares(start - delay, length, count))(signals)

    actual = mode(0.0)
    return Inputs(
        leader=study.leader.motion(time),
        attack=study.injection(time),
        noise=study.noise_at(time),
        mode=actual,
        believed_mode=actual if study.mode_delay is None else mode(study.mode_delay),
        auxiliary_mode=study.auxiliary_switching.mode_at(time),
    )


def _vehicles_ahead(inputs: Inputs, state: LoopState) -> Float[Array, "sender 3"]:
    return jnp.concatenate([inputs.leader[None, :3], state.followers[:-1]])


def sender_states(study: Study, inputs: Inputs, state: LoopState) -> Float[Array, "sender 3"]:
    """The moving-frame state of every vehicle but the last."""
    return _vehicles_ahead(inputs, state) + study.platoon.frame_offsets()[:-1]


def sent_messages(study: Study, inputs: Inputs, state: LoopState) -> Float[Array, "link message"]:
    """The honest messages: moving-frame state, auxiliary output, and command.

    The command is the controller's memory, which only Ploeg's law keeps and listens to.
    """
    *_, acceleration, jerk = inputs.leader
    leader_command = acceleration + jerk / jnp.sum(inputs.mode[0] / study.platoon.lags)
    commands = jnp.append(leader_command, study.platoon.saturate(state.memory)[:-1])
    if study.observer is None:
        outputs = jnp.zeros((study.graph.followers, study.packet_size - 3))
    else:
        outputs = study.observer.auxiliary.output(inputs.auxiliary_mode, state.senders)
    messages = [sender_states(study, inputs, state), outputs, commands[:, None]]
    return study.graph.from_senders(jnp.concatenate(messages, axis=-1))


def as_message(packet: Float[Array, "link packet"]) -> Float[Array, "link message"]:
    """A false acceleration falsifies the command that is sent beside it too."""
    return jnp.concatenate([packet, packet[:, 2:3]], axis=-1)


def estimates(study: Study, state: LoopState) -> Float[Array, "link packet"]:
    if study.observer is None:
        return jnp.zeros((len(study.graph.links), study.packet_size))
    return study.observer.estimate(state.observers)


def control(
    study: Study, inputs: Inputs, state: LoopState, trusted: Float[Array, "link message"]
) -> tuple[Float[Array, " follower"], Float[Array, " follower"]]:
    """The commands, within their limits, and the rate of the controller's memory."""
    view = View(
        own=state.followers,
        ahead=_vehicles_ahead(inputs, state),
        heard=trusted[:, :3] - study.graph.from_senders(study.platoon.frame_offsets()),
        heard_command=trusted[:, -1],
        mode=inputs.believed_mode,
        memory=state.memory,
        platoon=study.platoon,
        graph=study.graph,
    )
    command, memory_rate = study.controller(view)
    return study.platoon.saturate(command), memory_rate


def estimation_rates(
    study: Study,
    inputs: Inputs,
    state: LoopState,
    received: Float[Array, "link message"],
) -> tuple[Float[Array, "sender z"], Float[Array, "link chi"]]:
    if study.observer is None:
        return state.senders, state.observers
    mode = inputs.auxiliary_mode
    return (
        study.observer.auxiliary.rate(mode, state.senders, sender_states(study, inputs, state)),
        study.observer.rate(mode, state.observers, received[:, :-1]),
    )


def received_messages(
    study: Study, inputs: Inputs, state: LoopState
) -> Float[Array, "link message"]:
    return sent_messages(study, inputs, state) + as_message(inputs.attack + inputs.noise)


def vector_field(study: Study, inputs: Inputs, state: LoopState) -> LoopState:
    """The rate of the state, over continuous links."""
    received = received_messages(study, inputs, state)
    trusted = received - as_message(estimates(study, state))
    command, memory_rate = control(study, inputs, state, trusted)
    return LoopState(
        study.platoon.rate(inputs.mode, state.followers, command),
        memory_rate,
        *estimation_rates(study, inputs, state, received),
    )
