"""The study holds the true car, and a log that cannot give one is refused for its real cause."""

import dataclasses

import numpy as np
import pytest
from scipy.signal import lsim

import synthesis
from jaxplatoon import InputError
from scripts.benchmarks.identification import trial
from scripts.benchmarks.random_cars import Actuator, Car, Motion
from synthesis.identification.log import read_log
from synthesis.identification.settings import LogSpec

TIME, COMMAND, SPEED = "time (s)", "accel_cmd (m/s2)", "speed (m/s)"
PLAIN = Car(
    drive=Actuator(gain=1.0, lag=0.4, delay=0.2),
    brakes=Actuator(gain=1.0, lag=0.4, delay=0.2),
    one_lag=False,
    heat=0.0,
    grip=7.0,
    pressure=1.0,
    power=1e3,
    drag=0.0,
    rolling=0.0,
    felt=1.0,
    hills=(),
    gusts=(),
)
STEEP = ((0.05, 2 * np.pi / 900, 0.0), (0.03, 2 * np.pi / 400, 1.0))


def logged(sweep=0.0, stops=False, **changes):
    """Steps about a loop that holds the speed, and the true grade and acceleration."""
    car, random = dataclasses.replace(PLAIN, **changes), np.random.default_rng(0)
    motion, levels, rows = Motion(car, 22.0), random.uniform(-1.2, 1.2, 60), []
    for time in np.arange(3000) / 20:
        wanted = 22 + sweep * np.sin(time / 12)
        command = min(levels[int(time / 2.5)] + 0.2 * (wanted - motion.speed), 2.0)
        command = -10.0 if stops and 30 <= time % 50 < 32 else command
        rows.append((time, command, motion.speed, car.grade(motion.position), motion.acceleration))
        motion.advance(command, 0.05)
    time, command, speed, grade, acceleration = np.array(rows).T
    columns = {TIME: time, COMMAND: command, SPEED: speed + random.normal(0, 0.02, time.size)}
    return columns, grade, acceleration


def assert_holds(found, lags, delays, gains):
    """Each true value lies in its range, and no range is much wider than they need."""
    spec = found.source.spec
    uncertainty, vehicles = spec.uncertainty, spec.vehicles
    for true, nominal, reach, slack in [
        (lags[:1], spec.platoon.lags[0], uncertainty.lag * spec.platoon.lags[0], 0.3 * lags[0]),
        (lags[-1:], spec.platoon.lags[-1], uncertainty.lag * spec.platoon.lags[-1], 0.3 * lags[-1]),
        (delays, vehicles.actuator_delay, uncertainty.delay, 0.13),
        (gains, vehicles.gain, uncertainty.gain * vehicles.gain, 0.08),
    ]:
        assert abs(np.array(true) - nominal).max() <= reach < np.ptp(true) / 2 + slack


@pytest.mark.parametrize(
    ("name", "lag", "delays", "gains"),
    [
        ("two-delays", 0.3, (0.1, 0.5), (1, 1)),
        ("weak-brakes", 0.4, (0.2, 0.2), (1, 0.6)),
        ("hills", 0.4, (0.2, 0.2), (1, 1)),
        ("slow-lag", 7, (0.2, 0.2), (1, 1)),
        ("driver-takes-over", 0.4, (0.2, 0.2), (1, 1)),
    ],
)
def test_logs_with_a_known_truth(shared, name, lag, delays, gains):
    found = synthesis.identify(shared(f"faults/logs/{name}.csv"))
    metrics = found.as_dict()
    assert metrics["lags"] == [pytest.approx(lag, rel=0.03)] and not found.cautions
    assert (metrics["delay"], metrics["braking_delay"]) == pytest.approx(delays, abs=0.03)
    assert (metrics["gain"], metrics["braking_gain"]) == pytest.approx(gains, abs=0.01)
    assert_holds(found, [lag], delays, gains)


def test_files_that_hold_a_signal_each_may_be_named_together(shared):
    fit = synthesis.identify(sorted(shared("faults/logs/topics").iterdir())).powertrain
    assert (fit.lags[0].value, fit.delay.value, fit.gain.value) == pytest.approx(
        (0.35, 0.15, 1), abs=0.03
    )


def test_unequal_brakes_lie_within_the_ranges(write_log):
    found = synthesis.identify(write_log(logged(brakes=Actuator(0.7, 0.2, 0.45))[0]))
    assert found.powertrain.modes == ["driving", "braking"] and "in braking" in found.verdict
    assert_holds(found, [0.4, 0.2], [0.2, 0.45], [1.0, 0.7])
    assert found.limits == {} and found.source.spec.vehicles.mass is None


def test_a_difference_too_small_to_report_is_still_covered(write_log):
    found = synthesis.identify(write_log(logged(brakes=Actuator(0.975, 0.4, 0.2))[0]))
    assert found.powertrain.braking_gain == found.powertrain.gain
    assert_holds(found, [0.4], [0.2], [1.0, 0.975])


@pytest.mark.parametrize("column", [None, "grade (%)", "pitch (deg)"])
def test_steep_hills_leave_the_gain_and_become_the_disturbance(write_log, column):
    columns, grade, acceleration = logged(hills=STEEP)
    nodding = np.degrees(np.arctan(grade)) + 0.4 * acceleration
    columns |= {column: 100 * grade if "grade" in column else nodding} if column else {}
    found = synthesis.identify(write_log(columns))
    assert found.powertrain.has("grade_share") == bool(column)
    assert found.powertrain.gain.value == pytest.approx(1, abs=0.015)
    assert_holds(found, [0.4], [0.2], [1.0])
    assert 1 < found.source.spec.uncertainty.disturbance / (9.81 * abs(grade).max()) < 1.25


def test_road_load_and_power_are_written_for_the_given_mass(write_log):
    columns = logged(sweep=11, drag=0.6 * 0.9 / 2000, rolling=9.81 * 0.012, power=30.0)[0]
    found = synthesis.identify(write_log(columns), {"vehicles.mass": 2000})
    vehicles = found.source.spec.vehicles
    assert vehicles.max_power == pytest.approx(60e3, rel=0.02) and vehicles.load_compensation == 0
    assert vehicles.drag_area == pytest.approx(0.9, rel=0.1) and found.limits == {}
    assert vehicles.rolling_resistance == pytest.approx(0.012, abs=0.002)
    assert found.source.spec.uncertainty.disturbance < 0.1 and found.study is not None
    assert_holds(found, [0.4], [0.2], [1.0])


@pytest.mark.parametrize("pressure", [1.0, 1.4])
def test_braking_is_what_the_car_is_sure_to_reach(write_log, pressure):
    """With pressure to spare, the tyres cut the force off before the lag has run its course."""
    found = synthesis.identify(write_log(logged(stops=True, pressure=pressure)[0]))
    vehicles = found.source.spec.vehicles
    assert 0.96 * PLAIN.grip < vehicles.gain * vehicles.max_braking < PLAIN.grip
    assert_holds(found, [0.4], [0.2], [1.0])
    hopeful = dataclasses.replace(found, changes={"vehicles.max_braking": 8.0})
    assert not found.cautions and "sure to follow only 6." in hopeful.cautions[0]
    narrowed = dataclasses.replace(found, changes={"uncertainty.delay": 0.0})
    assert "uncertainty.delay covers only" in narrowed.cautions[0]


@pytest.mark.parametrize("of_command", [False, True])
def test_a_jerk_limit_is_found_and_delays_the_stop(made_up, write_log, of_command):
    columns = made_up(jerk=np.inf if of_command else 1.5, gain=1.0, rate=20)
    if of_command:
        ramped = [columns[COMMAND][0]]
        for asked in np.repeat(columns[COMMAND], 25)[:-1].tolist():
            ramped.append(min(max(asked, ramped[-1] - 1.5 / 500), ramped[-1] + 1.5 / 500))
        speed = made_up(command=lambda *_: np.array(ramped), gain=1.0, rate=20, hold=False)[SPEED]
        columns[SPEED] = speed
    limits = {"vehicles.max_acceleration": 3, "vehicles.max_braking": 6}
    found = synthesis.identify(write_log(columns), limits)
    spec = found.source.spec
    assert spec.vehicles.max_jerk == pytest.approx(1.5, rel=0.05)
    assert spec.platoon.lags == [pytest.approx(0.4, abs=0.04)]
    assert spec.uncertainty.delay == pytest.approx((3 + 6) / 1.5 / 2, rel=0.08)


def overshooting(made_up):
    columns = made_up(rate=20)
    speed = lsim(([9.0], [1, 0.9, 9.0, 0]), columns[COMMAND], columns[TIME])[1]
    return columns | {SPEED: 20 + speed + np.random.default_rng(0).normal(0, 0.01, speed.size)}


def ahead_of_its_command(made_up):
    columns = made_up(rate=20)
    return columns | {COMMAND: np.roll(columns[COMMAND], 8)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda drive: drive(lambda *_: 30, rate=20, noise=0.002), "bound of 15 s"),
        (lambda drive: drive(lambda *_: 0.004, rate=20), "bound of 0.02 s"),
        (lambda drive: drive(delay=1.8, rate=20), "limit of 1.5 s"),
        (ahead_of_its_command, "ahead of its command"),
        (overshooting, "times the noise, all through the log"),
        (lambda drive: drive(acts=lambda t: not 60 < t < 72, rate=20), r"at (6\d|7[0-3]) s into"),
        (
            lambda drive: drive(command=lambda t, _: 0.8 * (t % 5 < 2), duration=60, rate=20),
            "too little braking",
        ),
    ],
)
def test_a_refusal_names_its_cause(made_up, write_log, make, cause):
    found = synthesis.identify(write_log(make(made_up)))
    with pytest.raises(InputError, match=f"^Not identified.*{cause}"):
        _ = found.study


def test_an_unclear_grade_is_passed_over_unless_it_was_asked_for(write_log):
    rows = np.arange(40.0)
    log = write_log({TIME: rows / 10, COMMAND: rows / 40, SPEED: 9 + rows / 7, "pitch": rows / 9})
    assert read_log(log, LogSpec()).grade is None
    assert "log.grade_unit=UNIT" in " ".join(read_log(log, LogSpec()).notes)
    assert read_log(log, LogSpec(grade_unit="deg")).grade[20] == pytest.approx(0.0388, abs=0.002)
    assert read_log(log, LogSpec(grade_column=[], grade_unit="deg")).grade is None
    with pytest.raises(InputError, match="steeper than any road"):
        read_log(log, LogSpec(grade_unit="rad"))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 12, 63])
def test_random_cars_lie_within_their_studies(tmp_path, seed):
    """In the last two, weak brakes can pass for the saturation of their emergency stops."""
    found, shares = trial(seed, tmp_path)
    assert found.ok and max(shares.values()) <= 1
