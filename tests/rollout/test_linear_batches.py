"""Linear batches with noise and random switches, against short steps."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxplatoon
from jaxplatoon.model.schedule import Schedule
from tests.rollout.irregular import irregular_tables

SINE = {"kind": "sine", "amplitude": 2.0, "omega": 0.9, "start": 0.5, "rise": 2.7, "end": 5.4}
STEP = {"kind": "step", "links": [[2, 1]], "start": 2.2, "state": [1.5, -0.4, 0.2]}
ON_GRID = {
    "switching": {"cycle": [2, 1], "dwell": [0.7, 1.2]},
    "observer": {"dwells": "random", "dwell_sets": [[0.3, 0.35], [0.25, 0.4], [0.45]]},
    "leader": {"start": 1.6, "deceleration": 2.5, "rise": 0.7},
    "noise": {"enabled": True, "period": 0.025},
    "run": {"output_step": 0.1},
}
PAPER = {"noise.enabled": True, "observer.dwells": "random", "run.output_step": 0.1}
CASES = {
    "full matrices": irregular_tables(**ON_GRID) | {"attacks": [SINE, STEP]},
    "diagonal, no attack": PAPER | {"run.duration": 8.0},
    "no defence": PAPER | {"run.duration": 8.0, "attacks": [SINE], "controller.defence": "none"},
}


ON_GRID_MEMBERS = [{"run.seed": 1}, {"run.seed": 2, "switching.dwell": 0.9}, {"run.seed": 3}]
# Many members switch at once, and some switch thrice in an interval.
OFF_GRID_MEMBERS = [
    *({"run.seed": seed, "switching.dwell": {"average": 0.3, "chatter": 4}} for seed in range(3)),
    *({"run.seed": seed, "switching.dwell": 0.731} for seed in range(9)),
    {"switching.dwell": 0.037},
]


def batch_of(case, changes):
    return jaxplatoon.stack([jaxplatoon.load("paper", CASES[case] | each) for each in changes])


STATED_ERRORS = {"min_time_to_collision": 1e-4, "peak_spacing_error": 1e-5, "peak_jerk": 0.02}
"""Those of `docs/architecture.md`."""


def assert_agrees_with_short_steps(batch, peak_error=0.0, method="auto"):
    batch = jaxplatoon.Batch.of(batch)
    fine = dataclasses.replace(batch.study, run=dataclasses.replace(batch.study.run, step=0.003))
    ours = jaxplatoon.simulate(batch, trajectory=True, method=method)
    theirs = jaxplatoon.simulate(dataclasses.replace(batch, study=fine), trajectory=True)
    assert ours.ok.all()
    leaves = zip(jax.tree.leaves_with_path(ours), jax.tree.leaves(theirs), strict=True)
    for (path, one), other in leaves:
        rtol = peak_error if "peak" in jax.tree_util.keystr(path) else 0
        rtol = max(rtol, STATED_ERRORS.get(path[-1].name, 0))
        np.testing.assert_allclose(one, other, rtol=rtol, atol=1e-5, err_msg=path[-1].name)


@pytest.mark.parametrize(
    ("case", "members"),
    [
        ("full matrices", OFF_GRID_MEMBERS),
        ("diagonal, no attack", ON_GRID_MEMBERS),
        ("no defence", [{"switching.dwell": 0.731}]),
    ],
)
def test_agrees_with_short_steps_on_every_output(case, members):
    peak_error = 1e-3 if case == "full matrices" else 0.0
    assert_agrees_with_short_steps(batch_of(case, members), peak_error)


@pytest.mark.parametrize("modes", [1, 3])
def test_switches_that_crowd_a_stretch_and_end_the_schedule_are_each_made_once(modes):
    gains = [[0.45, 0.9, 0.4], [0.55, 1.05, 0.6], [0.4, 1.2, 0.9]][:modes]
    fleet = {"platoon.lags": [0.4, 0.7, 0.9][:modes], "controller.gains": gains}
    short = {"switching": {"dwell": 5.0}, "run.duration": 3.9, "attacks": [SINE]}
    study = jaxplatoon.load("paper", PAPER | fleet | short)
    times = np.sort(np.random.default_rng(0).uniform(2.0, 3.0, (5, 7)))
    cycles = np.add.outer(range(5), range(8)) % modes
    study = eqx.tree_at(lambda s: s.switching, study, Schedule(times[0], cycles[0]))
    batch = jaxplatoon.vary(study, lambda s: s.switching, Schedule(times, cycles))
    assert_agrees_with_short_steps(batch)


@pytest.mark.parametrize("varied", ["samples", "deviations"])
def test_each_member_of_a_large_batch_reads_its_own_noise(varied):
    study = jaxplatoon.load("paper", PAPER | {"run.duration": 2.0, "switching.dwell": 0.731})
    size = 80 * jax.device_count() + 1
    values = np.random.default_rng(0).random((size, *getattr(study.noise, varied).shape))
    batch = jaxplatoon.vary(study, lambda s: getattr(s.noise, varied), 0.1 * values)
    assert_agrees_with_short_steps(batch)
    last = jaxplatoon.simulate(batch.member(size - 1)).trajectory.estimate
    whole = jaxplatoon.simulate(batch, trajectory=True).trajectory.estimate
    np.testing.assert_allclose(whole[-1], last, rtol=0, atol=1e-12)


def test_its_gradient_matches_a_finite_difference():
    batch = batch_of("diagonal, no attack", OFF_GRID_MEMBERS[:4])
    design = batch.study.controller, batch.study.observer
    random = np.random.default_rng(0)
    direction = jax.tree.map(lambda leaf: random.standard_normal(leaf.shape), design)

    @jax.jit
    @jax.value_and_grad
    def loss(distance):
        moved = jax.tree.map(lambda leaf, way: leaf + distance * way, design, direction)
        changed = eqx.tree_at(lambda b: (b.study.controller, b.study.observer), batch, moved)
        metrics = jaxplatoon.simulate(changed, method="gridded").metrics
        return (metrics.rms_tracking_error + metrics.rms_estimation_error).sum()

    difference = (loss(1e-5)[0] - loss(-1e-5)[0]) / 2e-5
    assert float(loss(0.0)[1]) == pytest.approx(float(difference), rel=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        {"switching.dwell": 0.01},
        {
            "switching": {"dwell": 0.731},
            "platoon.lags": [0.5] * 9,
            "controller.gains": [[0.45, 0.9, 0.4]] * 9,
        },
        {"observer.dwell_sets": [[0.3331], [0.4]]},
        {"observer.dwell_sets": [[0.05], [0.05]]},
        {"noise.period": 0.03},
        {"platoon.lags.1": 0.05},
        {"attacks": [SINE | {"start": 0.55}]},
    ],
)
def test_the_name_gridded_runs_what_fits_no_grid(change):
    study = jaxplatoon.load("paper", PAPER | {"run.duration": 2.0} | change)
    assert_agrees_with_short_steps(study, 1e-3, "gridded")
