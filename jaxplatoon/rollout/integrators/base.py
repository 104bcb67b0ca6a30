"""What the ways of stepping a study have in common."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxplatoon.model import loop
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.linear.batching import mixed
from jaxplatoon.rollout.metrics import Samples, Totals

State = TypeVar("State")


class Record(eqx.Module):
    """The output samples of one run, or with a last axis for the batch."""

    followers: Float[Array, "time follower 3 *batch"]
    command: Float[Array, "time follower *batch"]
    injected: Float[Array, "time link packet *batch"]
    estimated: Float[Array, "time link packet *batch"]


class AbstractPath(eqx.Module):
    name: ClassVar[str]

    def prepare(self, batch: Batch, keep: bool) -> PyTree:
        """Work that every piece of the batch shares."""
        return None

    @abstractmethod
    def run(self, prepared: PyTree, batch: Batch, keep: bool) -> tuple[Totals, Record | None]: ...


def spacing_policy(batch: Batch) -> tuple[Float[Array, " #batch"], Float[Array, " #batch"]]:
    return batch.map(
        lambda study: (study.platoon.headway, study.platoon.cruise_gap),
        reads=lambda study: study.platoon,
    )


def stretch_length(steps: int, longest: int) -> int:
    """A length of at most `longest` that wastes few steps at the end of the run."""
    return math.ceil(steps / math.ceil(steps / longest))


def in_stretches(
    advance: Callable[[State, Any], tuple[State, Samples, PyTree]],
    state: State,
    stretches: PyTree,
    batch: Batch,
) -> tuple[Totals, PyTree]:
    """Runs `advance` on each stretch, adds up its samples, and joins what else it returns.

    A gradient stores only the state between stretches, and runs each again on the way back.
    """
    policy = spacing_policy(batch)

    def step(carry: tuple[State, Totals], stretch: PyTree) -> tuple[tuple[State, Totals], PyTree]:
        state, samples, kept = advance(carry[0], stretch)
        return (state, carry[1].add(samples, batch.study.run, *policy)), kept

    start = (state, Totals.empty(batch.size))
    (_, totals), kept = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, stretches)
    return totals, jax.tree.map(
        lambda leaf: leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:]), kept
    )


def runge_kutta(
    rate: Callable[[int, State], tuple[State, PyTree]],
    state: State,
    length: Float[Array, "..."] | float,
) -> tuple[State, tuple[PyTree, PyTree, PyTree]]:
    """One classical step. `rate(stage, state)` is at the start (0), middle (1) or end (2).

    It returns a rate and a by-product; those of the three stages are handed on.
    """

    def moved(share: float, slope: State) -> State:
        return jax.tree.map(lambda value, change: value + share * length * change, state, slope)

    first, at_start = rate(0, state)
    second, _ = rate(1, moved(0.5, first))
    third, at_middle = rate(1, moved(0.5, second))
    fourth, at_end = rate(2, moved(1.0, third))
    slope = jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, first, second, third, fourth)
    return moved(1 / 6, slope), (at_start, at_middle, at_end)


def record_of(
    study: Study,
    followers: Float[Array, "time follower 3"],
    estimated: Float[Array, "time link packet"],
    memory: Float[Array, "time follower"] | None = None,
) -> Record:
    """Adds the attacks and commands, which follow from the states when links are continuous."""

    def command_at(given: tuple[Array, Array, Array, Array | None]) -> Float[Array, " follower"]:
        time, followers, estimated, memory = given
        blank, inputs = loop.initial_state(study), loop.inputs_at(study, time)
        memory = blank.memory if memory is None else memory
        state = loop.LoopState(followers, memory, blank.senders, blank.observers)
        trusted = loop.received_messages(study, inputs, state) - loop.as_message(estimated)
        return loop.control(study, inputs, state, trusted)[0]

    times = jnp.asarray(study.run.output_times())
    given = times, followers, estimated, memory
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
