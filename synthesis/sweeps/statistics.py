"""Rates and distributions over samples."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import betaincinv

CONFIDENCE = 0.95
QUANTILES = {
    "min": 0.0,
    "p01": 0.01,
    "p05": 0.05,
    "median": 0.5,
    "p95": 0.95,
    "p99": 0.99,
    "max": 1.0,
}


@dataclasses.dataclass(frozen=True)
class Rate:
    """How often something happened. Samples that were not drawn at random have no `interval`."""

    count: int
    total: int
    interval: tuple[float, float] | None

    @staticmethod
    def of(happened: Bool[np.ndarray, " sample"], at_random: bool) -> "Rate":
        count, total = int(happened.sum()), happened.size
        return Rate(count, total, exact_interval(count, total) if at_random else None)

    @property
    def value(self) -> float:
        return self.count / self.total

    def __str__(self) -> str:
        if self.interval is None:
            return percent(self.value)
        low, high = map(percent, self.interval)
        return f"{percent(self.value)} ({CONFIDENCE:.0%} confidence interval {low} to {high})"


def percent(share: float) -> str:
    """Three digits, and more where those would round a share up to all."""
    digits = next((digits for digits in range(3, 12) if round(share, digits) < 1), 3)
    return np.format_float_positional(100 * share, digits, fractional=False, trim="-") + "%"


def exact_interval(count: int, total: int) -> tuple[float, float]:
    """Clopper and Pearson's interval. It holds the true rate at least `CONFIDENCE` of the time."""
    tail = (1 - CONFIDENCE) / 2
    low = betaincinv(count, total - count + 1, tail) if count else 0.0
    high = betaincinv(count + 1, total - count, 1 - tail) if count < total else 1.0
    return float(low), float(high)


def distribution(values: Float[np.ndarray, " sample"]) -> dict[str, float]:
    """The mean, the standard deviation and `QUANTILES` of the finite values, or NaN if none is."""
    values = values[np.isfinite(values)]
    if values.size == 0:
        return dict.fromkeys(["mean", "std", *QUANTILES], np.nan)
    quantiles = np.quantile(values, list(QUANTILES.values())).tolist()
    moments = {"mean": float(values.mean()), "std": float(values.std())}
    return moments | dict(zip(QUANTILES, quantiles, strict=True))
