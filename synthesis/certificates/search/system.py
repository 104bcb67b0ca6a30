"""The design's matrices in floating point, taken from the modules that define the ODE."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxplatoon.model.channel import SampledObserver
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import without_source
from jaxplatoon.rollout.integrators.linear.matrices import Coupling
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.tables import VehiclesSpec
from synthesis.certificates.checker.design import Design


@eqx.filter_jit
def _matrices(study: Study) -> tuple:
    observer, radio = study.observer, study.radio
    sampled = observer and radio and SampledObserver.of(observer, radio.period).error_transitions()
    return Coupling.of(study), observer and observer.matrices()[0], sampled


@dataclasses.dataclass(frozen=True)
class System:
    """`errors` and `packets` are the observer's error dynamics, continuous and per packet."""

    design: Design
    own: Float[np.ndarray, "mode follower 3"]
    heard: Float[np.ndarray, "mode link 3"]
    errors: Float[np.ndarray, "channel place n n"]
    packets: Float[np.ndarray, "channel place n n"]

    @staticmethod
    def of(design: Design) -> "System":
        spec = design.spec
        study = build(Source(spec.model_copy(update={"vehicles": VehiclesSpec()})))
        with jax.enable_x64(True):
            coupling, error, sampled = jax.device_get(_matrices(without_source(study)))

        def split(matrices: np.ndarray | None) -> np.ndarray:
            if matrices is None or study.observer is None:
                return np.zeros(0)
            places = matrices[np.array(spec.auxiliary_cycle) - 1]
            return np.stack([places[:, states][:, :, states] for states in study.observer.channels])

        return System(design, coupling.own, coupling.heard, split(error), split(sampled))

    @property
    def dwell_sets(self) -> list[list[float]]:
        return [sorted(set(dwells)) for dwells in self.design.spec.dwell_sets]

    def block(self, follower: int) -> Float[np.ndarray, "mode 3 3"]:
        """A diagonal block of the closed loop. Followers count from 1."""
        return np.eye(3, k=1) + np.eye(3)[:, 2:] * self.own[:, follower - 1, None]

    def feedback(self, link: int = 0) -> Float[np.ndarray, "mode 3 3"]:
        """B_p k_p^T. The first link is follower 1's only one, so its weight is 1."""
        return np.eye(3)[:, 2:] * self.heard[:, link, None]

    def closed_loop(self, count: int) -> Float[np.ndarray, "mode 3*count 3*count"]:
        rates = np.zeros((len(self.own), count, 3, count, 3))
        for link, (receiver, sender) in enumerate(self.design.spec.links):
            if receiver <= count:
                rates[:, receiver - 1, :, receiver - 1] = self.block(receiver)
                if sender:
                    rates[:, receiver - 1, :, sender - 1] = self.feedback(link)
        return rates.reshape(-1, 3 * count, 3 * count)

    def link(self) -> tuple[Float[np.ndarray, "mode 3 3"], Float[np.ndarray, "mode 3 1"]]:
        """A^s and B^a: the first block, in spacing error and relative speed."""
        change = np.array([[-1, -self.design.spec.platoon.headway, 0], [0, -1, 0], [0, 0, 1]])
        ahead = np.eye(3)[:, 1:2] + self.feedback()[..., 2:]
        return change @ self.block(1) @ np.linalg.inv(change), ahead
