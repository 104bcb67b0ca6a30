"""Cut-ins, cut-outs, obstacles, missed readings, restarts, the set speed and the jerk limit."""

import equinox as eqx
import jax
import numpy as np
import pytest

import synthesis
from jaxplatoon import InputError, Status, load, simulate, stack

SPEED, LATER = 25.0, 1e3
STEADY = {
    "platoon.followers": 3,
    "platoon.cruise_speed": SPEED,
    "attacks": [],
    "leader": {"kind": "brake", "start": LATER},
    "run": {"duration": 70.0, "output_step": 0.05},
    "sensor.range": 150.0,
    "sensor.dropout": 0.0,
}
IDLE = [
    {"kind": "cut_in", "follower": 2, "gap": 24.0, "speed": SPEED},
    {"kind": "cut_out", "vehicle": 0},
    {"kind": "obstacle", "position": 400.0},
    {"kind": "sensor_outage", "follower": 1},
    {"kind": "restart", "follower": 2},
]
LIE = {"kind": "step", "links": [[2, 1]], "state": [20.0, 0.0, 0.0], "insider": True}


def study(changes=None, lie=LATER, **events):
    """All have one structure, and so share one kernel."""
    listed = [each | {"start": LATER} | events.get(each["kind"], {}) for each in IDLE]
    scenario = {"events": listed, "attacks": [LIE | {"start": lie}]}
    return load("guarded", STEADY | scenario | (changes or {}))


def run(*given, **events):
    rollout = simulate(study(*given, **events))
    assert rollout.ok and rollout.backend == "native"
    return rollout.trajectory, rollout.metrics


def at(trajectory, time):
    return round(time / 0.05)


def test_a_cut_in_is_no_attack_and_the_gap_opens_gently_and_closes_again():
    x, metrics = run(cut_in={"start": 5.0, "end": 40.0})
    assert x.gap[at(x, 5.0), 1] == pytest.approx(24.0) == metrics.min_gap
    assert metrics.alarms == 0 == metrics.intervention_share and abs(x.acceleration).max() < 1
    assert x.on_sensor[at(x, 5.1) : at(x, 40), 1].all() and not x.on_sensor[at(x, 42) :].any()
    assert x.gap[at(x, 39), 1] == pytest.approx(5 + 2.16 * SPEED, abs=0.3)
    np.testing.assert_allclose(x.gap[-1], 35.0, atol=0.1)


def test_the_filter_brakes_for_a_cut_in_that_is_close_and_stops():
    x, metrics = run(cut_in={"start": 5.0, "gap": 20.0, "deceleration": 6.0})
    assert metrics.intervention_share > 0 and metrics.min_gap > 0.5 and metrics.alarms == 0
    stands_at = x.state[at(x, 5.0), 2, 0] + 20 + SPEED**2 / 12
    assert x.gap[-1, 1] == pytest.approx(stands_at - x.state[-1, 2, 0])


def test_a_lie_never_passes_for_a_cut_in_and_is_not_trusted_after_one():
    assert run(lie=5.0)[1].first_alarm_time < 5.3
    x, _ = run(lie=10.0, cut_in={"start": 5.0, "end": 20.0})
    assert x.on_sensor[at(x, 5.1) :, 1].all() and x.gap[:, 1].min() > 23.9


@pytest.mark.parametrize("set_speed", [None, 22.0, 29.0])
def test_an_empty_lane_holds_the_set_speed_with_no_overshoot(set_speed):
    x, metrics = run({"controller.set_speed": set_speed}, cut_out={"start": 5.0})
    speed = x.state[:, 1, 1]
    assert speed[-1] == pytest.approx(set_speed or SPEED, abs=1e-3) and metrics.alarms == 0
    assert speed.max() < max(set_speed or 0, SPEED) + 1e-3 and abs(x.acceleration).max() < 1.6
    assert np.isinf(x.gap[at(x, 5.0) :, 0]).all() and np.isfinite(metrics.rms_spacing_error)


def test_after_a_cut_out_the_follower_closes_up_with_no_chase():
    x, metrics = run(cut_out={"start": 5.0, "vehicle": 1})
    assert x.gap[at(x, 5.0), 1] == pytest.approx(2 * 35 + 4.5)
    assert x.state[:, 2, 1].max() < SPEED + 2.2 and metrics.alarms == 0
    assert x.gap[-1, 1] == pytest.approx(5 + 2.16 * SPEED, abs=0.3)


def test_an_obstacle_is_seen_once_nothing_hides_it_and_it_is_in_range():
    x, metrics = run(cut_out={"start": 5.0}, obstacle={"start": 0.0})
    np.testing.assert_allclose(x.gap[at(x, 5.0) :, 0], 400 - x.state[at(x, 5.0) :, 1, 0])
    assert abs(x.acceleration[(x.gap[:, 0] > 150) | (x.time < 5), 0]).max() < 0.01
    assert x.state[-1, 1, 1] < 0.01 and metrics.min_gap > 4
    late = run(cut_out={"start": 16.5}, obstacle={"start": 0.0})[1]
    assert late.collision_follower == 1 and 17 < late.collision_time < 18.5


def test_one_missed_reading_changes_nothing_and_a_long_outage_brakes_and_recovers():
    x, metrics = run(sensor_outage={"start": 5.0, "end": 5.05})
    assert abs(x.command).max() < 1e-9
    x, metrics = run(sensor_outage={"start": 5.0, "end": 7.0})
    assert x.command[at(x, 6.9), 0] < -7.9 and metrics.alarms == 0
    assert x.state[:, 1, 1].max() < SPEED + 2.2 and x.gap[-1, 0] == pytest.approx(35, abs=0.1)


def test_the_proved_margin_holds_with_missed_readings_behind_a_liar_who_stops():
    hostile = {
        "monitor.enabled": False,
        "sensor.errors": "worst",
        "attacks": [LIE | {"links": "all", "state": [1000.0, 0.0, 0.0]}],
        "leader": {"kind": "brake", "deceleration": 8.0, "speed_drop": SPEED, "rise": 0.0},
        "run.duration": 25.0,
    }
    random = np.random.default_rng(0)
    studies = []
    for seed in range(32):
        start = random.uniform(8, 12)
        outage = {
            "kind": "sensor_outage",
            "follower": 1,
            "start": start,
            "end": start + seed / 10 + 0.1,
        }
        sensor = {"sensor.range": random.uniform(40, 120), "sensor.dropout": random.uniform(0, 0.6)}
        changes = sensor | {"run.seed": seed, "events": [outage]}
        studies.append(load("guarded", STEADY | hostile | changes))
    assert "collision_freedom" in synthesis.certify(studies[0]).proved
    gaps = simulate(stack(studies)).metrics.min_gap
    assert 0.5 - 1e-9 < gaps.min() < 0.51


def test_a_restart_leaves_no_transient_and_hides_no_lie():
    swinging = {"leader": {"kind": "brake", "start": 10.0}}
    (x, metrics), (plain, _) = run(swinging, restart={"start": 50.0}), run(swinging)
    assert metrics.alarms == 0 and abs(x.gap - plain.gap).max() < 0.01
    x, metrics = run(lie=5.0, restart={"start": 30.0})
    # The new controller has no packet to doubt until the next one comes, within a period.
    quiet = x.time[at(x, 5.3) :][~x.alarm[at(x, 5.3) :, 1]]
    assert ((quiet > 29.99) & (quiet < 30.11)).all()
    assert x.gap[at(x, 30.0) :, 1].min() > x.gap[0, 1]


def test_a_restart_makes_the_observer_find_an_attack_again():
    offset = {"kind": "constant", "state": [3.0, 0.0, 0.0]}
    restart = {"kind": "restart", "follower": 1, "start": 40.0}
    changes = {
        "platoon.followers": 2,
        "attacks": [offset],
        "events": [restart],
        "run.duration": 80.0,
    }
    estimate = simulate(load("paper", changes)).trajectory.estimate[:, :, 0]
    np.testing.assert_allclose(
        estimate[np.array([1999, 2000, -1])], [[3, 3], [0, 3], [3, 3]], atol=0.01
    )


@pytest.mark.parametrize("preset", ["real-world", "guarded"])
def test_the_jerk_limit_bounds_the_rate_of_the_laws_command(preset):
    changes = STEADY | {"leader": {"kind": "brake", "start": 2.0, "deceleration": 2.0, "rise": 0.0}}
    changes = {key: x for key, x in changes.items() if not key.startswith("sensor")}
    free, limited = (
        simulate(load(preset, changes | {"vehicles.max_jerk": jerk})).trajectory
        for jerk in (1e3, 1.5)
    )
    assert abs(np.diff(free.command, axis=0)).max() > 5 * 0.05
    assert abs(np.diff(limited.command, axis=0)).max() == pytest.approx(1.5 * 0.05)


HUMANS = {"platoon.followers": 2, "controller": {"law": "idm", "set_speed": 30.0}, "initial": {}}
ENTRY = {"kind": "cut_in", "follower": 1, "start": 3.0, "gap": 15.0, "speed": 19.0, "end": 20.01}


@pytest.mark.parametrize(
    ("preset", "changes", "where"),
    [
        ("paper", HUMANS, lambda s: (s.events[0].start, s.events[0].end, s.events[0].gap)),
        (
            "guarded",
            STEADY | {"controller.set_speed": 26.0, "vehicles.max_jerk": 2.0, "run.duration": 35.0},
            lambda s: (s.events[0].gap, s.events[0].speed, s.platoon.set_speed, s.platoon.max_jerk),
        ),
    ],
)
def test_gradients_through_events_and_limits_are_the_finite_differences(preset, changes, where):
    loaded = load(
        preset,
        changes
        | {"events": [ENTRY | ({"speed": 23.0, "gap": 28.0} if preset == "guarded" else {})]},
    )

    @jax.jit
    def loss(values):
        x = simulate(eqx.tree_at(where, loaded, tuple(values))).trajectory
        return (x.deviation[:, 1:, 1] ** 2).mean()

    values = np.array(where(loaded))
    # A start that ties with a node of the grid has the gradient of one side.
    expected = [(loss(values + 1e-6 * each) - loss(values)) / 1e-6 for each in np.eye(len(values))]
    assert np.abs(expected).min() > 1e-4
    np.testing.assert_allclose(jax.grad(loss)(values), expected, rtol=2e-3)


@pytest.mark.parametrize("where", [lambda s: s.events[0].start, lambda s: s.sensor.range])
def test_a_gradient_in_what_only_readings_sample_is_refused(where):
    def loss(value):
        return simulate(eqx.tree_at(where, study(), value)).metrics.min_gap

    with pytest.raises(InputError, match="staircase"):
        jax.grad(loss)(5.0)


def test_a_cut_in_with_no_room_is_named_and_is_never_ok_in_a_batch():
    slowed = {"leader": {"kind": "brake", "start": 1.0, "speed_drop": 20.0}}
    tight, roomy = (
        study(slowed, cut_in={"start": 30.0, "gap": gap, "speed": 5.0}) for gap in (8.0, 5.0)
    )
    with pytest.raises(InputError, match="events.1: .* overlap"):
        simulate(tight)
    assert simulate(stack([tight, roomy])).status.tolist() == [Status.UNRESOLVED, Status.OK]


def test_the_adaptive_solver_agrees_through_events():
    loaded = load("paper", HUMANS | {"events": [ENTRY], "run.duration": 25.0, "run.step": 0.02})
    stepped, adaptive = (simulate(loaded, method=x).trajectory for x in ("stepped", "adaptive"))
    np.testing.assert_allclose(stepped.gap, adaptive.gap, atol=1e-6)
