"""Every path against SciPy in road coordinates, and batches against single runs."""

import functools
import itertools

import jax
import numpy as np
import pytest

import jaxplatoon
from tests.rollout import physical
from tests.rollout.irregular import irregular_tables

CASES = {
    "sum": {},
    "noisy mean": {"controller": {"law": "mean"}, "noise": {"enabled": True}},
    "real vehicles": {
        "controller": {"mode_delay": 0.2345},
        "switching": {"per_vehicle": True},
        "vehicles": {"max_acceleration": 1.0, "max_braking": 2.0},
    },
}
STEP = 0.002
# The stepped path is of first order where an attack jumps between steps, as these attacks do.
TOLERANCES = {"tabulated": 1e-5, "direct": 1e-5, "adaptive": 1e-5, "stepped": STEP}


@functools.cache
def ours(case, method):
    step = {"run.step": STEP} if method == "stepped" else {}
    study = jaxplatoon.load("paper", irregular_tables(**CASES[case]) | step)
    return jaxplatoon.simulate(study, method=method)


@functools.cache
def scipys(case):
    tables = irregular_tables(**CASES[case])
    drawn = jaxplatoon.load("paper", tables).switching
    signals = list(zip(drawn.times, drawn.modes, strict=True)) if drawn.times.ndim > 1 else None
    result = physical.integrate(tables, signals)
    metrics = physical.metrics_of(result, tables)
    return {name: result[name] for name in result if name != "motion"}, metrics


@pytest.mark.parametrize(
    ("case", "method"),
    [
        *(("sum", method) for method in TOLERANCES),
        ("noisy mean", "direct"),
        ("real vehicles", "adaptive"),
        ("real vehicles", "stepped"),
    ],
)
def test_path_agrees_with_scipy_in_road_coordinates(case, method):
    rollout, (signals, metrics) = ours(case, method), scipys(case)
    assert rollout.ok and rollout.method == method
    for result, expected in ((rollout.trajectory, signals), (rollout.metrics, metrics)):
        for name, values in expected.items():
            np.testing.assert_allclose(
                getattr(result, name), values, rtol=0, atol=TOLERANCES[method], err_msg=name
            )


@pytest.mark.parametrize(
    ("case", "first", "second"),
    [
        *(("sum", *pair) for pair in itertools.combinations(TOLERANCES, 2)),
        ("real vehicles", "adaptive", "stepped"),
    ],
)
def test_paths_agree_on_every_output(case, first, second):
    leaves = [jax.tree.leaves_with_path(ours(case, method)) for method in (first, second)]
    for (path, one), (_, other) in zip(*leaves, strict=True):
        rtol = 5e-3 * (path[-1].name == "peak_jerk" and case == "real vehicles")
        np.testing.assert_allclose(one, other, rtol=rtol, atol=TOLERANCES[second])


def test_the_real_vehicles_reach_both_limits_and_shift_apart():
    command = ours("real vehicles", "stepped").trajectory.command
    assert (command.min(), command.max()) == (-2.0, 1.0)
    drawn = jaxplatoon.load("paper", irregular_tables(**CASES["real vehicles"])).switching
    assert np.unique(drawn.times[:, 0]).size == 4


def assert_member_equals(batch, index, single):
    for whole, one in zip(jax.tree.leaves(batch), jax.tree.leaves(single), strict=True):
        np.testing.assert_allclose(whole[index], one, rtol=1e-9, atol=1e-9)


def test_a_stack_that_differs_in_attack_noise_start_schedule_and_gains_equals_single_runs():
    changes = [
        {},
        {"attacks.1.amplitude": -1.0, "attacks.2.start": 0.9, "attacks.3.links": [[4, 3]]},
        {"run.seed": 12, "noise.state": [0.5, 0.0, 0.1]},
        {"initial.position": [0.0, 2.0], "leader.start": 0.3},
        {"switching.dwell": [1.19, 0.42, 0.91, 0.73], "switching.cycle": [1, 2, 1, 2]},
        {"observer.dwells": [0.4447, 0.3719, 0.2903], "observer.cycle": [2, 1, 3]},
        {"controller.gains.1.2": 0.95, "platoon.lags.2": 0.6, "observer.modes.2.Lx.1.1": 0.4},
    ]
    tables = irregular_tables(**CASES["noisy mean"])
    studies = [jaxplatoon.load("paper", tables | change) for change in changes]
    batch = jaxplatoon.simulate(jaxplatoon.stack(studies), trajectory=True, method="direct")
    assert np.unique(batch.metrics.rms_tracking_error).size == len(changes)
    for index, study in enumerate(studies):
        assert_member_equals(batch, index, jaxplatoon.simulate(study, method="direct"))


def test_a_varied_batch_of_several_pieces_equals_single_runs():
    random, size, tables = np.random.default_rng(0), 301, irregular_tables()
    amplitudes, starts = random.uniform(-3, 3, size), random.standard_normal((size, 4, 3))
    batch = jaxplatoon.load("paper", tables)
    batch = jaxplatoon.vary(batch, lambda study: study.attacks[0].amplitude, amplitudes)
    batch = jaxplatoon.vary(batch, lambda study: study.initial, starts)
    rollouts = jaxplatoon.simulate(batch, method="tabulated")
    assert rollouts.trajectory is None and rollouts.ok.all()
    for index in (0, 150, size - 1):
        initial = dict(zip(tables["initial"], starts[index].T.tolist(), strict=True))
        change = {"attacks.1.amplitude": amplitudes[index], "initial": initial}
        single = jaxplatoon.simulate(jaxplatoon.load("paper", tables | change), method="tabulated")
        assert_member_equals(rollouts.metrics, index, single.metrics)


def test_a_batch_refuses_members_of_another_shape():
    study = jaxplatoon.load("ramp")
    with pytest.raises(jaxplatoon.InputError, match="study 1 differs"):
        jaxplatoon.stack([study, jaxplatoon.load("ramp", {"platoon.followers": 3})])
    with pytest.raises(jaxplatoon.InputError, match="leading batch axis"):
        jaxplatoon.vary(study, lambda study: study.platoon.lags, np.ones(3))


@pytest.mark.parametrize("method", ["tabulated", "direct", "gridded"])
def test_a_path_refuses_a_loop_that_it_cannot_run(method):
    with pytest.raises(jaxplatoon.InputError, match="run.method"):
        jaxplatoon.simulate(jaxplatoon.load("ramp", {"radio.delay": 0.1}), method=method)
