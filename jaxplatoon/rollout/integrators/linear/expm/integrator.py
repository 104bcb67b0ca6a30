"""The fastest integrator, for a linear loop whose matrices and timing the whole batch shares.

Over a step of length h, x(h) = e^{Ah} x(0) + Γ(h) u, where u holds the inputs at a few nodes. A run
has few kinds of step, so these matrices are tabulated, and a step is one product with the batch as
its columns.
"""

import functools
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxplatoon.model.fusion import stored
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.base import (
    AbstractIntegrator,
    Cost,
    Record,
    Refusal,
    Request,
    Solution,
    in_stretches,
    leader_at,
    leader_ends,
    link_seconds,
)
from jaxplatoon.rollout.integrators.batching import mixed
from jaxplatoon.rollout.integrators.linear.expm.plan import Plan, plan_run, stack_plans
from jaxplatoon.rollout.integrators.linear.expm.table import Sizes, Table, table_of
from jaxplatoon.rollout.integrators.linear.inputs import sources_at
from jaxplatoon.rollout.integrators.linear.matrices import (
    loop_parts,
    on_each_link,
    record_of,
    require_linear,
)
from jaxplatoon.rollout.integrators.timeline import (
    continuous_events,
    is_traced,
    known_times,
    moving_sources,
)
from jaxplatoon.rollout.metrics import safe_sqrt
from jaxplatoon.rollout.resolution import NODES, is_resolved, time_nudge
from jaxplatoon.rollout.totals import Samples, squared_norm

WIDEST_TABLE = 160
MOST_EXPONENTIALS = 200
"""Past either of these, building the tables costs more than they save."""


class Expm(AbstractIntegrator):
    """A short linear loop with no noise, by tabulated matrix exponentials."""

    name: ClassVar[str] = "tabulated"
    summary: ClassVar[str] = "steps the whole batch with one tabulated matrix exponential"
    recomputes: ClassVar[bool] = False  # it keeps so few states that those of every piece fit

    def plan(self, batch: Batch, request: Request) -> Plan:
        require_linear(batch)
        study = batch.study
        if study.noise:
            raise Refusal("cannot run noise")
        if batch.varies(lambda s: (loop_parts(s), [each.weights for each in s.injections])):
            raise Refusal("needs a batch that shares its matrices and its attacked links")
        schedules = (study.switching, study.auxiliary_switching)
        varies = batch.varies(lambda s: (s.switching, s.auxiliary_switching))
        if moving_sources(batch) or varies or is_traced(schedules):
            raise Refusal("needs timing that the batch shares, and that JAX is not tracing")
        if Sizes.of(batch.layout()).width > WIDEST_TABLE * (4 if request.by_name else 1):
            raise Refusal("needs a short platoon with few sources of attack")
        plan = plan_run(study, known_times(batch, continuous_events(study)))
        if plan.span.size > MOST_EXPONENTIALS and not request.by_name:
            raise Refusal("would need too many kinds of step")
        return plan

    def cost(self, study: Study | Batch) -> Cost:
        return Cost(link_seconds(study) / 8e5)

    def stacked(self, plans: Sequence[Plan]) -> Plan:
        return stack_plans(plans)

    def prepare(self, plan: Plan, batch: Batch, keep: bool) -> Table:
        return table_of(batch.member(0), plan, batch.study.packet_size if keep else 3)

    def run(self, plan: Plan, prepared: Table, batch: Batch, keep: bool) -> Solution:
        study, size = batch.member(0), batch.size
        sizes = Sizes.of(study)
        spread = _spread(study.attack_weights())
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
            start, kind, time, length, sample = stored(stretch)
            inputs = _inputs(batch, sizes, start[:, None] + plan.length[kind, None] * NODES[None])
            state, (*motion, estimates) = jax.lax.scan(step, state, (kind, inputs))
            time, length, sample = (each.reshape(-1, 1) for each in (time, length, sample))
            followers = [each.reshape(sample.size, -1, size) for each in motion]
            shape = (sample.size, sizes.sources, sizes.packet if keep else 3, size)
            estimates = estimates.reshape(shape)
            error = sources_at(batch, time + time_nudge(study.run))[:, :, :3] - estimates[:, :, :3]
            samples = Samples(
                sample,
                time,
                length,
                followers,
                list(state[: 3 * sizes.followers].reshape(3, -1, size)),
                leader_ends(batch, time, length),
                squared_norm([mixed(spread[..., None], error[:, :, k]) for k in range(3)]),
            )
            return state, samples, (jnp.stack(followers, axis=1), estimates) if keep else None

        initial = batch.map(lambda each: each.initial.T.ravel(), reads=lambda each: each.initial)
        state = jnp.zeros((sizes.states, size)).at[: 3 * sizes.followers].set(initial)
        lengths = jnp.diff(plan.time.ravel(), append=study.run.end).reshape(plan.time.shape)
        stretches = plan.start, plan.kind, plan.time, lengths, plan.sample
        _, totals, kept = in_stretches(advance, state, stretches, batch)

        def record(member: Study, followers: Array, estimates: Array) -> Record:
            return record_of(member, followers.swapaxes(1, 2), on_each_link(member, estimates))

        recorded = batch.map(record, *kept) if keep else None
        return Solution(totals, recorded, batch.map(is_resolved))


def _spread(weights: Float[Array, "source link"]) -> Float[Array, "source #link"]:
    """Weights with the same mean square over the links. A lone source needs but one link."""
    return safe_sqrt(jnp.mean(weights**2, axis=1, keepdims=True)) if len(weights) == 1 else weights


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
