"""What a follower makes of the packets on one link."""

from abc import abstractmethod

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxplatoon.model.part import AbstractPart


class Packet(eqx.Module):
    """One V2V message, as it is received.

    Attributes:
        motion: the sender's position, speed and acceleration, in a frame that moves at the cruise
            speed. For a packet that was lost, it is predicted from the last one.
        auxiliary: the outputs of the sender's auxiliary system.
        words: those of the sender's law. The first is its command.
        delivered: false if it was lost, or held a number that is not finite.
        mode: of the auxiliary system, from 0.
        period: the time from one packet to the next, in s.
    """

    motion: Float[Array, "3"]
    auxiliary: Float[Array, " y"]
    words: Float[Array, " word"]
    delivered: Bool[Array, ""]
    mode: Int[Array, ""]
    period: float = eqx.field(static=True)


class AbstractEstimator(AbstractPart):
    """Removes false data from the packets of one link. It needs a study with a radio.

    What it takes out of a packet is reported as its estimate of the attack.
    """

    def initial_state(self) -> PyTree:
        """Any pytree of arrays. By default it has no state."""
        return None

    def joining(self, state: PyTree, packet: Packet) -> PyTree:
        """The state for the first packet after a start, a sender's restart or a long silence."""
        return state

    @abstractmethod
    def update(self, state: PyTree, packet: Packet) -> tuple[PyTree, Packet]:
        """The next state and the corrected packet. It is called for lost packets too."""

    def sampled(self, period: float) -> "AbstractEstimator":
        """The estimator that runs on packets of this period. Work out any constants here."""
        return self
