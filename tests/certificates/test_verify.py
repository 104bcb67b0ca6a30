"""`verify` accepts the stored certificate, and nothing that has been made false."""

import json
import random
import re
import subprocess
import sys

import pytest

import synthesis
from jaxplatoon import InputError
from jaxplatoon.study.io.document import get_key, set_key
from jaxplatoon.study.io.writer import study_text
from synthesis.certificates.checker.rules import rules_of
from synthesis.certificates.checker.verify import verify

RULES = rules_of(1)


def times(factor):
    def scale(value):
        return [scale(each) for each in value] if isinstance(value, list) else value * factor

    return scale


def check(document, folder, *, reseal=False):
    if reseal:
        document = synthesis.Certificate.model_validate(document).sealed().model_dump()
    (folder / "edited.json").write_text(json.dumps(document))
    return verify(folder / "edited.json")


def edited(document, key, change):
    return set_key(document, key, change(get_key(document, key)) if callable(change) else change)


def test_the_stored_certificate_verifies_with_no_solver_and_no_jax(stored_path):
    script = (
        "import sys, synthesis; assert synthesis.verify(sys.argv[1]);"
        "print(sorted({'jax', 'cvxpy', 'clarabel', 'equinox'} & set(sys.modules)))"
    )
    run = subprocess.run([sys.executable, "-c", script, stored_path], capture_output=True)
    assert (run.returncode, run.stdout.strip()) == (0, b"[]"), run.stderr


def test_it_confirms_which_design_a_certificate_is_about(stored, stored_path, tmp_path):
    assert verify(stored_path, design="ramp")
    other = tmp_path / "design.toml"
    other.write_text(study_text(set_key(stored["design"], "controller.gains.1.2", 0.9901)))
    verification = verify(stored_path, design=other)
    assert not verification
    assert list(verification.problems) == ["design"]
    assert "controller.gains" in verification.problems["design"]


FALSE_DESIGNS = [
    ("controller.gains.1.2", 0.9901, "string_stability"),
    ("controller.gains.2.1", -0.5, "frozen_stability"),
    ("controller.defence", "none", "platoon_stability"),
    ("controller.law", "ploeg", "frozen_stability"),
    ("controller.mode_delay", 0.1, "platoon_stability"),
    ("platoon.headway", 0.8, "frozen_string_stability"),
    ("platoon.lags.3", 5.0, "platoon_stability"),
    ("platoon.followers", 8, "platoon_stability"),
    ("platoon.predecessors", 2, "string_stability"),
    ("platoon.standstill_gap", 4.0, "spacing_bound"),
    ("platoon.cruise_speed", 10.0, "spacing_bound"),
    ("switching.per_vehicle", True, "string_stability"),
    ("vehicles.actuator_delay", 0.2, "string_stability"),
    ("observer.modes.1.Lx.1", 1.805, "observer_contraction"),
    ("observer.modes.2.B.1", 2.8, "observability"),
    ("observer.dwell_sets.1", [0.05, 0.4], "observer_contraction"),
    ("observer.dwells.1", 0.5, "estimation_bound"),
    ("observer.cycle", [1, 1], "observability"),
]
FALSE_WITNESSES = [
    ("observer_contraction", "q", 0.79),
    ("observer_contraction", "P", lambda P: P[::-1]),
    ("observer_contraction", "P", lambda P: P[:1]),
    ("observer_contraction", "P.1", times(-1)),
    ("observer_contraction", "P.1.1.2", times(1.001)),
    ("estimation_bound", "alpha", times(0.5)),
    ("estimation_bound", "Q", times(0.9)),
    ("estimation_bound", "Q.1", lambda Q: Q[:1]),
    ("estimation_bound", "attack.dwells", lambda dwells: [*dwells[:-1], 0.9]),
    ("estimation_bound", "attack.channel", 2),
    ("estimation_bound", "attack.pieces", 9),
    ("estimation_bound", "attack.direction", [0]),
    ("platoon_stability", "lambda_c", times(1.2)),
    ("platoon_stability", "P.1.1", times(100)),
    ("platoon_stability", "P.1.2", f"1/{7**400}"),
    ("string_stability", "alpha_0", 1.1),
    ("string_stability", "P_0.1.1", times(2)),
    ("string_stability", "P_a.3.3", lambda x: f"{x.split('/')[0]}000001/{x.split('/')[1]}000000"),
    ("residual_gain", "gamma_r", 1.16),
    ("residual_gain", "P_r", times(0.5)),
    ("spacing_bound", "pushes.2", times(0.99)),
    ("spacing_bound", "ellipsoids.1.Q", times(0.9)),
    ("spacing_bound", "ellipsoids.1.alpha", times(2)),
    ("spacing_bound", "ellipsoids", lambda each: each[:-1]),
]
FALSE_CLAIMS = [
    ("estimation_bound", "reason", lambda reason: reason.replace("at most 7", "at most 1")),
    ("estimation_bound", "figures.gain", None),
    ("estimation_bound", "figures.channel_gains", lambda gains: gains[:2]),
    ("frozen_stability", "status", "refuted"),
    ("string_stability", "status", "not_applicable"),
    ("string_stability", "figures", {}),
    ("sampled_observer_contraction", "status", "proved"),
]
EDITS = [
    *((f"design.{key}", change, name) for key, change, name in FALSE_DESIGNS),
    *((f"claims.{name}.witness.{key}", change, name) for name, key, change in FALSE_WITNESSES),
    *((f"claims.{name}.{key}", change, name) for name, key, change in FALSE_CLAIMS),
]


@pytest.mark.parametrize(("key", "change", "name"), EDITS, ids=[key for key, _, _ in EDITS])
def test_a_false_edit_is_caught_even_with_new_digests(stored, tmp_path, key, change, name):
    verification = check(edited(stored, key, change), tmp_path, reseal=True)
    assert not verification
    assert "changed after" not in verification.problems[name]
    assert name in repr(verification)


def test_each_figure_is_held_to_the_safe_side(stored, tmp_path):
    from_below = {"beta_o", "lambda_e", "attained", "lambda_c", "xi_c", "alpha_0", "safe_rate"}
    figures = [(name, list(claim["figures"])) for name, claim in stored["claims"].items()]
    # A wrong figure does not bring down later claims, so each run can try one in every claim.
    for index in range(max(len(keys) for _, keys in figures)):
        chosen, document = {name: keys[index] for name, keys in figures if keys[index:]}, stored
        for name, key in chosen.items():
            path = f"claims.{name}.figures.{key}"
            unsafe = times(1.00003 if key in from_below else 0.99997)
            document = edited(document, path, unsafe if get_key(stored, path) else -1e-9)
        problems = check(document, tmp_path, reseal=True).problems
        assert {name: problem.split()[0] for name, problem in problems.items()} == chosen


@pytest.mark.parametrize(
    ("field", "change"),
    [
        ("status", lambda status: "unknown"),
        ("reason", lambda reason: reason + " Or not."),
        ("figures", lambda figures: figures | {"more": 1.0}),
        ("witness", lambda witness: witness | {"more": 1.0}),
        ("replay", lambda replay: {"run.duration": 1.0}),
        ("digest", lambda digest: digest[::-1]),
    ],
)
def test_any_edit_to_a_claim_names_that_claim(stored, tmp_path, field, change):
    everywhere = stored
    for name in RULES:
        everywhere = edited(everywhere, f"claims.{name}.{field}", change)
    assert set(check(everywhere, tmp_path).problems) == set(RULES)
    once = edited(stored, f"claims.residual_gain.{field}", change)
    assert set(check(once, tmp_path).problems) == {"residual_gain"}


@pytest.mark.parametrize(
    ("key", "value"), [("design.switching.dwell", 3.0), ("not_covered", ["x"])]
)
def test_a_harmless_edit_outside_the_claims_shows_too(stored, tmp_path, key, value):
    assert set(check(set_key(stored, key, value), tmp_path).problems) == set(RULES)


@pytest.mark.parametrize("name", RULES)
def test_a_missing_claim_is_named(stored, tmp_path, name):
    del stored["claims"][name]
    verification = check(stored, tmp_path)
    assert not verification
    assert verification.problems[name] == "it is missing"


def test_a_claim_falls_with_its_premise(stored, tmp_path):
    stored["claims"]["observer_contraction"] = {"status": "unknown", "reason": ""}
    problems = check(stored, tmp_path, reseal=True).problems
    assert set(problems) == {
        "estimation_bound",
        "platoon_stability",
        "residual_gain",
        "spacing_bound",
    }


@pytest.mark.parametrize(
    ("name", "witness"),
    [
        ("observability", {"hidden": [[0, 1, 1], [0, 0, 0], [0, 0, 0]]}),
        ("observer_contraction", {"channel": 1, "cycles": [[0.3, 0.4]], "squarings": 10}),
        ("frozen_stability", {"mode": 1, "follower": 1}),
        ("platoon_stability", {"follower": 1, "cycle": [1, 2], "dwells": [2, 2], "squarings": 9}),
        ("frozen_string_stability", {"mode": 1, "frequency": 0.3}),
        ("string_stability", {"step": 5.0, "modes": [1, 2, 3], "accelerations": [1, 1, 1]}),
    ],
)
def test_a_true_claim_cannot_be_refuted(stored, tmp_path, name, witness):
    stored["claims"][name] = {"status": "refuted", "reason": "", "witness": witness}
    problem = check(stored, tmp_path, reseal=True).problems[name]
    assert re.search("not (hidden|shown|amplified)|is stable in that mode", problem)


def test_a_proved_claim_comes_back_in_the_checkers_words(stored, tmp_path):
    boast = set_key(stored, "claims.frozen_stability.reason", "No vehicle can ever crash.")
    verification = check(boast, tmp_path, reseal=True)
    assert "crash" not in repr(verification)
    assert "Routh" in verification.certificate.claims["frozen_stability"].reason


def test_a_number_cannot_hide_digits_that_a_float_drops(stored_path, tmp_path):
    text = stored_path.read_text().replace(" 0.99,", " 0.99000000000000000001,", 1)
    (tmp_path / "long.json").write_text(text)
    assert "controller.gains" in verify(tmp_path / "long.json").problems["string_stability"]


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"[]",
        b"\xff\x00\xfe",
        b"[" * 100_000,
        b'{"format": 2, "claims": {}}',
        b'{"format": 1, "claims": {}}',
        b'{"format": 1, "format": 1, "design": {}, "not_covered": [], "claims": {}}',
        b'{"format": 1, "not_covered": [], "claims": {}, "design": {"a": %s}}'
        % (b"[" * 500 + b"]" * 500),
    ],
    ids=range(8),
)
def test_a_file_that_is_no_certificate_is_bad_input(tmp_path, content):
    (tmp_path / "bad.json").write_bytes(content)
    with pytest.raises(InputError, match="bad.json"):
        verify(tmp_path / "bad.json")


ODD_VALUES = [None, True, -1, 0, 10**400, 1e-320, 1e299, 1e9, float("nan"), "", "1/0", "\ud800\x1b"]
ODD_VALUES += [[], [[]], {}, {"a": None}, [1e9] * 3, [[1e-300] * 3] * 3]


def damage(document, chance):
    """Drops or replaces one entry, at any depth."""
    claim = chance.choice(list(document["claims"].values()))
    parts = [document, document["design"], claim, claim["figures"], *[claim["witness"]] * 4]
    child = chance.choice([part for part in parts if part])
    while True:
        parent = child
        key = chance.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
        child = parent[key]
        if not (child and isinstance(child, dict | list)) or chance.random() < 0.2:
            break
    if chance.random() < 0.15:
        del parent[key]
    else:
        parent[key] = chance.choice([each for each in ODD_VALUES if each != child])


@pytest.mark.parametrize("seed", range(50))
def test_damage_is_reported_and_never_raises_anything_else(stored, tmp_path, seed):
    original = synthesis.Certificate.model_validate(json.loads(json.dumps(stored)))
    damage(stored, random.Random(seed))
    try:
        verification = check(stored, tmp_path)
    except InputError as error:
        assert "edited.json" in str(error)
        return
    assert repr(verification).replace("\n", "").isprintable()
    # Only dropping a field that held its default leaves the certificate as it was.
    assert verification.problems or synthesis.Certificate.model_validate(stored) == original
