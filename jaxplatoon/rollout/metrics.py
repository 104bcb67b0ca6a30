"""Metrics that are reduced as a run goes, so that no trajectory need be stored.

The batch is the last axis, which is the one that vector instructions run along.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model.study import Run
from jaxplatoon.rollout.results import Metrics, safe_sqrt, squared_tracking_error

DIVERGED_ACCELERATION = 1e3


class Samples(eqx.Module):
    """A stretch of a run.

    Attributes:
        index: which output sample each row is, or -1 for a row that is none.
        miss: the squared norm of attack - estimate, as a mean over links.
    """

    index: Int[Array, "row #batch"]
    followers: Float[Array, "row 3 follower batch"]
    leader: Float[Array, "row 3 #batch"]
    miss: Float[Array, "row #batch"]


def mean_over_links(miss: Float[Array, "row 3 link batch"]) -> Float[Array, "row batch"]:
    """Of the squared norm. Spelt out, since XLA is slow to reduce over both axes at once."""
    squares = miss[:, 0] ** 2 + miss[:, 1] ** 2 + miss[:, 2] ** 2
    return jnp.mean(squares, axis=1)


class Totals(eqx.Module):
    """Tracking errors are squared, and gaps are deviations from the cruising gap."""

    tracking_sum: Float[Array, " batch"]
    tracking_peak: Float[Array, " batch"]
    tracking_final: Float[Array, " batch"]
    miss_sum: Float[Array, " batch"]
    least_gap: Float[Array, " batch"]
    acceleration_peak: Float[Array, " batch"]
    collision: Int[Array, "2 batch"]

    @staticmethod
    def empty(size: int) -> "Totals":
        zero = jnp.zeros(size)
        return Totals(zero, zero, zero, zero, zero + jnp.inf, zero, jnp.full((2, size), -1))

    def add(
        self,
        samples: Samples,
        run: Run,
        headway: Float[Array, " #batch"],
        cruise_gap: Float[Array, " #batch"],
    ) -> "Totals":
        # A loop over followers would unroll, so they are reduced as an axis; rows come after.
        followers = list(jnp.unstack(samples.followers, axis=1))
        leader = jnp.moveaxis(samples.leader, 1, 0)[:, :, None]
        places = jnp.arange(1, followers[0].shape[1] + 1)[:, None]
        tracking = squared_tracking_error(followers, leader, places * headway)
        ahead = jnp.broadcast_to(leader[0], followers[0][:, :1].shape)
        gaps = jnp.concatenate([ahead, followers[0][:, :-1]], axis=1) - followers[0]
        valid, worst, least = samples.index >= 0, tracking.max(axis=1), gaps.min(axis=1)

        def kept(
            values: Float[Array, "row batch"], other: float = 0.0
        ) -> Float[Array, "row batch"]:
            return jnp.where(valid, values, other)

        final = jnp.where(samples.index == run.samples - 1, worst, 0.0).sum(axis=0)
        acceleration = kept(abs(followers[2]).max(axis=1)).max(axis=0)
        return Totals(
            tracking_sum=self.tracking_sum + kept(tracking.mean(axis=1)).sum(axis=0),
            tracking_peak=jnp.maximum(self.tracking_peak, kept(worst).max(axis=0)),
            tracking_final=self.tracking_final + final,
            miss_sum=self.miss_sum + kept(samples.miss).sum(axis=0),
            least_gap=jnp.minimum(self.least_gap, kept(least, jnp.inf).min(axis=0)),
            acceleration_peak=jnp.maximum(self.acceleration_peak, acceleration),
            collision=self._first_collision(samples.index, valid & (least <= -cruise_gap), gaps),
        )

    def _first_collision(
        self,
        index: Int[Array, "row #batch"],
        touching: Bool[Array, "row batch"],
        gaps: Float[Array, "row follower batch"],
    ) -> Int[Array, "2 batch"]:
        """The sample and the follower. Rows come in order of time."""
        rows, members = touching.shape[0], jnp.arange(touching.shape[1])
        row = jnp.where(touching, jnp.arange(rows)[:, None], rows).min(axis=0)
        sample = jnp.broadcast_to(index, touching.shape)[row, members]
        follower = jax.lax.stop_gradient(gaps)[row, :, members].argmin(axis=1)
        is_first = (self.collision[0] < 0) & (row < rows)
        return jnp.where(is_first, jnp.stack([sample, follower]), self.collision)

    @property
    def diverged(self) -> Bool[Array, " batch"]:
        finite = jnp.isfinite(self.tracking_sum + self.miss_sum)
        return ~(finite & (self.acceleration_peak < DIVERGED_ACCELERATION))

    def metrics(self, run: Run, cruise_gap: Float[Array, " #batch"]) -> Metrics:
        sample, follower = self.collision
        return Metrics(
            final_tracking_error=safe_sqrt(self.tracking_final),
            peak_tracking_error=safe_sqrt(self.tracking_peak),
            rms_tracking_error=safe_sqrt(self.tracking_sum / run.samples),
            min_gap=cruise_gap + self.least_gap,
            rms_estimation_error=safe_sqrt(self.miss_sum / run.samples),
            peak_acceleration=self.acceleration_peak,
            collision_time=jnp.where(sample < 0, jnp.inf, sample * run.output_step),
            collision_follower=follower + 1,
        )
