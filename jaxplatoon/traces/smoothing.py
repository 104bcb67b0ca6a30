"""The leader's acceleration is the slope between samples, so noise on a dense speed needs care."""

import numpy as np
from jaxtyping import Float

Samples = Float[np.ndarray, " sample"]

WINDOWS = (1.0, 2.0)
"""In seconds. The first that calms a noisy speed is used."""
DENSE_STEP = 0.5
JITTER_RMS, JITTER_PEAK = 0.2, 3.0
"""In m/s². A dense speed whose acceleration jitters by more than either is noisy."""


def accelerations(time: Samples, speed: Samples) -> Float[np.ndarray, " sample-1"]:
    return np.diff(speed) / np.diff(time)


def is_noisy(time: Samples, speed: Samples) -> bool:
    """Jitter is what a median of three removes: hard braking has none, but a glitch has."""
    if time.size < 10 or np.median(np.diff(time)) >= DENSE_STEP:
        return False
    slopes = accelerations(time, speed)
    jitter = slopes[1:-1] - np.median([slopes[:-2], slopes[1:-1], slopes[2:]], axis=0)
    return bool(np.sqrt(np.mean(jitter**2)) > JITTER_RMS or abs(jitter).max() > JITTER_PEAK)


def default_window(time: Samples, speed: Samples) -> float:
    """Zero for a speed that needs no smoothing."""
    if not is_noisy(time, speed):
        return 0.0
    windows = [min(window, float(time[-1])) for window in WINDOWS]
    smooth = (each for each in windows if not is_noisy(time, moving_average(time, speed, each)))
    return next(smooth, windows[-1])


def moving_average(time: Samples, speed: Samples, window: float) -> Samples:
    """The mean, over a centred window, of the line through the samples, however they are spaced.

    It adds no lag. The ends are mirrored through their samples, which therefore stay.
    """
    knots = np.concatenate([2 * time[0] - time[:0:-1], time, 2 * time[-1] - time[-2::-1]])
    values = np.concatenate([2 * speed[0] - speed[:0:-1], speed, 2 * speed[-1] - speed[-2::-1]])
    areas = np.concatenate([[0.0], np.cumsum(np.diff(knots) * (values[1:] + values[:-1]) / 2)])

    def area_until(end: Samples) -> Samples:
        index = np.searchsorted(knots, end, side="right") - 1
        height = (values[index] + np.interp(end, knots, values)) / 2
        return areas[index] + (end - knots[index]) * height

    mean = (area_until(time + window / 2) - area_until(time - window / 2)) / window
    return np.round(mean, 8).clip(speed.min(), speed.max()) + 0.0
