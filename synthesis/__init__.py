"""Tuning, certification and sweeps for jaxplatoon studies."""

from typing import TYPE_CHECKING

from jaxplatoon.lazy import lazy_exports

if TYPE_CHECKING:
    from synthesis.attacks.assess import assess
    from synthesis.attacks.scorecard import Scorecard
    from synthesis.attacks.worst import WorstAttack, worst_attack
    from synthesis.calibration.calibrate import calibrate
    from synthesis.calibration.result import Calibrated
    from synthesis.certificates.certify import certify
    from synthesis.certificates.checker.certificate import Certificate, Claim
    from synthesis.certificates.checker.verify import Verification, verify
    from synthesis.certificates.surface import nearest_on_surface
    from synthesis.exporting.export import Exported, export
    from synthesis.identification.identify import identify
    from synthesis.identification.result import Identified
    from synthesis.standards.suite import Standards
    from synthesis.sweeps.run import sweep
    from synthesis.tuning.result import Tuned
    from synthesis.tuning.trade_offs import TradeOffs, trade_offs
    from synthesis.tuning.tune import tune

__all__ = [
    "Calibrated",
    "Certificate",
    "Claim",
    "Exported",
    "Identified",
    "Scorecard",
    "Standards",
    "TradeOffs",
    "Tuned",
    "Verification",
    "WorstAttack",
    "assess",
    "calibrate",
    "certify",
    "export",
    "identify",
    "nearest_on_surface",
    "sweep",
    "trade_offs",
    "tune",
    "verify",
    "worst_attack",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "calibration.calibrate": ["calibrate"],
        "calibration.result": ["Calibrated"],
        "certificates.certify": ["certify"],
        "certificates.checker.certificate": ["Certificate", "Claim"],
        "certificates.checker.verify": ["Verification", "verify"],
        "certificates.surface": ["nearest_on_surface"],
        "exporting.export": ["Exported", "export"],
        "identification.identify": ["identify"],
        "identification.result": ["Identified"],
        "standards.suite": ["Standards"],
        "sweeps.run": ["sweep"],
        "attacks.assess": ["assess"],
        "attacks.scorecard": ["Scorecard"],
        "attacks.worst": ["WorstAttack", "worst_attack"],
        "tuning.result": ["Tuned"],
        "tuning.trade_offs": ["TradeOffs", "trade_offs"],
        "tuning.tune": ["tune"],
    },
)
