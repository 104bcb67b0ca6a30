"""What `sweep` returns."""

import dataclasses
import re
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Real, Shaped

from jaxplatoon.display import card
from jaxplatoon.errors import InputError
from jaxplatoon.extras import optional
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.results import Status
from jaxplatoon.study.build.sampling import SEED_KEY, Overrides
from jaxplatoon.wording import counted, printable
from synthesis.certificates.caveats import Caveats, caveats_of
from synthesis.sweeps.rows import (
    GUARD_METRICS,
    LATER_METRICS,
    LOW_IS_BAD,
    MEASURES,
    METRICS,
    Rows,
    own_in,
)
from synthesis.sweeps.samples import Samples, is_monte_carlo
from synthesis.sweeps.statistics import CONFIDENCE, Rate, distribution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """Every array has an entry for each sample.

    Attributes:
        methods: the integrators that ran.
        backends: "native" or "xla", for the samples that were not resumed.
    """

    samples: Samples
    rows: Rows
    methods: tuple[str, ...]
    backends: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.samples.count

    @property
    def values(self) -> dict[str, Real[np.ndarray, " sample"]]:
        """The varied keys."""
        return self.samples.values

    @property
    def metrics(self) -> dict[str, Real[np.ndarray, " sample"]]:
        """Named as in `Metrics`. A sample that did not finish has NaN, but keeps its collision."""
        return {name: self.rows[name] for name in (*METRICS, *own_in(self.rows))}

    @property
    def ok(self) -> Bool[np.ndarray, " sample"]:
        return self.rows["status"] == Status.OK

    @property
    def collided(self) -> Bool[np.ndarray, " sample"]:
        return np.isfinite(self.rows["collision_time"])

    @property
    def collision_rate(self) -> Rate:
        return Rate.of(self.collided, is_monte_carlo(self.samples.source.spec))

    @property
    def failure_rate(self) -> Rate:
        """Of samples that collided or did not finish."""
        return Rate.of(self.collided | ~self.ok, is_monte_carlo(self.samples.source.spec))

    def count(self, status: Status) -> int:
        return int((self.rows["status"] == status).sum())

    def overrides(self, index: int) -> Overrides:
        """The keys that make the study into this sample, for `load` or `--set`."""
        return self.samples.overrides(index)

    def study(self, index: int) -> Study:
        """One sample, ready for `simulate`."""
        return self.samples.study(index)

    def worst(self, metric: str = "min_gap", count: int = 5) -> list[int]:
        """The finished samples with the least gap or time to collision, or the most of another."""
        values, finished = self._measure(metric), np.flatnonzero(self.ok)
        badness = values[finished] if metric in LOW_IS_BAD else -values[finished]
        return finished[np.argsort(badness, kind="stable")[:count]].tolist()

    def caveats(self) -> Caveats:
        """Where any sample, at either end of any key, steps outside the theorems."""
        found = caveats_of(*map(self.samples.spec, sorted({0, *self.samples.all_extremes()})))
        return dataclasses.replace(
            found,
            unbounded_rates=_distinct(found.unbounded_rates),
            stray_dwells=_distinct(found.stray_dwells),
            uneven_gaps=_distinct(found.uneven_gaps),
        )

    def columns(self) -> dict[str, Shaped[np.ndarray, " sample"]]:
        """The columns of `samples.csv`: the varied keys, and then every metric.

        Among those are `collided`, `status`, the sample's `seed`, and its number `sample`. A sample
        that did not finish has empty metrics, but a collision before it diverged is kept and
        counted.
        """
        names = np.array([status.name.lower() for status in Status], object)
        seeds = self.samples.seeds or self.values.get(SEED_KEY, self.samples.source.spec.run.seed)
        return {
            **self.values,
            **{name: self.rows[name] for name in METRICS if name not in LATER_METRICS},
            "collided": self.collided.astype(int),
            "status": names[self.rows["status"]],
            "seed": np.broadcast_to(seeds, len(self)),
            "sample": self.rows["sample"],
            **{name: self.rows[name] for name in (*LATER_METRICS, *own_in(self.rows))},
        }

    def to_dataframe(self) -> Any:
        """The `columns` as a pandas `DataFrame`. It needs the extra `pandas`."""
        return optional("pandas").DataFrame(self.columns())

    def summary(self) -> dict[str, Any]:
        """Counts, rates and distributions, as `metrics.json` holds them."""
        collisions, failures = self.collision_rate, self.failure_rate
        return {
            "samples": len(self),
            "finished": self.count(Status.OK),
            "diverged": self.count(Status.DIVERGED),
            "unresolved": self.count(Status.UNRESOLVED),
            "collisions": collisions.count,
            "collision_rate": collisions.value,
            "collision_rate_interval": collisions.interval,
            "failure_rate": failures.value,
            "failure_rate_interval": failures.interval,
            "samples_with_alarm": int((self.rows["alarms"] > 0).sum()),
            "confidence": CONFIDENCE,
            "metrics": {name: distribution(self.rows[name]) for name in self._measures},
            "varied": list(self.values),
            "seed": self.samples.source.spec.run.seed,
            "methods": list(self.methods),
            "backends": list(self.backends),
        }

    def plot(self, metric: str = "min_gap") -> "Figure":
        """The metric against each varied key, or its histogram if only the seed varies."""
        from synthesis.sweeps import plot  # matplotlib is slow to import

        measure = self._measure(metric)
        if not self.values:
            return plot.histograms({metric: measure})
        return plot.against_keys(metric, measure, self.values, self.collided)

    @property
    def _measures(self) -> tuple[str, ...]:
        return (*MEASURES, *own_in(self.rows))

    def _measure(self, metric: str) -> Real[np.ndarray, " sample"]:
        if metric not in self._measures:
            raise InputError(
                f"metric: should be one of {', '.join(self._measures)}, not {metric!r}."
            )
        return self.rows[metric]

    def _overview(self) -> tuple[str, list[str], list[tuple[str, float, float, float]]]:
        """A title, how the samples ended, and each metric's median, least and most."""
        over = ", ".join([*self.values, *[SEED_KEY] * bool(self.samples.seeds)])
        endings = [f"{self.count(Status.OK):,} finished"] + [
            f"{self.count(status):,} {status.name.lower()}"
            for status in (Status.DIVERGED, Status.UNRESOLVED)
            if self.count(status)
        ]
        notes = [
            f"{counted(len(self), 'sample')}: {', '.join(endings)}",
            f"{self.collision_rate.count:,} collided: {self.collision_rate}",
        ]
        idle = () if self.samples.source.spec.active_safety else GUARD_METRICS
        shown = [name for name in self._measures if name not in idle and self.ok.any()]
        spreads = {name: distribution(self.rows[name]) for name in shown}
        rows = [(name, x["median"], x["min"], x["max"]) for name, x in spreads.items()]
        return f"Sweep of {self.samples.source.name} over {over}", notes, rows

    def __repr__(self) -> str:
        title, notes, rows = self._overview()
        spreads = ["{:<22}median {:.6g}, from {:.6g} to {:.6g}".format(*row) for row in rows]
        return printable("\n  ".join([title, *notes, *spreads]))

    def _repr_html_(self) -> str:
        title, notes, rows = self._overview()
        return card(title, ("Metric", "Median", "Minimum", "Maximum"), rows, notes)


def _distinct(sentences: list[str]) -> list[str]:
    """One of each set of sentences that differ only in their times."""
    return list({re.sub(r"\S+ s\b", "", each): each for each in reversed(sentences)}.values())[::-1]
