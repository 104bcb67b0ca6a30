"""Tunes a linear law and a network in the cooperative cars of `mixed`, for the fleet's energy.

python scripts/tune_for_energy.py [RECORDING]

Both are judged behind a leader that they were not trained on: the recording, or a made-up one.
"""

import dataclasses
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

import jaxplatoon

jax.config.update("jax_enable_x64", True)
STEPS, LEAST_FLOW = 25, 0.9
"""Dropping far back would save energy too, so the throughput must keep this share of its value."""


class Network(jaxplatoon.AbstractLaw):
    """Linear feedback and a bounded correction. With no link, `received` is the sensor's view."""

    gains: Float[Array, "3"]
    mlp: eqx.nn.MLP

    def command(self, seen: jaxplatoon.Perception) -> tuple[Float[Array, ""], Float[Array, ""]]:
        errors = (seen.received[0] - seen.own).at[0].add(-seen.platoon.headway * seen.own[1])
        speed = seen.platoon.cruise_speed + seen.own[1]
        features = jnp.append(errors / jnp.array([10.0, 3.0, 1.0]), speed / 15 - 1)
        return self.gains @ errors + self.mlp(features), jnp.zeros_like(seen.memory)


def stop_and_go(seed: int, duration: float) -> dict[str, object]:
    random, time = np.random.default_rng(seed), np.arange(0.0, duration + 1, 10.0)
    speed = np.where(np.arange(time.size) % 4 < 2, 16.0, 4.0) + random.uniform(-4, 4, time.size)
    return {"leader": {"kind": "trace", "time": time, "speed": speed}, "run.duration": duration}


def measured(
    law: jaxplatoon.AbstractLaw, study: jaxplatoon.Study | jaxplatoon.Batch
) -> jaxplatoon.Metrics:
    batch = jaxplatoon.Batch.of(study)
    varied = dataclasses.replace(batch.flags(), controller=jax.tree.map(lambda _: False, law))
    designed = dataclasses.replace(batch.study, controller=law)
    batch = jaxplatoon.Batch(designed, tuple(jax.tree.leaves(varied)), batch.size)
    return jaxplatoon.simulate(batch, metrics=["energy", "throughput", "min_gap"]).metrics


def tuned(law: jaxplatoon.AbstractLaw) -> jaxplatoon.AbstractLaw:
    @eqx.filter_jit
    @eqx.filter_grad
    def gradient(law: jaxplatoon.AbstractLaw) -> Float[Array, ""]:
        metrics = measured(law, training)
        shortfall = jax.nn.relu(LEAST_FLOW - metrics.throughput / before.throughput)
        return jnp.mean(metrics.energy / before.energy + 100 * shortfall**2)

    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.02, STEPS))
    )
    state = optimiser.init(eqx.filter(law, eqx.is_array))
    for _ in range(STEPS):
        updates, state = optimiser.update(gradient(law), state)
        law = eqx.apply_updates(law, updates)
    return law


training = jaxplatoon.stack([jaxplatoon.load("mixed", stop_and_go(k, 80.0)) for k in range(8)])
unseen = jaxplatoon.load("mixed", leader=sys.argv[1]) if sys.argv[1:] else jaxplatoon.load("mixed")
linear = jax.tree.map(jnp.asarray, unseen.controller)
before = measured(linear, training)
mlp = eqx.nn.MLP(4, "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))
mlp = eqx.tree_at(
    lambda each: each.layers[-1], mlp, replace_fn=lambda x: jax.tree.map(jnp.zeros_like, x)
)
laws = {
    "Linear, as in `highway`": linear,
    "Linear, tuned for energy": tuned(linear),
    "Network": tuned(Network(linear.gains[0], mlp)),
}
results = {name: measured(law, unseen) for name, law in laws.items()}
for name, each in results.items():
    print(
        f"{name:<26}{each.energy[0]:7.1f} Wh/km{each.throughput[0]:7.0f} vehicles/h"
        f"{each.min_gap[0]:6.1f} m at the least"
    )
*_, rival, network = results.values()
raise SystemExit(0 if network.energy < rival.energy and network.min_gap > 0 else 1)
