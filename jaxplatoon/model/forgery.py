"""Attacks that are made from the sender's own messages, rather than added to them."""

from abc import abstractmethod
from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxplatoon.model.signal import AbstractSignal, progress

Messages = Float[Array, "link message"]
"""The packet [x, y], and then the words of the sender's controller. The first is a command."""


class Interception(eqx.Module):
    """What a forger has to work with.

    Attributes:
        live: the honest messages.
        forged: those, as the forgeries that are listed earlier have left them.
        recalled: the old messages that this forgery reuses, if it does.
        frame_speed: v*. Positions are sent in road coordinates, so an old one falls behind.
        command: the column of the sender's command.
    """

    live: Messages
    forged: Messages
    recalled: Messages
    frame_speed: Float[Array, ""]
    command: int = eqx.field(static=True)

    def stale(self, age: Float[Array, ""]) -> Messages:
        return (self.recalled - self.live).at[:, 0].add(-self.frame_speed * age)


class Forgery(AbstractSignal):
    """From `start` until `end`, the links marked in `targets` carry an altered message.

    Attributes:
        recalls: the field that says which old message it reuses: that of time `start`, or that
            of `delay` seconds ago.
    """

    kind: ClassVar[str]
    recalls: ClassVar[Literal["start", "delay"] | None] = None
    targets: Float[Array, " link"]
    start: Float[Array, ""]
    end: Float[Array, ""]

    @abstractmethod
    def change(self, elapsed: Float[Array, ""], seen: Interception) -> Messages:
        """What it adds to each message, at this time since `start`."""

    def forge(self, time: Float[Array, ""], seen: Interception) -> Messages:
        change = self.targets[:, None] * self.change(time - self.start, seen)
        return seen.forged + jnp.where((time >= self.start) & (time < self.end), change, 0.0)

    def breakpoints(self) -> Float[Array, " breakpoint"]:
        return jnp.stack([self.start, self.end])


class Freeze(Forgery):
    """Repeats the message of time `start`."""

    kind: ClassVar[str] = "freeze"
    recalls: ClassVar[Literal["start", "delay"] | None] = "start"

    def change(self, elapsed: Float[Array, ""], seen: Interception) -> Messages:
        return seen.stale(elapsed)


class Replay(Forgery):
    """Sends the message of `delay` seconds ago."""

    kind: ClassVar[str] = "replay"
    recalls: ClassVar[Literal["start", "delay"] | None] = "delay"
    delay: Float[Array, ""]

    def change(self, elapsed: Float[Array, ""], seen: Interception) -> Messages:
        return seen.stale(self.delay)


class Scale(Forgery):
    """Multiplies the acceleration and the command by `factor`, while the former is `above` that."""

    kind: ClassVar[str] = "scale"
    factor: Float[Array, ""]
    above: Float[Array, ""] | float = -np.inf

    def change(self, elapsed: Float[Array, ""], seen: Interception) -> Messages:
        scaled = np.isin(np.arange(seen.live.shape[-1]), [2, seen.command])
        return (self.factor - 1) * seen.live * scaled * (seen.live[:, 2:3] > self.above)


class Rescale(Forgery):
    """Multiplies the whole moving-frame message by a factor that moves from 1 over `rise`."""

    kind: ClassVar[str] = "rescale"
    factor: Float[Array, ""]
    rise: Float[Array, ""]

    def change(self, elapsed: Float[Array, ""], seen: Interception) -> Messages:
        return progress(elapsed, self.rise) * (self.factor - 1) * seen.live

    def breakpoints(self) -> Float[Array, " breakpoint"]:
        return jnp.stack([self.start, self.end, self.start + self.rise])


class Overwrite(Forgery):
    """Sends a fixed road speed, a fixed acceleration and command, or both."""

    kind: ClassVar[str] = "overwrite"
    speed: Float[Array, ""] | None
    acceleration: Float[Array, ""] | None

    def change(self, elapsed: Float[Array, ""], seen: Interception) -> Messages:
        wanted = seen.forged
        if self.speed is not None:
            wanted = wanted.at[:, 1].set(self.speed - seen.frame_speed)
        if self.acceleration is not None:
            wanted = wanted.at[:, np.array([2, seen.command])].set(self.acceleration)
        return wanted - seen.forged


class Impersonate(Forgery):
    """Sends, on each link, the honest message of the link that `copied` names."""

    kind: ClassVar[str] = "impersonate"
    copied: Int[Array, " link"]

    def change(self, elapsed: Float[Array, ""], seen: Interception) -> Messages:
        return jnp.asarray(seen.live)[self.copied] - seen.live
