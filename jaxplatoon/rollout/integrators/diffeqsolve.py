"""The reference integrator: the model's vector field under `diffrax.diffeqsolve`.

A loop that samples or remembers is solved from each event to the next. Any other is solved whole.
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
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxplatoon.errors import InputError
from jaxplatoon.model import loop
from jaxplatoon.model.loop import LoopState
from jaxplatoon.model.signal import entry
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.base import (
    AbstractIntegrator,
    Advance,
    Advanced,
    Cost,
    Field,
    Plan,
    link_seconds,
)
from jaxplatoon.rollout.integrators.runge_kutta import SHORT_STEP
from jaxplatoon.rollout.integrators.timeline import (
    Event,
    Step,
    continuous_events,
    known_times,
    merged,
    moving_sources,
)
from jaxplatoon.rollout.resolution import node_spacing, runge_kutta_step, time_nudge

if TYPE_CHECKING:
    import diffrax

KINKED_NODES = 0.005
"""In s: the spacing of nodes in a nonlinear loop, whose saturation and stops are no events."""
STEPS_PER_TIME_CONSTANT = 200
"""On average. A solver that needs more gives up, and the run is unresolved."""
MOST_WITHIN_A_STEP = 256


class Diffrax(AbstractIntegrator):
    """Any loop, with any of diffrax's solvers.

    Attributes:
        solver: `diffrax.Tsit5()` by default. Take an implicit one for stiff gains.
        stepsize_controller: by default, a `diffrax.PIDController` at `run.tolerance`. Its steps
            are cut at every jump. `diffrax.ConstantStepSize()` takes steps of `run.step`.
        adjoint: `diffrax.RecursiveCheckpointAdjoint()` by default.
        max_steps: in one call of `diffeqsolve`. By default, ample for a tolerance of 1e-12.
    """

    name: ClassVar[str] = "adaptive"
    summary: ClassVar[str] = "solves the loop with `diffeqsolve`, stopping at every jump"
    has_fixed_steps: ClassVar[bool] = False
    solver: "diffrax.AbstractSolver | None" = None
    stepsize_controller: "diffrax.AbstractStepSizeController | None" = None
    adjoint: "diffrax.AbstractAdjoint | None" = None
    max_steps: int | None = eqx.field(static=True, default=None)

    def plan(self, batch: Batch) -> Plan:
        study, run = batch.study, batch.study.run
        events, moving = _jump_events(study), moving_sources(batch)
        spacing = SHORT_STEP if batch.layout().is_linear else run.step or KINKED_NODES
        known = known_times(batch, (each for each in events if moving.isdisjoint(each)))
        jumps = merged(np.array([0.0, run.end]), known, time_nudge(run) / 2)
        plan = Plan.of(batch, min(spacing, node_spacing(run)))
        return dataclasses.replace(plan, jumps=np.pad(jumps, (0, -jumps.size % 32), "edge"))

    def cost(self, study: Study | Batch) -> Cost:
        member = Batch.of(study).study
        nodes = max(member.run.samples, member.run.duration / KINKED_NODES)
        links = len(member.graph.links)
        state = 8 * (4 * member.graph.followers + 2 * links * member.packet_size)
        return Cost(link_seconds(study) / 7e3, 0.0 if member.sampled_parts() else 3 * nodes * state)

    def stepping(self, plan: Plan, study: Study) -> tuple[Advance, str | None]:
        if study.sampled_parts():
            return self._between_events(study), "`diffeqsolve` is part of each step"
        clock, starts = (
            _Clock.of(plan, study),
            plan.timeline.steps(plan.timeline.moving_times(study)).start,
        )
        times = clock.place_of(starts), clock.jumps(), clock.places[-1]
        states, finished = self._solved(
            study, _warped_field, loop.initial_state(study), (study, clock), *times
        )

        # The solver may have given up because the loop diverged, and the steps will show that.
        def advance(field: Field, state: LoopState, step: Step, number: Array) -> Advanced:
            following = entry(states, number + 1)
            first, last = field(0.0, state), field(1.0, following)
            return Advanced(following, [first, first, first, last], finished)

        return advance, None

    def _between_events(self, study: Study) -> Advance:
        def advance(field: Field, state: LoopState, step: Step, number: Array) -> Advanced:
            def rate(share: Array, state: LoopState, args: tuple) -> LoopState:
                field, length = args[1:]
                return jax.tree.map(lambda leaf: length * leaf, field(share, state).rate)

            args = (
                eqx.filter_closure_convert(lambda x, y: field(x, y), jnp.zeros(()), state),
                step.length,
            )
            states, finished = self._solved(study, rate, state, args, jnp.array([0.5, 1.0]))
            middle, last = entry(states, jnp.array(0)), entry(states, jnp.array(1))
            flows = [field(0.0, state), *[field(0.5, middle)] * 2, field(1.0, last)]
            return Advanced(last, flows, finished)

        return advance

    def _solved(
        self,
        study: Study,
        field: Any,
        start: LoopState,
        args: Sequence[PyTree],
        times: Float[Array, " time"],
        jumps: Float[Array, " jump"] | None = None,
        end: Float[Array, ""] | float = 1.0,
    ) -> tuple[LoopState, Bool[Array, ""]]:
        """The states at those times, and whether it reached them. No `jumps` means one step."""
        import diffrax  # slow to import

        from jaxplatoon.rollout.integrators.diffrax_parts import HeldAtRest, stopping_at

        run = study.run
        tolerance = max(run.tolerance, 10 * float(jnp.finfo(times.dtype).eps))
        controller = self.stepsize_controller or diffrax.PIDController(tolerance, tolerance)
        first_step = (
            0.1 / run.stiffness if self.controls_error else run.step or runge_kutta_step(run)
        )
        solver, fastest = self.solver or diffrax.Tsit5(), max(run.stiffness, run.bandwidth)
        most = math.ceil(run.duration * max(STEPS_PER_TIME_CONSTANT * fastest, 2 / first_step))
        first_step, most = (
            (1.0, MOST_WITHIN_A_STEP) if jumps is None else (first_step, most + 8 * jumps.size)
        )
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver if study.platoon.reversing else HeldAtRest(solver),
            t0=0.0,
            t1=end,
            dt0=first_step,
            y0=start,
            args=(study.platoon, *args),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=stopping_at(controller, jumps, first_step, tolerance),
            adjoint=self.adjoint or diffrax.RecursiveCheckpointAdjoint(),
            max_steps=self.max_steps or most,
            throw=False,  # times that were not reached are infinite
        )
        states: Any = solution.ys
        followers = jax.vmap(study.platoon.hold_at_rest)(states.followers)
        finished: Any = solution.result == diffrax.RESULTS.successful
        return dataclasses.replace(states, followers=followers), finished

    @property
    def controls_error(self) -> bool:
        import diffrax

        return not isinstance(self.stepsize_controller, diffrax.ConstantStepSize)

    def is_sound(
        self, study: Study, held: Bool[Array, ""], blew_up: Bool[Array, ""]
    ) -> Bool[Array, ""]:
        """Without error control, a blow-up may be the solver's own."""
        return held | blew_up if self.controls_error else held & ~blew_up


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
    place: Float[Array, ""], state: LoopState, args: tuple[Any, Study, _Clock]
) -> LoopState:
    _, study, clock = args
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

    Examples:
        >>> import diffrax
        >>> ode = jaxplatoon.initial_value_problem(jaxplatoon.load("paper"))
        >>> solution = diffrax.diffeqsolve(ode.term, diffrax.Tsit5(), ode.t0, 0.3, 0.01, ode.y0)
        >>> solution.ys.followers.shape
        (1, 7, 3)
    """
    import diffrax

    from jaxplatoon.rollout.gradients import refusing_jump_times

    batch = Batch.of(study)
    study.require_runnable()
    resets = [] if study.platoon.reversing else ["vehicles that stop (vehicles.reversing = false)"]
    if parts := study.sampled_parts() + resets:
        raise InputError(f"A loop with {' or '.join(parts)} is no ODE. Run it with `simulate`.")
    plan, nudge = Diffrax().plan(batch), time_nudge(study.run)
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
