"""Control laws: the paper's, and the baselines that users run today."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxplatoon.model.graph import Graph
from jaxplatoon.model.part import AbstractPart
from jaxplatoon.model.vehicle import Platoon


class View(eqx.Module):
    """What the followers know at one instant. States are deviations from steady cruising.

    Attributes:
        own: each follower's state.
        ahead: the state of the vehicle ahead, from the range sensor. With no `[sensor]` it is
            exact; with one, its acceleration is zero.
        heard, heard_command, heard_message: the released names of `received`, `received_command`
            and `received_message`, which the constructor takes.
        mode: the powertrain mode that each controller believes in, one-hot.
        memory: the controller's own state, as `initial_state` lays it out.
        platoon: the spacing policy and the vehicles' limits.
        graph: the communication topology, which says which follower each link reaches.
        is_live: whether each link has a radio at both ends, or None if all have. A link that has
            not carries the vehicle ahead, as the sensor shows it.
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
    is_live: tuple[bool, ...] | None = eqx.field(static=True, default=None)

    @property
    def received(self) -> Float[Array, "link 3"]:
        """Each link's packet, less the estimated attack if an observer runs."""
        return self.heard

    @property
    def received_command(self) -> Float[Array, " link"]:
        """Each link's copy of the sender's command."""
        return self.heard_command

    @property
    def received_message(self) -> Float[Array, "link word"]:
        """Each link's copy of what the sender's `message` gave. The command comes first."""
        return self.heard_command[:, None] if self.heard_message is None else self.heard_message


class AbstractController(AbstractPart):
    """A control law for all the followers at once. `AbstractLaw` is one for a single car.

    Attributes:
        uses_link: whether it reads packets. If so, the fallback drives while the vehicle ahead is
            not the sender.
        is_eased: whether cruise control softens its answer to a cut-in or a cut-out.
    """

    uses_link: ClassVar[bool] = True
    is_eased: ClassVar[bool] = True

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
        """Whether the command is linear in `own` and `received`, and reads no other signal.

        A follower's command must depend on its own state and its own links alone. Such a law
        has no kinks, so a run may take longer steps.
        """
        return False

    def free_speed(self, platoon: Platoon) -> Float[Array, ""] | float | None:
        """v0 for a human driver, who needs no cruise control. `Formation` gives the gap."""
        return None

    def rate_bound(self, platoon: Platoon, graph: Graph, xp: ModuleType = jnp) -> Any:
        """The fastest rate of a follower's loop in 1/s, if a formula in `xp` gives it.

        With None, it is found from the law's Jacobian.
        """
        return None


class Perception(eqx.Module):
    """What one follower knows at one instant. States are deviations from steady cruising.

    Attributes:
        own: its position, speed and acceleration.
        ahead: those of the vehicle ahead, from the range sensor. With no `[sensor]` they are
            exact; with one, the acceleration is zero.
        received: those of each sender, after the estimator.
        words: what the law of each of those sends. The first word is its command.
        places: how many places ahead each of those is. A row with 0 is spare: ignore it.
        mode: the powertrain mode that it believes in, one-hot.
        memory: the law's own state.
        platoon: the spacing policy and the vehicle's limits.
    """

    own: Float[Array, "3"]
    ahead: Float[Array, "3"]
    received: Float[Array, "neighbour 3"]
    words: Float[Array, "neighbour word"]
    places: Int[Array, " neighbour"]
    mode: Float[Array, " mode"]
    memory: PyTree
    platoon: Platoon


def perceptions(view: View) -> Perception:
    """With a row for each follower, and with no `memory` or `platoon` yet."""
    links, places = view.graph.incoming()
    places = places if view.is_live is None else places * np.array(view.is_live)[links]
    by_link = view.received, view.received_message
    received = (x[:, None] if view.graph.is_chain else x[links] for x in by_link)
    mode = jnp.broadcast_to(view.mode, (view.graph.followers, view.mode.shape[1]))
    return Perception(view.own, view.ahead, *received, places, mode, None, None)  # pyright: ignore


class AbstractLaw(AbstractController):
    """The control law of one follower. Write `command`, and override what else your law needs.

    Examples:
        >>> import dataclasses
        >>> class Spring(jaxplatoon.AbstractLaw):
        ...     def command(self, seen):
        ...         position, speed, _ = seen.received[0] - seen.own
        ...         error = position - seen.platoon.headway * seen.own[1]
        ...         return 0.5 * error + speed, 0 * seen.memory
        >>> study = dataclasses.replace(jaxplatoon.load("paper"), controller=Spring())
        >>> bool(jaxplatoon.simulate(study).ok)
        True
    """

    @abstractmethod
    def command(self, seen: Perception) -> tuple[Float[Array, ""], PyTree]:
        """The command in m/s², and the rate of change of `seen.memory`."""

    def initial_memory(self) -> PyTree:
        """Any pytree of arrays. By default, one zero."""
        return jnp.zeros(())

    def words(
        self, memory: PyTree, own: Float[Array, "3"], platoon: Platoon
    ) -> Float[Array, " word"]:
        """What it sends beside its motion. By default, a scalar memory, as a command."""
        is_command = eqx.is_array(memory) and memory.ndim == 0
        return (platoon.saturate(memory) if is_command else jnp.zeros(()))[None]

    def __call__(self, view: View) -> tuple[Float[Array, " follower"], PyTree]:
        def one(seen: Perception, memory: PyTree, factor: Array) -> tuple[Array, PyTree]:
            platoon = dataclasses.replace(view.platoon, lag_factors=factor)
            return self.command(dataclasses.replace(seen, memory=memory, platoon=platoon))

        return jax.vmap(one)(perceptions(view), view.memory, view.platoon.lag_factors)

    def initial_state(self, followers: int) -> PyTree:
        return jax.vmap(self.initial_memory, axis_size=followers)()

    def message(
        self, state: PyTree, own: Float[Array, "follower 3"], platoon: Platoon
    ) -> Float[Array, "follower word"]:
        return jax.vmap(lambda memory, own: self.words(memory, own, platoon))(state, own)


def advanced(rate: Callable[[PyTree], PyTree], memory: PyTree, period: float) -> PyTree:
    """A sampled law's memory a period later, by one classical Runge-Kutta step on what it saw."""

    def moved(share: float, change: PyTree) -> PyTree:
        return jax.tree.map(lambda x, y: x + share * period * y, memory, change)

    rates = [rate(memory)]
    for share in (0.5, 0.5, 1.0):
        rates.append(rate(moved(share, rates[-1])))
    return moved(1 / 6, jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, *rates))


class LinkFeedback(AbstractLaw):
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
        # A subclass may have any law.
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

    def command(self, seen: Perception) -> tuple[Float[Array, ""], Float[Array, ""]]:
        deviations, extra_gap = seen.received - seen.own, seen.platoon.headway * seen.own[1]
        if self.law == "mean":
            deviations = deviations.at[:, 0].add(-seen.places * extra_gap)
        kept = _without_largest(deviations, seen.places) if self.trim else seen.places > 0
        error = jnp.where(kept[:, None], deviations, 0.0).sum(axis=0)
        error = error.at[0].add(-extra_gap) if self.law == "sum" else error / kept.sum()
        return jnp.sum(seen.mode @ self.gains * error), jnp.zeros_like(seen.memory)


def _without_largest(
    deviations: Float[Array, "neighbour 3"], places: Int[Array, " neighbour"]
) -> Bool[Array, " neighbour"]:
    size = jnp.where(places > 0, jnp.sum(deviations**2, axis=-1), -1.0)
    is_largest = jnp.arange(places.size) == jnp.argmax(size)
    return (places > 0) & ~(is_largest & (jnp.sum(places > 0) > 1))


class Ploeg(AbstractLaw):
    """The CACC of Ploeg, van de Wouw and Nijmeijer: h du/dt = -u + kp e + kd de/dt + u_ahead.

    The spacing error e comes from the on-board sensor, and only u_ahead from the link.
    Without `cooperative` that term is left out, which gives sensor-only ACC.
    """

    tunable: ClassVar[tuple[str, ...]] = ("kp", "kd")
    kp: Float[Array, ""]
    kd: Float[Array, ""]
    cooperative: bool = eqx.field(static=True)

    @property
    def uses_link(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.cooperative

    def rate_bound(self, platoon: Platoon, graph: Graph, xp: ModuleType = jnp) -> Any:
        """From the coefficients of (h s + 1) (tau s³ + s² + kd s + kp)."""
        if type(self) is not Ploeg:
            return None
        lag = platoon.lags.min() * platoon.lag_factors.min()
        kp, kd = (platoon.gain * abs(gain) / lag for gain in (self.kp, self.kd))
        return xp.stack([1 / lag, 1 / platoon.headway, kd**0.5, kp ** (1 / 3)]).max()

    def command(self, seen: Perception) -> tuple[Float[Array, ""], Float[Array, ""]]:
        headway = seen.platoon.headway
        error, error_rate = seen.ahead[:2] - seen.own[:2] - headway * seen.own[1:]
        target = self.kp * error + self.kd * error_rate
        if self.cooperative:
            target += jnp.where(seen.places == 1, seen.words[:, 0], 0.0).sum()
        return seen.memory, (target - seen.memory) * (1 / headway)
