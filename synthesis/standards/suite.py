"""Runs every scenario of the suite as one batch."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.display import card
from jaxplatoon.extras import optional
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch, stack
from jaxplatoon.rollout.integrators.selection import Choice, choose
from jaxplatoon.rollout.metrics import Metrics
from jaxplatoon.rollout.resolution import refined
from jaxplatoon.rollout.results import Rollout, Status, Trajectory
from jaxplatoon.rollout.simulate import run_integrator
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.build.scenario import leaf
from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.events import StandardsSpec
from jaxplatoon.xla import quick_jit
from synthesis.scenarios import AFTER_ANY_RUN
from synthesis.standards.requirements import REQUIREMENTS, Terms, measured
from synthesis.standards.scenarios import DURATION, Scenario, base_study, suite

RECOVERY = 4.0
"""In s: how long after an outage of the link its alarm may last."""
_IDLE = (
    {"kind": "cut_out", "vehicle": 0},
    {"kind": "cut_in", "follower": 1, "gap": 1.0, "speed": 0.0},
    {"kind": "obstacle", "position": 1.0},
    {"kind": "restart", "follower": 1},
)
"""Every member has one event of each kind, so that all have one structure."""
_KNOTS = np.arange(0.0, DURATION + 0.25, 0.5)
"""Every leader's trace is given at these times, which hold all its corners."""
_SCALES = np.array([each.scale or 0.0 for each in REQUIREMENTS.values()])
_IS_LEAST = np.array([each.is_least for each in REQUIREMENTS.values()])


class Suite(eqx.Module):
    """`constrained` lists the scenario and the place of each requirement that has a gradient."""

    batch: Batch
    choice: Choice
    terms: Terms
    constrained: tuple[tuple[int, int], ...] = eqx.field(static=True)
    limits: str = eqx.field(static=True)

    @staticmethod
    def of(bed: Source, listed: list[Scenario], stiffness: float = 0.0) -> "Suite":
        """`stiffness` is the least to choose the steps for, in 1/s."""
        studies = [_member(bed, each) for each in listed]
        run = studies[0].run
        run = dataclasses.replace(run, stiffness=max(run.stiffness, stiffness))
        batch = refined(stack([dataclasses.replace(studies[0], run=run), *studies[1:]]))
        excused = [(x.outage[0], x.outage[1] + RECOVERY) if x.outage else (-1, -1) for x in listed]
        applies = [[name in each.requirements for name in REQUIREMENTS] for each in listed]
        return Suite(
            batch,
            choose(batch, "auto")[0],
            Terms(leaf([each.platoon.set_speed for each in studies]), leaf(excused)),
            tuple((int(i), int(k)) for i, k in np.argwhere(np.array(applies) & (_SCALES > 0))),
            (bed.spec.standards or StandardsSpec()).model_dump_json(),
        )

    @property
    def constraints(self) -> int:
        return len(self.constrained)

    def run(self) -> tuple[Float[Array, "scenario requirement 2"], Rollout]:
        """Each value and its limit. They are NaN for a run that did not finish."""
        limits, omitted = (
            StandardsSpec.model_validate_json(self.limits),
            Metrics.other_than("min_gap"),
        )
        rollout = run_integrator(self.choice, self.batch, True, False, omitted)
        given = rollout.trajectory, rollout.metrics.min_gap, self.terms
        found = jax.vmap(lambda *each: measured(*each, limits))(*given)  # pyright: ignore
        return jnp.where(
            (rollout.status == Status.OK.value)[:, None, None], found, jnp.nan
        ), rollout

    def excesses(self) -> Float[Array, " constraint"]:
        """By how much each requirement that has a gradient is missed, as a share of its scale."""
        rows, columns = np.array(self.constrained).T
        value, limit = self.run()[0][rows, columns].T
        excess = jnp.where(_IS_LEAST[columns], limit - value, value - limit) / _SCALES[columns]
        return jnp.maximum(excess, -1.0)


def _member(bed: Source, scenario: Scenario) -> Study:
    settings = scenario.settings(bed.spec)
    given = {each["kind"]: each for each in scenario.events}
    settings["events"] = [given.get(x["kind"], x | {"start": AFTER_ANY_RUN}) for x in _IDLE]
    speed = np.interp(_KNOTS, settings["leader"]["time"], settings["leader"]["speed"])
    settings["leader"] = {"kind": "trace", "time": _KNOTS, "speed": speed}
    return build(bed.changed(settings))


@dataclasses.dataclass(frozen=True, repr=False)
class Standards:
    """A row for each requirement of each scenario. It claims no conformity with any standard.

    Attributes:
        bed: the study that each scenario changes.
        found: each value and its limit, in the order of `REQUIREMENTS`.
        runs: with a leading axis for the scenario.
    """

    bed: Source
    scenarios: tuple[Scenario, ...]
    found: Float[np.ndarray, "scenario requirement 2"]
    runs: Trajectory

    @property
    def passed(self) -> bool:
        """Whether every requirement is met."""
        return not self.failures()

    def rows(self) -> Iterator[dict[str, Any]]:
        """A run that did not finish has no value, and fails."""
        for scenario, found in zip(self.scenarios, self.found.tolist(), strict=True):
            values = dict(zip(REQUIREMENTS, found, strict=True))
            for name in scenario.requirements:
                (value, limit), requirement = values[name], REQUIREMENTS[name]
                yield {
                    "scenario": scenario.title,
                    "requirement": name,
                    "value": value,
                    "limit": limit,
                    "passed": value > limit if requirement.is_least else value <= limit,
                    "unit": requirement.unit,
                }

    def failures(self) -> list[dict[str, Any]]:
        return [row for row in self.rows() if not row["passed"]]

    def number_of(self, title: str) -> int:
        return [each.title for each in self.scenarios].index(title)

    def source(self, title: str) -> Source:
        """The study of one scenario."""
        return self.bed.changed(self.scenarios[self.number_of(title)].settings(self.bed.spec))

    def trajectory(self, title: str) -> Trajectory:
        return jax.tree.map(lambda leaf: leaf[self.number_of(title)], self.runs)

    def to_dataframe(self) -> Any:
        """The `rows` as a pandas `DataFrame`. It needs the extra `pandas`."""
        return optional("pandas").DataFrame(list(self.rows()))

    @property
    def headline(self) -> str:
        total, failed = len(list(self.rows())), len(self.failures())
        count = (
            f"{failed} of {total} requirements fail"
            if failed
            else f"All {total} requirements are met"
        )
        return f"{count}, in {len(self.scenarios)} scenarios"

    def __repr__(self) -> str:
        return "\n  ".join([self.headline, *map(failure_words, self.failures())])

    def _repr_html_(self) -> str:
        names = "scenario", "requirement", "value", "limit"
        rows = [[row[name] for name in names] for row in self.failures()]
        return card(self.headline, [name.capitalize() for name in names], rows)


def finding(row: dict[str, Any]) -> str:
    requirement = REQUIREMENTS[row["requirement"]]
    if math.isnan(row["value"]):
        return "The run diverged or was not resolved."
    value, limit = (f"{row[key]:.3g} {row['unit']}".strip() for key in ("value", "limit"))
    return f"{requirement.words}: {value}, where the limit is {limit}."


def failure_words(row: dict[str, Any]) -> str:
    return f"{row['scenario']}. {finding(row)}"


def standards(source: Source) -> Standards:
    bed = base_study(source)
    listed = suite(bed.spec)
    with jax.enable_x64(True):
        found, rollout = jax.device_get(quick_jit(Suite.run)(Suite.of(bed, listed)))
    return Standards(bed, tuple(listed), found, rollout.trajectory)
