"""Control laws: the paper's, and the baselines that users run today."""

from abc import abstractmethod
from types import ModuleType
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxplatoon.model.graph import Graph
from jaxplatoon.model.vehicle import Platoon


class View(eqx.Module):
    """What the followers know at one instant. States are deviations from steady cruising.

    Attributes:
        own: each follower's state.
        ahead: the state of the vehicle ahead, from the range sensor. With no `[sensor]` it is
            exact; with one, its acceleration is zero.
        heard: each link's packet, less the estimated attack if an observer runs.
        heard_command: each link's copy of the sender's command.
        mode: the powertrain mode that each controller believes in, one-hot.
        memory: the controller's own state, as `initial_state` lays it out.
        heard_message: each link's copy of what the sender's `message` gave. Its first column
            is `heard_command`.
    """

    own: Float[Array, "follower 3"]
    ahead: Float[Array, "follower 3"]
    heard: Float[Array, "link 3"]
    heard_command: Float[Array, " link"]
    mode: Float[Array, "#follower mode"]
    memory: PyTree
    platoon: Platoon
    graph: Graph
    heard_message: Float[Array, "link word"] | None = None


class AbstractController(eqx.Module):
    """A control law. Subclass it, and override what your law needs.

    Attributes:
        tunable: the names of the fields that `synthesis.tune` may move.
    """

    tunable: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def __call__(self, view: View) -> tuple[Float[Array, " follower"], PyTree]:
        """The commands, and the rate of change of `view.memory`."""

    def initial_state(self, followers: int) -> PyTree:
        """Any pytree of arrays, each with a row for every follower. By default, one zero each."""
        return jnp.zeros(followers)

    def message(
        self, state: PyTree, own: Float[Array, "follower 3"], platoon: Platoon
    ) -> Float[Array, "follower word"]:
        """What each follower sends beside its own motion.

        The first word stands for a command: the leader sends its own there, and zeros after it.
        By default that is the state, within the actuator's limits, if the state is one number.
        """
        is_command = eqx.is_array(state) and state.shape == own.shape[:1]
        return (platoon.saturate(state) if is_command else jnp.zeros(len(own)))[:, None]

    @property
    def is_linear(self) -> bool:
        """Whether the command is linear in `own` and `heard`, and reads no other signal.

        A follower's command must depend on its own state and its own links alone. The structured
        integrators then run the law as matrices.
        """
        return False

    def rate_bound(self, platoon: Platoon, graph: Graph, xp: ModuleType = jnp) -> Any:
        """The fastest rate of a follower's loop in 1/s, if a formula in `xp` gives it.

        With None, it is found from the law's Jacobian.
        """
        return None


class LinkFeedback(AbstractController):
    """Feedback on the states that the links carry, with `gains[p] = [k1, k2, k3]`.

    `sum` is the paper's law. `mean` averages the deviations from each neighbour. With `trim`
    (the MSR defence), a follower that hears several vehicles drops the largest deviation.
    """

    tunable: ClassVar[tuple[str, ...]] = ("gains",)
    gains: Float[Array, "mode 3"]
    law: Literal["sum", "mean"] = eqx.field(static=True)
    trim: bool = eqx.field(static=True, default=False)

    @property
    def is_linear(self) -> bool:
        # A subclass may have any law, which the structured integrators would silently linearise.
        return type(self) is LinkFeedback and not self.trim

    def rate_bound(self, platoon: Platoon, graph: Graph, xp: ModuleType = jnp) -> Any:
        """From the coefficients of tau s³ + (1 + d k3) s² + (d k2 + h k1) s + d k1."""
        if type(self) is not LinkFeedback:
            return None
        lags, (k1, k2, k3) = platoon.lags * platoon.lag_factors.min(), abs(self.gains).T
        degree, hops = graph.degrees.max(), 1
        if self.law == "mean":
            degree, hops = 1, (graph.receivers - graph.senders).max()
        scale = platoon.gain / lags
        damping = scale * (k1 * platoon.headway * hops + degree * k2)
        rates = [1 / lags + scale * degree * k3, damping**0.5, (scale * degree * k1) ** (1 / 3)]
        return xp.stack(rates).max()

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

    tunable: ClassVar[tuple[str, ...]] = ("kp", "kd")
    kp: Float[Array, ""]
    kd: Float[Array, ""]
    cooperative: bool = eqx.field(static=True)

    def rate_bound(self, platoon: Platoon, graph: Graph, xp: ModuleType = jnp) -> Any:
        """From the coefficients of (h s + 1) (tau s³ + s² + kd s + kp)."""
        if type(self) is not Ploeg:
            return None
        lag = platoon.lags.min() * platoon.lag_factors.min()
        kp, kd = (platoon.gain * abs(gain) / lag for gain in (self.kp, self.kd))
        return xp.stack([1 / lag, 1 / platoon.headway, kd**0.5, kp ** (1 / 3)]).max()

    def __call__(self, view: View) -> tuple[Float[Array, " follower"], Float[Array, " follower"]]:
        headway = view.platoon.headway
        error, error_rate = (view.ahead[:, :2] - view.own[:, :2] - headway * view.own[:, 1:]).T
        target = self.kp * error + self.kd * error_rate
        if self.cooperative:
            adjacent = view.graph.receivers == view.graph.senders + 1
            target += view.graph.sum_incoming(adjacent * view.heard_command)
        return view.memory, (target - view.memory) / headway
