"""Checkpoints of format 1 kept their multipliers by position."""

from pathlib import Path

import numpy as np
import pytest

import jaxplatoon
from jaxplatoon.study.io.reader import read_study
from synthesis.tuning.checkpoint import Checkpoint
from synthesis.tuning.optimiser import initial_state

FIXTURE = Path(__file__).parents[1] / "fixtures/format-1/checkpoint.npz"
SPEC = read_study("paper").spec


def restored(path):
    store = Checkpoint(path, SPEC)
    return store.restore(store.read(), initial_state(np.zeros(82)))


def test_each_position_gets_its_name_and_keeps_it_when_saved_again(tmp_path):
    old = dict(np.load(FIXTURE)) | {"multipliers": np.arange(1.0, 8.0)}
    np.savez(tmp_path / "old.npz", **old)
    Checkpoint(tmp_path / "new.npz", SPEC).save(*restored(tmp_path / "old.npz"))
    state, losses = restored(tmp_path / "new.npz")
    budgets = ["estimation_noise", "acceleration_noise", "command"]
    margins = ["observer_contraction", "platoon_stability", "controller_gain", "string_stability"]
    assert state.multipliers == dict(zip(budgets + margins, range(1, 8), strict=True))
    assert state.aims == dict(zip(budgets, old["aims"], strict=True))
    assert losses == old["losses"].tolist()
    np.testing.assert_array_equal(state.adam[1].nu, old["adam/1/nu"])


@pytest.mark.parametrize("name", ["multipliers", "aims", "adam/1/mu"])
def test_a_missing_array_is_named(tmp_path, name):
    np.savez(tmp_path / "cut.npz", **{k: x for k, x in np.load(FIXTURE).items() if k != name})
    with pytest.raises(jaxplatoon.InputError, match=f"damaged at {name}"):
        restored(tmp_path / "cut.npz")
