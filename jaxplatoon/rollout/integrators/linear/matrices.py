"""The linear loop as small matrices, found by differentiating the model's vector field.

The observer subtracts the honest signal exactly, so its estimate is a filter of the injection
alone. The vehicles see only what that estimate misses.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.model import loop
from jaxplatoon.model.graph import Graph
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.base import Record, Refusal
from jaxplatoon.rollout.integrators.batching import mixed
from jaxplatoon.rollout.integrators.slopes import slopes
from jaxplatoon.rollout.resolution import time_nudge


class Coupling(eqx.Module):
    """A follower's jerk is `own` times its state, plus `heard` times each state that it hears."""

    own: Float[Array, "mode follower 3"]
    heard: Float[Array, "mode link 3"]

    @staticmethod
    def of(study: Study) -> "Coupling":
        return Coupling(*slopes(study, lambda *given: loop.flow(*given).rate.followers[:, 2]))

    def dense(
        self, graph: Graph
    ) -> tuple[Float[Array, "mode 3*follower 3*vehicle"], Float[Array, "mode 3*follower link 3"]]:
        """The followers' rate from every vehicle's state, and from each link's residual.

        States are ordered by component and then by vehicle, with the leader first.
        """
        count, modes = graph.followers, self.own.shape[0]
        itself, vehicles = np.eye(count, count + 1, 1), np.eye(count + 1)
        incoming = vehicles[1:, graph.receivers]
        jerk = jnp.einsum("pic,ij->picj", self.own, itself)
        jerk += jnp.einsum("pec,ie,ej->picj", self.heard, incoming, vehicles[graph.senders])
        kinematics = np.kron(np.eye(2, 3, 1), itself)
        kinematics = jnp.broadcast_to(kinematics, (modes, *kinematics.shape))
        states = jnp.concatenate([kinematics, jerk.reshape(modes, count, -1)], axis=1)
        residuals = jnp.einsum("pec,ie->piec", self.heard, incoming)
        return states, jnp.pad(residuals, ((0, 0), (2 * count, 0), (0, 0), (0, 0)))


def observer_matrices(
    study: Study,
) -> tuple[
    Float[Array, "mode chi chi"], Float[Array, "mode chi packet"], Float[Array, "packet chi"]
]:
    """The filter from injection to estimate. It has no states when no observer runs."""
    if study.observer is None:
        packet = study.packet_size
        return jnp.zeros((1, 0, 0)), jnp.zeros((1, 0, packet)), jnp.zeros((packet, 0))
    observer = study.observer
    return *observer.matrices(), observer.estimate(jnp.eye(observer.states)).T


def channel_blocks(study: Study) -> Float[Array, "mode n n+input channel"]:
    """That filter's rate for each channel. States and packets both interleave their channels."""
    error, intake, _ = observer_matrices(study)
    channels = len(study.observer.channels) if study.observer else 1
    both = jnp.concatenate([error, intake], axis=-1)
    modes, rows, columns = both.shape
    blocks = both.reshape(modes, rows // channels, channels, columns // channels, channels)
    return jnp.diagonal(blocks, axis1=2, axis2=4)


def loop_parts(study: Study) -> tuple:
    """What the matrices depend on."""
    platoon = study.platoon
    vehicles = platoon.lags, platoon.lag_factors, platoon.gain, platoon.headway
    return vehicles, study.controller, study.observer


def require_linear(batch: Batch) -> None:
    if parts := batch.layout().nonlinear_parts():
        raise Refusal(f"needs the paper's linear loop, and this one has {' and '.join(parts)}")


def record_of(
    study: Study,
    followers: Float[Array, "time follower 3"],
    estimated: Float[Array, "time link packet"],
) -> Record:
    """Adds the attacks and the commands, which follow from these."""

    def command_at(given: tuple[Array, Array, Array]) -> Float[Array, " follower"]:
        time, followers, estimated = given
        inputs = loop.inputs_at(study, time)
        state = dataclasses.replace(loop.initial_state(study), followers=followers)
        received = loop.exchange(study, inputs, state, loop.Held()).received
        heard = received - loop.as_message(estimated, received)
        return loop.flow(study, inputs, state, loop.Held(heard)).command

    times = jnp.asarray(study.run.output_times()) + time_nudge(study.run)
    given = times, followers, estimated
    # All samples at once is faster, but holds several copies of a long platoon's messages.
    is_long = len(study.graph.links) > 100
    command = jax.lax.map(command_at, given) if is_long else jax.vmap(command_at)(given)
    injected = on_each_link(study, jax.vmap(study.attack_sources)(times))
    return Record(followers, command, injected, estimated)


def on_each_link(
    study: Study, sources: Float[Array, "time source packet"]
) -> Float[Array, "time link packet"]:
    """Written in place. A plain product would need a second, transposed copy of the result."""
    return mixed(study.attack_weights()[..., None], sources)
