"""Seeded properties on random small studies with awkward times.

Every integrator that accepts a study agrees with diffrax at a tight tolerance, and the gradient in
every leaf agrees with finite differences, or is refused.
"""

import functools
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxplatoon
from jaxplatoon import InputError, load, simulate

SEEDS = range(12)
JERK_ERROR = 0.02
"""As `docs/architecture.md` states it: the jerk is a derivative of what is integrated."""
TIGHT = {"tolerance": 1e-11, "duration": 4.1379, "output_step": 0.5113}
NONLINEAR = {
    "vehicles": {"max_acceleration": 1.5, "max_braking": 3.0, "max_speed": 20.3},
    "controller.mode_delay": 0.1913,
    "switching.per_vehicle": True,
    "attacks.1.insider": True,
}


def random_study(seed, changes=None):
    random = np.random.default_rng(seed)

    def between(low, high, size=None):
        return np.exp(random.uniform(np.log(low), np.log(high), size)).round(7).tolist()

    start, dwells = between(0.1, 2.0), between(0.011, 0.5, 2)
    sine = {"kind": "sine", "amplitude": 0.5, "omega": between(0.3, 1.5), "start": start}
    sine |= {"rise": between(1e-3, 2.0), "auxiliary": [0.3, -0.1, 0.2]}
    step = {
        "kind": "step",
        "links": [[2, 1]],
        "start": between(0.1, 2.0),
        "state": [2.0, -1.0, 0.5],
    }
    step["end"] = step["start"] + between(1e-3, 1.5)
    leader = {"kind": "brake", "start": between(0.1, 2.0), "speed_drop": between(1.0, 4.0)}
    tables = {"platoon.followers": 2, "attacks": [sine, step], "run": TIGHT | {"seed": seed}}
    tables |= {"leader": leader | {"rise": between(1e-3, 1.0)}}
    tables |= {"switching.dwell": between(0.013, 1.5, 3), "observer.dwells": dwells}
    return load("paper", tables | (changes or {}))


@functools.cache
def batch_run(method, is_linear):
    batch = jaxplatoon.stack([random_study(seed, {} if is_linear else NONLINEAR) for seed in SEEDS])
    return jax.device_get(simulate(batch, method=method, trajectory=True))


def assert_agrees(ours, expected, tolerance):
    assert np.all(ours.ok) and np.all(expected.ok)
    named = ours.metrics.as_dict() | {"state": ours.trajectory.state}
    named |= {"command": ours.trajectory.command, "estimate": ours.trajectory.estimate}
    for name, values in named.items():
        theirs = getattr(expected.metrics, name, getattr(expected.trajectory, name, None))
        share = max(tolerance, JERK_ERROR * (name == "peak_jerk"))
        np.testing.assert_allclose(values, theirs, rtol=share, atol=tolerance, err_msg=name)


@pytest.mark.parametrize(
    ("method", "is_linear", "tolerance"),
    [("direct", True, 1e-4), ("stepped", True, 1e-4), ("stepped", False, 3e-3)],
)
def test_agrees_with_diffrax(method, is_linear, tolerance):
    assert_agrees(batch_run(method, is_linear), batch_run("adaptive", is_linear), tolerance)


@pytest.mark.parametrize("seed", SEEDS[:3])
def test_the_tables_agree_with_diffrax(seed):
    expected = jax.tree.map(lambda leaf: leaf[seed], batch_run("adaptive", True))
    assert_agrees(simulate(random_study(seed), method="tabulated"), expected, 1e-4)


def test_the_batched_tables_agree_with_diffrax_on_switches_off_their_grid():
    on_grid = {
        "attacks.1": {"kind": "ramp", "slope": 0.5, "start": 0.3},
        "observer.dwells": "random",
    }
    on_grid |= {"attacks.2.start": 1.1, "attacks.2.end": 2.3, "leader": {"kind": "sine"}}
    on_grid |= {"run.duration": 4.1, "run.output_step": 0.1}
    studies = [random_study(seed, on_grid | {"switching.dwell.1": 0.3}) for seed in SEEDS]
    batch = jaxplatoon.stack(studies)
    assert_agrees(
        *(simulate(batch, method=m, trajectory=True) for m in ("gridded", "adaptive")), 1e-4
    )


def test_stops_agree_with_diffrax():
    stop = {"platoon.cruise_speed": 3.0, "leader.speed_drop": 3.0, "vehicles.reversing": False}
    stop |= {"attacks.1": {"kind": "step", "state": [-6.0, 0.0, 0.0], "start": 0.3, "end": 3.1}}
    stop |= {"attacks.1.insider": True}
    batch = jaxplatoon.stack([random_study(seed, stop) for seed in SEEDS])
    ours, expected = (simulate(batch, method=m, trajectory=True) for m in ("stepped", "adaptive"))
    speeds = expected.trajectory.state[:, :, 1:, 1]
    assert speeds.min() == 0 and (speeds == 0).any(axis=(1, 2)).all() and expected.ok.all()
    np.testing.assert_allclose(ours.trajectory.gap, expected.trajectory.gap, rtol=0, atol=0.01)


ROUND = {
    "switching.dwell": [1.0, 0.5, 1.5],
    "observer.dwells": [0.5, 0.25],
    "attacks.1.start": 1.0,
    "attacks.1.rise": 2.0,
    "attacks.2.start": 1.0,
    "attacks.2.end": 2.0,
    "leader": {"kind": "brake", "start": 1.0, "speed_drop": 4.0, "rise": 0.0},
}
"""Users' round numbers make events tie with one another, and with the grid."""
LATE = {"controller.mode_delay": 0.5, "attacks.1.insider": True}
FORGED = [
    {"kind": "freeze", "links": [[1, 0]], "start": 1.2137, "end": 1.4171},
    {"kind": "replay", "links": [[2, 1]], "start": 2.1193, "end": 2.5531, "delay": 0.1731},
]
MEMORY = {"vehicles.actuator_delay": 0.1, "attacks.3": FORGED[0], "attacks.4": FORGED[1]}
PACKETS = {"radio": {"delay": 0.1, "loss": 0.2}, "vehicles.actuator_delay": 0.0713}
CASES = {
    "direct": ("direct", ROUND),
    "diffrax": ("adaptive", ROUND | LATE),
    "stepped": ("stepped", ROUND | LATE | MEMORY),
    "packets": ("stepped", PACKETS | {"attacks.3": FORGED[0], "attacks.4": FORGED[1]}),
}
RISES = {".leader.rise", ".attacks[1].rise"}
SAMPLED = {".auxiliary_switching.times", ".attacks[0].end", ".attacks[1].rise"}
SAMPLED |= {f".attacks[{k}].{name}" for k in (1, 2, 3) for name in ("start", "end")}


def loss(study, method):
    metrics = simulate(study, method=method, trajectory=False).metrics
    return metrics.rms_tracking_error + metrics.peak_tracking_error - metrics.min_gap


@pytest.mark.parametrize("case", CASES)
def test_every_leafs_gradient_is_right_or_refused(case):
    method, changes = CASES[case]
    study, step = random_study(1, changes), 1e-5
    evaluate = eqx.filter_jit(eqx.filter_value_and_grad(loss))
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        value, gradient = evaluate(study, method)
    refused, wrong, random = set(), {}, np.random.default_rng(0)
    leaves, structure = jax.tree.flatten_with_path(study)
    slopes = {jax.tree_util.keystr(k): x for k, x in jax.tree.leaves_with_path(gradient)}
    for place, (path, leaf) in enumerate(leaves):
        if (name := jax.tree_util.keystr(path)) not in slopes:
            continue
        if np.isnan(slopes[name]).any():
            refused.add(name)
            continue
        # Times move together, which keeps their order.
        way = np.ones(leaf.shape) if "times" in name else random.standard_normal(leaf.shape)

        def moved(distance, place=place, leaf=leaf, way=way):
            edited = [each for _, each in leaves]
            edited[place] = np.asarray(leaf + distance * way)
            return (evaluate(structure.unflatten(edited), method)[0] - value) / distance

        slope, sides = float(np.sum(slopes[name] * way)), sorted([moved(step), moved(-step)])
        slack = 2e-3 * abs(slope) + 2e-4
        if not sides[0] - slack <= slope <= sides[1] + slack:
            wrong[name] = slope, sides
    assert not wrong
    assert refused == (SAMPLED if case == "packets" else RISES)
    if case == "packets":
        assert any("only packets sample it" in str(each.message) for each in told)


@pytest.mark.parametrize(
    ("changes", "where", "reason"),
    [
        (PACKETS, lambda s: s.auxiliary_switching.times, "only packets sample it"),
        (PACKETS | {"attacks.3": FORGED[0]}, lambda s: s.attacks[2].start, "staircase"),
        (PACKETS, lambda s: s.attacks[1].start, r"attacks\[1\].start"),
        ({"sensor": {}, "safety": {}, "vehicles.max_braking": 8.0} | PACKETS,
         lambda s: s.radio.delay, "sensor's ticks"),
    ],
)  # fmt: skip
def test_asking_for_a_gradient_that_does_not_exist_names_the_reason(changes, where, reason):
    study = random_study(1, changes)
    with pytest.raises(InputError, match=reason):
        jax.grad(lambda leaf: loss(eqx.tree_at(where, study, leaf), "auto"))(where(study))
