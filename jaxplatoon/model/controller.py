"""Control laws: the paper's, and the baselines that users run today."""

from abc import abstractmethod
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxplatoon.model.graph import Graph
from jaxplatoon.model.vehicle import Platoon


class View(eqx.Module):
    """What the followers know at one instant. States are deviations from steady cruising.

    Attributes:
        own: each follower's state.
        ahead: the state of the vehicle ahead, as an on-board sensor sees it.
        heard: each link's packet, less the estimated attack if an observer runs.
        heard_command: each link's copy of the sender's command.
        mode: the powertrain mode that each controller believes in, one-hot.
        memory: the controller's own state, which starts at zero.
    """

    own: Float[Array, "follower 3"]
    ahead: Float[Array, "follower 3"]
    heard: Float[Array, "link 3"]
    heard_command: Float[Array, " link"]
    mode: Float[Array, "#follower mode"]
    memory: Float[Array, " follower"]
    platoon: Platoon
    graph: Graph


class AbstractController(eqx.Module):
    """Subclass this for a control law of your own."""

    @abstractmethod
    def __call__(self, view: View) -> tuple[Float[Array, " follower"], Float[Array, " follower"]]:
        """The commands, and the rate of change of `view.memory`."""


class LinkFeedback(AbstractController):
    """Feedback on the states that the links carry, with `gains[p] = [k1, k2, k3]`.

    `sum` is the paper's law. `mean` averages the deviations from each neighbour. With `trim`
    (the MSR defence), a follower that hears several vehicles drops the largest deviation.
    """

    gains: Float[Array, "mode 3"]
    law: Literal["sum", "mean"] = eqx.field(static=True)
    trim: bool = eqx.field(static=True, default=False)

    def __call__(self, view: View) -> tuple[Float[Array, " follower"], Float[Array, " follower"]]:
        graph = view.graph
        extra_gap = jnp.outer(view.platoon.headway * view.own[:, 1], jnp.array([1.0, 0.0, 0.0]))
        deviations = view.heard - graph.from_receivers(view.own)
        if self.law == "mean":
            hops = (graph.receivers - graph.senders)[:, None]
            deviations -= hops * graph.from_receivers(extra_gap)
        kept = _without_largest(deviations, graph) if self.trim else jnp.ones(len(graph.links))
        total = graph.sum_incoming(kept[:, None] * deviations)
        error = (
            total - extra_gap if self.law == "sum" else total / graph.sum_incoming(kept)[:, None]
        )
        gains = jnp.sum(view.mode[..., None] * self.gains, axis=-2)
        return jnp.sum(gains * error, axis=-1), jnp.zeros_like(view.memory)


def _without_largest(deviations: Float[Array, "link 3"], graph: Graph) -> Float[Array, " link"]:
    size = jnp.sum(jax.lax.stop_gradient(deviations) ** 2, axis=-1)
    receivers, index = graph.receivers - 1, jnp.arange(len(graph.links))
    largest = size == jax.ops.segment_max(size, receivers, graph.followers)[receivers]
    first = jax.ops.segment_min(jnp.where(largest, index, index.size), receivers, graph.followers)
    return jnp.where((index == first[receivers]) & (graph.degrees[receivers] > 1), 0.0, 1.0)


class Ploeg(AbstractController):
    """The CACC of Ploeg, van de Wouw and Nijmeijer: h du/dt = -u + kp e + kd de/dt + u_ahead.

    The spacing error e comes from the on-board sensor, and only u_ahead from the link.
    Without `cooperative` that term is left out, which gives sensor-only ACC.
    """

    kp: Float[Array, ""]
    kd: Float[Array, ""]
    cooperative: bool = eqx.field(static=True)

    def __call__(self, view: View) -> tuple[Float[Array, " follower"], Float[Array, " follower"]]:
        headway = view.platoon.headway
        error, error_rate = (view.ahead[:, :2] - view.own[:, :2] - headway * view.own[:, 1:]).T
        target = self.kp * error + self.kd * error_rate
        if self.cooperative:
            adjacent = view.graph.receivers == view.graph.senders + 1
            target += view.graph.sum_incoming(adjacent * view.heard_command)
        return view.memory, (target - view.memory) / headway
