"""What the header says of a design. Each promise is in the checker's own words."""

import dataclasses
import hashlib
import json

import numpy as np

import jaxplatoon
from jaxplatoon.model.safety import ROUNDING
from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.parts import own_parts
from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.assumptions import options_on
from synthesis.certificates.checker.certificate import Certificate
from synthesis.certificates.checker.collision import premises
from synthesis.certificates.checker.coverage import holds_as_it_stands
from synthesis.certificates.checker.design import bare_design
from synthesis.certificates.checker.rules import RULES

UNCERTIFIED = "WARNING: this design is NOT CERTIFIED. Do not run it on a vehicle."
ABOUT_THE_MODEL = (
    "The proofs are about the model in study.toml, in exact arithmetic, with each step on time. "
    "This code is generated from that model. They are not about any real vehicle. To recheck "
    "them: jaxplatoon verify certificate.json"
)
SINGLE = f"It computes in single precision, so the safety filter keeps {ROUNDING[0]:g} m more."


def design_digest(spec: StudySpec) -> str:
    """SHA-256 of the platoon and its defences. The leader, the attacks and the run stay out."""
    return hashlib.sha256(json.dumps(bare_design(spec), sort_keys=True).encode()).hexdigest()


@dataclasses.dataclass(frozen=True)
class Statement:
    """`notes` say how the study was sampled. The certificate is of the study with those changes."""

    source: Source
    follower: int
    certificate: Certificate
    notes: list[str]
    is_single: bool = False

    @property
    def title(self) -> str:
        vehicle = f"Follower {self.follower}" if self.follower else "The leader"
        return f"{vehicle} of {self.source.name}"

    @property
    def digest(self) -> str:
        return design_digest(self.source.spec)

    @property
    def warnings(self) -> list[str]:
        spec, certificate, warnings = (
            self.source.spec.of_follower(self.follower),
            self.certificate,
            [],
        )
        if not certificate.passes():
            warnings.append(f"{UNCERTIFIED} Not proved: {', '.join(certificate.failures)}.")
        modes = spec.observer.modes if spec.runs_observer else []
        outputs = [np.diag(x.C) if np.ndim(x.C) == 1 else np.array(x.C) for x in modes]
        if any(np.linalg.matrix_rank(each) < each.shape[1] for each in outputs):
            warnings.append(
                "The auxiliary output does not show the whole auxiliary state, so a follower that "
                "starts later than its sender has a false estimate until its observer converges."
            )
        if self.is_single and own_parts(spec, "controller", "monitor", "fallback", "safety"):
            warnings.append(
                "In single precision, positions count from the follower's own at each step. A part "
                "of your own that keeps one from step to step would be misled."
            )
        if not spec.active_safety:
            warnings.append("No safety filter runs, so a sender that lies can cause a collision.")
        keys = ("max_acceleration", "max_braking")
        if missing := [f"vehicles.{key}" for key in keys if getattr(spec.vehicles, key) is None]:
            warnings.append(
                f"The study has no {' or '.join(missing)}, so a false packet can ask for a "
                "command far beyond what a vehicle can do."
            )
        return warnings

    def paragraphs(self) -> list[str]:
        """Those that start with a dash are entries of a list."""
        claims, spec = self.certificate.claims, self.source.spec
        proved = {name: claims[name].reason for name in self.certificate.proved}
        figures = self.certificate.proved
        whole = [name for name in figures if holds_as_it_stands(spec, name, figures)]
        lists = {
            "Proved for the study as it stands:": [f"{name}: {proved[name]}" for name in whole],
            "The margin assumes:": premises(spec) if "collision_freedom" in proved else [],
            "Proved for a simpler model only:": [
                f"{name}: {reason}{self._left_out(name)}"
                for name, reason in proved.items()
                if name not in whole
            ],
            "Not proved:": [
                f"{name} ({claim.status}): {claim.reason}"
                for name, claim in claims.items()
                if claim.status in ("refuted", "unknown") or name in self.certificate.failures
            ],
            "The proof of string stability does not cover:": self.certificate.not_covered,
        }
        paragraphs = [
            f"{self.title}, exported by jaxplatoon {jaxplatoon.__version__}.",
            *self.warnings,
            f"Design digest (SHA-256): {self.digest}",
            " ".join([f"Verdict: {self.certificate.verdict}.", *self.notes]),
            ABOUT_THE_MODEL,
            *[SINGLE] * bool(self.is_single and spec.active_safety),
        ]
        for heading, entries in lists.items():
            paragraphs += [heading, *(f"- {entry}" for entry in entries)] if entries else []
        return paragraphs

    def _left_out(self, claim: str) -> str:
        options = [name for name in options_on(self.source.spec) if name not in RULES[claim].covers]
        options += ["the ranges of [vary]"] * bool(self.source.spec.vary.keys() - {"run.seed"})
        return f" [Leaves out: {', '.join(options)}.]" if options else ""
