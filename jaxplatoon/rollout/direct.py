"""The fast path for any linear loop: each member has its own matrices, noise and switches.

It takes Runge-Kutta steps that end on every switch. The work is a few small products for each
link, so it grows linearly with the platoon. The batch is the last axis of every array.
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.linear import Coupling, loop_parts, observer_matrices
from jaxplatoon.rollout.metrics import Samples, Totals
from jaxplatoon.rollout.path import (
    AbstractPath,
    Record,
    in_stretches,
    record_of,
    runge_kutta,
    stretch_length,
)
from jaxplatoon.rollout.resolution import time_nudge
from jaxplatoon.rollout.timeline import Timeline, timeline_of, timing_parts

STEPS_PER_STRETCH = 32
State = tuple[Float[Array, "3 follower batch"], Float[Array, "chi stream batch"]]


def _matrices(study: Study) -> tuple[Array, Array, Float[Array, "mode n n+c channel 1"]]:
    """Component first. The observer's are split into its channels."""
    coupling, (error, intake, _) = Coupling.of(study), observer_matrices(study)
    channels = study.observer.channels.shape[0] if study.observer else 1
    both = jnp.concatenate([error, intake], axis=-1)
    modes, rows, columns = both.shape
    blocks = both.reshape(modes, rows // channels, channels, columns // channels, channels)
    blocks = jnp.diagonal(blocks, axis1=2, axis2=4)[..., None]
    return coupling.own.swapaxes(1, 2), coupling.heard.swapaxes(1, 2), blocks


def _select(
    table: Float[Array, "mode ... #batch"], mode: Int[Array, " #batch"]
) -> Float[Array, "... #batch"]:
    if mode.size == 1:
        return table[mode[0]]
    chosen = table[0]
    for index in range(1, table.shape[0]):
        chosen = jnp.where(mode == index, table[index], chosen)
    return chosen


def _mix(
    weights: Float[Array, "source link #batch"], values: Float[Array, "... source batch"]
) -> Float[Array, "... link batch"]:
    if 0 < weights.shape[0] <= 4:  # a short sum fuses with its neighbours; a product does not
        terms = [weights[index] * values[..., index, None, :] for index in range(weights.shape[0])]
        return sum(terms[1:], terms[0])
    return jnp.einsum("seb,...sb->...eb", weights, values)


class Direct(AbstractPath):
    name: ClassVar[str] = "direct"

    def run(self, prepared: None, batch: Batch, keep: bool) -> tuple[Totals, Record | None]:
        study, size = batch.member(0), batch.size
        graph, observer = study.graph, study.observer
        own, heard, blocks = batch.map(_matrices, reads=loop_parts)
        weights = batch.map(Study.attack_weights, reads=lambda s: [a.weights for a in s.injections])
        # A stream is what one observer filters: an attack's source or, with noise, a whole link.
        by_link = study.noise is not None or weights.shape[0] >= len(graph.links)
        streams = len(graph.links) if by_link else weights.shape[0]

        def to_links(values: Float[Array, "... stream batch"]) -> Float[Array, "... link batch"]:
            return values if by_link else _mix(weights, values)

        def step(state: State, given: tuple) -> tuple[State, State]:
            steps, leader, sources, noise = given
            mine, theirs = _select(own, steps.mode), _select(heard, steps.mode)
            block = _select(blocks, steps.auxiliary_mode)

            def rate(stage: int, state: State) -> tuple[State, None]:
                followers, observers = state
                injected = _mix(weights, sources[stage]) if by_link else sources[stage]
                if noise is not None:
                    injected += noise[0] + (stage - 1) * steps.length / 2 * noise[1]
                injected = jnp.broadcast_to(injected, (*injected.shape[:2], size))
                residual = to_links(injected[:3] - observers[-3:] if observer else injected[:3])
                ahead = jnp.broadcast_to(leader[stage][:, None], (3, 1, size))
                vehicles = jnp.concatenate([ahead, followers], axis=1)
                pull = sum(
                    theirs[k] * (graph.from_senders(vehicles[k]) + residual[k]) for k in range(3)
                )
                jerk = sum(
                    (mine[k] * followers[k] for k in range(3)),
                    graph.sum_incoming(jnp.asarray(pull)),
                )
                columns = [
                    column
                    for part in (observers, injected)
                    for column in part.reshape(
                        part.shape[0] // block.shape[2], block.shape[2], streams, size
                    )
                ]
                change = sum(block[:, k] * column for k, column in enumerate(columns))
                follower_rate = jnp.concatenate([followers[1:], jerk[None]])
                return (follower_rate, jnp.reshape(change, observers.shape)), None

            shown = state[1] if keep else state[1][-3:]
            return runge_kutta(rate, state, steps.length)[0], (state[0], shown)

        def advance(state: State, steps: Timeline) -> tuple[State, Samples, PyTree]:
            leader, sources = (
                batch.map(
                    lambda s, start, length, read=read: _at_stages(s, read(s), start, length),
                    steps.start,
                    steps.length,
                    reads=part,
                )
                for read, part in (
                    (lambda s: lambda t: s.leader.motion(t)[:3], lambda s: s.leader),
                    (lambda s: lambda t: s.attack_sources(t).T, lambda s: s.attacks),
                )
            )
            middle = steps.start + steps.length / 2
            noise = (
                batch.map(_noise_lines, middle, reads=lambda s: s.noise) if study.noise else None
            )
            state, (followers, observers) = jax.lax.scan(
                step, state, (steps, leader, sources, noise)
            )
            attack = _mix(weights, sources[:, 3, :3]) if by_link else sources[:, 3, :3]
            miss = to_links(attack - observers[:, -3:] if observer else attack)
            samples = Samples(
                steps.sample, followers, leader[:, 3], 3 * jnp.mean(miss**2, axis=(1, 2))
            )
            return state, samples, (followers, observers) if keep else None

        steps, rows = batch.map(timeline_of, reads=timing_parts)
        initial = batch.map(lambda member: member.initial.T, reads=lambda member: member.initial)
        state = (
            jnp.broadcast_to(initial, (3, graph.followers, size)),
            jnp.zeros((observer.states if observer else 0, streams, size)),
        )
        totals, kept = in_stretches(advance, state, _in_stretches(steps), batch)
        if not keep:
            return totals, None

        def record(member: Study, rows: Array, followers: Array, observers: Array) -> Record:
            estimate = observers[rows].swapaxes(1, 2) @ observer_matrices(member)[2].T
            estimate = estimate if by_link else member.attack_weights().T @ estimate
            return record_of(member, followers[rows].swapaxes(1, 2), estimate)

        return totals, batch.map(record, rows, *kept)


def _at_stages(
    study: Study, signal, start: Float[Array, " step"], length: Float[Array, " step"]
) -> Float[Array, "step 4 ..."]:
    """A signal at each step's start, middle and end, seen from inside; then at the very start."""
    nudge = time_nudge(study.run)
    inside = jnp.stack([start + nudge, start + length / 2, start + length], axis=1)
    inside = jnp.minimum(inside, (start + length - nudge)[:, None])
    return jax.vmap(jax.vmap(signal))(jnp.concatenate([inside, start[:, None] + nudge], axis=1))


def _noise_lines(
    study: Study, times: Float[Array, " step"]
) -> tuple[Float[Array, "step packet link"], ...]:
    assert study.noise is not None
    return tuple(array.swapaxes(1, 2) for array in jax.vmap(study.noise.line_at)(times))


def _in_stretches(steps: Timeline) -> Timeline:
    """The last step has no length, so repeating it pads the last stretch harmlessly."""
    count = steps.start.shape[0]
    length = stretch_length(count, STEPS_PER_STRETCH)
    padding = ((0, length * math.ceil(count / length) - count), (0, 0))
    return jax.tree.map(
        lambda leaf: jnp.pad(leaf, padding, "edge").reshape(-1, length, leaf.shape[-1]), steps
    )
