"""The matrices of `Expm`: for each kind of step, the exact response of the loop.

Between switches the loop is time-invariant. So one matrix takes the state, and the inputs at a
few nodes, to the next state and to the nodes on the way.
"""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.model.exponential import TAYLOR_ORDER, square_repeatedly, taylor_terms
from jaxplatoon.model.leader import Cruise
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.integrators.linear.expm.plan import Plan
from jaxplatoon.rollout.integrators.linear.matrices import Coupling, observer_matrices
from jaxplatoon.rollout.resolution import HEADROOM, NODES, cubic_step


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The state is the followers and each source's observer; the inputs are leader and sources."""

    followers: int
    sources: int
    observer: int
    leader: int
    packet: int

    @staticmethod
    def of(study: Study) -> "Sizes":
        return Sizes(
            followers=study.graph.followers,
            sources=sum(attack.weights.shape[-2] for attack in study.injections),
            observer=study.observer.states if study.observer else 0,
            leader=0 if isinstance(study.leader, Cruise) else 3,
            packet=study.packet_size,
        )

    @property
    def states(self) -> int:
        return 3 * self.followers + self.sources * self.observer

    @property
    def inputs(self) -> int:
        return self.leader + self.sources * self.packet

    @property
    def width(self) -> int:
        return self.states + NODES.size * self.inputs


class Table(eqx.Module):
    """An output, at a node, is the followers, and then each source's estimate."""

    next_state: Float[Array, "kind state width"]
    outputs: Float[Array, "kind slot*output width"]


def _rates_and_estimates(
    study: Study, sizes: Sizes
) -> tuple[Float[Array, "pair state state+input"], Float[Array, "source packet state+input"]]:
    """There is a rate for each pair of a powertrain mode and an auxiliary one."""
    error, intake, readout = observer_matrices(study)
    columns = sizes.states + sizes.inputs
    ends = [3 * sizes.followers, sizes.states, sizes.states + sizes.leader]
    followers, observers, leader, injected = np.split(np.eye(columns), ends)
    observers = observers.reshape(sizes.sources, sizes.observer, columns)
    injected = injected.reshape(sizes.sources, sizes.packet, columns)
    estimates = readout @ observers
    ahead = leader if sizes.leader else np.zeros((3, columns))
    vehicles = np.concatenate([ahead[:, None], followers.reshape(3, -1, columns)], axis=1)
    from_states, from_residuals = Coupling.of(study).dense(study.graph)
    residuals = jnp.einsum("se,scn->ecn", study.attack_weights(), (injected - estimates)[:, :3])
    motion = from_states @ vehicles.reshape(-1, columns) + jnp.tensordot(from_residuals, residuals)
    filtering = error[:, None] @ observers + intake[:, None] @ injected
    filtering = filtering.reshape(len(error), sizes.sources * sizes.observer, columns)
    pairs = jnp.repeat(motion, len(error), axis=0), jnp.tile(filtering, (len(motion), 1, 1))
    return jnp.concatenate(pairs, axis=1), estimates


def _exponentials(
    study: Study, sizes: Sizes, rates: Float[Array, "pair state state+input"], plan: Plan
) -> Float[Array, "exponential state width"]:
    """The inputs and their derivatives join the state, as a chain of integrators."""
    states, width, longest = sizes.states, sizes.width, cubic_step(study.run)
    generator = jnp.pad(rates, ((0, 0), (0, width - states), (0, width - rates.shape[-1])))
    generator += np.eye(width, k=sizes.inputs) * (np.arange(width) >= states)[:, None]
    squarings = max(math.ceil(math.log2(HEADROOM * study.run.stiffness * longest)), 0)
    terms = taylor_terms(generator * longest / 2**squarings).reshape(-1, width * width)
    auxiliary_modes = len(rates) // study.platoon.lags.shape[0]
    pair = jax.nn.one_hot(plan.modes[:, 0] * auxiliary_modes + plan.modes[:, 1], len(rates))
    powers = jnp.vander(plan.span / longest, TAYLOR_ORDER + 1, increasing=True)
    mixture = (powers[:, :, None] * pair[:, None]).reshape(len(pair), -1)
    return square_repeatedly((mixture @ terms).reshape(-1, width, width), squarings)[:, :states]


def table_of(study: Study, plan: Plan, shown: int) -> Table:
    """The outputs hold the first `shown` components of each estimate."""
    sizes = Sizes.of(study)
    rates, estimates = _rates_and_estimates(study, sizes)
    flows = _exponentials(study, sizes, rates, plan)[plan.exponential]
    # From derivatives at the start of a step to values at its nodes.
    orders = np.arange(NODES.size)
    factorials = np.array([math.factorial(order) for order in orders])
    derivatives = jnp.asarray(np.linalg.inv(NODES[:, None] ** orders / factorials))
    derivatives /= plan.length[:, None, None] ** orders[:, None]
    own, forced = jnp.split(flows, [sizes.states], axis=-1)
    by_order = forced.reshape(*forced.shape[:3], NODES.size, sizes.inputs)
    by_node = jnp.einsum("ksrdu,kdn->ksrnu", by_order, derivatives).reshape(forced.shape)
    flows = jnp.concatenate([own, by_node], axis=-1)
    seen = estimates[:, :shown, : sizes.states].reshape(-1, sizes.states)
    readout = jnp.concatenate([jnp.eye(3 * sizes.followers, sizes.states), seen])
    return Table(flows[:, 0], (readout @ flows[:, 1:]).reshape(len(flows), -1, sizes.width))
