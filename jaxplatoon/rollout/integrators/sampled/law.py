"""A linear control law as its gains, found by differentiating the model."""

import equinox as eqx
from jaxtyping import Array, Float

from jaxplatoon.model import loop
from jaxplatoon.model.fusion import total
from jaxplatoon.model.graph import Graph
from jaxplatoon.model.study import Study
from jaxplatoon.model.vehicle import Each, Motion
from jaxplatoon.rollout.integrators.batching import widened
from jaxplatoon.rollout.integrators.slopes import slopes


class Gains(eqx.Module):
    """A follower asks for `own` times its state, plus `heard` times each state that it hears."""

    own: Float[Array, "*mode 3 follower #batch"]
    heard: Float[Array, "*mode 3 link #batch"]

    @staticmethod
    def of(study: Study) -> "Gains":
        """In each mode."""
        own, heard = slopes(study, lambda *given: loop.decide(*given).command)
        return Gains(own.swapaxes(1, 2), heard.swapaxes(1, 2))

    def in_mode(self, graph: Graph, mode: Float[Array, "#follower mode #batch"]) -> "Gains":
        of_links = mode if len(mode) == 1 else graph.from_receivers(mode)
        own, heard = (
            total(shares[:, k] * each for k, each in enumerate(table))
            for table, shares in ((self.own, mode), (self.heard, of_links))
        )
        return Gains(own, heard)

    def for_members(self, size: int) -> "Gains":
        """As lists with a column each, so that a gradient sums over the batch once for all uses."""
        own, heard = (widened(list(each), size) for each in (self.own, self.heard))
        return Gains(own, heard)

    def wish(self, graph: Graph, own: Motion, heard: Motion) -> Each:
        of_links = total(self.heard[k] * heard[k] for k in range(3))
        return graph.sum_incoming(of_links) + total(self.own[k] * own[k] for k in range(3))
