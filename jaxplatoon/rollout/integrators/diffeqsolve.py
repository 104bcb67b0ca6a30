"""The general integrator: the model's vector field under `diffrax.diffeqsolve`.

Diffrax holds jump times still when it differentiates. So the solver runs in a time τ that has its
jumps at fixed places T_k, and on the piece between the true jumps t_k and t_{k+1}

    t = t_k + c_k (τ - T_k),    dy/dτ = c_k f(t, y),    c_k = (t_{k+1} - t_k) / (T_{k+1} - T_k).

In value τ is t and c_k is 1, but the gradient in every jump's time flows through c_k.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.errors import InputError
from jaxplatoon.model import loop
from jaxplatoon.model.loop import LoopState
from jaxplatoon.model.order import larger
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.extrema import Spacing, shortest_interval
from jaxplatoon.rollout.integrators.base import (
    AbstractIntegrator,
    Cost,
    Record,
    Refusal,
    Request,
    Solution,
    leader_ends,
    link_seconds,
    record_at,
)
from jaxplatoon.rollout.integrators.timeline import (
    Event,
    Steps,
    Timeline,
    continuous_events,
    known_times,
    merged,
    moving_sources,
)
from jaxplatoon.rollout.resolution import (
    has_resolvable_features,
    node_spacing,
    runge_kutta_step,
    time_nudge,
)
from jaxplatoon.rollout.totals import DIVERGED_ACCELERATION, Samples, Totals

if TYPE_CHECKING:
    import diffrax

KINKED_NODES = 0.005
"""In s: the spacing of nodes in a nonlinear loop, whose saturation and stops are no events."""
STEPS_PER_TIME_CONSTANT = 200
"""On average. A solver that needs more gives up, and the run is unresolved."""
Jerks = Float[Array, "node follower"]


class Plan(eqx.Module):
    """`timeline` holds the nodes at which the solution is read. `jumps` are the known ones."""

    timeline: Timeline
    jumps: Float[np.ndarray, " jump"]


class Diffrax(AbstractIntegrator):
    """Any loop in continuous time, with any of diffrax's solvers.

    Attributes:
        solver: `diffrax.Tsit5()` by default. Take an implicit one for stiff gains.
        stepsize_controller: by default, a `diffrax.PIDController` at `run.tolerance`. Its steps
            are cut at every jump. `diffrax.ConstantStepSize()` takes steps of `run.step`.
        adjoint: `diffrax.RecursiveCheckpointAdjoint()` by default.
        max_steps: by default, far more than a tolerance of 1e-12 needs.
    """

    name: ClassVar[str] = "adaptive"
    summary: ClassVar[str] = "solves the whole ODE with diffrax, stopping at every jump"
    # Equinox's checkpointed loop refuses residuals that come back with a mesh in their types.
    shards_gradients: ClassVar[bool] = False
    solver: "diffrax.AbstractSolver | None" = None
    stepsize_controller: "diffrax.AbstractStepSizeController | None" = None
    adjoint: "diffrax.AbstractAdjoint | None" = None
    max_steps: int | None = eqx.field(static=True, default=None)

    def plan(self, batch: Batch, request: Request) -> Plan:
        study, run = batch.study, batch.study.run
        if parts := study.sampled_parts():
            raise Refusal(f"solves ODEs, and cannot run {' or '.join(parts)}")
        events, moving = _jump_events(study), moving_sources(batch)
        spacing = node_spacing(run) if batch.layout().is_linear else run.step or KINKED_NODES
        timeline = Timeline.of(batch, continuous_events(study), min(spacing, node_spacing(run)))
        known = known_times(batch, (each for each in events if moving.isdisjoint(each)))
        jumps = merged(np.array([0.0, run.end]), known, time_nudge(run) / 2)
        return Plan(timeline, np.pad(jumps, (0, -jumps.size % 32), "edge"))

    def cost(self, study: Study | Batch) -> Cost:
        member = Batch.of(study).study
        nodes = max(member.run.samples, member.run.duration / KINKED_NODES)
        links = len(member.graph.links)
        state = 8 * (4 * member.graph.followers + 2 * links * member.packet_size)
        return Cost(link_seconds(study) / 7e3, 3 * nodes * state)

    def stacked(self, plans: Sequence[Plan]) -> Plan:
        size = max(plan.jumps.size for plan in plans)
        jumps = [np.pad(plan.jumps, (0, size - plan.jumps.size), "edge") for plan in plans]
        return Plan(Timeline.stacked([plan.timeline for plan in plans]), np.stack(jumps))

    def run(self, plan: Plan, prepared: None, batch: Batch, keep: bool) -> Solution:
        results = batch.map(lambda study: self._solve(plan, study))
        steps, followers, jerk, record, resolved = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], batch.size)), results
        )
        error = 3 * jnp.mean((record.injected - record.estimated)[:, :, :3] ** 2, axis=(1, 2))
        samples = Samples(
            steps.sample,
            steps.start,
            steps.length,
            list(jnp.moveaxis(followers, 2, 0)),
            list(followers[-1].swapaxes(0, 1)),
            leader_ends(batch, steps.start, steps.length, dict(plan.timeline.skews)),
            jnp.take_along_axis(error, jnp.maximum(steps.sample, 0), axis=0)[:, None],
            jerk=jerk,
        )
        totals = Totals.empty(batch).add(samples, batch.study.run, Spacing.of(batch))
        return Solution(totals, record if keep else None, resolved)

    def _solve(
        self, plan: Plan, study: Study
    ) -> tuple[Steps, Float[Array, "node follower 3"], Jerks | None, Record, Bool[Array, ""]]:
        import diffrax  # slow to import, and the other integrators do without it

        from jaxplatoon.rollout.integrators.diffrax_parts import HeldAtRest, stopping_at

        run, timeline = study.run, plan.timeline
        clock, (steps, rows) = _Clock.of(plan, study), timeline.steps(study)
        tolerance = max(run.tolerance, 10 * float(jnp.finfo(steps.start.dtype).eps))
        controller = self.stepsize_controller or diffrax.PIDController(tolerance, tolerance)
        is_adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
        first_step = 0.1 / run.stiffness if is_adaptive else run.step or runge_kutta_step(run)
        solver, fastest = self.solver or diffrax.Tsit5(), max(run.stiffness, run.bandwidth)
        steps_per_second = max(STEPS_PER_TIME_CONSTANT * fastest, 2 / first_step)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(_warped_field),  # pyright: ignore[reportArgumentType]
            solver if study.platoon.reversing else HeldAtRest(solver),
            t0=0.0,
            t1=clock.places[-1],
            dt0=first_step,
            y0=loop.initial_state(study),
            args=(study, clock),
            saveat=diffrax.SaveAt(ts=clock.place_of(steps.start)),
            stepsize_controller=stopping_at(controller, clock.jumps(), first_step, tolerance),
            adjoint=self.adjoint or diffrax.RecursiveCheckpointAdjoint(),
            max_steps=self.max_steps
            or 8 * clock.times.size + math.ceil(run.duration * steps_per_second),
            throw=False,  # nodes that were not reached are infinite
        )
        states: Any = solution.ys
        followers = jax.vmap(study.platoon.hold_at_rest)(states.followers)
        outputs = jax.tree.map(
            lambda leaf: leaf[rows], dataclasses.replace(states, followers=followers)
        )
        times = jnp.asarray(run.output_times()) + time_nudge(run)
        record = jax.vmap(record_at, (None, 0, 0))(study, times, outputs)
        accelerations = abs(followers[..., 2])
        blew_up = (jnp.isfinite(accelerations) & (accelerations > DIVERGED_ACCELERATION)).any()
        finished = solution.result == diffrax.RESULTS.successful
        # Without error control, a blow-up may be the solver's own.
        resolved = finished | blew_up if is_adaptive else finished & ~blew_up
        jerk = None if study.is_linear else _largest_jerks(study, timeline, steps, states)
        return steps, followers, jerk, record, resolved & has_resolvable_features(study)


def _largest_jerks(study: Study, timeline: Timeline, steps: Steps, states: LoopState) -> Jerks:
    """At either end of each interval. Across a kink, a polynomial's slope would overshoot."""
    nudge = time_nudge(study.run)

    def jerk(time: Float[Array, ""], state: LoopState) -> Float[Array, " follower"]:
        inputs = loop.inputs_at(study, time, dict(timeline.skews))
        return abs(loop.vector_field(study, inputs, state).followers[:, 2])

    following = jax.tree.map(lambda leaf: jnp.concatenate([leaf[1:], leaf[-1:]]), states)
    first = jax.vmap(jerk)(steps.start + nudge, states)
    last = jax.vmap(jerk)(steps.start + steps.length - nudge, following)
    return jnp.where(steps.length[:, None] > shortest_interval(), larger(first, last), 0.0)


def _jump_events(study: Study) -> list[Event]:
    return continuous_events(study) + [("noise",)] * (study.noise is not None)


class _Clock(eqx.Module):
    """The jumps in both times: `times` are t_k, and `places` T_k. The last ones repeat the end."""

    times: Float[Array, " jump"]
    places: Float[Array, " jump"]
    last: Int[Array, ""]
    skews: tuple[tuple[str, float], ...] = eqx.field(static=True)

    @staticmethod
    def of(plan: Plan, study: Study) -> "_Clock":
        run, timeline = study.run, plan.timeline
        times = jnp.sort(jnp.concatenate([plan.jumps, timeline.moving_times(study)]))
        fixed = jax.lax.stop_gradient(times)
        # A piece between tied jumps has no length in t. In τ it gets that of a step, and c_k = 0.
        is_real = (fixed[:-1] < run.end) & (fixed[1:] > 0)
        is_tied = is_real & (jnp.diff(fixed) < 2 * timeline.settled)
        spare = jnp.cumulative_sum(is_tied * 0.1 / run.stiffness, include_initial=True)
        return _Clock(times, fixed + spare, jnp.sum(fixed < run.end) - 1, timeline.skews)

    def jumps(self) -> Float[Array, " jump"]:
        inside = (self.places > 0) & (self.places < self.places[-1])
        return jnp.where(inside, self.places, jnp.inf)

    def piece(self, edges: Float[Array, " jump"], value: Array) -> tuple[Array, Array]:
        """The k of the piece that holds a value of either time, and its c_k."""
        edges, value = jax.lax.stop_gradient((edges, value))
        k = jnp.clip(jnp.searchsorted(edges, value, side="right") - 1, 0, self.last)
        return k, (self.times[k + 1] - self.times[k]) / (self.places[k + 1] - self.places[k])

    def place_of(self, time: Float[Array, " node"]) -> Float[Array, " node"]:
        k, speed = self.piece(self.times, time)
        place = self.places[k] + (time - self.times[k]) / speed
        return place + jax.lax.stop_gradient(jnp.minimum(place, self.places[k + 1]) - place)


def _warped_field(
    place: Float[Array, ""], state: LoopState, args: tuple[Study, _Clock]
) -> LoopState:
    study, clock = args
    (k, speed), nudge = clock.piece(clock.places, place), time_nudge(study.run)
    time = clock.times[k] + speed * (place - clock.places[k])
    # A stage at either end of a piece must see the inputs from inside it.
    inside = jnp.clip(time, clock.times[k] + nudge, clock.times[k + 1] - nudge)
    time += jax.lax.stop_gradient(inside - time)
    rate = loop.vector_field(study, loop.inputs_at(study, time, dict(clock.skews)), state)
    return jax.tree.map(lambda leaf: speed * leaf, rate)


class InitialValueProblem(eqx.Module):
    """A study as the arguments of `diffrax.diffeqsolve`.

    Attributes:
        term: its vector field. It reads the study from `args`, if that is given.
        y0: the state at time 0. `y0.followers` holds the deviations from steady cruising.
        jump_ts: where the vector field is not smooth, for `diffrax.ClipStepSizeController`.
    """

    term: "diffrax.ODETerm"
    y0: LoopState
    t0: float
    t1: float
    jump_ts: Float[Array, " jump"]
    args: Study


def initial_value_problem(study: Study) -> InitialValueProblem:
    """The study's ODE, for a call to `diffrax.diffeqsolve` of your own.

    Diffrax holds jump times still when it differentiates, so take gradients in those through
    `simulate`.
    """
    import diffrax

    from jaxplatoon.rollout.gradients import refusing_jump_times

    batch = Batch.of(study)
    resets = [] if study.platoon.reversing else ["vehicles that stop (vehicles.reversing = false)"]
    if parts := study.sampled_parts() + resets:
        raise InputError(f"A loop with {' or '.join(parts)} is no ODE. Run it with `simulate`.")
    plan, nudge = Diffrax().plan(batch, Request()), time_nudge(study.run)
    times = jax.lax.stop_gradient(_Clock.of(plan, batch.study).times)
    # Jumps that agree but for rounding are one jump to the solver, at the first of them.
    is_new = jnp.diff(times, prepend=0.0) > plan.timeline.settled
    jumps = jnp.sort(jnp.where(is_new & (times < study.run.end), times, jnp.inf))
    edges = jnp.concatenate([jnp.zeros(1), jumps, jnp.full(1, jnp.inf)])

    def vector_field(time: Any, state: LoopState, args: Study | None) -> LoopState:
        own = refusing_jump_times(batch.study if args is None else args)
        own = jax.tree.map(jnp.asarray, own)  # NumPy's arrays take no traced index
        k = jnp.searchsorted(jumps, time, side="right")
        inside = jnp.clip(
            time, edges[k] + plan.timeline.settled, edges[k + 1] - plan.timeline.settled - nudge
        )
        time += jax.lax.stop_gradient(inside - time)
        with jax.default_matmul_precision("highest"):  # as in `simulate`
            return loop.vector_field(own, loop.inputs_at(own, time), state)

    term, state = diffrax.ODETerm(vector_field), loop.initial_state(study)
    return InitialValueProblem(term, state, 0.0, study.run.end, jumps, batch.study)
