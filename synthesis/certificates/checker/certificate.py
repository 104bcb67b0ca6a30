"""A certificate, and its file."""

import hashlib
import json
import os
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from jaxplatoon import limits
from jaxplatoon.display import card
from jaxplatoon.errors import InputError
from jaxplatoon.files import write_text
from jaxplatoon.study.io.document import Document, set_key
from jaxplatoon.study.io.reader import as_document, validate
from jaxplatoon.study.io.writer import study_text
from jaxplatoon.study.schema.parts import beyond_theorems
from jaxplatoon.text import read_text
from jaxplatoon.wording import printable
from synthesis.certificates.attack_rate import attack_rate
from synthesis.certificates.checker import coverage
from synthesis.certificates.checker.design import FORMAT, Design, ideal_model
from synthesis.certificates.checker.rules import RULES, rules_of

DEEPEST = limits.NESTING + 1
"""The design lies one level down, and its parameters may nest as deeply as a study's."""
IDEAL_ONLY = "Proved for the ideal model only"
OWN_RUN = "the study's own run, in which "
"""Opens the one entry of `not_covered` that comes from a simulation."""
Status = Literal["proved", "refuted", "unknown", "not_applicable"]


class Claim(BaseModel):
    """One property of a design.

    Attributes:
        reason: why it has this status and, unless it is proved, what to change.
        figures: rounded in the safe direction. None stands for a bound too large to be of use.
        witness: matrices for a proof, or a counterexample.
        replay: for a refutation, the changes to the ideal model that make `simulate` show it.
        digest: of all this and the design. It exposes edits; the proof does not rest on it.
    """

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    status: Status
    reason: str
    figures: dict[str, Any] = {}
    witness: dict[str, Any] = {}
    replay: dict[str, Any] = {}
    digest: str = ""


class Certificate(BaseModel):
    """What is proved, refuted or unknown of one design.

    Attributes:
        format: the version of the file's format.
        design: the study that the claims are about.
        not_covered: what they leave out of it, in words.
        claims: by name.
    """

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    format: int
    design: Document
    not_covered: list[str]
    claims: dict[str, Claim]

    @property
    def proved(self) -> dict[str, dict[str, Any]]:
        """The figures of each proved claim."""
        return {name: each.figures for name, each in self.claims.items() if each.status == "proved"}

    @property
    def failures(self) -> list[str]:
        """The claims that stand between this design and being certified."""
        if not self.design:  # as the first release wrote for a user's own law
            return ["platoon_stability"]
        spec, rules = validate(self.design), rules_of(self.format)
        needed = "string_gain" if spec.is_baseline and self.format > 1 else "platoon_stability"
        fine = {name for name, claim in self.claims.items() if claim.status == "not_applicable"}
        fine = (fine - {needed}) | {*self.proved, *coverage.superseded(spec, self.proved)}
        return [name for name in rules if name not in fine]

    @property
    def certified(self) -> bool:
        """Whether every claim that applies is proved or superseded, stability among them."""
        return not self.failures

    @property
    def undecided(self) -> list[str]:
        """The claims that apply to this design, and that its format does not hold."""
        later = {name: rule for name, rule in RULES.items() if rule.since > self.format}
        design = Design(validate(self.design)) if later and self.design else None
        return [name for name, rule in later.items() if design and not rule.obstacle(design)]

    @property
    def collision(self) -> str | None:
        """Who collides in the study's own run, and when, if `certify` saw that."""
        found = (gap.removeprefix(OWN_RUN) for gap in self.not_covered if gap.startswith(OWN_RUN))
        return next(found, None)

    @property
    def is_beyond_proof(self) -> bool:
        """Whether no claim fails, but no theorem of stability is about a loop like this."""
        is_own = bool(self.design and beyond_theorems(validate(self.design)))
        return is_own and all(
            x.status in ("proved", "not_applicable") for x in self.claims.values()
        )

    def passes(self, strict: bool = False) -> bool:
        """Whether it is certified, or proves collision freedom for a user's own parts.

        If `strict`, it must also leave nothing of the study out, lack no claim, and have no
        collision in the study's own run.
        """
        is_guarded = self.is_beyond_proof and "collision_freedom" in self.proved
        return (self.certified or is_guarded) and not (
            strict and (self.not_covered or self.undecided or self.collision)
        )

    @property
    def verdict(self) -> str:
        """The result in words, as `docs/certificates.md` lists them."""
        if self.is_beyond_proof:
            return (
                "Only collision freedom is proved" if self.proved else "Not covered by the proofs"
            )
        if not self.certified:
            return "Not certified"
        if self.undecided:
            return f"Incomplete: it makes no claim about {', '.join(self.undecided)}"
        if self.collision:
            return "Stable, but its own run collides"
        if not self.not_covered:
            safe_rate = self.proved.get("spacing_bound", {}).get("safe_rate")
            is_fast = safe_rate is not None and attack_rate(validate(self.design)) > safe_rate
            return "Certified" + ", but its attack exceeds the proved safe rate" * is_fast
        is_ideal = coverage.is_ideal_only(validate(self.design), self.proved, self.not_covered)
        return IDEAL_ONLY if is_ideal else "Proved in part"

    def digester(self) -> Callable[[str, Claim], str]:
        """Gives a claim's digest. A design may hold a long trace, so it is hashed only once."""
        opening = json.dumps([self.format, self.design, self.not_covered], sort_keys=True)[:-1]
        shared = hashlib.sha256(f"{opening}, ".encode())

        def digest(name: str, claim: Claim) -> str:
            whole, own = shared.copy(), [name, claim.model_dump(exclude={"digest"})]
            whole.update(json.dumps(own, sort_keys=True)[1:].encode())
            return whole.hexdigest()

        return digest

    def digest_of(self, name: str, claim: Claim) -> str:
        """The digest that this claim has in this certificate."""
        return self.digester()(name, claim)

    def sealed(self) -> "Certificate":
        """A copy in which each claim has its digest."""
        digest = self.digester()
        claims = {
            name: claim.model_copy(update={"digest": digest(name, claim)})
            for name, claim in self.claims.items()
        }
        return self.model_copy(update={"claims": claims})

    def counterexamples(self) -> dict[str, str]:
        """For each refuted claim, the text of a study that replays the refutation."""
        return {name: self._replay(name) for name, claim in self.claims.items() if claim.replay}

    def _replay(self, name: str) -> str:
        claim, document = self.claims[name], ideal_model(validate(self.design))
        for key, value in claim.replay.items():
            document = set_key(document, key, value)
        whole = as_document(validate(document))
        heading = printable(f"A counterexample to {name}.\n{claim.reason}")
        return study_text({key: whole[key] for key in whole if key in document}, heading)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes `certificate.json`, which `verify` reads.

        It holds `format`, `design`, `not_covered` and `claims`. The design is the whole study but
        `[tune]`, with its defaults written out. In format 1 it has no start, leader, attacks or
        noise. Each claim has a `status`, `reason`, `figures`, `witness`, `replay` and `digest`.

        - A number means the shortest decimal that gives its double, so 0.47 is exactly 47/100. One
          that has more digits than that is rejected. A witness may hold a fraction as `"p/q"`.
        - Values have six digits, and are rounded to the safe side. An upper bound above 10¹⁵ is
          `null`. A lower bound is capped at 10¹⁶, and is 0 below 10⁻²⁵⁰.
        - A digest exposes edits, but anyone can recompute it, so no proof rests on it. `verify`
          checks each status, witness and value again, and the numbers in each proved claim's
          reason. Other reasons and `replay` are only advice.
        """
        write_text(Path(path), json.dumps(self.model_dump(), indent=1, allow_nan=False) + "\n")

    def __repr__(self) -> str:
        lines = [self.verdict, *(f"  not covered: {option}" for option in self.not_covered)]
        for name, claim in self.claims.items():
            lines.append(f"  {name:<29}{claim.status:<15}{claim.reason}")
        return printable("\n".join(lines))

    __str__ = __repr__

    def _repr_html_(self) -> str:
        rows = [(name, claim.status, claim.reason) for name, claim in self.claims.items()]
        notes = [f"Not covered: {option}" for option in self.not_covered]
        return card(self.verdict, ("Claim", "Status", "Reason"), rows, notes)


def _as_written(text: str) -> float | str:
    """A number with more digits than a float holds stays text, so it cannot pass for another."""
    return float(text) if len(text) < 400 and Decimal(text) == Decimal(repr(float(text))) else text


def read_certificate(path: str | os.PathLike[str]) -> tuple[Certificate, dict[str, str]]:
    """The certificate, less any claims that are damaged, and what is wrong with those."""
    text = read_text(Path(path), 2 * limits.STUDY_BYTES)  # JSON takes more room than TOML
    try:
        document = json.loads(
            text, parse_float=_as_written, parse_constant=str, object_pairs_hook=_table
        )
    except (ValueError, ArithmeticError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}).") from None
    if not isinstance(document, dict) or not isinstance(document.get("claims"), dict):
        raise InputError(f"{path}: is not a certificate: it has no table of `claims`.")
    if document.get("format") not in range(1, FORMAT + 1):
        raise InputError(f"{path}: this release reads certificates of formats 1 to {FORMAT} only.")
    if _is_deeper(document, DEEPEST):
        raise InputError(f"{path}: is not a certificate: it nests more than {DEEPEST} deep.")
    claims, damaged = {}, {}
    for name, claim in document["claims"].items():
        try:
            claims[name] = Claim.model_validate(claim)
        except ValidationError as error:
            damaged[name] = f"it is malformed ({_first_finding(error)})"
    try:
        return Certificate.model_validate(document | {"claims": claims}), damaged
    except ValidationError as error:
        raise InputError(f"{path}: is not a certificate ({_first_finding(error)}).") from None


def _is_deeper(value: Any, depth: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    entries = value.values() if isinstance(value, dict) else value
    return depth == 0 or any(_is_deeper(each, depth - 1) for each in entries)


def _table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a key appears twice, so two readers could see two certificates")
    return dict(pairs)


def _first_finding(error: ValidationError) -> str:
    finding = error.errors()[0]
    return f"{'.'.join(map(str, finding['loc']))}: {finding['msg']}"
