"""The fastest path, for a linear loop whose matrices and timing the whole batch shares.

A run has few kinds of step, so their matrices are tabulated, and a step is one product with the
batch as its columns.
"""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.base import (
    AbstractPath,
    Record,
    in_stretches,
    on_each_link,
    record_of,
)
from jaxplatoon.rollout.integrators.linear.expm.plan import Plan
from jaxplatoon.rollout.integrators.linear.expm.table import Sizes, Table, table_of
from jaxplatoon.rollout.integrators.linear.inputs import leader_at, sources_at
from jaxplatoon.rollout.metrics import Samples, Totals
from jaxplatoon.rollout.resolution import NODES


class Tabulated(AbstractPath):
    name: ClassVar[str] = "tabulated"
    plan: Plan

    def prepare(self, batch: Batch, keep: bool) -> Table:
        return table_of(batch.member(0), self.plan, batch.study.packet_size if keep else 3)

    def run(self, prepared: Table, batch: Batch, keep: bool) -> tuple[Totals, Record | None]:
        plan, study, size = self.plan, batch.member(0), batch.size
        sizes, weights = Sizes.of(study), study.attack_weights()
        output_times = jnp.asarray(study.run.output_times())

        flipped = jax.tree.map(lambda table: table.mT, prepared)

        # Else a gradient would store a copy of each step's matrices.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def step(state: Array, given: tuple[Array, Array]) -> tuple[Array, list[Array]]:
            kind, inputs = given
            known = jnp.concatenate([state, inputs])
            outputs = _product(prepared.outputs[kind], flipped.outputs[kind], known)
            outputs = outputs.reshape(plan.sample.shape[-1], -1, size)
            # Split after the loop, their gradients would fuse into one slow, scalar operation.
            parts = jnp.split(outputs, [k * sizes.followers for k in (1, 2, 3)], axis=1)
            return _product(prepared.next_state[kind], flipped.next_state[kind], known), parts

        def advance(
            state: Array, stretch: tuple[Array, ...]
        ) -> tuple[Array, Samples, tuple | None]:
            start, kind, sample = stretch
            inputs = _inputs(batch, sizes, start[:, None] + plan.length[kind, None] * NODES[None])
            state, (*motion, estimates) = jax.lax.scan(step, state, (kind, inputs))
            sample = sample.reshape(-1, 1)
            followers = jnp.stack([each.reshape(sample.size, -1, size) for each in motion], axis=1)
            shape = (sample.size, sizes.sources, sizes.packet if keep else 3, size)
            estimates = estimates.reshape(shape)
            miss = sources_at(batch, output_times[sample])[:, :, :3] - estimates[:, :, :3]
            overlap = (weights @ weights.T / weights.shape[1])[..., None, None]
            squared_miss = jnp.sum(overlap * miss[:, :, None] * miss[:, None], axis=(1, 2, 3))
            samples = Samples(
                sample, followers, leader_at(batch, output_times[sample]), squared_miss
            )
            return state, samples, (followers, estimates) if keep else None

        initial = batch.map(lambda each: each.initial.T.ravel(), reads=lambda each: each.initial)
        state = jnp.zeros((sizes.states, size)).at[: 3 * sizes.followers].set(initial)
        totals, kept = in_stretches(advance, state, (plan.start, plan.kind, plan.sample), batch)
        if not keep:
            return totals, None

        def record(member: Study, followers: Array, estimates: Array) -> Record:
            return record_of(member, followers.swapaxes(1, 2), on_each_link(member, estimates))

        return totals, batch.map(record, *(array[plan.row] for array in kept))


@jax.custom_jvp
def _product(
    matrix: Float[Array, "row width"],
    flipped: Float[Array, "width row"],
    known: Float[Array, "width batch"],
) -> Float[Array, "row batch"]:
    """`flipped` is the transpose, stored apart: XLA's products with a transposed view are slow."""
    return matrix @ known


@_product.defjvp
def _product_change(given: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    (matrix, flipped, known), (matrix_change, _, known_change) = given, changes
    return matrix @ known, matrix_change @ known + jnp.tensordot(flipped, known_change, (0, 0))


def _inputs(
    batch: Batch, sizes: Sizes, times: Float[Array, "step node"]
) -> Float[Array, "step node*input batch"]:
    flat = times.reshape(-1, 1)
    sources = sources_at(batch, flat)
    parts = [
        leader_at(batch, flat)[:, : sizes.leader],
        sources.reshape(flat.size, sizes.sources * sizes.packet, sources.shape[-1]),
    ]
    wide = [jnp.broadcast_to(part, (*part.shape[:2], batch.size)) for part in parts]
    return jnp.concatenate(wide, axis=1).reshape(len(times), NODES.size * sizes.inputs, batch.size)
