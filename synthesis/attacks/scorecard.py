"""What `assess` finds: the scores of one run, and the table of them all."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Shaped

from jaxplatoon.display import card
from jaxplatoon.extras import optional
from jaxplatoon.rollout.results import Rollout, Status
from jaxplatoon.study.io.reader import Source
from synthesis.attacks.catalogue import HONEST
from synthesis.attacks.trials import Trial

SCORES = (
    *("collision_time", "impact_speed", "min_gap", "min_time_to_collision", "detection_delay"),
    *("rms_acceleration", "peak_acceleration", "peak_jerk", "intervention_share", "alarms"),
)
_TAKEN = (
    *(*SCORES, "first_alarm_time", "status"),
    *("defence", "catalogue", "attack", "size", "manoeuvre", "onset", "replay"),
)
"""The scorecard's own columns. A user's metric of such a name gets the prefix `own_`."""


def scores_of(rollout: Rollout) -> dict[str, Array]:
    """Of one run. A score with the name of a metric is that metric."""
    run, metrics = rollout.trajectory, rollout.metrics
    assert run is not None
    collided, before = jnp.isfinite(metrics.collision_time), run.time < metrics.collision_time
    # The model has no contact forces, so the mean counts only up to a collision.
    acceleration = jnp.where(before[:, None], run.acceleration, 0.0)
    closing = run.closing_speed[:, metrics.collision_follower - 1]
    impact = jnp.interp(metrics.collision_time, run.time, closing)
    kept = [name for name in (*SCORES, "first_alarm_time") if hasattr(metrics, name)]
    own = {f"own_{name}" if name in _TAKEN else name: x for name, x in metrics.own.items()}
    return (
        {name: getattr(metrics, name) for name in kept}
        | own
        | {
            "status": rollout.status,
            "impact_speed": jnp.where(collided, impact, jnp.nan),
            "rms_acceleration": jnp.sqrt((acceleration**2).sum(axis=0).max() / before.sum()),
        }
    )


@dataclasses.dataclass(frozen=True)
class Scorecard:
    """Every trial against every defence. `rows` defines the scores.

    Attributes:
        defences: the study of each, cruising with no attack.
        columns: by the score's name.
    """

    defences: tuple[Source, ...]
    trials: tuple[Trial, ...]
    columns: dict[str, Shaped[np.ndarray, "defence trial"]]

    def __getitem__(self, score: str) -> Shaped[np.ndarray, "defence trial"]:
        if score != "detection_delay":
            return self.columns[score]
        onsets = [math.nan if each.onset is None else each.onset for each in self.trials]
        delays = self.columns["first_alarm_time"] - onsets
        # An alarm from before the attack is a false one.
        return np.where((delays > -1e-9) & self.finished, delays, math.nan)

    @property
    def finished(self) -> Bool[np.ndarray, "defence trial"]:
        return self["status"] == Status.OK

    @property
    def collided(self) -> Bool[np.ndarray, "defence trial"]:
        return np.isfinite(self["collision_time"]) & (self["status"] != Status.UNRESOLVED)

    def where(self, **wanted: Any) -> Bool[np.ndarray, " trial"]:
        """The trials with these labels, as in `where(attack="Jamming", manoeuvre="braking")`."""
        return np.array([wanted.items() <= labels_of(each).items() for each in self.trials])

    def source(self, defence: int, trial: int) -> Source:
        """The study of one run."""
        study = self.defences[defence]
        return study.changed(self.trials[trial].settings(study.spec))

    def worst(self, defence: int, among: Sequence[int]) -> int:
        """The trial that failed to finish, or hit hardest, or else came closest."""
        impact = np.nan_to_num(self["impact_speed"][defence], nan=-1.0)
        finished, gap = self.finished[defence], np.nan_to_num(self["min_gap"][defence])
        return max(among, key=lambda k: (not finished[k], impact[k], -round(gap[k], 9)))

    def unnoticed_loss(self, defence: int) -> tuple[float, int]:
        """The most gap that an attack takes in cruising with no alarm, and in which trial."""
        cruising, gap = self.where(manoeuvre="cruising"), self["min_gap"][defence]
        unnoticed = cruising & self.finished[defence] & (self["alarms"][defence] == 0)
        loss = np.where(unnoticed, gap[cruising & self.where(attack=HONEST)][0] - gap, 0.0)
        return float(loss.max()), int(loss.argmax())

    def rows(self) -> Iterator[dict[str, Any]]:
        """One for each run, defence by defence. A run that did not finish has no scores.

        A score with the name of a metric is that metric. `metrics.json` has each defence's totals.

        - `impact_speed` is the closing speed at the first collision.
        - `detection_delay` is the time from the attack's onset to the first alarm. An earlier alarm
          is no detection.
        - `rms_acceleration` is that of the worst follower, up to any collision.
        - A metric of your own whose name is taken gets the prefix `own_`.
        """
        own = [name for name in self.columns if name not in _TAKEN]
        scores = {name: self[name] for name in (*SCORES, *own)}
        for place in np.ndindex(self.finished.shape):
            yield {
                "defence": self.defences[place[0]].name,
                **labels_of(self.trials[place[1]]),
                "status": Status(self["status"][place]).name.lower(),
                "collided": bool(self.collided[place]),
                **{
                    name: values[place].item() if self.finished[place] else math.nan
                    for name, values in scores.items()
                },
            }

    def to_dataframe(self) -> Any:
        """The `rows` as a pandas `DataFrame`. It needs the extra `pandas`."""
        return optional("pandas").DataFrame(list(self.rows()))

    def summary(self) -> dict[str, dict[str, Any]]:
        """For each defence, over its runs that finished. `metrics.json` holds this."""
        return {each.name: self._summary(k) for k, each in enumerate(self.defences)}

    def _summary(self, defence: int) -> dict[str, Any]:
        def over_runs(reduce: Any, score: str) -> float:
            values = self[score][defence, self.finished[defence]]
            values = values[np.isfinite(values)]
            return float(reduce(values)) if values.size else math.nan

        collided, watched = self.collided[defence], self.defences[defence].spec.runs_monitor
        return {
            "runs": len(self.trials),
            "unfinished": int(np.sum(~self.finished[defence])),
            "collisions": int(collided.sum()),
            "collisions_in_cruising": int(collided[self.where(manoeuvre="cruising")].sum()),
            "max_impact_speed": over_runs(np.max, "impact_speed"),
            "min_gap": over_runs(np.min, "min_gap"),
            "min_time_to_collision": over_runs(np.min, "min_time_to_collision"),
            "detected": int(np.isfinite(self["detection_delay"][defence]).sum()),
            "median_detection_delay": over_runs(np.median, "detection_delay"),
            "median_rms_acceleration": over_runs(np.median, "rms_acceleration"),
            "peak_jerk": over_runs(np.max, "peak_jerk"),
            "unnoticed_gap_loss": self.unnoticed_loss(defence)[0] if watched else math.nan,
        }

    def __repr__(self) -> str:
        lines = [
            f"  {name}: {each['collisions']} collisions, minimum gap {each['min_gap']:.3g} m"
            for name, each in self.summary().items()
        ]
        return "\n".join([self._title(), *lines])

    def _repr_html_(self) -> str:
        totals = self.summary()
        names = next(iter(totals.values()))
        rows = [(name, *(each[name] for each in totals.values())) for name in names]
        return card(self._title(), ("Score", *totals), rows)

    def _title(self) -> str:
        return f"Scorecard of {len(self.trials)} runs against each defence"


def labels_of(trial: Trial) -> dict[str, Any]:
    threat = trial.threat
    names = {"catalogue": threat.catalogue, "attack": threat.attack, "size": threat.size}
    return names | {"manoeuvre": trial.manoeuvre, "onset": trial.onset}
