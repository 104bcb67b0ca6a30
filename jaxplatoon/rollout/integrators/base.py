"""What an integrator is, and what the integrators have in common."""

import dataclasses
import functools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxplatoon.model import loop
from jaxplatoon.model.loop import Skews
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.extrema import Spacing
from jaxplatoon.rollout.integrators.outputs import Outputs
from jaxplatoon.rollout.resolution import time_nudge
from jaxplatoon.rollout.totals import Samples, Totals

State = TypeVar("State")


class Refusal(Exception):
    """An integrator cannot run a study. The message follows its name, as in "... needs a grid"."""


@dataclasses.dataclass(frozen=True)
class Cost:
    """Roughly, for one member of a large batch that keeps metrics only.

    Attributes:
        seconds: on one core.
        memory: the bytes that it holds while it runs, beyond the study itself.
    """

    seconds: float
    memory: float = 0.0


@dataclasses.dataclass(frozen=True)
class Redraws:
    """How batches that must all run alike may differ from the one at hand.

    Attributes:
        schedules: whether dwells or cycles differ.
        switch_rate: tau_a and N_0 of powertrain schedules that are drawn at random.
    """

    schedules: bool = False
    switch_rate: tuple[float, float] | None = None


@dataclasses.dataclass(frozen=True)
class Request:
    """`by_name` says that the user asked for this integrator, so it should run even if slowly."""

    by_name: bool = True
    redraws: Redraws = Redraws()


class Record(eqx.Module):
    """The output samples of one run, or with a last axis for the batch.

    The last four are kept only with a range sensor. `Trajectory` describes them.
    """

    followers: Float[Array, "time follower 3 *batch"]
    command: Float[Array, "time follower *batch"]
    injected: Float[Array, "time link packet *batch"]
    estimated: Float[Array, "time link packet *batch"]
    reading: Float[Array, "time follower 2 *batch"] | None = None
    received: Float[Array, "time link packet *batch"] | None = None
    alarm: Bool[Array, "time follower *batch"] | None = None
    intervening: Bool[Array, "time follower *batch"] | None = None


class Solution(eqx.Module):
    """`resolved` says whether the steps were short enough for the study's actual numbers."""

    totals: Totals
    record: Record | None
    resolved: Bool[Array, " #batch"]


class AbstractIntegrator(eqx.Module):
    """A way to solve the loop. It plans a run outside JAX's transformations, and then runs it.

    Attributes:
        name: its value of `run.method`.
        summary: what it does, as the end of the sentence "It ...".
        recomputes: whether a gradient should run each piece of a batch again, to save memory.
        shards_gradients: whether its gradient can be taken inside `jax.shard_map`.
    """

    name: ClassVar[str]
    summary: ClassVar[str]
    recomputes: ClassVar[bool] = True
    shards_gradients: ClassVar[bool] = True

    @abstractmethod
    def plan(self, batch: Batch, request: Request) -> PyTree:
        """All that can be worked out from the known timing.

        Raises:
            Refusal: if it cannot run this batch.
        """

    @abstractmethod
    def cost(self, study: Study | Batch) -> Cost: ...

    def refusal(self, study: Study | Batch) -> str | None:
        """Why it cannot run the study, or None if it can."""
        try:
            self.plan(Batch.of(study), Request())
        except Refusal as reason:
            return f"{self.name!r} {reason}."
        return None

    def stacked(self, plans: Sequence[PyTree]) -> PyTree:
        """Plans of batches that differ only in their numbers, as one with a leading axis."""
        raise Refusal("cannot share a program among batches")

    def prepare(self, plan: PyTree, batch: Batch, keep: bool) -> PyTree:
        """Work that every piece of the batch shares."""
        return None

    @abstractmethod
    def run(self, plan: PyTree, prepared: PyTree, batch: Batch, keep: bool) -> Solution:
        """With `keep`, the solution holds a record of every output sample."""


def link_seconds(study: Study | Batch) -> float:
    """The size of a run, to which every integrator's work is about proportional."""
    study = study.study if isinstance(study, Batch) else study
    return len(study.graph.links) * study.run.duration


def in_stretches(
    advance: Callable[[State, Any], tuple[State, Samples, PyTree]],
    state: State,
    stretches: PyTree,
    batch: Batch,
) -> tuple[State, Totals, PyTree]:
    """Runs `advance` on each stretch, adds up its samples, and keeps what else it returns.

    Of that, only the rows at output samples are kept. A gradient stores only the state between
    stretches, and runs each again on the way back.
    """
    spacing = Spacing.of(batch)

    @jax.jit  # traced once, for its shapes and for the scan
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def run(state: State, totals: Totals, stretch: PyTree) -> tuple[State, Totals, Array, PyTree]:
        state, samples, rows = advance(state, stretch)
        return state, totals.add(samples, batch.study.run, spacing), samples.index, rows

    def step(carry: tuple[State, Totals, Outputs], stretch: PyTree) -> tuple[tuple, None]:
        state, totals, index, rows = run(*carry[:2], stretch)
        return (state, totals, carry[2].with_rows(index, rows)), None

    totals = Totals.empty(batch)
    *_, index, rows = run.eval_shape(state, totals, jax.tree.map(lambda x: x[0], stretches))
    start = state, totals, Outputs.empty(batch.study.run.samples, index, rows)
    (state, totals, outputs), _ = jax.lax.scan(step, start, stretches)
    return state, totals, outputs.rows()


def leader_at(
    batch: Batch, times: Float[Array, "time #batch"], skews: Skews | None = None
) -> Float[Array, "time 3 #batch"]:
    return batch.map(
        lambda study, times: jax.vmap(study.leader.motion)(times)[:, :3],
        times - (skews or {}).get("leader", 0.0),
        reads=lambda study: study.leader,
    )


def leader_ends(
    batch: Batch,
    start: Float[Array, "row #batch"],
    length: Float[Array, "row #batch"],
    skews: Skews | None = None,
) -> tuple[Float[Array, "row 3 #batch"], Float[Array, "row 3 #batch"]]:
    """Just inside both ends of each interval, since its acceleration may jump there."""
    nudge = time_nudge(batch.study.run)
    inner = jnp.where(length > 2 * nudge, nudge, length - nudge)
    return leader_at(batch, start + nudge, skews), leader_at(batch, start + length - inner, skews)


def runge_kutta(
    rate: Callable[[int, State], tuple[State, PyTree]],
    state: State,
    length: Float[Array, "..."] | float,
    first: tuple[State, PyTree] | None = None,
) -> tuple[State, list[PyTree]]:
    """One classical fourth-order step. `rate(stage, state)` is at its start (0), middle or end (2).

    It returns a rate, in which None holds a part still, and a by-product; those of the four
    evaluations are handed on. `first` is the first evaluation, if the caller has made it.
    """

    def moved(share: float, slope: State) -> State:
        return jax.tree.map(
            lambda change, value: value if change is None else value + share * length * change,
            slope,
            state,
            is_leaf=lambda change: change is None,
        )

    results = [first or rate(0, state)]
    for stage, share in ((1, 0.5), (1, 0.5), (2, 1.0)):
        results.append(rate(stage, moved(share, results[-1][0])))
    slopes, products = zip(*results, strict=True)
    slope = jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, *slopes)
    return moved(1 / 6, slope), list(products)


def record_at(study: Study, time: Float[Array, ""], state: loop.LoopState) -> Record:
    """Of a loop that samples and remembers nothing."""
    flow = loop.flow(study, loop.inputs_at(study, time), state)
    assert flow.exchange is not None
    return Record(
        state.followers, flow.command, flow.exchange.injected, loop.estimates(study, state)
    )
