"""The proved bounds, beside what attacks do in runs."""

import dataclasses
from collections.abc import Mapping

from synthesis.certificates.checker.certificate import Certificate


@dataclasses.dataclass(frozen=True)
class Reach:
    """What an attack was `found` to do, and the `bound` on it, if one is proved."""

    found: float
    bound: float | None

    @property
    def slack(self) -> float | None:
        return self.bound / self.found if self.bound and self.found > 0 else None


@dataclasses.dataclass(frozen=True)
class Bounds:
    """On what attacks of at most `rate` do. None where nothing of use is proved.

    Attributes:
        gap_loss, spacing_error: of any of the first `covered` followers.
    """

    rate: float
    estimation_error: float | None = None
    gap_loss: float | None = None
    spacing_error: float | None = None
    covered: int = 0
    safe_rate: float | None = None

    @staticmethod
    def of(certificate: Certificate, rate: float = 1.0, front: int | None = None) -> "Bounds":
        """With `front`, of only that many followers."""
        estimation = certificate.proved.get("estimation_bound", {})
        spacing = certificate.proved.get("spacing_bound", {})
        gaps, errors = (spacing.get(name, [])[:front] for name in ("gap_loss", "spacing_error"))
        unit = [estimation.get("gain"), *(each[-1] if each else None for each in (gaps, errors))]
        estimate, gap, error = (each and each * rate for each in unit)
        return Bounds(rate, estimate, gap, error, len(gaps), spacing.get("safe_rate"))

    def beside(self, found: Mapping[str, float]) -> dict[str, Reach]:
        return {name: Reach(value, getattr(self, name)) for name, value in found.items()}
