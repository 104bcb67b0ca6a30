"""The communication topology."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int


class Graph(eqx.Module):
    """A look-ahead graph (Assumption 1). Links are (receiver, sender), sorted."""

    followers: int = eqx.field(static=True)
    links: tuple[tuple[int, int], ...] = eqx.field(static=True)

    @property
    def receivers(self) -> Int[np.ndarray, " link"]:
        return np.array([receiver for receiver, _ in self.links])

    @property
    def senders(self) -> Int[np.ndarray, " link"]:
        return np.array([sender for _, sender in self.links])

    @property
    def degrees(self) -> Int[np.ndarray, " follower"]:
        return np.bincount(self.receivers - 1, minlength=self.followers)

    @property
    def nearest(self) -> Int[np.ndarray, " follower"]:
        """Each follower's link from the nearest sender."""
        return np.cumsum(self.degrees) - 1

    @property
    def is_chain(self) -> bool:
        return all(receiver == sender + 1 for receiver, sender in self.links)

    def incoming(self) -> tuple[Int[np.ndarray, "follower slot"], Int[np.ndarray, "follower slot"]]:
        """Each follower's links, and how far ahead their senders are. A spare slot is 0 ahead."""
        degrees = self.degrees[:, None]
        slots = np.arange(degrees.max())
        links = np.cumsum(degrees)[:, None] - degrees + np.minimum(slots, degrees - 1)
        return links, np.where(slots < degrees, (self.receivers - self.senders)[links], 0)

    def from_senders(self, values: Float[Array, "vehicle ..."]) -> Float[Array, "link ..."]:
        """Each link's copy of its sender's value. The leader comes first in `values`."""
        return values[: self.followers] if self.is_chain else values[self.senders]

    def from_receivers(self, values: Float[Array, "follower ..."]) -> Float[Array, "link ..."]:
        return values if self.is_chain else values[self.receivers - 1]

    def from_nearest(self, values: Float[Array, "link ..."]) -> Float[Array, "follower ..."]:
        """Each follower's value on its link from the nearest sender."""
        return values if self.is_chain else values[self.nearest]

    def sum_incoming(self, values: Float[Array, "link ..."]) -> Float[Array, "follower ..."]:
        if self.is_chain:
            return values
        return jax.ops.segment_sum(
            values, self.receivers - 1, self.followers, indices_are_sorted=True
        )
