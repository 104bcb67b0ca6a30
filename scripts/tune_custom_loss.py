"""Your own loss and optax loop: the feedforward gains k3 that best hold the gaps while braking."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

import jaxplatoon
import synthesis

jax.config.update("jax_enable_x64", True)
study = jaxplatoon.load("paper", {"leader.kind": "brake", "run.output_step": 0.1, "initial": {}})
published = jnp.asarray(study.controller.gains)


def with_k3(k3: Float[Array, " mode"]) -> jaxplatoon.Study:
    # k3 is not part of the equality that certification needs, so it may move freely.
    return eqx.tree_at(lambda s: s.controller.gains, study, published.at[:, 2].set(k3))


@jax.jit
@jax.value_and_grad
def loss(k3: Float[Array, " mode"]) -> Float[Array, ""]:
    stops = jaxplatoon.vary(with_k3(k3), lambda s: s.leader.deceleration, jnp.linspace(2, 8, 8))
    run = jaxplatoon.simulate(stops, trajectory=True).trajectory
    return jnp.mean(run.spacing_error**2) + 0.05 * jnp.mean(run.command**2)


k3, optimiser = published[:, 2], optax.adam(0.02)
state, losses = optimiser.init(k3), []
for _ in range(30):
    value, gradient = loss(k3)
    updates, state = optimiser.update(gradient, state)
    k3 = optax.apply_updates(k3, updates)
    losses.append(value)

print(f"Loss {losses[0]:.4f} -> {losses[-1]:.4f} with k3 = {k3.round(3)}")
certificate = synthesis.certify(with_k3(k3.round(3)))
print(certificate)
raise SystemExit(0 if certificate.certified else 1)
