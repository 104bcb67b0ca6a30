"""Files as each release wrote them, which every later one must open. Never write them anew.

A folder is named for the format of its certificates and checkpoints.
"""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import jaxplatoon
import synthesis
from jaxplatoon.study.io.reader import as_document, read_study
from synthesis.tuning.checkpoint import Checkpoint
from synthesis.tuning.optimiser import initial_state

FIXTURES = Path(__file__).parent / "fixtures"
each_format = pytest.mark.parametrize("folder", ["format-1", "format-2"])


def assert_holds(read, written):
    """A later release may add keys."""
    if isinstance(written, dict):
        for key, value in written.items():
            assert_holds(read[key], value)
    elif isinstance(written, list):
        for pair in zip(read, written, strict=True):
            assert_holds(*pair)
    else:
        assert read == written


@each_format
@pytest.mark.parametrize("name", ["study.toml", "design.toml"])
def test_a_study_keeps_every_value(folder, name):
    path = FIXTURES / folder / name
    written = tomllib.loads(path.read_text("utf-8"))
    assert_holds(as_document(read_study(path).spec), written)
    gains = jaxplatoon.load(path, design=path).controller.gains
    assert gains.tolist() == written["controller"]["gains"]


@each_format
def test_a_tuned_design_is_still_the_one_that_its_certificate_proves(folder):
    found = synthesis.verify(
        FIXTURES / folder / "tuned-certificate.json", FIXTURES / folder / "design.toml"
    )
    assert found.certified and f"format-{found.certificate.format}" == folder


@pytest.mark.parametrize("name", ["certificate.json", "guarded-certificate.json"])
def test_a_certificate_of_format_3_stands(name):
    found = synthesis.verify(FIXTURES / "format-3" / name)
    assert found.certified and found.certificate.format == 3


@pytest.mark.parametrize(
    ("folder", "changes", "steps"), [("format-1", {}, 120), ("format-2", {"tune.steps": 10}, 10)]
)
def test_a_checkpoint_gives_back_its_optimiser(folder, changes, steps):
    path = FIXTURES / folder / "checkpoint.npz"
    store, written = Checkpoint(path, read_study("paper", changes).spec), dict(np.load(path))
    state, losses = store.restore(store.read(), initial_state(0 * written["adam/1/nu"]))
    assert (f"format-{written['format']}", len(losses)) == (folder, steps)
    assert "string_stability" in state.multipliers and written["adam/1/nu"].any()
    np.testing.assert_array_equal(state.adam[1].nu, written["adam/1/nu"])


def test_a_finished_sweep_runs_nothing_again(tmp_path):
    folder, done = shutil.copytree(FIXTURES / "format-2" / "sweep", tmp_path / "chunks"), []
    study = jaxplatoon.load("benchmark", {"run.duration": 20, "platoon.followers": 2})
    result = synthesis.sweep(study, 4, checkpoints=folder, progress=lambda k, _: done.append(k))
    assert done == [4]
    assert result.metrics["amplification"] == pytest.approx(
        [1.653362, 1.668824, 1.655420, 1.598878]
    )
