"""The model's Jacobians at steady cruising, for the tuner, the certificate search and the steps."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.model import fleet, loop
from jaxplatoon.model.channel import extrapolate
from jaxplatoon.model.controller import AbstractController, View
from jaxplatoon.model.graph import Graph
from jaxplatoon.model.study import Study
from jaxplatoon.model.vehicle import Platoon


class LawSlopes(NamedTuple):
    """Of each follower's command, and of its memory's rate, in each signal that it reads."""

    own: Float[Array, "mode 2 follower 3"]
    ahead: Float[Array, "mode 2 follower 3"]
    heard: Float[Array, "mode 2 link 3"]
    heard_command: Float[Array, "mode 2 link"]
    memory: Float[Array, "mode 2 follower"]


def _modes(platoon: Platoon) -> Float[Array, "mode 1 mode"]:
    return jnp.eye(platoon.lags.shape[0])[:, None]


def law_slopes(controller: AbstractController, platoon: Platoon, graph: Graph) -> LawSlopes:
    """For a law whose memory is one number, and whose followers each read their own signals."""

    def totals(signals: list[Array], mode: Array) -> Float[Array, "2"]:
        own, ahead, heard, command, memory = signals
        view = View(own, ahead, heard, command, mode, memory, platoon, graph)
        return jnp.stack([each.sum() for each in controller(view)])

    # Each entry reaches one follower only, so the gradient of a sum holds the whole Jacobian.
    followers, links = graph.followers, len(graph.links)
    at_rest = [jnp.zeros(x) for x in ((followers, 3), (followers, 3), (links, 3), links, followers)]
    return LawSlopes(*jax.vmap(jax.jacrev(totals), (None, 0))(at_rest, _modes(platoon)))


def vehicle_matrices(platoon: Platoon) -> Float[Array, "mode follower 3 4"]:
    """[A_p, B_p] of each follower, away from standstill."""
    moving, count = platoon.unconstrained(), platoon.lag_factors.shape[0]

    def rate(mode: Array, point: Float[Array, "4"]) -> Float[Array, "follower 3"]:
        return moving.rate(mode, jnp.tile(point[:3], (count, 1)), jnp.full(count, point[3]))

    return jax.vmap(jax.jacfwd(rate, 1), (0, None))(_modes(platoon), jnp.zeros(4))


def coupling(study: Study) -> tuple[Float[Array, "mode follower 3"], Float[Array, "mode link 3"]]:
    """A linear law's jerk, in each follower's own state and in each state that it hears."""
    law = law_slopes(study.controller, study.platoon, study.graph)
    free, driven = jnp.split(vehicle_matrices(study.platoon)[:, :, 2], [3], axis=-1)
    return free + driven * law.own[:, 0], driven[:, study.graph.receivers - 1] * law.heard[:, 0]


@functools.lru_cache(256)
def carried_forward(age: float) -> Float[np.ndarray, "3 3"]:
    """What a receiver does to a packet of this age, to bring it up to date."""
    with jax.enable_x64(True):
        return np.asarray(_carried(float(age))).T


@jax.jit
def _carried(age: Float[Array, ""]) -> Float[Array, "3 3"]:
    return extrapolate(jnp.eye(3), age)


def follower_blocks(study: Study) -> Float[Array, "2 mode follower state state"]:
    """Each follower's own loop, with any law and vehicle, at the start and at equilibrium.

    No saturation hides the gains. Followers read only those ahead, so these hold all the poles.
    """
    platoon = study.platoon.unconstrained()
    study = dataclasses.replace(study, platoon=platoon, attacks=(), noise=None)
    start, inputs = loop.initial_state(study), loop.inputs_at(study, jnp.zeros(()))
    leaves, structure = jax.tree.flatten((start.followers, start.memory, start.vehicles))
    followers, ends = study.graph.followers, np.cumsum([leaf[0].size for leaf in leaves])

    def joined(parts: Any) -> Float[Array, "follower state"]:
        return jnp.hstack([x.reshape(followers, x[0].size) for x in jax.tree.leaves(parts)])

    def state_of(rows: Float[Array, "follower state"]) -> loop.LoopState:
        parts = zip(jnp.split(rows, ends[:-1], axis=1), leaves, strict=True)
        own, memory, vehicles = structure.unflatten([x.reshape(leaf.shape) for x, leaf in parts])
        return dataclasses.replace(start, followers=own, memory=memory, vehicles=vehicles)

    def blocks(rows: Array, mode: Array) -> Float[Array, "follower state state"]:
        given = dataclasses.replace(inputs, mode=mode, believed_mode=mode)
        heard = loop.as_track(study, loop.sent_messages(study, given, state_of(rows)))
        view = loop.view_of(study, given, state_of(rows), loop.Held(), heard)
        around = loop.surroundings(study, given, state_of(rows))

        def rate(change: Float[Array, " state"]) -> Float[Array, "follower state"]:
            state = state_of(rows + change)
            seen = dataclasses.replace(view, own=state.followers, memory=state.memory)
            command, memory = fleet.nominal_commands(study, seen)
            motion, vehicles = fleet.vehicle_rates(
                study, mode, state.followers, state.vehicles, command, around
            )
            return joined((motion, memory, vehicles))

        return jax.jacfwd(rate)(jnp.zeros(ends[-1]))

    points = jnp.stack([joined(leaves), joined([loop.equilibrium(study), leaves[1:]])])
    return jax.vmap(jax.vmap(blocks, (None, 0)), (0, None))(points, _modes(platoon))
