"""What a stepped run remembers of its past: for delays, and for attacks that reuse messages."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxplatoon.model.study import Study
from jaxplatoon.rollout.resolution import time_nudge


class DelayLine(eqx.Module):
    """The last few values of a signal that is sampled evenly, in a ring."""

    ring: Float[Array, "slot ..."]
    count: Int[Array, ""]
    spacing: float = eqx.field(static=True)

    @staticmethod
    def filled(value: Float[Array, "..."], spacing: float, lookback: float) -> "DelayLine":
        slots = math.ceil(lookback / spacing) + 2
        return DelayLine(
            jnp.broadcast_to(value, (slots, *value.shape)), jnp.zeros((), int), spacing
        )

    def push(self, value: Float[Array, "..."]) -> "DelayLine":
        ring = self.ring.at[self.count % self.ring.shape[0]].set(value)
        return DelayLine(ring, self.count + 1, self.spacing)

    def back(self, age: Int[Array, ""]) -> Float[Array, "..."]:
        """The value pushed `age` pushes before the last."""
        return self.ring[(self.count - 1 - age) % self.ring.shape[0]]

    def delayed(self, delay: Float[Array, ""]) -> tuple[Float[Array, "..."], Float[Array, ""]]:
        """`past` and `share`, where `past + share * value` is the next value, delayed."""
        age = jnp.floor(delay / self.spacing).astype(int)
        older = delay / self.spacing - age
        past = older * self.back(age) + jnp.where(age > 0, 1 - older, 0.0) * self.back(age - 1)
        return past, jnp.where(age > 0, 0.0, 1 - older)


class Captures(eqx.Module):
    """What the forgers hold: past messages for replays, and one message for each freeze."""

    past: DelayLine | None
    frozen: tuple[Float[Array, "link message"] | None, ...]

    @staticmethod
    def start(
        study: Study, messages: Float[Array, "stage link message"], spacing: float
    ) -> "Captures":
        kinds = [forgery.kind for forgery in study.forgeries]
        past = (
            DelayLine.filled(messages, spacing, study.run.lookback) if "replay" in kinds else None
        )
        return Captures(past, tuple(messages[0] if kind == "freeze" else None for kind in kinds))

    def offset(
        self, study: Study, time: Float[Array, ""], stage: int, live: Float[Array, "link message"]
    ) -> Float[Array, "link message"]:
        """What all the forgeries add to the honest messages."""
        total = jnp.zeros_like(live)
        for forgery, frozen in zip(study.forgeries, self.frozen, strict=True):
            captured = live if frozen is None else frozen
            if forgery.kind == "replay" and self.past is not None:
                past, share = self.past.delayed(forgery.delay)
                captured = past[stage] + share * live
            total += forgery.offset(time, live, captured, study.platoon.cruise_speed)
        return total

    def frozen_at(
        self, study: Study, time: Float[Array, ""], live: Float[Array, "link message"]
    ) -> "Captures":
        """Each freeze keeps the last message up to its start, placed in the frame of that start."""
        frozen, slack = [], 2 * time_nudge(study.run)  # `time` is nudged past its step's start
        for forgery, held in zip(study.forgeries, self.frozen, strict=True):
            early = forgery.start - time
            fresh = live.at[:, 0].add(-study.platoon.cruise_speed * early)
            frozen.append(None if held is None else jnp.where(early > -slack, fresh, held))
        return Captures(self.past, tuple(frozen))

    def push(self, messages: Float[Array, "stage link message"]) -> "Captures":
        return Captures(self.past and self.past.push(messages), self.frozen)
