"""The integrator for noise and random dwells, when the batch shares its matrices.

Each member has its own schedule, but its auxiliary switches lie on a grid. So one product steps an
interval in every pattern of modes at once, and each member keeps the result for its own. The
observers hand on the cubic that best fits their residual, which is all that a vehicle can feel.
"""

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxplatoon.model.leader import Cruise
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.extrema import Peaks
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
from jaxplatoon.rollout.integrators.batching import select_mode
from jaxplatoon.rollout.integrators.linear.batched.filters import (
    Filters,
    Residual,
    States,
    Stretch,
    noise_cells,
    on_links,
)
from jaxplatoon.rollout.integrators.linear.batched.grid import Grid, Timing, grid_of, lie_on_grid
from jaxplatoon.rollout.integrators.linear.batched.intervals import observer_table, platoon_table
from jaxplatoon.rollout.integrators.linear.batched.switch_correction import (
    MOST_MODES,
    SwitchCorrection,
)
from jaxplatoon.rollout.integrators.linear.batched.switches import (
    Switches,
    always_has_room,
    room_for,
)
from jaxplatoon.rollout.integrators.linear.inputs import sources_at
from jaxplatoon.rollout.integrators.linear.matrices import (
    Coupling,
    loop_parts,
    observer_matrices,
    record_of,
    require_linear,
)
from jaxplatoon.rollout.integrators.timeline import (
    is_traced,
    known_times,
    moving_sources,
    signals_of,
    stretch_length,
)
from jaxplatoon.rollout.resolution import NODES, cubic_step, divides, is_resolved, time_nudge
from jaxplatoon.rollout.totals import Samples, squared_norm

MOST_FOLLOWERS = 20
"""Past this, the platoon's dense table costs more than it saves."""
LONGEST_INTERVAL = 0.75
"""In the vehicles' time constants. A cubic fits the residual only while they change little."""
STEPS_PER_STRETCH = 10
Followers = Float[Array, "state batch"]
State = tuple[Followers, list[States]]


class Tables(eqx.Module):
    observers: list[Float[Array, "pattern column channel row"]]
    heard: Float[Array, "mode 3 link"]
    platoon: Float[Array, "mode state column"]
    correction: SwitchCorrection | None


@dataclasses.dataclass(frozen=True)
class Stepper:
    """The observers do not depend on the followers, so they run through each stretch first."""

    batch: Batch
    tables: Tables
    filters: Filters
    switches: Switches | None
    keep: bool

    def start(self) -> State:
        initial = self.batch.map(lambda each: each.initial.T.ravel(), reads=lambda s: s.initial)
        return jnp.broadcast_to(initial, (len(initial), self.batch.size)), self.filters.start()

    def advance(
        self, state: State, given: tuple[Timing, Int[Array, "step 2"] | None]
    ) -> tuple[State, Samples, State | None]:
        (timing, bounds), batch = given, self.batch
        sources, leader = _smooth_inputs(batch, timing.index)

        def observe(states: list[States], given: tuple) -> tuple[list[States], tuple]:
            following, residuals = self.filters.step(states, *given)
            return following, (states, residuals)

        observed, (states, residuals) = jax.lax.scan(
            observe, state[1], (timing.index, timing.pattern, sources)
        )
        stretch = Stretch(timing.index, timing.pattern, states, sources, leader)
        inputs = jax.vmap(self._coupling_inputs)(residuals, leader, timing.mode)
        driven, followers, peaks = self._drive(state[0], stretch, inputs, timing.mode, bounds)
        followers = followers.reshape(timing.index.size, 3, -1, batch.size)
        samples = self._samples(stretch, followers, driven.reshape(followers.shape[1:]))
        if peaks is not None:
            samples = dataclasses.replace(samples, kinked=timing.holds_switch, peaks=peaks)
        return (driven, observed), samples, (followers, states) if self.keep else None

    def _coupling_inputs(
        self,
        residuals: list[Residual],
        leader: Float[Array, "node 3 #batch"] | None,
        mode: Int[Array, " #batch"],
    ) -> Float[Array, "node*follower batch"]:
        """What the links add to each follower's jerk."""
        graph, felt = self.batch.study.graph, on_links(self.filters.weights, residuals)
        felt = felt if len(felt) == 3 else felt.reshape(-1, 3, *felt.shape[2:]).swapaxes(0, 1)
        if leader is not None:
            felt += (graph.senders == 0)[:, None] * leader.swapaxes(0, 1)[:, :, None]
        heard = select_mode(self.tables.heard[..., None], mode)
        per_link = heard[0] * felt[0] + heard[1] * felt[1] + heard[2] * felt[2]
        return jax.vmap(graph.sum_incoming)(per_link).reshape(-1, self.batch.size)

    def _drive(
        self,
        followers: Followers,
        stretch: Stretch,
        inputs: Float[Array, "step node*follower batch"],
        modes: Int[Array, "step #batch"],
        bounds: Int[Array, "step 2"] | None,
    ) -> tuple[Followers, Float[Array, "step state batch"], Peaks | None]:
        """The followers at the end and at each start, and the peaks around switches in between."""
        correction, table, moves = self.tables.correction, self.tables.platoon, None
        if correction and self.switches and bounds is not None:
            moves = correction.moves(self.filters, stretch, self.switches, bounds)
            bounds -= bounds[0, 0]

        def step(carry: tuple[Followers, Any], given: tuple) -> tuple[tuple, Followers]:
            (followers, origins), (inputs, mode, bounds) = carry, given
            start = followers
            if correction and moves:
                start, origins = correction.moved_start(followers, origins, *moves, bounds)
            columns = jnp.concatenate([start, inputs])
            if mode.size == 1:
                return (table[mode[0]] @ columns, origins), followers
            in_each_mode = table.reshape(-1, len(columns)) @ columns
            return (select_mode(in_each_mode.reshape(-1, *start.shape), mode), origins), followers

        blank = moves and jnp.zeros_like(moves[1].offset)
        (end, origins), starts = jax.lax.scan(step, (followers, blank), (inputs, modes, bounds))
        if not (correction and moves) or bounds is None or origins is None:
            return end, starts, None
        edges = jnp.concatenate([starts, end[None]])
        return (
            end,
            starts,
            correction.peaks(self.batch, stretch, edges, origins, *moves, bounds[-1, 1]),
        )

    def _samples(
        self,
        stretch: Stretch,
        followers: Float[Array, "step 3 follower batch"],
        after: Float[Array, "3 follower batch"],
    ) -> Samples:
        batch, run, index = self.batch, self.batch.study.run, stretch.index
        _, channels, states, *_ = stretch.states[0].shape
        # Past the last sample, rows of no length repeat it.
        last = jnp.clip(run.samples - 1 - index[0], 0, index.size)
        start = jnp.minimum(index, run.samples - 1)[:, None] * run.output_step
        length = jnp.where(index < run.samples - 1, run.output_step, 0.0)[:, None]
        final = jnp.where(last < index.size, followers[jnp.minimum(last, index.size - 1)], after)
        errors = [
            -each[:, :, -3 // channels :].reshape(index.size, 3, *each.shape[3:])
            if states
            else jnp.zeros((1, 3, 1, 1))
            for each in stretch.states
        ]
        errors[0] += sources_at(batch, start + time_nudge(run)).swapaxes(1, 2)[:, :3]
        is_inside = index < run.samples
        return Samples(
            jnp.where(is_inside, index, -1)[:, None],
            start,
            length,
            [jnp.where(is_inside[:, None, None], followers[:, k], final[k]) for k in range(3)],
            list(final),
            leader_ends(batch, start, length),
            squared_norm(
                [on_links(self.filters.weights, [x[:, k] for x in errors]) for k in range(3)]
            ),
        )


class Plan(eqx.Module):
    """`room` is from `room_for`, or None if the powertrain switches only at output samples."""

    grid: Grid
    room: int | None = eqx.field(static=True)


class BatchedExpm(AbstractIntegrator):
    """A short linear loop with noise or random schedules, by tables for each pattern of modes."""

    name: ClassVar[str] = "gridded"
    summary: ClassVar[str] = "steps each output interval in every pattern of modes at once"

    def plan(self, batch: Batch, request: Request) -> Plan:
        require_linear(batch)
        study, run, redraws = batch.study, batch.study.run, request.redraws
        if batch.varies(loop_parts) or study.graph.followers > MOST_FOLLOWERS:
            raise Refusal("needs a short platoon whose matrices the batch shares")
        signals = signals_of(study).keys()
        if signals & moving_sources(batch) or is_traced(
            (study.switching, study.auxiliary_switching)
        ):
            raise Refusal("needs onsets that the batch shares, and times that JAX is not tracing")
        grid = grid_of(study.auxiliary_switching, run, noise_cells(study))
        corners = known_times(batch, ((name,) for name in signals))
        if grid is None or redraws.schedules or not (_fits(batch) and lie_on_grid(corners, run)):
            raise Refusal(
                "needs auxiliary switches, onsets, noise and a duration that fit a grid of short "
                "output steps"
            )
        is_drawn = redraws.switch_rate is not None
        if lie_on_grid(np.asarray(study.switching.times), run) and not is_drawn:
            return Plan(grid, None)
        room = room_for(study.switching, run, STEPS_PER_STRETCH)
        if redraws.switch_rate and not always_has_room(
            *redraws.switch_rate, run, STEPS_PER_STRETCH
        ):
            room = None
        if room is None or study.platoon.lags.shape[-1] > MOST_MODES:
            raise Refusal("needs few powertrain modes, and few switches off its grid")
        return Plan(grid, room)

    def cost(self, study: Study | Batch) -> Cost:
        return Cost(link_seconds(study) / 3.4e5)

    def prepare(self, plan: Plan, batch: Batch, keep: bool) -> Tables:
        study = batch.member(0)
        cells = [None, noise_cells(study)] if study.noise else [None]
        observers = [observer_table(study, plan.grid, each) for each in cells]
        correction = SwitchCorrection.of(study, plan.grid, cells) if plan.room else None
        heard = Coupling.of(study).heard.swapaxes(1, 2)
        return Tables(observers, heard, platoon_table(study), correction)

    def run(self, plan: Plan, prepared: Tables, batch: Batch, keep: bool) -> Solution:
        run, count = batch.study.run, batch.study.run.samples
        weights = batch.map(Study.attack_weights, reads=lambda s: [a.weights for a in s.injections])
        filters = Filters(batch, prepared.observers, weights)
        switches = Switches.of(batch, plan.room) if plan.room else None
        stepper = Stepper(batch, prepared, filters, switches, keep)
        length = stretch_length(count, STEPS_PER_STRETCH)
        index = jnp.arange(length * math.ceil(count / length)).reshape(-1, length)
        timing = Timing.of(batch, plan.grid, plan.room is None, index)
        bounds = switches.bounds(index, run) if switches else None
        _, totals, kept = in_stretches(stepper.advance, stepper.start(), (timing, bounds), batch)
        if not keep:
            return Solution(totals, None, batch.map(is_resolved))

        def record(member: Study, followers: Array, observers: Array) -> Record:
            _, channels, states, _ = observers.shape
            readout = observer_matrices(member)[2].reshape(member.packet_size, states, channels)
            estimate = jnp.einsum("pnc,tcne->tep", readout, observers)
            return record_of(member, followers.swapaxes(1, 2), estimate)

        recorded = batch.map(record, kept[0], on_links(weights, kept[1]))
        return Solution(totals, recorded, batch.map(is_resolved))


def _fits(batch: Batch) -> bool:
    """Whether the output step is short, and a whole part of the run and of noise's samples."""
    study, run = batch.study, batch.study.run
    fastest = run.vehicle_stiffness
    if not (is_traced((study.platoon, study.controller)) or batch.varies(lambda s: s.platoon)):
        platoon, controller = jax.tree.map(np.asarray, (study.platoon, study.controller))
        fastest = controller.rate_bound(platoon, study.graph, np) or fastest
    return (
        run.output_step <= min(cubic_step(run), LONGEST_INTERVAL / fastest)
        and divides(run.output_step, run.duration)
        and (study.noise is None or divides(study.noise.period, run.output_step))
    )


def _smooth_inputs(
    batch: Batch, index: Int[Array, " step"]
) -> tuple[
    Float[Array, "step node source packet #batch"], Float[Array, "step node 3 #batch"] | None
]:
    """The sources and the leader at the nodes of these intervals."""
    times = ((index[:, None] + NODES[None]) * batch.study.run.output_step).reshape(-1, 1)
    leader = None if isinstance(batch.study.leader, Cruise) else leader_at(batch, times)
    return jax.tree.map(
        lambda leaf: leaf.reshape(index.size, NODES.size, *leaf.shape[1:]),
        (sources_at(batch, times), leader),
    )
