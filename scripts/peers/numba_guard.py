"""The monitor, its fallback and the safety filter for one follower, in scalar Numba."""

from typing import NamedTuple

import numba
import numpy as np

import jaxplatoon
from jaxplatoon.model import fallback as backup
from jaxplatoon.model import monitor, safety

inline = numba.njit(fastmath=True, inline="always", error_model="numpy")
Plan = tuple[float, float, float, float]
"""Time, distance, speed and clearance."""
Ahead = tuple[float, float, float]
"""The room to the vehicle ahead, its speed, and its hardest braking."""
BISECTIONS = 16
"""They leave the command within 2e-4 m/s², which is enough for the benchmark's accuracy."""


class Guard(NamedTuple):
    """The numbers of the sensor, the monitor and the filter. All are zero without them."""

    period: float = 0.0
    gap_error: float = 0.0
    speed_error: float = 0.0
    margin: float = 0.0
    braking_ahead: float = 0.0
    shortest_lag: float = 0.0
    longest_lag: float = 0.0
    timeout: float = 0.0
    fallback_headway: float = 0.0

    @staticmethod
    def of(study: jaxplatoon.Study) -> "Guard":
        sensor = study.sensor
        if not (sensor and study.safety and study.monitor):
            return Guard()
        numbers = (
            *(sensor.period, sensor.gap_error, sensor.speed_error),
            *(study.safety.margin, study.safety.braking_ahead, *study.platoon.lag_range()),
            *(study.monitor.timeout, backup.fallback_headway(study.platoon, sensor)),
        )
        return Guard(*(float(np.max(each)) for each in numbers))


@inline
def _limit(ahead: Ahead, time: float) -> float:
    time = min(time, ahead[1] / ahead[2])
    return ahead[0] + (ahead[1] - ahead[2] * time / 2) * time


@inline
def _coasted(plan: Plan, level: float, duration: float, ahead: Ahead) -> Plan:
    time, distance, speed, clearance = plan
    if speed + level * duration < 0:
        duration = -speed / level
    end = distance + (speed + level * duration / 2) * duration
    clearance = min(clearance, _limit(ahead, time + duration) - end)
    closing, harder = speed - ahead[1] + ahead[2] * time, -level - ahead[2]
    if 0 < closing < harder * duration:
        matched = closing / harder
        reach = distance + (speed + level * matched / 2) * matched
        clearance = min(clearance, _limit(ahead, time + matched) - reach)
    return time + duration, end, max(speed + level * duration, 0.0), clearance


@inline
def _driven(
    g: Guard, plan: Plan, acceleration: float, target: float, ahead: Ahead
) -> tuple[Plan, float]:
    rising, falling = max(1 - g.period / g.shortest_lag, 0.0), 1 / (1 + g.period / g.longest_lag)
    reached = target + (acceleration - target) * (rising if target > acceleration else falling)
    return _coasted(plan, max(acceleration, reached), g.period, ahead), reached


@inline
def _passes(
    g: Guard, plan: Plan, acceleration: float, target: float, braking: float, ahead: Ahead
) -> bool:
    plan, acceleration = _driven(g, plan, acceleration, target, ahead)
    for height, width in safety.STAIRS:
        level = height * (acceleration + braking) - braking
        plan = _coasted(plan, level, width * g.longest_lag, ahead)
    return _coasted(plan, -braking, plan[2] / braking, ahead)[3] >= 0


@inline
def filtered(
    g: Guard,
    braking: float,
    ahead: Ahead,
    speed: float,
    acceleration: float,
    queue: tuple[float, float],
    desired: float,
) -> float:
    """The sensor's delay is one period, and the actuator's two. `queue` has the oldest first."""
    floor = -braking if speed > 3 * braking * g.period else 0.0
    distance, acceleration = (speed + braking * g.period / 2) * g.period, max(acceleration, floor)
    plan = g.period, distance, speed, _limit(ahead, g.period) - distance
    for command in queue:
        plan, acceleration = _driven(g, plan, acceleration, max(command, floor), ahead)
    if _passes(g, plan, acceleration, max(desired, floor), braking, ahead):
        return desired
    low, high = -braking, desired
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        passes = _passes(g, plan, acceleration, max(middle, floor), braking, ahead)
        low, high = (middle, high) if passes else (low, middle)
    return low


@inline
def check(
    g: Guard,
    watch: np.ndarray,
    swing: float,
    tolerance: float,
    residuals: tuple[float, float],
    speed: float,
    acceleration: float,
    age: float,
    overdue: float,
) -> None:
    """Updates a row that holds the fields of `monitor.Watch`. `speed` is the reading's."""
    packet_age = max(age, g.period, watch[3] * (1 - g.period / (monitor.AGE_MEMORY + g.period)))
    drift = watch[4] + g.period * acceleration - speed
    most = 2 * g.speed_error + swing * (packet_age + g.period)
    consistent = (
        overdue <= g.timeout
        and abs(residuals[0])
        <= g.gap_error + tolerance + (g.speed_error + swing * packet_age / 2) * packet_age
        and abs(residuals[1]) <= g.speed_error + swing * packet_age
        and abs(drift) <= most
    )
    watch[0] = min(watch[0] + g.period, monitor.CLEARING_TIME) if consistent else 0.0
    alarm, back = watch[0] < monitor.CLEARING_TIME - 1e-4, -g.period / backup.RETURN_TIME
    watch[1] = min(max(watch[1] + (g.period / backup.TAKEOVER_TIME if alarm else back), 0), 1)
    watch[2] = min(max(watch[2] + (g.period / backup.WIDENING_TIME if alarm else back), 0), 1)
    kept = min(max(drift, -2 * most), 2 * most)
    watch[3], watch[4] = (
        packet_age,
        speed + kept * (1 - g.period / (monitor.SPEED_MEMORY + g.period)),
    )
