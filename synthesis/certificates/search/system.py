"""The design's matrices in floating point, taken from the modules that define the ODE."""

from functools import cached_property

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxplatoon.model.linear import coupling
from jaxplatoon.model.observer import Observer, SampledObserver
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import without_source
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.io.reader import Source, validate
from synthesis.certificates.checker.design import Design, ideal_model

Places = Float[np.ndarray, "channel place n n"]


@eqx.filter_jit
def _matrices(study: Study, period: float | None) -> tuple:
    observer = study.observer
    if not isinstance(observer, Observer):
        return coupling(study), None, None, None
    sampled = period and SampledObserver.of(observer, period).error_transitions()
    return coupling(study), observer.matrices()[0], sampled, observer.drift_matrices()


class System:
    """The ideal model of a design. Its matrices are found when first read, so any law has one."""

    def __init__(self, design: Design) -> None:
        self.design = design

    @staticmethod
    def of(design: Design) -> "System":
        return System(design)

    @cached_property
    def _study(self) -> Study:
        return without_source(build(Source(validate(ideal_model(self.design.spec)))))

    @cached_property
    def _arrays(self) -> tuple:
        radio = self.design.spec.active_radio
        with jax.enable_x64(True):
            return jax.device_get(_matrices(self._study, radio and 1 / radio.rate))

    def _split(self, matrices: Float[np.ndarray, "mode chi chi"] | None) -> Places:
        if matrices is None or not isinstance(self._study.observer, Observer):
            return np.zeros(0)
        places = matrices[np.array(self.design.spec.auxiliary_cycle) - 1]
        return np.stack([places[:, each][:, :, each] for each in self._study.observer.channels])

    @property
    def own(self) -> Float[np.ndarray, "mode follower 3"]:
        return self._arrays[0][0]

    @property
    def heard(self) -> Float[np.ndarray, "mode link 3"]:
        return self._arrays[0][1]

    @cached_property
    def errors(self) -> Places:
        """The observer's error dynamics."""
        return self._split(self._arrays[1])

    @property
    def packets(self) -> Places:
        """What one packet does to the observer's error."""
        return self._split(self._arrays[2])

    @property
    def auxiliary(self) -> Places:
        """The sender's auxiliary system."""
        size = self.design.channels[0].places[0].A.nrows()
        return self._split(self._arrays[3])[..., :size, :size]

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
