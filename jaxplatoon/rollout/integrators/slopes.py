"""A linear law's coefficients, found by differentiating the model."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxplatoon.model import loop
from jaxplatoon.model.study import Study

Output = Callable[[Study, loop.Inputs, loop.LoopState, loop.Held], Float[Array, " follower"]]


def slopes(
    study: Study, output: Output
) -> tuple[Float[Array, "mode follower 3"], Float[Array, "mode link 3"]]:
    """Of each follower's `output`, in its own state and in each state that it hears."""
    graph, platoon = study.graph, study.platoon.unconstrained()
    study = dataclasses.replace(study, platoon=platoon)
    start, offsets = loop.initial_state(study), graph.from_senders(platoon.frame_offsets())
    zero, silence = jnp.zeros(4), jnp.zeros((len(graph.links), study.packet_size))

    def summed(own: Array, heard: Array, mode: Array) -> Float[Array, ""]:
        inputs = loop.Inputs(zero, silence, silence, silence, mode, mode, jnp.array(0), ())
        messages = jnp.pad(heard + offsets, ((0, 0), (0, study.packet_size - 2)))
        state = dataclasses.replace(start, followers=own)
        return output(study, inputs, state, loop.Held(messages)).sum()

    # Each entry reaches one follower only, so one gradient holds the whole Jacobian.
    at_rest = jnp.zeros((graph.followers, 3)), jnp.zeros((len(graph.links), 3))
    modes = jnp.eye(platoon.lags.shape[0])[:, None]
    return jax.vmap(jax.grad(summed, (0, 1)), (None, None, 0))(*at_rest, modes)
