"""What `tune` judges a design on, and what it makes of those runs."""

import sys

import numpy as np
import pytest

import jaxplatoon
import synthesis
from jaxplatoon.study.io.reader import read_study
from synthesis import scenarios
from synthesis.tuning.design import Design
from synthesis.tuning.evaluation import Cases, run_cases

SWAYING = {
    "platoon.followers": 2,
    "initial": {},
    "leader": {"kind": "sine", "amplitude": 3.0, "omega": 1.0},
    "run.duration": 12.0,
}


def test_the_gap_is_that_of_the_motion_and_an_unresolved_run_has_no_figures():
    study = jaxplatoon.load("paper", SWAYING | {"run.output_step": 4.0})
    batch = jaxplatoon.vary(study, lambda each: each.leader.omega, [1.0, 50.0])
    metrics, shown = run_cases(Cases(batch, np.zeros(2), np.full(2, 12.0), 1), Design.of(study))
    dense = jaxplatoon.simulate(jaxplatoon.load("paper", SWAYING | {"run.output_step": 0.002}))
    assert metrics["min_gap"][0] == pytest.approx(float(dense.trajectory.gap.min()), abs=1e-3)
    assert shown.gap.min() > metrics["min_gap"][0] + 0.01
    assert all(np.isnan(values[1]) for values in metrics.values())


def test_a_long_platoon_keeps_the_recorded_attacks_that_reach_its_front():
    def recorded(*names):
        return {"kind": "recorded", "time": [0, 1], "columns": dict.fromkeys(names, [0, 1])}

    attacks = [recorded("speed", "position_3_2", "position_20_19"), recorded("speed_20_19")]
    source = read_study("paper", {"platoon.followers": 30, "attacks": attacks})
    (kept,) = scenarios.shortened(source).spec.attacks
    assert list(kept.columns) == ["speed", "position_3_2"]


def test_each_point_of_the_noise_curve_has_its_own_budget(monkeypatch):
    module = sys.modules[synthesis.trade_offs.__module__]
    monkeypatch.setattr(module, "tune", lambda source, progress: source.spec.tune.budget)
    monkeypatch.setattr(module, "TradeOffs", lambda by_noise, _: by_noise)
    source = read_study("paper", {"tune.budget.max_estimation_noise": 0.1})
    budgets = synthesis.trade_offs(source, noise=[0.5, 2], headways=[]).values()
    assert [(x.noise, x.max_estimation_noise) for x in budgets] == [(0.5, None), (2, None)]
