"""Road load, grade and power, against closed forms and SciPy in road coordinates."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import synthesis
from jaxplatoon import InputError, load, simulate

PRIUS = {"mass": 1635.0, "drag_area": 0.679, "rolling_resistance": 0.0064, "length": 4.5}
TRUCK = {"mass": 31978.0, "drag_area": 5.68, "rolling_resistance": 0.0061, "max_power": 331e3}
GAINS, LAG, HEADWAY, SPEED = np.array([0.5, 1.0, 0.3]), 0.4, 1.2, 25.0
STEADY = {
    "platoon": {"followers": 2, "lags": [LAG], "headway": HEADWAY, "cruise_speed": SPEED},
    "controller": {"gains": [GAINS.tolist()], "defence": "none"},
    "switching": {},
    "initial": {},
    "run": {"duration": 60.0, "output_step": 0.5},
}
HILL = {"position": [40.0, 240.0, 400.0], "grade": [0.0, 0.06, -0.03]}


def run(vehicles, changes=None):
    rollout = simulate(load("paper", STEADY | {"vehicles": vehicles} | (changes or {})))
    assert rollout.ok and rollout.backend == "native"
    return rollout


def force(vehicle, speed, grade=0.0, ratio=1.0):
    angle = np.arctan(grade)
    slope = vehicle["rolling_resistance"] * np.cos(angle) + np.sin(angle)
    return 0.6 * vehicle["drag_area"] * ratio * speed**2 + vehicle["mass"] * 9.81 * slope


@pytest.mark.parametrize(("compensation", "error"), [(0.0, 0.784), (0.5, 0.392), (1.0, 0.0)])
def test_a_climb_leaves_the_gap_that_the_law_needs_to_hold_it(compensation, error):
    rollout = run({"load_compensation": compensation}, {"road.grade": 0.04})
    np.testing.assert_allclose(rollout.trajectory.spacing_error[-1], error, atol=5e-4)
    assert not hasattr(rollout.metrics, "energy")


def test_a_profile_is_straight_but_for_its_corners():
    road = load(
        "paper", {"road": {"position": [0, 1, 50, 90], "grade": [0.02, 0, 0.06, -0.03]}}
    ).road
    positions = np.linspace(-20, 120, 5601)
    grades, slopes = jax.vmap(jax.value_and_grad(lambda x: road.grade_at(x)))(positions)
    is_straight = abs(positions[:, None] - road.position).min(axis=1) > 2
    expected = np.interp(positions, road.position, road.grade)
    np.testing.assert_allclose(grades[is_straight], expected[is_straight], atol=1e-15)
    assert abs(grades - expected).max() < 3e-3 and abs(np.diff(slopes)).max() < 6e-4


def test_steady_cruising_has_its_energy_and_throughput():
    metrics = run(PRIUS).metrics
    assert metrics.energy == pytest.approx(force(PRIUS, SPEED) / 3.6)
    assert metrics.energy == pytest.approx(99.3, abs=0.1)
    assert metrics.throughput == pytest.approx(3600 * SPEED / (5 + HEADWAY * SPEED + 4.5))


def test_a_truck_settles_at_the_speed_that_its_power_allows():
    rollout = run(TRUCK, {"road.grade": 0.05, "run.duration": 400.0})
    terminal = brentq(lambda v: v * force(TRUCK, v, 0.05) - TRUCK["max_power"], 1, 30)
    assert rollout.trajectory.state[-1, 1, 1] == pytest.approx(terminal, rel=1e-4)


def test_a_slipstream_saves_more_the_closer_a_truck_follows():
    def saving(gap):
        spacing = {"platoon.followers": 1, "platoon.headway": (gap - 5) / SPEED}
        energy = run(TRUCK | {"slipstream": "truck"}, spacing).metrics.energy
        assert energy == pytest.approx(force(TRUCK, SPEED, 0, 0.2241 * gap**0.1369 + 0.5016) / 3.6)
        return 1 - energy / (force(TRUCK, SPEED) / 3.6)

    # On a track, a following truck saved 10.7%, 7.1% and 5.7% of its fuel at these gaps.
    savings = [saving(gap) for gap in (22.9, 45.7, 78.6)]
    np.testing.assert_allclose(savings, [0.107, 0.071, 0.057], atol=0.03)
    assert savings == sorted(savings, reverse=True)


def test_trucks_on_a_hill_move_as_the_forces_say():
    truck = TRUCK | {"load_compensation": 0.7, "slipstream": "truck", "length": 16.0}
    rollout = run(truck, {"road": HILL, "run.duration": 30.0})
    mass, coefficients = (
        TRUCK["mass"],
        np.array([[0.1522, 0.2111, 0.526], [0.0726, 0.2842, 0.5794]]),
    )

    def loads(time, s, v):
        gap, (a, b, c) = np.array([SPEED * time, s[0]]) - s - 16, coefficients.T
        under = s[:, None] + np.linspace(-1.99, 1.99, 200)
        grade = np.interp(under, HILL["position"], HILL["grade"]).mean(axis=1)
        return gap, force(TRUCK, v, grade, np.minimum(a * gap**b + c, 1)) / mass

    def rate(time, state):
        s, v, p, _ = state.reshape(4, 2)
        gap, r = loads(time, s, v)
        errors = [gap - 5 - HEADWAY * v, [SPEED, v[0]] - v, [0, p[0] - r[0]] - (p - r)]
        demand = np.minimum(GAINS @ errors + 0.7 * r, TRUCK["max_power"] / (mass * v))
        return np.ravel([v, p - r, (demand - p) / LAG, np.maximum(mass * p * v, 0)])

    s, v = -(5 + HEADWAY * SPEED + 16) * np.array([1.0, 2.0]), np.full(2, SPEED)
    start, times = np.ravel([s, v, loads(0, s, v)[1], 0 * s]), np.asarray(rollout.trajectory.time)
    theirs = solve_ivp(
        rate, (0, 30), start, t_eval=times, rtol=1e-9, atol=1e-8, max_step=0.05
    ).y.reshape(4, 2, -1)
    assert theirs[1].min() < SPEED - 1  # the limit on power binds
    np.testing.assert_allclose(rollout.trajectory.state[:, 1:, 0], theirs[0].T, rtol=0, atol=3e-3)
    np.testing.assert_allclose(rollout.trajectory.state[:, 1:, 1], theirs[1].T, rtol=0, atol=3e-3)
    energy = np.mean(theirs[3, :, -1] / (theirs[0, :, -1] - s)) / 3.6
    assert rollout.metrics.energy == pytest.approx(energy, rel=1e-4)


def test_the_energys_gradient_is_that_of_finite_differences():
    changes = {"vehicles": TRUCK | {"slipstream": "truck"}, "road": HILL, "run.duration": 20.0}
    study = load("paper", STEADY | changes)

    def where(study):
        return study.vehicle.mass, study.vehicle.max_power, study.platoon.headway

    @jax.jit
    @jax.value_and_grad
    def energy(scales):
        changed = eqx.tree_at(
            where, study, [x * y for x, y in zip(where(study), scales, strict=True)]
        )
        return simulate(changed, trajectory=False).metrics.energy

    differences = [(energy(1 + x)[0] - energy(1 - x)[0]) / 2e-6 for x in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(energy(np.ones(3))[1], differences, rtol=1e-4)


def test_a_sweep_varies_the_mass_and_keeps_the_energy():
    vary = {"vehicles.mass": {"grid": [1200.0, 2000.0]}}
    swept = synthesis.sweep(load("paper", STEADY | {"vehicles": PRIUS, "vary": vary}))
    expected = [force(PRIUS | {"mass": mass}, SPEED) / 3.6 for mass in (1200, 2000)]
    np.testing.assert_allclose(swept.columns()["energy"], expected)


def test_a_weight_on_energy_lowers_it():
    changes = {"vehicles": PRIUS, "tune": {"steps": 25, "scenarios": 1, "free": ["controller"]}}
    changes |= {"controller.defence": "observer"}

    def tuned(weight):
        study = load("paper", STEADY | changes | {"tune.weights.energy": weight})
        return synthesis.tune(study).after.own["drive_cycle"]["energy"]

    assert tuned(30.0) < 0.99 * tuned(0.0)


@pytest.mark.parametrize("changes", [{"road.grade": -0.02}, {"vehicles.mass": 1500.0}])
def test_only_collision_freedom_claims_to_cover_it(changes):
    certificate = synthesis.certify(load("guarded", changes | {"platoon.followers": 1}))
    assert "collision_freedom" in certificate.proved and not certificate.passes(strict=True)
    assert "road load, grade or a limit on power" in certificate.not_covered


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"road.grade": 4.0}, "road.grade"),
        ({"road.grade": [0.0, 0.1]}, "road.position: a list of grades needs"),
        ({"road": {"grade": 0.1, "position": [0.0, 9.0]}}, "road.grade: has 1 entry"),
        ({"road": {"grade": [0.0, 0.1], "position": [9.0, 9.0]}}, "must increase"),
        ({"vehicles.drag_area": 0.7}, "vehicles.drag_area: needs vehicles.mass"),
        ({"vehicles.max_power": 9e4}, "vehicles.max_power: needs vehicles.mass"),
        ({"vehicles.slipstream": "truck"}, "needs vehicles.drag_area"),
        ({"tune.weights.energy": 1.0}, "tune.weights.energy: needs vehicles.mass"),
        ({"vehicles": {"mass": 1e3, "model": "parts:Draggy"}}, "is for the built-in vehicle"),
        (
            {"road.grade": 0.1, "vehicles": {"max_acceleration": 0.5, "load_compensation": 0.0}},
            "cannot move on a grade of 0.1, which takes a command of over 0.976",
        ),
    ],
)
def test_impossible_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        load("paper", changes)
