"""The main job. These share one module, and so one set of compiled programs."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxplatoon
import synthesis
from jaxplatoon.study.io.reader import read_study
from synthesis.tuning import optimiser
from synthesis.tuning.checkpoint import Checkpoint


@pytest.fixture(scope="module")
def tuned():
    return synthesis.tune("paper")


@pytest.fixture(scope="module")
def design(tuned, tmp_path_factory):
    path = tmp_path_factory.mktemp("tuned") / "design.toml"
    tuned.save(path)
    return path


def run(preset, design=None, **overrides):
    study = jaxplatoon.load(preset, overrides, design=design)
    return jax.device_get(jaxplatoon.simulate(study).trajectory)


def late_rms(values, time):
    return np.sqrt(np.mean(np.asarray(values)[time >= 30] ** 2))


@pytest.mark.parametrize(
    ("preset", "case", "published", "peak"),
    [("low-frequency", "low_frequency", 2.245, 1.0), ("ramp", "ramp", 0.962, 0.66)],
)
def test_beats_the_published_design_thirtyfold(tuned, design, preset, case, published, peak):
    after = run(preset, design)
    reached = late_rms(after.tracking_error, after.time)
    assert reached <= published / 30
    assert after.tracking_error[after.time >= 8].max() <= peak
    assert abs(after.command).max() <= 1.1 * 2.4646
    assert tuned.after.cases[case]["late_rms_tracking_error"] == pytest.approx(reached, rel=1e-4)
    assert tuned.before.cases[case]["late_rms_tracking_error"] == pytest.approx(published, abs=1e-3)


def test_is_no_noisier_on_a_seed_that_it_has_not_seen(design):
    noise = {"noise.enabled": True, "run.duration": 160.0, "run.seed": 20260717}
    before, after = run("paper", **noise), run("paper", design, **noise)
    for figure in (lambda r: np.linalg.norm(r.estimate, axis=-1), lambda r: r.acceleration):
        assert late_rms(figure(after), after.time) <= 1.05 * late_rms(figure(before), before.time)


def test_keeps_to_the_default_budget(design):
    observer = jaxplatoon.load(design).observer
    A, B, C = jax.tree.leaves(observer.auxiliary)
    assert A.min() >= -2 and A.max() <= -0.5
    assert (abs(C).max(axis=0) * abs(B / A).max(axis=0) <= 1.55).all()
    assert max(abs(gain).max() for gain in (observer.Lz, observer.Ly, observer.Lx)) <= 10


def test_the_saved_design_is_the_certified_one(tuned, design):
    assert tuned.certified
    assert synthesis.verify(tuned.certificate, design=design).certified
    claims = tuned.certificate.claims
    assert claims["observer_contraction"].figures["q"] <= 0.6
    bound = claims["estimation_bound"].figures
    assert bound["attained"] <= bound["gain"] <= 2 * bound["attained"]


def test_the_worst_attacks_stay_within_the_proved_bounds(tuned):
    claims, worst = tuned.certificate.claims, tuned.worst_attack
    assert 0 < worst["after"]["estimation_error"] <= claims["estimation_bound"].figures["gain"]
    assert 0 < worst["after"]["gap_loss"] <= claims["spacing_bound"].figures["gap_loss"][-1]
    assert worst["after"]["gap_loss"] < worst["before"]["gap_loss"] / 5


def test_gains_on_unseen_attacks_and_on_manoeuvres(tuned):
    gains = tuned.before.held_out["rms_tracking_error"] / tuned.after.held_out["rms_tracking_error"]
    assert np.median(gains) > 10 and gains.min() > 3
    for case in ("braking", "drive_cycle"):
        before, after = (
            each.cases[case]["rms_spacing_error"] for each in (tuned.before, tuned.after)
        )
        assert after < before / 3


def test_a_broken_run_resumes_to_the_same_design(tuned, tmp_path):
    def interrupt(stage, done, total):
        if done == 47:
            raise KeyboardInterrupt

    checkpoint, seen = tmp_path / "checkpoint.npz", []
    with pytest.raises(KeyboardInterrupt):
        synthesis.tune("paper", checkpoint=checkpoint, progress=interrupt)
    resumed = synthesis.tune(
        "paper", checkpoint=checkpoint, resume=True, progress=lambda _, done, __: seen.append(done)
    )
    assert min(filter(None, seen)) == 41
    assert resumed.source.spec == tuned.source.spec
    assert resumed.losses == tuned.losses


def test_starts_from_nothing_and_rejects_steps_that_are_not_finite(monkeypatch, tmp_path):
    sound, calls = optimiser._through_rollouts, []

    def sometimes_nan(*arguments):
        calls.append(1)
        result = sound(*arguments)
        return jax.tree.map(lambda leaf: leaf * np.nan, result) if len(calls) in (8, 9) else result

    monkeypatch.setattr(optimiser, "_through_rollouts", sometimes_nan)
    bare = {"controller.gains": [], "observer.modes": [], "platoon.headway": 0.6, "tune.steps": 20}
    source = read_study("paper", bare)
    result = synthesis.tune(source, checkpoint=tmp_path / "checkpoint.npz")
    assert result.certified and len(result.notes) == 2
    assert result.after.cases["low_frequency"]["late_rms_tracking_error"] < 0.2245
    saved = Checkpoint(tmp_path / "checkpoint.npz", source.spec).read()
    assert saved["caution"] == 0.25
    assert all(np.isfinite(saved[name]).all() for name in ("point", "best", "losses"))


def test_names_the_demand_that_cannot_be_met(tmp_path):
    demands = {"tune.budget.max_command": 0.05, "tune.steps": 10, "tune.risk": "tail"}
    result = synthesis.tune(read_study("paper", demands))
    assert not result.certified and result.verdict == "Not certified"
    assert "tune.budget.max_command" in result.unmet[0]
    result.save(tmp_path / "design.toml")
    assert (tmp_path / "design.toml").read_text().startswith("# UNCERTIFIED")


def test_a_failed_claim_is_never_a_success(tuned):
    claims = tuned.certificate.claims
    doubted = claims | {
        "string_stability": claims["string_stability"].model_copy(update={"status": "unknown"})
    }
    result = dataclasses.replace(
        tuned, certificate=tuned.certificate.model_copy(update={"claims": doubted})
    )
    assert not result.certified and result.unmet[0].startswith("string_stability")


def test_a_format_1_checkpoint_resumes_to_the_design_that_it_was_heading_for(tmp_path):
    folder = Path(__file__).parents[1] / "fixtures/format-1"
    old = dict(np.load(folder / "checkpoint.npz"))
    np.savez(tmp_path / "checkpoint.npz", **old | {"losses": old["losses"][:115]})
    resumed = synthesis.tune("paper", checkpoint=tmp_path / "checkpoint.npz", resume=True)
    assert resumed.certified and resumed.losses[:115] == old["losses"][:115].tolist()
    assert len(resumed.losses) == 120
    released = json.loads((folder / "tuned-certificate.json").read_text())["design"]
    gains = resumed.source.spec.controller.gains
    np.testing.assert_allclose(gains, released["controller"]["gains"], atol=2e-3)
