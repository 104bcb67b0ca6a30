"""What is proved with a user's own parts, and what must never be."""

import dataclasses
import json

import jax.numpy as jnp
import pytest

import jaxplatoon
import synthesis
from jaxplatoon.study.io.document import set_key
from tests.plugins.studies import PLUGIN, SOFT, load, parts, written

ONLY_GUARDED = "Only collision freedom is proved"


@pytest.fixture(scope="module")
def built_in():
    return synthesis.certify(
        load({"platoon.followers": 1, "vehicles.actuator_delay": 0}, "guarded")
    )


def test_behind_the_filter_any_law_is_proved_free_of_collisions_and_nothing_else():
    certificate = synthesis.certify(
        dataclasses.replace(load(None, "guarded"), controller=parts.Soft())
    )
    assert list(certificate.proved) == ["collision_freedom"]
    assert certificate.verdict == ONLY_GUARDED and not certificate.certified
    assert certificate.passes() and not certificate.passes(strict=True)
    assert certificate.not_covered[0] == "your own control law Soft"
    assert not synthesis.verify(certificate).problems


@pytest.mark.slow
@pytest.mark.parametrize("command", [1e6, float("inf"), float("nan")])
def test_the_proved_margin_holds_under_a_law_that_rams(command):
    leader = {"kind": "brake", "start": 1.0, "deceleration": 8.0, "speed_drop": 20.0}
    study = load({"leader": leader, "run.duration": 8.0, "controller.defence": "none"}, "guarded")
    study = dataclasses.replace(study, controller=parts.Reckless(jnp.array(command)))
    margin = synthesis.certify(study).proved["collision_freedom"]["margin"]
    assert jaxplatoon.simulate(study).trajectory.gap.min() >= margin == 0.5


def test_without_the_filter_nothing_is_proved_of_an_own_law():
    certificate = synthesis.certify(load(SOFT))
    assert {claim.status for claim in certificate.claims.values()} == {"not_applicable"}
    assert certificate.verdict == "Not covered by the proofs" and not certificate.passes()


def test_an_own_law_does_not_excuse_an_unsafe_start():
    certificate = synthesis.certify(load(SOFT | {"initial.speed": [30.0]}, "guarded"))
    assert certificate.verdict == "Not certified" and not certificate.passes()


@pytest.mark.parametrize(
    ("key", "kept"),
    [
        ("controller.law", {"collision_freedom"}),
        ("observer.model", {"collision_freedom"}),
        ("vehicles.model", set()),
        ("safety.model", set()),
    ],
)
def test_no_proof_carries_over_to_a_replaced_part(built_in, tmp_path, key, kept):
    document = set_key(built_in.model_dump(), f"design.{key}", "mine:Part")
    document["not_covered"] += [
        f"your own {noun} Part" for noun in ("control law", "estimator", "vehicle", "safety filter")
    ] + ["a law that reads a sampled sensor with errors"]
    problems = synthesis.verify(synthesis.Certificate.model_validate(document).sealed()).problems
    assert {"collision_freedom", "platoon_stability"} <= built_in.proved.keys()
    assert built_in.proved.keys() - problems.keys() == kept

    same = {"platoon.followers": 1, "vehicles.actuator_delay": 0, key: "mine:Part"}
    other = written(tmp_path / "study.toml", same, "guarded")
    assert key in synthesis.verify(built_in, other).problems["design"]


def test_verify_confirms_it_and_runs_no_code(cli, tmp_path):
    study = written(tmp_path / "study.toml", {"controller.law": "parts:Network"}, "guarded")
    certified = cli("certify", study, "--plugin", PLUGIN, "--out", "out", "--export", "mat")
    assert certified.status == 0 and certified.out.startswith(ONLY_GUARDED)
    assert f"simulate {study} --plugin {PLUGIN}" in certified.out
    assert (
        json.loads((tmp_path / "out/certificate.json").read_text())["design"]["controller"]["law"]
        == "parts:Network"
    )

    (tmp_path / "parts.py").write_text("open('ran', 'w').close()")
    for options, status in (([], 0), (["--plugin", "parts.py"], 0), (["--strict"], 1)):
        checked = cli("verify", "out/certificate.json", "--design", study, *options)
        assert checked.status == status and "Every claim stands as written" in checked.out
    assert not (tmp_path / "ran").exists()


def test_export_refuses_a_law_for_the_whole_platoon_by_name():
    with pytest.raises(jaxplatoon.InputError, match="Soft is a law for the whole.*AbstractLaw"):
        synthesis.export(load(SOFT))


def test_an_own_detector_keeps_the_claims_but_is_not_covered(built_in):
    study = load({"platoon.followers": 1, "vehicles.actuator_delay": 0}, "guarded")
    certificate = synthesis.certify(dataclasses.replace(study, monitor=parts.Timer()))
    assert certificate.proved.keys() == built_in.proved.keys()
    assert "your own detector Timer" in certificate.not_covered
    assert certificate.verdict == "Proved in part" and not synthesis.verify(certificate).problems


def test_nothing_is_proved_with_an_own_vehicle_or_a_subclass_of_the_filter():
    study = load(None, "guarded")
    lax = type("Lax", (type(study.safety),), {"__module__": __name__})(**vars(study.safety))
    for changes in ({"vehicle": parts.Draggy()}, {"safety": lax}):
        certificate = synthesis.certify(dataclasses.replace(study, **changes))
        assert not certificate.proved and not certificate.passes()
