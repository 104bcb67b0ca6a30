import numpy as np
import pytest

from jaxplatoon import InputError, Status, simulate, stack
from synthesis.sweeps import run
from synthesis.sweeps.rows import MEASURES
from synthesis.sweeps.run import sweep
from tests.sweep.studies import WAVES, small


def assert_same(ours, theirs, rtol=1e-10):
    for name, values in theirs.items():
        np.testing.assert_allclose(ours[name], values, rtol=rtol, err_msg=name)


@pytest.fixture(scope="module")
def whole():
    return sweep(small(WAVES), 12, chunk=4)


@pytest.fixture
def rollouts(monkeypatch):
    """The sizes of the batches that are run."""
    sizes = []

    def counted(batch, **options):
        sizes.append(batch.size)
        return simulate(batch, **options)

    monkeypatch.setattr(run, "simulate", counted)
    return sizes


def stop_after_two_chunks(folder):
    def progress(done, total):
        if done == 8:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(small(WAVES), 12, chunk=4, checkpoints=folder, progress=progress)


def test_results_do_not_depend_on_the_chunk_size(whole):
    assert 0 < whole.collided.sum() < len(whole)
    assert_same(sweep(small(WAVES), 12, chunk=1).metrics, whole.metrics)


@pytest.mark.parametrize("chatter", [3, 64])
def test_random_schedules_give_the_same_in_any_chunks(chatter):
    study = small({}, {"switching.dwell": {"average": 1.0, "chatter": chatter}})
    together, apart = (sweep(study, 6, chunk=chunk) for chunk in (6, 2))
    assert together.methods == apart.methods == ("stepped",)
    assert_same(apart.metrics, together.metrics)


def test_structures_are_run_apart_and_come_back_in_order(whole):
    result = sweep(small(WAVES | {"platoon.followers": {"grid": [1, 2]}}), 8, chunk=4)
    assert result.values["platoon.followers"].tolist() == [1, 2] * 4
    alone = simulate(stack([result.study(index) for index in (0, 2, 4, 6)])).metrics.as_dict()
    for name, values in result.metrics.items():
        np.testing.assert_allclose(values[::2], alone[name], rtol=1e-5)
        np.testing.assert_allclose(values[1::2], whole.metrics[name][1:8:2], rtol=1e-5)


def test_a_diverged_sample_is_marked_and_spoils_nothing():
    key = "controller.gains.1.3"
    mixed = sweep(small({key: {"grid": [0.4, -4.0, 0.6]}}))
    clean = sweep(small({key: {"grid": [0.4, 4.0, 0.6]}}))
    assert mixed.columns()["status"].tolist() == ["ok", "diverged", "ok"]
    assert mixed.count(Status.DIVERGED) == mixed.failure_rate.count == 1
    for name in MEASURES:
        assert np.isnan(mixed.metrics[name][1])
        assert mixed.metrics[name][::2].tolist() == clean.metrics[name][::2].tolist()
    assert mixed.summary()["metrics"]["min_gap"]["min"] == np.nanmin(mixed.metrics["min_gap"])
    assert mixed.collision_rate.interval is None
    assert "2 finished, 1 diverged" in repr(mixed)
    assert "Did not finish" in [text.get_text() for text in mixed.plot().legends[0].get_texts()]


def test_resuming_runs_only_what_is_left(whole, tmp_path, rollouts):
    stop_after_two_chunks(tmp_path)
    reports = []
    resumed = sweep(
        small(WAVES), 12, chunk=1, checkpoints=tmp_path, progress=lambda *at: reports.append(at)
    )
    assert rollouts == [4, 4, 1, 1, 1, 1]
    assert reports == [(done, 12) for done in range(8, 13)]
    assert_same(resumed.metrics, whole.metrics)


def test_a_damaged_chunk_is_run_again(whole, tmp_path, rollouts):
    stop_after_two_chunks(tmp_path)
    chunk = min(tmp_path.glob("*.chunk"))
    chunk.write_bytes(b"\xff" + chunk.read_bytes()[1:])
    resumed = sweep(small(WAVES), 12, chunk=4, checkpoints=tmp_path)
    assert len(rollouts) == 4
    assert resumed.rows.tobytes() == whole.rows.tobytes()


@pytest.mark.parametrize(
    ("changes", "samples", "named"),
    [
        ({"platoon.headway": 1.0}, 12, r"\[platoon\]"),
        ({"run.seed": 1}, 12, r"\[run\]"),
        ({}, 16, r"number of samples \(it had 12\)"),
    ],
)
def test_another_sweep_is_not_resumed(tmp_path, changes, samples, named):
    stop_after_two_chunks(tmp_path)
    with pytest.raises(InputError, match=f"holds another sweep, which differs in.*{named}"):
        sweep(small(WAVES, changes), samples, checkpoints=tmp_path)
    assert len(list(tmp_path.glob("*.chunk"))) == 2


@pytest.mark.parametrize(
    ("vary", "changes", "message"),
    [
        ({"platoon.lags.1": {"normal": [0.3, 0.1]}}, {}, "has platoon.lags.1 = -"),
        ({"radio.delay": {"uniform": [0.0, 60.1]}}, {}, "outlasts the run"),
        ({"radio.delay": {"grid": [0.1, 0.2]}}, {"run.method": "tabulated"}, "Use 'auto'"),
    ],
)
def test_errors_come_before_anything_runs(tmp_path, rollouts, vary, changes, message):
    with pytest.raises(InputError, match=message):
        sweep(small(vary, changes), 20_000, checkpoints=tmp_path)
    assert rollouts == list(tmp_path.iterdir()) == []
