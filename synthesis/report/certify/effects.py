"""What an attack does in a run, and one short run to hold against a certificate's bounds."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float
from scipy.linalg import expm

from jaxplatoon.plot.curves import before_divergence
from jaxplatoon.rollout.results import Trajectory
from jaxplatoon.study.io.document import Document
from jaxplatoon.study.io.reader import Source, validate
from jaxplatoon.study.schema.consistency import packet_columns
from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.checker.balls import as_floats
from synthesis.certificates.checker.certificate import Certificate
from synthesis.certificates.checker.channel import channels_of
from synthesis.certificates.checker.design import ideal_model
from synthesis.certificates.checker.spacing import MOST_FOLLOWERS
from synthesis.outcome import run_study
from synthesis.report.certify.bounds import Bounds

PROBE_DURATION = 24.0
_PIECES_PER_DWELL, _MOST_PIECES = 4, 400


@dataclasses.dataclass(frozen=True)
class Effects:
    """At each time, the most that an attack has moved any estimate, and each gap's loss."""

    time: Float[np.ndarray, " time"]
    estimation_error: Float[np.ndarray, " time"]
    gap_loss: Float[np.ndarray, "time follower"]

    @staticmethod
    def of(run: Trajectory, unattacked: Trajectory | None = None) -> "Effects":
        """Without `unattacked`, the attack is taken to be all that disturbs the run."""
        run = before_divergence(run)
        gap, error = run.cruise_gap, run.attack - run.estimate
        if unattacked is not None:
            nominal = unattacked.window(slice(run.time.size))
            gap, error = nominal.gap, error + nominal.estimate
        worst = np.linalg.norm(error, axis=-1).max(axis=1)
        return Effects(np.asarray(run.time), worst, np.asarray(gap - run.gap))


def probe(certificate: Certificate) -> Effects | None:
    """A run that meets the bounds' assumptions, at unit rate. None if no bound is proved."""
    if Bounds.of(certificate).estimation_error is None:
        return None
    spec = validate(ideal_model(validate(certificate.design)))
    attack, count = pushing_attack(spec), min(spec.platoon.followers, MOST_FOLLOWERS)
    duration = min(attack["time"][-1], PROBE_DURATION)
    ideal_front = {
        "platoon.followers": count,
        "platoon.predecessors": None,
        "platoon.links": [list(link) for link in spec.links if link[0] <= count],
        "observer.dwells": [max(dwells) for dwells in spec.dwell_sets],
        "attacks": [attack],
        "run.duration": duration,
        "run.output_step": min(0.1, duration),
    }
    return Effects.of(run_study(Source(spec).changed(ideal_front))[1])


def pushing_attack(spec: StudySpec) -> Document:
    """The attack of unit rate that adds most to the mean false command, under the longest dwells.

    An adjoint runs backwards through the observer's error, and the attack follows its direction.
    """
    lengths = np.repeat([max(dwells) for dwells in spec.dwell_sets], _PIECES_PER_DWELL)
    lengths /= _PIECES_PER_DWELL
    count = min(math.ceil(PROBE_DURATION / lengths.sum()) * lengths.size, _MOST_PIECES)
    names, channels, slopes = packet_columns(spec), channels_of(spec), {}
    gains = np.mean(spec.controller.gains, axis=0)
    for index, channel in enumerate(channels):
        part = slice(index, None, len(channels))
        command = gains[part] @ as_floats(channel.state_attack)
        errors = np.repeat([as_floats(mode.error) for mode in channel.places], _PIECES_PER_DWELL, 0)
        halves = expm(errors * lengths[:, None, None] / 2)
        adjoint, at_middles = np.zeros(channel.size), []
        for piece in np.arange(count)[::-1] % lengths.size:
            at_middles.append((adjoint + command * lengths[piece]) @ halves[piece])
            adjoint = at_middles[-1] @ halves[piece]
        by_rate = np.array(at_middles[::-1]) @ as_floats(channel.attack_rates)
        slopes |= zip(names[3:][part] + names[:3][part], by_rate.T, strict=True)
    spans = np.resize(lengths, count)
    scale = spans / np.maximum(np.linalg.norm(list(slopes.values()), axis=0), 1e-150)
    columns = {name: [0.0, *np.cumsum(slope * scale).tolist()] for name, slope in slopes.items()}
    time = [0.0, *np.cumsum(spans).round(9).tolist()]
    return {"kind": "recorded", "time": time, "columns": columns}
