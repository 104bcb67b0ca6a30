"""`collision_freedom`: what it proves, what it declines, and that it cannot be forged."""

import pytest

import synthesis
from jaxplatoon.study.io.document import set_key
from jaxplatoon.study.io.reader import as_document, read_study
from jaxplatoon.study.io.writer import study_text
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Rejected
from synthesis.certificates.checker.rules import RULES

MSR = {"controller.defence": "msr", "platoon.followers": 3}
"""No other claim applies to it, so it is quick to certify."""
FAST = {"leader": {"kind": "cruise"}, "platoon.cruise_speed": 30.0}
BROKEN = {
    "vehicles.reversing = false": {"vehicles.reversing": True},
    "braking_ahead to 9": FAST | {"leader": {"kind": "brake", "deceleration": 9.0}},
    "braking_ahead to 8.5": FAST | {"leader": {"kind": "sine", "amplitude": -8.5, "omega": 1.0}},
    "braking_ahead to 2.4": {"safety.braking_ahead": 2.0},
    "leader reverses": FAST | {"leader": {"kind": "sine", "amplitude": 31.0, "omega": 0.1}},
    "Follower 1 starts outside": FAST | {"platoon.headway": 0.5},
    "Follower 3 starts outside": FAST | {"initial.speed": [0.0, 0.0, 5.0]},
    "Follower 2 starts outside": {"initial.position": [0.0, 4.6]},
    "initial.speed.2": {"initial.speed": [0.0, -0.1]},
    "initial.acceleration.1": FAST | {"initial.acceleration": [-8.1]},
}


@pytest.fixture(scope="module")
def certificate():
    return synthesis.certify(read_study("guarded", MSR))


def test_guarded_is_proved_for_any_law(certificate):
    claim = certificate.claims["collision_freedom"]
    assert claim.status == "proved" and claim.figures["margin"] == 0.5
    # Coasting for the delays and the longest lag takes most of that.
    assert 0.7 < claim.figures["min_headway"] < 0.9
    assert not synthesis.verify(certificate).problems


@pytest.mark.parametrize("advice", BROKEN)
def test_a_broken_condition_is_not_proved_and_says_what_to_change(advice):
    spec = read_study("guarded", MSR | BROKEN[advice]).spec
    with pytest.raises(Rejected, match=advice.removesuffix("2.4")):
        RULES["collision_freedom"].decide(Design(spec), "proved", {}, {})


def test_it_is_then_unknown_with_that_reason():
    claim = synthesis.certify(read_study("guarded", MSR | BROKEN["braking_ahead to 9"]))
    claim = claim.claims["collision_freedom"]
    assert claim.status == "unknown" and "Raise safety.braking_ahead to 9" in claim.reason


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("safety.margin", 6.0),
        ("safety.margin", 0.1),
        ("safety.braking_ahead", 1.0),
        ("vehicles.reversing", True),
        ("initial.speed", [10.0]),
        ("sensor.delay", 0.5),
    ],
)
def test_a_resealed_certificate_of_another_study_fails(certificate, key, value):
    forged = certificate.model_copy(update={"design": set_key(certificate.design, key, value)})
    assert "collision_freedom" in synthesis.verify(forged.sealed()).problems


def test_verify_checks_it_again_for_the_start_and_leader_that_it_is_given(certificate, tmp_path):
    spec = read_study("guarded", MSR | {"initial.speed": [10.0]}).spec
    (tmp_path / "late.toml").write_text(study_text(as_document(spec)))
    assert "safe set" in synthesis.verify(certificate, tmp_path / "late.toml").problems["design"]
