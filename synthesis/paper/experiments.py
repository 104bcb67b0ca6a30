"""The experiments of the paper's simulation section."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxplatoon.plot.curves import Curves
from jaxplatoon.rollout.results import Trajectory
from jaxplatoon.study.io.reader import PRESETS, Source, read_study
from synthesis.outcome import LinkSignals, Outcome, run_study

PUBLISHED_NOISE = {"noise.enabled": True, "run.seed": 20260717}
SHOWN_LINK = (4, 3)
SETTLED = 30.0
"""In s. Propagation is measured from here on."""
STEADY_SPAN = 5.0
"""In s. The steady error is the largest over this last interval."""
RUNS = 10


@dataclasses.dataclass(frozen=True)
class Record:
    outcome: Outcome
    trajectory: Trajectory
    curves: Curves

    def signals(self, link: tuple[int, int] = SHOWN_LINK) -> LinkSignals:
        return LinkSignals.of(self.trajectory, self.outcome.source.spec.links.index(link))

    @property
    def spacing_error(self) -> Float[np.ndarray, "time follower"]:
        return np.asarray(self.trajectory.spacing_error)

    @property
    def tracking_error(self) -> Float[np.ndarray, "time follower"]:
        return np.sqrt(self.trajectory.squared_tracking_error)

    @property
    def speed_error(self) -> Float[np.ndarray, "time follower"]:
        return self.curves.speed[:, 1:] - self.curves.speed[:, :1]

    @property
    def steady_error(self) -> float:
        time = self.curves.time
        return float(self.tracking_error[time >= time[-1] - STEADY_SPAN].max())


@dataclasses.dataclass(frozen=True)
class Pair:
    """One scenario with the observer, and with what the paper sets it against."""

    resilient: Record
    rival: Record


@dataclasses.dataclass(frozen=True)
class Propagation:
    """The acceleration that an attack on one link causes, from its receiver backwards."""

    time: Float[np.ndarray, " time"]
    vehicles: list[int]
    acceleration: Float[np.ndarray, "time vehicle"]

    @staticmethod
    def between(attacked: Trajectory, nominal: Trajectory) -> "Propagation":
        first = SHOWN_LINK[0]
        induced = np.asarray(attacked.acceleration - nominal.acceleration)[:, first - 1 :]
        vehicles = list(range(first, first + induced.shape[1]))
        return Propagation(np.asarray(attacked.time), vehicles, induced)

    @property
    def normalised_rms(self) -> Float[np.ndarray, " vehicle"]:
        rms = np.sqrt(np.mean(self.acceleration[self.time >= SETTLED] ** 2, axis=0))
        return rms / rms[0]

    @property
    def largest_ratio(self) -> float:
        return float(max(self.normalised_rms[1:] / self.normalised_rms[:-1]))


@dataclasses.dataclass(frozen=True)
class Experiments:
    low_frequency: Pair
    ramp: Pair
    single_link: Pair
    resilient_propagation: Propagation
    uncompensated_propagation: Propagation
    msr: Pair

    @property
    def sources(self) -> list[Source]:
        pairs = (self.low_frequency, self.ramp, self.single_link, self.msr)
        return [pair.resilient.outcome.source for pair in pairs]


def run_experiments(on_run: Callable[[int], None] = lambda done: None) -> Experiments:
    """`on_run` hears how many of the `RUNS` runs are done."""
    records: list[Record] = []

    def pair(preset: str, overrides: dict, rival: str = "none") -> Pair:
        # By path, so that a user's file of the same name cannot stand in for the preset.
        source = read_study(PRESETS / f"{preset}.toml", overrides)
        for defence in ("observer", rival):
            outcome, trajectory = run_study(source.changed({"controller.defence": defence}))
            records.append(Record(outcome, trajectory, Curves.of(trajectory)))
            on_run(len(records))
        return Pair(*records[-2:])

    # An attack of no size keeps the study's structure, so its compiled program serves again.
    no_attack = {"attacks.1.amplitude": 0.0, "attacks.1.auxiliary": [0.0] * 3}
    single = pair("single-link", PUBLISHED_NOISE)
    nominal = pair("single-link", PUBLISHED_NOISE | no_attack)
    return Experiments(
        low_frequency=pair("low-frequency", PUBLISHED_NOISE),
        ramp=pair("ramp", PUBLISHED_NOISE),
        single_link=single,
        resilient_propagation=Propagation.between(
            single.resilient.trajectory, nominal.resilient.trajectory
        ),
        uncompensated_propagation=Propagation.between(
            single.rival.trajectory, nominal.rival.trajectory
        ),
        msr=pair("msr-comparison", {}, "msr"),
    )
