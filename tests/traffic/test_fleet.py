"""Followers that differ, against closed forms and SciPy in road coordinates."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxplatoon
import synthesis
from jaxplatoon import load, simulate

SPEED = 20.0
HUMAN = {
    "followers": [2],
    "connected": False,
    "platoon": {"headway": 1.5, "standstill_gap": 2.0, "lags": [0.6]},
    "controller": {"law": "idm", "set_speed": 30.0},
    "vehicles": {"length": 12.0},
}
ACC = {
    "followers": [4],
    "platoon": {"headway": 1.8},
    "controller": {"law": "ovrv", "kp": 0.23, "kd": 0.07},
    "vehicles": {"gain": 0.9},
}
MIXED = {
    "platoon": {"followers": 5, "lags": [0.4], "headway": 0.8},
    "vehicles": {"length": 4.0},
    "controller": {"gains": [[0.5, 1.0, 0.3]]},
    "switching": {},
    "initial": {},
    "fleet": [HUMAN, ACC],
    "leader": {"kind": "sine", "amplitude": 2.0, "omega": 0.4, "start": 5.0},
    "run": {"duration": 40.0, "output_step": 0.5},
}
LENGTHS = np.array([4.0, 4.0, 12.0, 4.0, 4.0])


def wanted_gaps(speed):
    """The third follower hears nothing, so it keeps 2.4 times its lag."""
    gaps = np.array([5.0, 2.0, 5.0, 5.0, 5.0]) + np.array([0.8, 1.5, 0.96, 1.8, 0.8]) * speed
    gaps[..., 1] /= np.sqrt(1 - (speed[..., 1] / 30) ** 4)
    return gaps


def reference(times):
    def leader(t):
        phase = 0.4 * max(t - 5, 0)
        swing = [5 * (1 - np.cos(phase)), 2 * np.sin(phase), 0.8 * np.cos(phase) * (t > 5)]
        return np.array([SPEED * t, SPEED, 0]) + swing

    def rate(t, state):
        own = state.reshape(5, 3)
        (_, v, a), (gap, opening, lead) = own.T, (np.vstack([leader(t), own[:-1]]) - own).T
        gap = gap - LENGTHS
        error = gap - wanted_gaps(v)
        u = 0.5 * error + opening + 0.3 * lead
        needed = 2 + 1.5 * v[1] - v[1] * opening[1] / (2 * np.sqrt(0.73 * 1.67))
        u[1] = 0.73 * (1 - (v[1] / 30) ** 4 - (needed / gap[1]) ** 2)
        u[2] = (opening[2] + 0.5 * error[2]) / 0.96
        u[3] = 0.9 * (0.23 * error[3] + 0.07 * opening[3])
        return np.column_stack([v, a, (u - a) / [0.4, 0.6, 0.4, 0.4, 0.4]]).ravel()

    speeds = np.full(5, SPEED)
    start = np.column_stack([-np.cumsum(wanted_gaps(speeds) + LENGTHS), speeds, 0 * speeds])
    solved = solve_ivp(
        rate, (0, 40), start.ravel(), t_eval=times, rtol=1e-10, atol=1e-10, max_step=0.1
    )
    return np.concatenate([[[leader(t)] for t in times], solved.y.T.reshape(-1, 5, 3)], axis=1)


@pytest.fixture(scope="module")
def mixed():
    rollout = simulate(load("paper", MIXED))
    assert rollout.ok and rollout.backend == "native"
    return rollout


def test_a_mixed_fleet_moves_as_its_equations_say(mixed):
    run = mixed.trajectory
    expected = reference(np.asarray(run.time))
    gaps, speeds = -np.diff(expected[..., 0]) - LENGTHS, expected[:, 1:, 1]
    np.testing.assert_allclose(run.state[..., :2], expected[..., :2], atol=1e-5)
    np.testing.assert_allclose(run.gap, gaps, atol=1e-5)
    np.testing.assert_allclose(run.spacing_error, errors := gaps - wanted_gaps(speeds), atol=1e-4)
    assert mixed.metrics.rms_spacing_error == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-4)
    flow = 3600 * speeds.mean() / (gaps + LENGTHS).mean()
    assert mixed.metrics.throughput == pytest.approx(flow, rel=1e-6)


def test_each_follower_starts_at_its_own_equilibrium(mixed):
    run, before = mixed.trajectory, mixed.trajectory.time < 5
    np.testing.assert_allclose(run.gap[0], wanted_gaps(np.full(5, SPEED)))
    assert abs(run.acceleration[before]).max() < 1e-12 > run.tracking_error[before].max() / 10


def test_the_linearisation_of_a_fleet_passes_on_a_small_sine_as_a_run_does():
    delayed = {"fleet.2.vehicles.actuator_delay": 0.3, "vehicles.actuator_delay": 0.1}
    small = {"leader.amplitude": 0.01, "run.duration": 150.0, "run.output_step": 0.05}
    study = load("paper", MIXED | delayed | small)
    system = jaxplatoon.linearise(study)[
        [f"acceleration_{k}" for k in range(1, 6)], ["leader_acceleration"]
    ]
    response = system.C @ np.linalg.solve(0.4j * np.eye(len(system.A)) - system.A, system.B)
    late = simulate(study).trajectory.acceleration[-400:]
    np.testing.assert_allclose(np.ptp(late, axis=0) / 0.008, abs(response[:, 0]), rtol=2e-3)


def test_behind_a_vehicle_with_no_radio_there_is_no_alarm_and_no_false_data():
    unguarded = HUMAN | {"safety": {"enabled": False}, "vehicles": {"actuator_delay": 0.3}}
    lie = {"kind": "step", "links": [[2, 1], [3, 2]], "start": 1.0, "state": [500.0, 0.0, 0.0]}
    changes = {"platoon.followers": 4, "run.duration": 60.0, "fleet": [unguarded]}
    honest, attacked = (
        simulate(load("guarded", changes | {"attacks": [lie | {"start": t}]})) for t in (99.0, 1.0)
    )
    assert attacked.metrics.alarms == 0 and not attacked.trajectory.injected.any()
    np.testing.assert_array_equal(attacked.trajectory.gap, honest.trajectory.gap)
    assert attacked.metrics.min_gap > 1 and not attacked.trajectory.intervening[:, 1].any()


def test_groups_that_change_nothing_change_no_number():
    changes = {"platoon.followers": 3, "run.duration": 30.0, "run.step": 0.02}
    alike = [{"followers": [2], "platoon": {"headway": 1.2}, "vehicles": {"actuator_delay": 0.1}}]
    plain, grouped = (simulate(load("guarded", changes | each)) for each in ({}, {"fleet": alike}))
    for name, value in plain.metrics.as_dict().items():
        assert getattr(grouped.metrics, name) == pytest.approx(value, rel=1e-7)


def test_a_sweep_varies_a_groups_key_and_no_proof_claims_the_fleet():
    varied = {"vary": {"fleet.1.platoon.headway": {"grid": [1.5, 2.5]}}}
    flows = synthesis.sweep(load("paper", MIXED | varied)).metrics["throughput"]
    assert flows[0] > 1.05 * flows[1]
    certificate = synthesis.certify(load("mixed"))
    assert certificate.verdict == "Not covered by the proofs" and not certificate.proved
    assert "followers that differ" in certificate.not_covered
    assert not synthesis.verify(certificate).problems
