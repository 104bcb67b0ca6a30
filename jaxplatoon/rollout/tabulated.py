"""The fastest path, for a linear loop whose matrices and timing the whole batch shares.

Between switches the loop is time-invariant, so one matrix takes the state and a cubic through
the inputs to the next state and the output samples on the way. A run has few kinds of step, so
those matrices are tabulated, and a step is one product with the batch as its columns.
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.model.exponential import TAYLOR_ORDER, square_repeatedly, taylor_terms
from jaxplatoon.model.leader import Cruise
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.linear import Coupling, observer_matrices
from jaxplatoon.rollout.metrics import Samples, Totals
from jaxplatoon.rollout.path import AbstractPath, Record, in_stretches, record_of
from jaxplatoon.rollout.plan import Plan
from jaxplatoon.rollout.resolution import HEADROOM, NODES, cubic_step


def _sources(study: Study) -> int:
    return sum(attack.weights.shape[-2] for attack in study.injections)


def _leader_inputs(study: Study) -> int:
    return 0 if isinstance(study.leader, Cruise) else 3


def table_width(study: Study) -> int:
    """States, and input values, in one step."""
    per_source = (study.observer.states if study.observer else 0) + NODES.size * study.packet_size
    return (
        3 * study.graph.followers
        + per_source * _sources(study)
        + NODES.size * _leader_inputs(study)
    )


def _system(
    study: Study, keep: bool
) -> tuple[Float[Array, "mode mode state column"], Float[Array, "output column"]]:
    """The rate for each pair of modes, and the outputs.

    Columns: followers, each source's observer, then the inputs: leader and sources.
    Outputs: followers, leader, each source's miss, and with `keep` its estimate.
    """
    count, sources, moving = study.graph.followers, _sources(study), _leader_inputs(study)
    error, intake, readout = observer_matrices(study)
    sizes = np.cumsum([3 * count, sources * error.shape[-1], moving, sources * study.packet_size])
    followers, observers, leader, injected = np.split(np.eye(sizes[-1]), sizes[:-1])
    observers = observers.reshape(sources, error.shape[-1], sizes[-1])
    injected = injected.reshape(sources, study.packet_size, sizes[-1])
    estimate = readout @ observers
    miss = (injected - estimate)[:, :3]
    ahead = leader if moving else np.zeros((3, sizes[-1]))
    vehicles = np.concatenate([ahead[:, None], followers.reshape(3, count, -1)], axis=1)
    from_states, from_residuals = Coupling.of(study).dense(study.graph)
    follower_rate = from_states @ vehicles.reshape(-1, sizes[-1])
    follower_rate += jnp.einsum("piec,se,scn->pin", from_residuals, study.attack_weights(), miss)
    observer_rate = error[:, None] @ observers + intake[:, None] @ injected
    observer_rate = observer_rate.reshape(error.shape[0], -1, sizes[-1])
    pairs = (follower_rate.shape[0], observer_rate.shape[0])
    rates = [
        jnp.broadcast_to(rate, (*pairs, *rate.shape[-2:]))
        for rate in (follower_rate[:, None], observer_rate)
    ]
    outputs = [followers, leader, miss, *([estimate] * keep)]
    rows = [output.reshape(-1, sizes[-1]) for output in outputs]
    return jnp.concatenate(rates, axis=2), jnp.concatenate(rows)


class Tabulated(AbstractPath):
    name: ClassVar[str] = "tabulated"
    plan: Plan

    def prepare(self, batch: Batch, keep: bool) -> Float[Array, "kind row column"]:
        study, plan = batch.member(0), self.plan
        rate, readout = _system(study, keep)
        states, columns = rate.shape[-2:]
        inputs, width = columns - states, table_width(study)
        # The inputs and their derivatives join the state, as a chain of integrators.
        generator = jnp.pad(rate, ((0, 0), (0, 0), (0, width - states), (0, width - columns)))
        generator += np.eye(width, k=inputs) * (np.arange(width) >= states)[:, None] * (inputs > 0)
        longest = cubic_step(study.run)
        squarings = max(math.ceil(math.log2(HEADROOM * study.run.stiffness * longest)), 0)
        terms = taylor_terms(generator * longest / 2**squarings).reshape(-1, width * width)
        pair = jax.nn.one_hot(
            plan.modes[:, 0] * rate.shape[1] + plan.modes[:, 1], rate.shape[0] * rate.shape[1]
        )
        powers = jnp.vander(plan.span / longest, TAYLOR_ORDER + 1, increasing=True)
        mixture = (powers[:, :, None] * pair[:, None]).reshape(pair.shape[0], -1)
        flows = square_repeatedly((mixture @ terms).reshape(-1, width, width), squarings)
        outputs = (readout @ flows[:, :columns])[plan.exponential[:, 1:]]
        rows = [
            flows[plan.exponential[:, 0], :states],
            outputs.reshape(outputs.shape[0], -1, width),
        ]
        table = jnp.concatenate(rows, axis=1)
        by_derivative = table[..., states:].reshape(*table.shape[:2], NODES.size, inputs)
        by_node = jnp.einsum("krdu,kdn->krnu", by_derivative, _derivatives_from_nodes(plan.length))
        return jnp.concatenate(
            [table[..., :states], by_node.reshape(*table.shape[:2], width - states)], axis=-1
        )

    def run(
        self, prepared: Float[Array, "kind row column"], batch: Batch, keep: bool
    ) -> tuple[Totals, Record | None]:
        plan, study, size = self.plan, batch.member(0), batch.size
        count, sources, moving = study.graph.followers, _sources(study), _leader_inputs(study)
        states = table_width(study) - NODES.size * (moving + sources * study.packet_size)
        weights = study.attack_weights()
        overlap = weights @ weights.T / weights.shape[1]

        def inputs_at(member: Study, time: Float[Array, ""]) -> Float[Array, " input"]:
            return jnp.concatenate(
                [member.leader.motion(time)[:moving], member.attack_sources(time).ravel()]
            )

        def step(state: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            kind, inputs = given
            result = prepared[kind] @ jnp.concatenate([state, inputs])
            return result[:states], result[states:]

        def advance(
            state: Array, stretch: tuple[Array, Array, Array]
        ) -> tuple[Array, Samples, tuple | None]:
            start, kind, sample = stretch
            times = (start[:, None] + plan.length[kind, None] * NODES).ravel()
            inputs = batch.map(
                lambda member: jax.vmap(inputs_at, (None, 0))(member, times),
                reads=lambda member: (member.leader, member.attacks),
            )
            inputs = jnp.broadcast_to(inputs, (*inputs.shape[:2], size))
            inputs = inputs.reshape(kind.size, prepared.shape[-1] - states, size)
            state, outputs = jax.lax.scan(step, state, (kind, inputs))
            followers, leader, miss, estimate = jnp.split(
                outputs.reshape(sample.size, -1, size),
                np.cumsum([3 * count, moving, 3 * sources]),
                axis=1,
            )
            followers = followers.reshape(sample.size, 3, count, size)
            miss = miss.reshape(sample.size, sources, 3, size)
            squared_miss = jnp.sum(
                overlap[..., None, None] * miss[:, :, None] * miss[:, None], (1, 2, 3)
            )
            leader = leader if moving else jnp.zeros((sample.size, 3, 1))
            samples = Samples(sample.reshape(-1, 1), followers, leader, squared_miss)
            return state, samples, (followers, estimate) if keep else None

        initial = batch.map(
            lambda member: member.initial.T.ravel(), reads=lambda member: member.initial
        )
        state = jnp.zeros((states, size)).at[: 3 * count].set(initial)
        totals, kept = in_stretches(advance, state, (plan.start, plan.kind, plan.sample), batch)
        if not keep:
            return totals, None

        def record(member: Study, followers: Array, estimate: Array) -> Record:
            by_source = estimate.reshape(estimate.shape[0], sources, study.packet_size)
            return record_of(member, followers.swapaxes(1, 2), weights.T @ by_source)

        return totals, batch.map(record, *(array[plan.row] for array in kept))


def _derivatives_from_nodes(length: Float[np.ndarray, " kind"]) -> Float[Array, "kind order node"]:
    """The derivatives, at a step's start, of the polynomial through the values at its nodes."""
    orders = np.arange(NODES.size)
    factorials = np.array([math.factorial(order) for order in orders])
    unit = np.linalg.inv(NODES[:, None] ** orders / factorials)
    return unit / jnp.asarray(length)[:, None, None] ** orders[:, None]
