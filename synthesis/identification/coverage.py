"""What the true vehicle is sure to keep within, by the fit that has driving and braking apart."""

import dataclasses

import numpy as np

from jaxplatoon.constants import GRAVITY
from synthesis.identification.estimate import Estimate, Interval, lasting, rms
from synthesis.identification.powertrain import Choice, Powertrain
from synthesis.identification.response import DRAG_SPEED, Model
from synthesis.identification.slow_load import KNOT_SPACINGS

JOINT_CONFIDENCE = 0.99
"""Of each range. Six or more must hold at once."""
LAG_CONFIDENCE = 0.998
"""Of a lag's range. At 99%, the lags of 2 in 100 random cars fell outside theirs."""
DISTURBANCE_MARGIN = 1.1
"""Noise and the median may have cut a peak."""
MOST_ROLLING = 0.03
"""A steady load past this coefficient is a slope's, and counts as a disturbance."""
LEAST_FELT_SHARE = 0.3
"""Where a vehicle cancels more of a grade than the rest, the drag that shows gives no drag area."""

Range = tuple[float, float]


@dataclasses.dataclass(frozen=True)
class RoadLoad:
    """What the log shows of it, as decelerations: `drag` v² + g `rolling`.

    Attributes:
        felt_share: of the true load. It is 1 unless a logged grade shows that less is felt.
    """

    drag: float
    rolling: float
    felt_share: float


@dataclasses.dataclass(frozen=True)
class Coverage:
    """Ranges that hold both driving and braking, and what else the log shows, in SI units.

    Attributes:
        lags: for each mode of the powertrain that is kept.
        disturbance: bounds the acceleration that neither the command nor `road_load` explains,
            plus the lag times its rate.
        limits: on the command, where the log saturates. That on braking is sure to be reached.
        power: in W/kg.
        jerk: as a limit on the command's rate.
        commands: the hardest braking and the greatest acceleration that were asked for.
    """

    lags: list[Range]
    delay: Range
    gain: Range
    disturbance: float
    limits: dict[str, float]
    road_load: RoadLoad
    power: float | None
    jerk: float | None
    commands: Range


def cover(choice: Choice) -> Coverage:
    kept, estimate = choice.powertrain, choice.apart.estimate
    values, response = estimate.model.values, estimate.response
    lags = [[_time(kept, name, kept.delay_name(name))] for name in kept.lag_names]
    delays, gains = [], []
    for fit in choice.candidates:
        for name in fit.lag_names:
            found = _time(fit, name, fit.delay_name(name))
            nearest = int(np.argmin([abs(each[0].value - found.value) for each in lags]))
            lags[kept.lag_names.index(name) if kept.has(name) else nearest].append(found)
        delays += [_time(fit, "delay", "lag 0"), _time(fit, "braking_delay", fit.lag_names[-1])]
        for name in ("gain", "braking_gain"):
            gains.append(fit.estimate.interval(name, confidence=JOINT_CONFIDENCE))
    limits = (
        {"max_acceleration": values["max_acceleration"]} if "max_acceleration" in values else {}
    )
    if choice.stops:
        limits["max_braking"] = choice.stops.sure_deceleration(estimate) / kept.braking_gain.value
    jerk = values["jerk"] / values["gain"] if "jerk" in values else values.get("command_jerk")
    whole = choice.stops.experiment if choice.stops else choice.experiment
    road_load, commands = _road_load(estimate), whole.command[~whole.left_out]
    # An error in the gain moves the estimate of the load, since the command follows the hills.
    doubt = max(gain.spread for gain in gains) * rms(response.in_windows(response.command))
    hulls = list(map(_hull, lags))
    unexplained = _unexplained(estimate, road_load, max(high for _, high in hulls))
    return Coverage(
        lags=hulls,
        delay=_hull(delays),
        gain=_hull(gains),
        disturbance=DISTURBANCE_MARGIN * unexplained + doubt,
        limits=limits,
        road_load=road_load,
        power=values.get("power"),
        jerk=jerk,
        commands=(float(commands.min()), float(commands.max())),
    )


def _hull(intervals: list[Interval]) -> Range:
    return min(each.low for each in intervals), max(each.high for each in intervals)


def _time(powertrain: Powertrain, name: str, partner: str) -> Interval:
    """A lag or a delay. It is no longer than its sum with the other, which the log fixes better."""
    confidence = LAG_CONFIDENCE if name in powertrain.lag_names else JOINT_CONFIDENCE
    own, both = (
        powertrain.estimate.interval(*names, least=0, confidence=confidence)
        for names in ([name], [name, partner])
    )
    return dataclasses.replace(own, high=min(own.high, both.high))


def _road_load(estimate: Estimate) -> RoadLoad:
    values, felt = estimate.model.values, 1.0
    if "grade_share" in values and (share := estimate.interval("grade_share")).spread < 0.25:
        felt = min(abs(share.value), 1.0)  # some loggers count a pitch nose down
    drag = estimate.interval("drag") if "drag" in values else None
    if drag is None or drag.spread > drag.value / 2 or felt < LEAST_FELT_SHARE:
        return RoadLoad(0.0, 0.0, felt)
    rolling = min(max(-values["bias"] / GRAVITY, 0.0), MOST_ROLLING * felt)
    return RoadLoad(drag.value / DRAG_SPEED**2, rolling, felt)


def _unexplained(estimate: Estimate, written: RoadLoad, lag: float) -> float:
    """The study has no road, so the log's hills count, whether or not a column gives them.

    A load r acts at once, so it stands for the disturbance -r - lag dr/dt ahead of the lag.
    """
    response = estimate.response
    known = {"drag": written.drag * DRAG_SPEED**2} if written.drag else {}
    stated = Model(known | {"bias": -GRAVITY * written.rolling})
    lacking = response.in_windows(response.load(stated) - response.load(estimate.model))
    rate = response.slow_load.rate(estimate.misfit, estimate.model.knot_spacing)
    rate += response.slow_load.rate(lacking, min(KNOT_SPACINGS))
    return float((abs(lasting(estimate, estimate.misfit + lacking)) + lag * abs(rate)).max())
