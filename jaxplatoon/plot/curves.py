"""One run's samples as NumPy arrays, for drawing and export."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxplatoon.rollout.results import DIVERGED_ACCELERATION, Trajectory

_NUMBERS_PER_PIECE = 1_000_000


def on_host(trajectory: Trajectory) -> Trajectory:
    """With NumPy arrays, so that its properties compile nothing. On a CPU nothing is copied."""
    return jax.tree.map(np.asarray, trajectory)


def in_pieces(
    trajectory: Trajectory, read: Callable[[Trajectory], Any]
) -> Float[np.ndarray, "time ..."]:
    """`read(trajectory)` a stretch of time at once, which keeps its temporary arrays small."""
    samples, length = trajectory.time.size, _NUMBERS_PER_PIECE // trajectory.command.shape[1]
    first = read(trajectory.window(slice(1)))
    whole = np.empty((samples, *first.shape[1:]), first.dtype)
    with np.errstate(all="ignore"):  # a diverged run overflows, and its status says so
        for start in range(0, samples, length):
            rows = slice(start, start + length)
            whole[rows] = read(trajectory.window(rows))
    return whole


def before_divergence(trajectory: Trajectory) -> Trajectory:
    """The samples up to the first one that has diverged. The very first is always kept."""

    def is_sane(piece: Trajectory) -> Any:
        bounded = abs(piece.acceleration).max(axis=1) < DIVERGED_ACCELERATION
        return bounded & np.isfinite(piece.estimated.sum(axis=(1, 2)) ** 2)

    sane = in_pieces(trajectory, is_sane)
    return trajectory if sane.all() else trajectory.window(slice(max(int(sane.argmin()), 1)))


@dataclasses.dataclass(frozen=True)
class Curves:
    """What figures show of a run."""

    time: Float[np.ndarray, " time"]
    gap: Float[np.ndarray, "time follower"]
    speed: Float[np.ndarray, "time vehicle"]
    acceleration: Float[np.ndarray, "time follower"]

    @staticmethod
    def of(trajectory: Trajectory) -> "Curves":
        return Curves(
            time=np.asarray(trajectory.time),
            gap=in_pieces(trajectory, lambda piece: piece.gap),
            speed=in_pieces(trajectory, lambda piece: piece.deviation[..., 1] + piece.cruise_speed),
            acceleration=np.asarray(trajectory.acceleration),
        )
