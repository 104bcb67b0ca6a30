"""What one constraint costs in another. Every point is tuned and certified by itself."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from jaxplatoon.display import card
from jaxplatoon.errors import InputError
from jaxplatoon.model.study import Study
from jaxplatoon.study.io.reader import PathLike, Source
from jaxplatoon.study.load import source_of
from synthesis.tuning.fit import Progress
from synthesis.tuning.result import Tuned
from synthesis.tuning.tune import tune

NOISE_RATIOS = (0.6, 1.05, 2.0)
HEADWAY_SHARES = (0.5, 0.75, 1.0, 1.5)
_FIRST_BUDGETS = ("estimation_noise", "acceleration_noise", "command")
"""The other budgets end a row, so that readers of `tradeoffs.csv` find each column in its place."""


@dataclasses.dataclass(frozen=True)
class TradeOffs:
    """The design for each noise budget, and for each headway."""

    noise: dict[float, Tuned]
    headway: dict[float, Tuned]

    def rows(self) -> list[dict[str, Any]]:
        """A row for each point. `tradeoffs.csv` adds the `folder` of its design and certificate.

        - `curve` is `noise` or `headway`, and `setting` is the point's budget or time gap.
        - `certified` and `headway` describe the design.
        - `attack_error` is the steady-state RMS tracking error under the low-frequency attack, and
          `braking_command` is the largest command behind a braking leader.
        - The other columns are the metrics that `[tune.budget]` limits.
        """
        return [
            {
                "curve": curve,
                "setting": setting,
                "certified": tuned.certified,
                "headway": tuned.source.spec.platoon.headway,
                **{name: tuned.after.budgeted[name] for name in _FIRST_BUDGETS},
                "attack_error": tuned.after.cases["low_frequency"]["late_rms_tracking_error"],
                "braking_command": tuned.after.cases["braking"]["peak_command"],
                **tuned.after.budgeted,
            }
            for curve, points in (("noise", self.noise), ("headway", self.headway))
            for setting, tuned in points.items()
        ]

    def __repr__(self) -> str:
        rows = self.rows()
        cells = [
            list(rows[0]),
            *(
                [f"{x:.4g}" if isinstance(x, float) else str(x) for x in row.values()]
                for row in rows
            ),
        ]
        widths = [max(map(len, column)) + 2 for column in zip(*cells, strict=True)]
        return "\n".join("".join(map(str.ljust, line, widths)).rstrip() for line in cells)

    def _repr_html_(self) -> str:
        rows = [row | {"certified": "yes" if row["certified"] else "no"} for row in self.rows()]
        headings = list(dict.fromkeys(name for row in rows for name in row))
        return card(
            "Trade-offs", headings, [[row.get(x, math.nan) for x in headings] for row in rows]
        )


def trade_offs(
    study: Study | Source | PathLike = "paper",
    *,
    noise: Sequence[float] = NOISE_RATIOS,
    headways: Sequence[float] | None = None,
    progress: Progress | None = None,
    plugins: object = (),
) -> TradeOffs:
    """Attack error against noise, and headway against command size.

    Args:
        noise: budgets for the estimation noise, as ratios to the reference design's.
        headways: in seconds. By default, from a half to one and a half times the study's.
            At each, the controller is tuned for small commands.
        plugins: they hold the classes that the study names, as for `jaxplatoon.load`.

    Examples:
        >>> quick = {"platoon.followers": 2, "tune": {"steps": 3, "starts": 1, "scenarios": 2}}
        >>> curve = synthesis.trade_offs(jaxplatoon.load("paper", quick), noise=[2.0], headways=[])
        >>> [row["setting"] for row in curve.rows()]
        [2.0]
    """
    source = source_of(study, plugins)
    if headways is None:
        headways = [round(share * source.spec.platoon.headway, 3) for share in HEADWAY_SHARES]
    if not (noise or headways):
        raise InputError("Give at least one noise budget or headway.")
    frugal = {
        "tune.weights.command": 1.0,
        "tune.weights.spacing": 0.05,
        "tune.weights.recovery": 0.05,
        "tune.budget.command": 10.0,
    }
    # Most of the acceleration's noise comes straight through the packet, whatever the observer.
    unlimited = {"tune.budget.max_acceleration_noise": 1e3}
    relative = unlimited | {"tune.budget.max_estimation_noise": None}  # it would replace the ratio
    by_noise = {ratio: source.changed({"tune.budget.noise": ratio, **relative}) for ratio in noise}
    by_headway = {
        h: source.changed(
            {"platoon.headway": h, "tune.budget.max_headway": h, **frugal, **unlimited}
        )
        for h in headways
    }

    def tuned(label: str, each: Source) -> Tuned:
        def labelled(stage: str, done: int, total: int) -> None:
            if progress:
                progress(f"{label}: {stage}", done, total)

        return tune(each, progress=labelled)

    return TradeOffs(
        {ratio: tuned(f"Noise {ratio:g}", each) for ratio, each in by_noise.items()},
        {h: tuned(f"Headway {h:g} s", each) for h, each in by_headway.items()},
    )
