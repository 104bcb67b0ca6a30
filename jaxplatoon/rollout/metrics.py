"""Metrics that are reduced as a run goes, so that no trajectory need be stored.

Means are over the output samples. Extrema and the collision are those of the motion between all
the integrator's nodes. The batch is the last axis, which vector instructions run along.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model.order import larger, largest, smaller, smallest
from jaxplatoon.model.study import Run, Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.extrema import Gaps, Motion, Values, peaks_between
from jaxplatoon.rollout.results import Metrics, safe_sqrt, squared_tracking_error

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


class Contact(eqx.Module):
    """The first interval in which a gap closes. `start` is infinite until one does."""

    start: Float[Array, " batch"]
    length: Float[Array, " batch"]
    gaps: Gaps

    def updated(self, samples: Samples, gaps: Gaps, least: Float[Array, "row batch"]) -> "Contact":
        rows, members = least.shape[0], jnp.arange(least.shape[1])
        row = jnp.where(least <= 0, jnp.arange(rows)[:, None], rows).min(axis=0)
        is_first = jnp.isinf(self.start) & (row < rows)

        def taken(new: Float[Array, "row ... #batch"], old: Array) -> Array:
            new = jnp.broadcast_to(new, (rows, *old.shape))
            return jnp.where(is_first, new.at[row, ..., members].get(mode="clip").T, old)

        return jax.tree.map(taken, Contact(samples.start, samples.length, gaps), self)

    def time_and_follower(self) -> tuple[Float[Array, " batch"], Int[Array, " batch"]]:
        places = self.gaps.contact()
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


def _behind(leader: Values, followers: Values) -> Values:
    """The vehicle ahead of each follower, less the follower."""
    first = jnp.broadcast_to(leader, followers[:, :1].shape)
    return jnp.concatenate([first, followers[:, :-1]], axis=1) - followers


def _ends(samples: Samples) -> tuple[tuple[Motion, Motion], tuple[Motion, Motion]]:
    """The followers and the leader, at both ends of each row."""
    first = [samples.followers[:, k] for k in range(3)]
    last = [jnp.concatenate([first[k][1:], samples.after[k][None]]) for k in range(3)]
    before, after = ([end[:, k, None] for k in range(3)] for end in samples.leader)
    return (first, last), (before, after)


def _is_moving(samples: Samples, spacing: Spacing) -> Bool[Array, "#row #follower #batch"]:
    """A stop resets the acceleration, so no polynomial follows an interval that holds one."""
    if spacing.rest is None:
        return jnp.ones((1, 1, 1), bool)
    (first, last), _ = _ends(samples)
    return (first[1] > spacing.rest) & (last[1] > spacing.rest)


def _gaps(samples: Samples, spacing: Spacing) -> Gaps:
    followers, leader = _ends(samples)
    (first, first_rate), (last, last_rate) = (
        [_behind(ahead[k], own[k]) for k in range(2)]
        for own, ahead in zip(followers, leader, strict=True)
    )
    length, cruise_gap = samples.length[:, None], spacing.cruise_gap
    return Gaps(cruise_gap + first, cruise_gap + last, length * first_rate, length * last_rate)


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
        zero, gaps = jnp.zeros(batch.size), jnp.ones((batch.study.graph.followers, batch.size))
        contact = Contact(zero + jnp.inf, zero, Gaps(gaps, gaps, gaps, gaps))
        return Totals(zero, zero, zero, zero, zero + jnp.inf, zero, contact)

    def add(self, samples: Samples, run: Run, spacing: Spacing) -> "Totals":
        # A loop over followers would unroll, so they are reduced as an axis; rows come after.
        followers, leader = _ends(samples)
        tracking = squared_tracking_error(followers[0], leader[0], spacing.time_gaps)
        smooth = _is_moving(samples, spacing)
        smooth = smooth if samples.kinked is None else smooth & ~samples.kinked[:, None]
        between = peaks_between(
            followers, leader, samples.length[:, None], smooth, spacing.time_gaps
        )
        peaks = [largest(largest(each, 1), 0) for each in between]
        if samples.peaks is not None:
            peaks = list(map(larger, peaks, samples.peaks))
        least = smallest(_gaps(samples, spacing).minimum(), 1)
        contact = jax.lax.cond(
            (jnp.isinf(self.contact.start) & (least <= 0)).any(),
            lambda: self.contact.updated(samples, _gaps(samples, spacing), least),
            lambda: self.contact,
        )

        def total(values: Float[Array, "row #batch"], kept: Array) -> Float[Array, " #batch"]:
            return jnp.where(kept, values, 0.0).sum(axis=0)

        is_output, is_final = samples.index >= 0, samples.index == run.samples - 1
        return dataclasses.replace(
            self,
            tracking_sum=self.tracking_sum + total(tracking.mean(axis=1), is_output),
            tracking_peak=larger(self.tracking_peak, peaks[0]),
            tracking_final=self.tracking_final + total(largest(tracking, 1), is_final),
            estimation_sum=self.estimation_sum + total(samples.estimation_error, is_output),
            min_gap=smaller(self.min_gap, smallest(least, 0)),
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
