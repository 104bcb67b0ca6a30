"""Attacks that are made from the sender's own packets, rather than added to them."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class Forgery(eqx.Module):
    """From `start` until `end`, the links marked in `targets` carry an altered message.

    A message is a packet and then the sender's command.

    - `freeze` repeats the message of time `start`.
    - `replay` sends the message of `delay` seconds ago.
    - `scale` multiplies the acceleration and the command by `factor`.
    """

    targets: Float[Array, " link"]
    start: Float[Array, ""]
    end: Float[Array, ""]
    delay: Float[Array, ""]
    factor: Float[Array, ""]
    kind: Literal["freeze", "replay", "scale"] = eqx.field(static=True)

    def offset(
        self,
        time: Float[Array, ""],
        live: Float[Array, "link message"],
        captured: Float[Array, "link message"],
        frame_speed: Float[Array, ""],
    ) -> Float[Array, "link message"]:
        """The forged message less the true one. `captured` is the old message that it reuses."""
        if self.kind == "scale":
            scaled = jnp.zeros(live.shape[-1]).at[jnp.array([2, -1])].set(self.factor - 1)
            change = scaled * live
        else:
            # Positions are sent in road coordinates, so an old one falls behind the frame.
            age = time - self.start if self.kind == "freeze" else self.delay
            change = (captured - live).at[:, 0].add(-frame_speed * age)
        active = (time >= self.start) & (time < self.end)
        return jnp.where(active, self.targets[:, None] * change, 0.0)
