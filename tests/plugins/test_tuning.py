"""One tuning of a user's own law, vehicle and estimator, with a metric in the loss."""

import json
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxplatoon
import synthesis
from synthesis.report.tune.improvement import Improvement
from synthesis.report.tune.summary import tuning_record
from synthesis.tuning.objective import Measures, Objective
from tests.plugins.studies import MINE, PLUGIN, load, written

SHORT = MINE | {
    "leader": {"kind": "brake", "start": 1.0},
    "metrics": [{"model": "parts:Distance", "weight": -1.0}],
    "tune": {"steps": 6, "scenarios": 1, "budget": {"noise": 9.0, "command": 9.0}},
}
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("plugins-tuning")]


@pytest.fixture(scope="module")
def tuned():
    return synthesis.tune(load(SHORT, "guarded"))


def test_the_tunable_fields_of_what_training_runs_move_and_no_others(tuned):
    before, after = load(SHORT, "guarded"), tuned.study
    for layer, start in zip(after.controller.mlp.layers, before.controller.mlp.layers, strict=True):
        assert (layer.weight != start.weight).all()
    assert after.vehicle.boost != 1 and after.observer.trust != 0.8
    assert (after.controller.scale, after.vehicle.drag, after.monitor.patience) == (1, 3e-4, 1)
    assert "your own detector Timer stay as given" in " ".join(tuned.notes)


def test_a_rewarded_metric_grows_and_is_reported_as_a_run_gives_it(tuned):
    record = tuning_record(tuned, Improvement.of(tuned))
    before, after = (record[each]["own_metrics"] for each in ("before", "after"))
    assert after["braking"]["distance"] > before["braking"]["distance"]
    run = jaxplatoon.simulate(tuned.study)
    assert after["study"]["distance"] == pytest.approx(float(run.metrics.distance), abs=1e-3)


def test_a_weight_adds_the_metrics_mean_to_the_loss():
    def measures(own):
        return Measures(*[np.ones((1, 2))] * 10, own={"distance": np.array([own])})

    weights = dict.fromkeys(dict(load().source.spec.tune.weights), 1.0)
    objective = Objective(weights, 1.0, measures([1.0, 2.0]), {"distance": 0.5})
    assert objective(measures([4.0, 7.0]), np.ones((7, 1, 2), bool)) == pytest.approx(0.5 * 4)


def test_nothing_is_proved_of_an_own_vehicle(tuned):
    assert tuned.verdict == "Not covered by the proofs" and not tuned.certificate.proved
    assert tuned.passes() and not tuned.certified and not tuned.passes(strict=True)


def test_the_saved_design_loads_whole_in_a_new_process(tuned, tmp_path):
    tuned.save(tmp_path / "design.toml")
    program = (
        "import sys, json, jax, jaxplatoon; "
        "s = jaxplatoon.load(sys.argv[1], plugins=sys.argv[2:]); "
        "leaves = jax.tree.leaves((s.controller, s.vehicle, s.observer)); "
        "print(json.dumps([x.tolist() for x in leaves if hasattr(x, 'tolist')]))"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", program, tmp_path / "design.toml", PLUGIN]
    )
    study = tuned.study
    arrays = eqx.filter((study.controller, study.vehicle, study.observer), eqx.is_array)
    assert json.loads(printed) == [leaf.tolist() for leaf in jax.tree.leaves(arrays)]


def test_as_a_design_it_brings_what_was_tuned_and_leaves_the_vehicle_otherwise(tuned, tmp_path):
    tuned.save(tmp_path / "design.toml")
    heavy = {"vehicles.model": "parts:Draggy", "vehicles.parameters.drag": 1e-3}
    other = written(tmp_path / "study.toml", heavy, "guarded")
    study = jaxplatoon.load(other, design=tmp_path / "design.toml", plugins=[PLUGIN])
    for name in ("controller", "observer", "monitor"):
        assert eqx.tree_equal(getattr(study, name), getattr(tuned.study, name))
    assert (study.vehicle.boost, study.vehicle.drag) == (tuned.study.vehicle.boost, 1e-3)


def test_a_tuning_does_not_resume_with_other_code(tmp_path):
    study, plugin = written(tmp_path / "study.toml", SHORT, "guarded"), tmp_path / "parts.py"

    def stop(*_):
        raise KeyboardInterrupt

    given = {"checkpoint": tmp_path / "checkpoint.npz", "plugins": [plugin], "progress": stop}
    plugin.write_text(PLUGIN.read_text())
    for resume in (False, True):
        with pytest.raises(KeyboardInterrupt):
            synthesis.tune(study, resume=resume, **given)
    plugin.write_text(PLUGIN.read_text().replace("0.1 * learnt", "0.2 * learnt"))
    with pytest.raises(jaxplatoon.InputError, match="same study, settings and code"):
        synthesis.tune(study, resume=True, **given)
