"""Metrics that are reduced as a run goes, so that no trajectory need be stored.

Means are over the output samples. Extrema and the collision are those of the motion between all
the integrator's nodes. The batch is the last axis, which vector instructions run along.
"""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model.order import larger, largest, smaller, smallest
from jaxplatoon.model.study import Run, Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.extrema import Gaps, Motion, peaks_between
from jaxplatoon.rollout.metrics import Metrics, safe_sqrt, squared_tracking_error

DIVERGED_ACCELERATION = 1e3


class Samples(eqx.Module):
    """A stretch of a run. Each row is an interval, from one node to the next.

    Attributes:
        index: the output sample that each row starts with, or -1.
        followers: as each row starts. `after` is as the last one ends.
        leader: just after each row starts, and just before it ends.
        estimation_error: the squared norm of attack - estimate, as a mean over links.
        kinked: the rows that hold a breakpoint after all, if any may.
        peaks: the largest squared tracking error and acceleration within those rows.
    """

    index: Int[Array, "row #batch"]
    start: Float[Array, "row #batch"]
    length: Float[Array, "row #batch"]
    followers: Float[Array, "row 3 follower batch"]
    after: Float[Array, "3 follower batch"]
    leader: tuple[Float[Array, "row 3 #batch"], Float[Array, "row 3 #batch"]]
    estimation_error: Float[Array, "row #batch"]
    kinked: Bool[Array, "row #batch"] | None = None
    peaks: Float[Array, "2 batch"] | None = None


def mean_over_links(error: Float[Array, "row 3 link batch"]) -> Float[Array, "row batch"]:
    """Of the squared norm. Spelt out, since XLA is slow to reduce over both axes at once."""
    squares = error[:, 0] ** 2 + error[:, 1] ** 2 + error[:, 2] ** 2
    return jnp.mean(squares, axis=1)


class Spacing(eqx.Module):
    """`time_gaps` holds i h. `rest` is the deviation in speed at which a vehicle is held."""

    time_gaps: Float[Array, "follower #batch"]
    cruise_gap: Float[Array, " #batch"]
    rest: Float[Array, " #batch"] | None

    @staticmethod
    def of(batch: Batch) -> "Spacing":
        def of_member(study: Study) -> Spacing:
            platoon, places = study.platoon, jnp.arange(1, study.graph.followers + 1)
            rest = None if platoon.reversing else -platoon.cruise_speed
            return Spacing(places * platoon.headway, platoon.cruise_gap, rest)

        def reads(study: Study) -> tuple:
            return study.platoon.headway, study.platoon.standstill_gap, study.platoon.cruise_speed

        return batch.map(of_member, reads=reads)


class Intervals(eqx.Module):
    """The followers and the leader, at both ends of each of some intervals."""

    followers: tuple[Motion, Motion]
    leader: tuple[Motion, Motion]
    start: Float[Array, "row 1 #batch"]
    length: Float[Array, "row 1 #batch"]

    @staticmethod
    def of(samples: Samples) -> "Intervals":
        # Without the barrier, XLA would join the rows inside every loop, and not vectorise any.
        nodes = jnp.concatenate([samples.followers, samples.after[None]])
        nodes = jax.lax.optimization_barrier(nodes)
        first, last = ([rows[:, k] for k in range(3)] for rows in (nodes[:-1], nodes[1:]))
        before, after = ([end[:, k, None] for k in range(3)] for end in samples.leader)
        start, length = samples.start[:, None], samples.length[:, None]
        return Intervals((first, last), (before, after), start, length)

    def gaps(self, cruise_gap: Float[Array, " #batch"]) -> list[Gaps]:
        """The first follower's, and then those of the others, if any."""

        def rows(places: slice) -> tuple[Motion, Motion]:
            return jax.tree.map(lambda leaf: leaf[:, places], self.followers)

        def between(ahead: tuple[Motion, Motion], own: tuple[Motion, Motion]) -> Gaps:
            (first, first_rate, _), (last, last_rate, _) = jax.tree.map(jnp.subtract, ahead, own)
            rates = self.length * first_rate, self.length * last_rate
            return Gaps(cruise_gap + first, cruise_gap + last, *rates)

        pairs = [(self.leader, rows(slice(1))), (rows(slice(-1)), rows(slice(1, None)))]
        return [between(*pair) for pair in pairs[: self.followers[0][0].shape[1]]]

    def are_moving(
        self, rest: Float[Array, " #batch"] | None
    ) -> Bool[Array, "#row #follower #batch"]:
        """A stop resets the acceleration, so no polynomial follows an interval that holds one."""
        if rest is None:
            return jnp.ones((1, 1, 1), bool)
        return (self.followers[0][1] > rest) & (self.followers[1][1] > rest)


class Contact(eqx.Module):
    """The first interval in which a gap closes. `start` is infinite until one does."""

    start: Float[Array, " batch"]
    length: Float[Array, " batch"]
    gaps: Float[Array, "4 follower batch"]

    def updated(
        self,
        intervals: Intervals,
        gaps: list[Gaps],
        least: list[Float[Array, "row follower batch"]],
    ) -> "Contact":
        rows, members = len(intervals.start), jnp.arange(self.start.size)
        touching = (jnp.concatenate(least, axis=1) <= 0).any(axis=1)
        row = jnp.where(touching, jnp.arange(rows)[:, None], rows).min(axis=0)
        is_first = jnp.isinf(self.start) & (row < rows)

        def taken(values: Float[Array, "row follower #batch"]) -> Float[Array, "follower batch"]:
            return values.at[row, :, members].get(mode="clip").T

        ends = [jnp.stack(jax.tree.leaves(jax.tree.map(taken, each))) for each in gaps]
        found = Contact(taken(intervals.start)[0], taken(intervals.length)[0], jnp.hstack(ends))
        return jax.tree.map(lambda new, old: jnp.where(is_first, new, old), found, self)

    def time_and_follower(self) -> tuple[Float[Array, " batch"], Int[Array, " batch"]]:
        places = Gaps(*self.gaps).contact()
        follower = jnp.where(jnp.isinf(self.start), 0, places.argmin(axis=0) + 1)
        return self.start + self.length * smallest(places, 0), follower


class Activity(eqx.Module):
    """Of the safety filter and the monitor. `intervening` is a time, as a mean over followers."""

    intervening: Float[Array, " #batch"]
    alarms: Int[Array, " #batch"]
    first_alarm: Float[Array, " #batch"]

    @staticmethod
    def none(*shape: int) -> "Activity":
        return Activity(jnp.zeros(shape), jnp.zeros(shape, int), jnp.full(shape, jnp.inf))


def _flat(values: Float[Array, "row follower batch"]) -> Float[Array, "row*follower batch"]:
    """XLA reduces over one leading axis far faster than over two."""
    return values.reshape(-1, values.shape[-1])


class Totals(eqx.Module):
    """Tracking and estimation errors are squared."""

    tracking_sum: Float[Array, " batch"]
    tracking_peak: Float[Array, " batch"]
    tracking_final: Float[Array, " batch"]
    estimation_sum: Float[Array, " batch"]
    min_gap: Float[Array, " batch"]
    acceleration_peak: Float[Array, " batch"]
    contact: Contact
    activity: Activity | None = None

    @staticmethod
    def empty(batch: Batch) -> "Totals":
        zero, gaps = jnp.zeros(batch.size), jnp.ones((4, batch.study.graph.followers, batch.size))
        contact = Contact(zero + jnp.inf, zero, gaps)
        return Totals(zero, zero, zero, zero, zero + jnp.inf, zero, contact)

    def add(self, samples: Samples, run: Run, spacing: Spacing) -> "Totals":
        intervals, is_output = Intervals.of(samples), samples.index >= 0
        followers, leader, time_gaps = intervals.followers, intervals.leader, spacing.time_gaps
        tracking = squared_tracking_error(followers[0], leader[0], time_gaps)
        smooth = intervals.are_moving(spacing.rest)
        smooth = smooth if samples.kinked is None else smooth & ~samples.kinked[:, None]
        between = peaks_between(followers, leader, intervals.length, smooth, time_gaps)
        peaks = [largest(_flat(each), 0) for each in between]
        if samples.peaks is not None:
            peaks = list(map(larger, peaks, samples.peaks))
        least = [each.minimum() for each in intervals.gaps(spacing.cruise_gap)]
        min_gap = functools.reduce(smaller, (smallest(_flat(each), 0) for each in least))
        contact = jax.lax.cond(
            (jnp.isinf(self.contact.start) & (min_gap <= 0)).any(),
            lambda: self.contact.updated(intervals, intervals.gaps(spacing.cruise_gap), least),
            lambda: self.contact,
        )
        is_final = (samples.index == run.samples - 1)[:, None]
        outputs = jnp.where(is_output[:, None], tracking, 0.0)
        estimation = jnp.where(is_output, samples.estimation_error, 0.0)
        return dataclasses.replace(
            self,
            tracking_sum=self.tracking_sum + _flat(outputs).sum(axis=0) / len(time_gaps),
            tracking_peak=larger(self.tracking_peak, peaks[0]),
            tracking_final=self.tracking_final
            + largest(_flat(jnp.where(is_final, tracking, 0.0)), 0),
            estimation_sum=self.estimation_sum + estimation.sum(axis=0),
            min_gap=smaller(self.min_gap, min_gap),
            acceleration_peak=larger(self.acceleration_peak, peaks[1]),
            contact=contact,
        )

    def diverged(self, study: Study) -> Bool[Array, " batch"]:
        """Behind a safety filter the vehicles do not depend on the estimates staying finite."""
        errors = self.tracking_sum + (0.0 if study.safety else self.estimation_sum)
        return ~(jnp.isfinite(errors) & (self.acceleration_peak < DIVERGED_ACCELERATION))

    def metrics(self, run: Run) -> Metrics:
        time, follower = self.contact.time_and_follower()
        activity = self.activity or Activity.none(1)
        return Metrics(
            final_tracking_error=safe_sqrt(self.tracking_final),
            peak_tracking_error=safe_sqrt(self.tracking_peak),
            rms_tracking_error=safe_sqrt(self.tracking_sum / run.samples),
            min_gap=self.min_gap,
            rms_estimation_error=safe_sqrt(self.estimation_sum / run.samples),
            peak_acceleration=self.acceleration_peak,
            collision_time=time,
            collision_follower=follower,
            intervention_share=activity.intervening / run.duration,
            alarms=activity.alarms,
            first_alarm_time=activity.first_alarm,
        )
