"""Metrics that are reduced as a run goes, so that no trajectory need be stored.

Means are over the output samples. Extrema and the collision are those of the motion between all
the integrator's nodes. The batch is the last axis, which vector instructions run along.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model.fusion import flat
from jaxplatoon.model.order import larger, largest, smaller, smallest
from jaxplatoon.model.study import Run, Study
from jaxplatoon.model.vehicle import Each
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.extrema import Cubic, Intervals, Peaks, Spacing
from jaxplatoon.rollout.metrics import (
    Metrics,
    amplification,
    safe_sqrt,
    squared_tracking_error,
    time_to_collision,
)

DIVERGED_ACCELERATION = 1e3
Rows = Float[Array, "row follower batch"]


class Samples(eqx.Module):
    """A stretch of a run. Each row is an interval, from one node to the next.

    Attributes:
        index: the output sample that each row starts with, or -1.
        followers: their position, speed and acceleration as each row starts. `after` is as the
            last one ends.
        leader: just after each row starts, and just before it ends.
        estimation_error: the squared norm of attack - estimate. Only its mean over links counts.
        kinked: the rows that hold a breakpoint after all, if any may.
        peaks: those within the kinked rows.
        jerk: the largest in each row, from an integrator that evaluates it.
    """

    index: Int[Array, "row #batch"]
    start: Float[Array, "row #batch"]
    length: Float[Array, "row #batch"]
    followers: list[Rows]
    after: list[Each]
    leader: tuple[Float[Array, "row 3 #batch"], Float[Array, "row 3 #batch"]]
    estimation_error: Float[Array, "row #link #batch"]
    kinked: Bool[Array, "row #batch"] | None = None
    peaks: Peaks | None = None
    jerk: Rows | None = None

    def intervals(self, spacing: Spacing) -> Intervals:
        pairs = zip(self.followers, self.after, strict=True)
        nodes = [
            jnp.append(flat(rows), flat(last)).reshape(-1, *last.shape) for rows, last in pairs
        ]
        return Intervals.of(nodes, self.leader, self.length, spacing)


def squared_norm(error: list[Float[Array, "*axes"]]) -> Float[Array, "*axes"]:
    """Spelt out, since XLA is slow to reduce over any axis but the first."""
    return error[0] ** 2 + error[1] ** 2 + error[2] ** 2


class Contact(eqx.Module):
    """The first interval in which a gap closes. `start` is infinite until one does."""

    start: Float[Array, " batch"]
    length: Float[Array, " batch"]
    gaps: Cubic

    def updated(self, samples: Samples, gaps: Cubic) -> "Contact":
        rows, members = len(samples.start), jnp.arange(self.start.size)
        touching = (gaps.minimum() <= 0).any(axis=1)
        row = jnp.where(touching, jnp.arange(rows)[:, None], rows).min(axis=0)
        is_first = jnp.isinf(self.start) & (row < rows)

        def taken(values: Float[Array, "row ... #batch"]) -> Float[Array, "... batch"]:
            return values.at[row, ..., members].get(mode="clip").T

        found = jax.tree.map(taken, Contact(samples.start, samples.length, gaps))
        return jax.tree.map(lambda new, old: jnp.where(is_first, new, old), found, self)

    def time_and_follower(self) -> tuple[Float[Array, " batch"], Int[Array, " batch"]]:
        places = self.gaps.first_zero()
        follower = jnp.where(jnp.isinf(self.start), 0, places.argmin(axis=0) + 1)
        return self.start + self.length * smallest(places, 0), follower


class Activity(eqx.Module):
    """Of the safety filter and the monitor. `intervening` is a time."""

    intervening: Each
    alarms: Int[Array, "follower batch"]
    first_alarm: Each

    @staticmethod
    def none(*shape: int) -> "Activity":
        return Activity(jnp.zeros(shape), jnp.zeros(shape, int), jnp.full(shape, jnp.inf))


class Squares(eqx.Module):
    """Sums over the output samples. `final_tracking` is of the last one alone."""

    tracking: Each
    final_tracking: Each
    spacing: Each
    acceleration: Each
    leader_acceleration: Float[Array, " batch"]
    estimation: Float[Array, " batch"]


class Totals(eqx.Module):
    """All that the metrics need of the run so far."""

    squares: Squares
    peaks: Peaks
    min_gap: Each
    contact: Contact
    activity: Activity | None = None

    @staticmethod
    def empty(batch: Batch) -> "Totals":
        zero, each = jnp.zeros(batch.size), jnp.zeros((batch.study.graph.followers, batch.size))
        contact = Contact(zero + jnp.inf, zero, Cubic(*[each + 1] * 4))
        squares = Squares(each, each, each, each, zero, zero)
        return Totals(squares, Peaks(*[each] * 5), each + jnp.inf, contact)

    def add(self, samples: Samples, run: Run, spacing: Spacing) -> "Totals":
        intervals = samples.intervals(spacing)
        smooth = True if samples.kinked is None else ~samples.kinked[:, None]
        own, leader = intervals.followers[0], intervals.leader[0]
        tracking = squared_tracking_error(own, leader, spacing.time_gaps)

        def among(rows: Bool[Array, "row #batch"], values: Array) -> Array:
            return jnp.where(rows if values.ndim == 2 else rows[:, None], values, 0.0)

        is_output = samples.index >= 0
        squares = Squares(
            among(is_output, tracking),
            among(samples.index == run.samples - 1, tracking),
            among(is_output, intervals.spacing_errors().first ** 2),
            among(is_output, own[2] ** 2),
            among(is_output, leader[2][:, 0] ** 2),
            among(is_output, samples.estimation_error),
        )
        # Fused into a reduction, these would be computed one number at a time. Each has a barrier
        # of its own, so that JAX can drop the metrics that a program does not read.
        squares, peaks, least = jax.tree.map(
            jax.lax.optimization_barrier,
            (squares, intervals.peaks(smooth, samples.jerk), intervals.gaps().minimum()),
        )
        peaks = jax.tree.map(lambda old, rows: larger(old, largest(rows, 0)), self.peaks, peaks)
        min_gap = smaller(self.min_gap, smallest(least, 0))
        contact = jax.lax.cond(
            (jnp.isinf(self.contact.start) & (min_gap <= 0)).any(),
            lambda: self.contact.updated(samples, samples.intervals(spacing).gaps()),
            lambda: self.contact,
        )
        squares = jax.tree.map(lambda rows: jax.lax.optimization_barrier(rows.sum(axis=0)), squares)
        squares = dataclasses.replace(squares, estimation=squares.estimation.mean(axis=0))
        return dataclasses.replace(
            self,
            squares=jax.tree.map(jnp.add, self.squares, squares),
            peaks=peaks if samples.peaks is None else jax.tree.map(larger, peaks, samples.peaks),
            min_gap=min_gap,
            contact=contact,
        )

    def diverged(self, study: Study) -> Bool[Array, " batch"]:
        """Behind a safety filter the vehicles do not depend on the estimates staying finite."""
        errors = self.squares.tracking + (0.0 if study.safety else self.squares.estimation)
        is_sane = jnp.isfinite(errors) & (self.peaks.acceleration < DIVERGED_ACCELERATION)
        return ~is_sane.all(axis=0)

    def metrics(self, run: Run) -> Metrics:
        (time, follower), activity = self.contact.time_and_follower(), self.activity
        activity, min_gap = activity or Activity.none(1, 1), smallest(self.min_gap, 0)
        peaks = jax.tree.map(lambda each: largest(each, 0), self.peaks)
        means = jax.tree.map(lambda total: total / run.samples, self.squares)
        return Metrics(
            final_tracking_error=safe_sqrt(largest(self.squares.final_tracking, 0)),
            peak_tracking_error=safe_sqrt(peaks.tracking),
            rms_tracking_error=safe_sqrt(means.tracking.mean(axis=0)),
            min_gap=min_gap,
            rms_estimation_error=safe_sqrt(means.estimation),
            peak_acceleration=peaks.acceleration,
            collision_time=time,
            collision_follower=follower,
            intervention_share=activity.intervening.mean(axis=0) / run.duration,
            alarms=activity.alarms.sum(axis=0),
            first_alarm_time=smallest(activity.first_alarm, 0),
            rms_spacing_error=safe_sqrt(means.spacing.mean(axis=0)),
            peak_spacing_error=peaks.spacing,
            amplification=amplification(
                jnp.concatenate([means.leader_acceleration[None], means.acceleration])
            ),
            min_time_to_collision=time_to_collision(peaks.closing_rate, min_gap),
            peak_jerk=peaks.jerk,
        )
