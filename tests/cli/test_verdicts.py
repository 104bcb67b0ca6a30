"""Studies that once got a verdict which said too much, or too little."""

from pathlib import Path

import pytest

import synthesis

STUDIES = Path(__file__).parents[1] / "fixtures" / "verdicts"


@pytest.mark.parametrize(
    ("name", "statuses", "words"),
    [
        ("auxiliary-diverges", (1, 1), "auxiliary_stability (refuted)"),
        ("long-delay", (1, 1), "With its delays, follower 1 is unstable"),
        ("unused-state", (0, 0), "Certified"),
        ("step-at-zero", (0, 1), "leaves out: attack 1 (step)"),
        ("freeze", (0, 1), "attack 1 (freeze)"),
        ("loud-noise", (0, 1), "leaves out: noise"),
        ("varied", (0, 1), "platoon.lags.3 in [vary]; the range of vehicles.actuator_delay"),
        ("no-headway", (0, 1), "String stable? Unknown."),
    ],
)
def test_the_verdict_and_the_exit_status_without_and_with_strict(cli, name, statuses, words):
    study = STUDIES / f"{name}.toml"
    synthesis.certify(study).save("certificate.json")
    lenient = cli("verify", "certificate.json")
    strict = cli("verify", "certificate.json", "--design", study, "--strict")
    assert (lenient.status, strict.status) == statuses
    assert words in " ".join(lenient.out.split())
    assert lenient.out.startswith("Certified") == (statuses == (0, 0))


def test_a_stored_certificate_of_format_2_proves_every_claim(cli):
    path = STUDIES.with_name("format-2") / "certificate.json"
    certificate = synthesis.verify(path).certificate
    assert (certificate.format, len(certificate.proved)) == (2, 14)
    result = cli("verify", path)
    assert result.status == 0 and result.out.startswith("Incomplete: it makes no claim about")
    assert "Every claim stands as written" in result.out
    assert cli("verify", path, "--strict").status == 1
