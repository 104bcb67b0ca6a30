"""The sender's switched auxiliary system, and the augmented observer on each link."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxplatoon.errors import InputError
from jaxplatoon.model.estimator import AbstractEstimator, Packet
from jaxplatoon.model.exponential import discretise_zoh
from jaxplatoon.model.part import is_own
from jaxplatoon.model.signal import safe_inverse

Mode = Int[Array, ""] | int


def _apply(matrix: Float[Array, "..."], vectors: Float[Array, "... n"]) -> Float[Array, "... m"]:
    return matrix * vectors if matrix.ndim == 1 else vectors @ matrix.T


class Auxiliary(eqx.Module):
    """dz/dt = A_r z + B_r x, y = C_r z. Arrays of shape (mode, 3) hold diagonals."""

    A: Float[Array, "mode ..."]
    B: Float[Array, "mode ..."]
    C: Float[Array, "mode ..."]

    @property
    def modes(self) -> int:
        return self.A.shape[0]

    @property
    def states(self) -> int:
        return self.A.shape[1]

    @property
    def outputs(self) -> int:
        return self.C.shape[1]

    def rate(
        self, mode: Mode, state: Float[Array, "... z"], vehicle: Float[Array, "... 3"]
    ) -> Float[Array, "... z"]:
        return _apply(self.A[mode], state) + _apply(self.B[mode], vehicle)

    def output(self, mode: Mode, state: Float[Array, "... z"]) -> Float[Array, "... y"]:
        return _apply(self.C[mode], state)

    def output_inverses(self) -> Float[Array, "mode ..."]:
        """The pseudo-inverse of each C_r."""
        return safe_inverse(self.C**2) * self.C if self.C.ndim == 2 else jnp.linalg.pinv(self.C)


class Observer(AbstractEstimator):
    """Estimates chi = [z, y^a, x^a] with the gain L_r = [Lz; Ly; Lx].

    A packet is [x, y]: the sender's moving-frame state, then its auxiliary output. It runs in
    continuous time, or on a radio's packets as a `SampledObserver`.
    """

    auxiliary: Auxiliary
    Lz: Float[Array, "mode ..."]
    Ly: Float[Array, "mode ..."]
    Lx: Float[Array, "mode ..."]

    @property
    def states(self) -> int:
        return self.auxiliary.states + self.auxiliary.outputs + 3

    @property
    def channels(self) -> Int[np.ndarray, "channel n"]:
        """The groups of states that evolve apart: three when every matrix is diagonal."""
        if not is_own(self) and all(leaf.ndim == 2 for leaf in jax.tree.leaves(self)):
            return np.arange(9).reshape(3, 3).T
        return np.arange(self.states)[None]

    def estimate(self, state: Float[Array, "... chi"]) -> Float[Array, "... packet"]:
        """The estimated injection, in the order of a packet."""
        return jnp.concatenate([state[..., -3:], state[..., self.auxiliary.states : -3]], axis=-1)

    def innovation(
        self, mode: Mode, state: Float[Array, "... chi"], packet: Float[Array, "... packet"]
    ) -> Float[Array, "... y"]:
        size = self.auxiliary.states
        expected = self.auxiliary.output(mode, state[..., :size]) + state[..., size:-3]
        return packet[..., 3:] - expected

    def drift(
        self, mode: Mode, state: Float[Array, "... chi"], vehicle: Float[Array, "... 3"]
    ) -> Float[Array, "... chi"]:
        """The observer's model alone, in which the attack is constant."""
        size = self.auxiliary.states
        rate = self.auxiliary.rate(mode, state[..., :size], vehicle - state[..., -3:])
        return jnp.concatenate([rate, jnp.zeros_like(state[..., size:])], axis=-1)

    def correction(self, mode: Mode, innovation: Float[Array, "... y"]) -> Float[Array, "... chi"]:
        gains = (self.Lz, self.Ly, self.Lx)
        return jnp.concatenate([_apply(gain[mode], innovation) for gain in gains], axis=-1)

    def rate(
        self, mode: Mode, state: Float[Array, "... chi"], packet: Float[Array, "... packet"]
    ) -> Float[Array, "... chi"]:
        innovation = self.innovation(mode, state, packet)
        return self.drift(mode, state, packet[..., :3]) + self.correction(mode, innovation)

    def matrices(self) -> tuple[Float[Array, "mode chi chi"], Float[Array, "mode chi packet"]]:
        """`rate` as matrices: the paper's error matrix A_e, and the one that takes a packet."""
        size = self.states
        basis = jnp.eye(size + 3 + self.auxiliary.outputs)
        columns = jax.vmap(lambda mode: self.rate(mode, basis[:, :size], basis[:, size:]).T)(
            jnp.arange(self.auxiliary.modes)
        )
        return columns[..., :size], columns[..., size:]

    def drift_matrices(self) -> Float[Array, "mode chi chi+3"]:
        """`drift` as matrices: in its own state, and then in the sender's motion."""
        basis = jnp.eye(self.states + 3)
        return jax.vmap(lambda mode: Observer.drift(self, mode, basis[:, :-3], basis[:, -3:]).T)(
            jnp.arange(self.auxiliary.modes)
        )

    def initial_state(self) -> Float[Array, " chi"]:
        return jnp.zeros(self.states)

    def joining(self, state: Float[Array, " chi"], packet: Packet) -> Float[Array, " chi"]:
        given = jnp.concatenate([packet.motion, packet.auxiliary])
        return self.explaining(self.auxiliary.output_inverses(), packet.mode, state, given)

    def explaining(
        self,
        inverses: Float[Array, "mode ..."],
        mode: Mode,
        state: Float[Array, " chi"],
        packet: Float[Array, " packet"],
    ) -> Float[Array, " chi"]:
        """With the sender's auxiliary state that leaves no innovation, and the same false data.

        Any more stays in the packets for the monitor to see, until the observer has found it.
        """
        change = _apply(inverses[mode], self.innovation(mode, state, packet))
        return state.at[: self.auxiliary.states].add(change)

    def update(self, state: Float[Array, " chi"], packet: Packet) -> tuple[Array, Packet]:
        return self.sampled(packet.period).update(state, packet)

    def sampled(self, period: float) -> AbstractEstimator:
        return SampledObserver.of(self, period) if type(self).update is Observer.update else self


class SampledObserver(AbstractEstimator):
    """The auxiliary system and the observer in packet time.

    Sender and receiver both hold each sample, and the mode, until the next packet. An honest
    packet therefore leaves no innovation, however stale it is. The correction enters through
    `integral`, that of exp(A_e s) over a period, which tends to the continuous observer.
    `discrete` holds the blocks of `transition`, `drive` and `gain` that are not zero or one.
    """

    transition: Float[Array, "mode chi chi"]
    drive: Float[Array, "mode chi 3"]
    gain: Float[Array, "mode chi y"]
    integral: Float[Array, "mode chi chi"]
    observer: Observer
    discrete: Observer
    output_inverses: Float[Array, "mode ..."]

    @staticmethod
    def of(observer: Observer, period: float) -> "SampledObserver":
        (error, packet), drift, size = (
            observer.matrices(),
            observer.drift_matrices(),
            observer.states,
        )
        both = jnp.stack([drift[..., :size], error])
        transitions, integrals = discretise_zoh(
            both, jnp.broadcast_to(jnp.eye(size), both.shape), period
        )
        drive, gain = integrals[0] @ drift[..., size:], integrals[1] @ packet[..., 3:]
        inner = observer.auxiliary.states
        blocks = [transitions[0, :, :inner, :inner], drive[:, :inner]]
        blocks += jnp.split(gain, [inner, size - 3], axis=1)
        if len(observer.channels) > 1:
            blocks = [jnp.diagonal(each, axis1=1, axis2=2) for each in blocks]
        discrete = Observer(Auxiliary(blocks[0], blocks[1], observer.auxiliary.C), *blocks[2:])
        parts = observer, discrete, observer.auxiliary.output_inverses()
        return SampledObserver(transitions[0], drive, gain, integrals[1], *parts)

    def initial_state(self) -> Float[Array, " chi"]:
        return self.observer.initial_state()

    def joining(self, state: Float[Array, " chi"], packet: Packet) -> Float[Array, " chi"]:
        given = jnp.concatenate([packet.motion, packet.auxiliary])
        return self.observer.explaining(self.output_inverses, packet.mode, state, given)

    def driven(self, mode: Mode, state: Float[Array, " z"], motion: Float[Array, "3"]) -> Array:
        """The auxiliary system a period later."""
        return self.discrete.auxiliary.rate(mode, state, motion)

    def update(self, state: Float[Array, " chi"], packet: Packet) -> tuple[Array, Packet]:
        """A lost packet's motion is a prediction, which holds no false data."""
        observer, mode, size = self.observer, packet.mode, self.observer.auxiliary.states
        received = jnp.concatenate([packet.motion, packet.auxiliary])
        if is_own(observer):  # whatever its `rate` adds to the model is its correction
            model = Observer.drift(observer, mode, state, packet.motion)
            change = self.integral[mode] @ (observer.rate(mode, state, received) - model)
        else:
            change = self.discrete.correction(mode, observer.innovation(mode, state, received))
        honest = jnp.where(packet.delivered, packet.motion - state[-3:], packet.motion)
        state = state.at[:size].set(self.driven(mode, state[:size], honest))
        state += jnp.where(packet.delivered, change, 0.0)
        false = observer.estimate(state)
        return state, dataclasses.replace(
            packet,
            motion=packet.motion - false[:3],
            auxiliary=packet.auxiliary - false[3:],
            words=packet.words.at[0].add(-false[2]),
        )

    def error_transitions(self) -> Float[Array, "mode chi chi"]:
        """What one delivered packet does to the estimation error."""
        observer, size = self.observer, self.observer.states
        silence = jnp.zeros((size, 3 + observer.auxiliary.outputs))
        innovations = jax.vmap(lambda mode: observer.innovation(mode, jnp.eye(size), silence).T)(
            jnp.arange(observer.auxiliary.modes)
        )
        return self.transition + self.gain @ innovations


def explicit_auxiliary(decay_rates: Sequence[float], dc_gains: Sequence[float]) -> Auxiliary:
    """The paper's construction: A_r = -alpha_r I, B_r = alpha_r g_r I, C_r = I.

    Args:
        decay_rates: alpha_r, positive, one for each mode.
        dc_gains: g_r, of which at least two differ.

    Examples:
        >>> jaxplatoon.explicit_auxiliary([1.0, 2.0], [1.0, -1.0]).A[:, 0].tolist()
        [-1.0, -2.0]
    """
    if len(decay_rates) != len(dc_gains):
        raise InputError("Give one decay rate and one DC gain for each auxiliary mode.")
    if not np.isfinite(dc_gains).all():
        raise InputError("dc_gains: each must be a finite number.")
    if len(set(dc_gains)) < 2:
        raise InputError("dc_gains: at least two must differ, or the attack is not observable.")
    if not all(0 < rate < np.inf for rate in decay_rates):
        raise InputError("decay_rates: each must be positive and finite, for a stable system.")
    rates = jnp.outer(jnp.asarray(decay_rates), jnp.ones(3))
    return Auxiliary(A=-rates, B=rates * jnp.asarray(dc_gains)[:, None], C=jnp.ones_like(rates))
