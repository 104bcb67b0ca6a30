"""Tuning, certification and sweeps for jaxplatoon studies."""

from typing import TYPE_CHECKING

from jaxplatoon.lazy import lazy_exports

if TYPE_CHECKING:
    from synthesis.certificates.certify import certify
    from synthesis.certificates.checker.certificate import Certificate, Claim
    from synthesis.certificates.checker.verify import Verification, verify
    from synthesis.certificates.surface import nearest_on_surface
    from synthesis.sweeps.run import sweep

__all__ = [
    "Certificate",
    "Claim",
    "Verification",
    "certify",
    "nearest_on_surface",
    "sweep",
    "verify",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "certificates.certify": ["certify"],
        "certificates.checker.certificate": ["Certificate", "Claim"],
        "certificates.checker.verify": ["Verification", "verify"],
        "certificates.surface": ["nearest_on_surface"],
        "sweeps.run": ["sweep"],
    },
)
