"""The fit recovers known vehicles, and says so when a log cannot."""

import json
import re

import numpy as np
import pytest
from scipy.signal import lfilter

import synthesis
from jaxplatoon import InputError
from jaxplatoon.study.io.reader import read_study
from synthesis.cli import run
from synthesis.identification.log import read_log
from synthesis.identification.settings import LogSpec

TIME, COMMAND, SPEED, ACCELERATION = "time (s)", "accel_cmd (m/s2)", "speed (m/s)", "accel (m/s2)"


def assert_recovers(found, lags=(0.4,), delay=0.15, gain=0.93):
    fit = found.powertrain
    assert [lag.value for lag in fit.lags] == pytest.approx(lags, abs=0.04)
    assert fit.delay.value == pytest.approx(delay, abs=0.04)
    assert fit.gain.value == pytest.approx(gain, rel=0.02)


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")

    def invoke(*arguments):
        status = run(["identify", *map(str, arguments), "--out", str(tmp_path / "out")])
        metrics = json.loads((tmp_path / "out" / "metrics.json").read_text())
        return status, metrics, capsys.readouterr().out

    return invoke


def test_the_command_recovers_a_vehicle_and_writes_its_study(made_up, write_log, command, tmp_path):
    log = write_log(made_up(), '<b>$x^$ "a".csv')
    status, metrics, _ = command(log, "--set", "platoon.followers=3")
    assert (status, metrics["modes"], metrics["separable"]) == (0, ["all"], True)
    for (low, high), true in [
        (metrics["lags_interval"][0], 0.4),
        (metrics["delay_interval"], 0.15),
        (metrics["gain_interval"], 0.93),
    ]:
        assert true - 0.04 < low < true < high < true + 0.04
    # What is left is the noise of two speeds that lie half a second apart.
    assert metrics["held_out_error"] == pytest.approx(0.02 * 2**0.5 / 0.5, rel=0.05)
    assert metrics["trivial_error"] > 5 * metrics["held_out_error"]
    spec = read_study(tmp_path / "out" / "study.toml").spec
    assert spec.platoon.followers == 3 and not spec.controller.gains
    assert spec.platoon.lags[0] == pytest.approx(0.4, rel=spec.uncertainty.lag)
    assert spec.vehicles.actuator_delay == pytest.approx(0.15, abs=0.04)
    assert spec.vehicles.gain == pytest.approx(0.93, rel=0.02)
    assert spec.vehicles.max_acceleration is spec.vehicles.max_braking is None
    page = (tmp_path / "out" / "report.html").read_text()
    assert "<figure>" in page.partition("<details")[0] and "<b>$x" not in page


def test_an_acceleration_serves_in_place_of_a_speed(made_up, write_log):
    columns = made_up(lambda *_: 0.9, delay=0.45)
    del columns[SPEED]
    assert_recovers(synthesis.identify(write_log(columns)), [0.9], 0.45)


def test_each_gear_gets_its_lag_but_a_brief_one_does_not(made_up, write_log):
    columns = made_up(lambda time, _: [0.25, 0.7][int(time / 20) % 2])
    gear = np.where(columns[TIME] > 149, 5, 2 + columns[TIME] // 20 % 2).astype(int)
    found = synthesis.identify(write_log(columns | {"Gear": gear}))
    assert (found.powertrain.modes, found.choice.undetermined) == (["2", "3"], ["5"])
    assert_recovers(found, [0.25, 0.7])


def test_braking_gets_its_own_lag_where_that_predicts_better(made_up, write_log):
    found = synthesis.identify(write_log(made_up(lambda _, u: 0.2 if u < 0 else 0.5)))
    assert found.powertrain.modes == ["driving", "braking"]
    assert_recovers(found, [0.5, 0.2])


def test_a_driver_standstill_and_saturation_are_left_out(made_up, write_log):
    def command(time, random):
        hard = 2.0 * ((time % 50 > 20) & (time % 50 < 26)) - 3.0 * ((time > 100) & (time < 115))
        return hard + 0.7 * np.sign(np.sin(1.1 * time)) * np.cos(0.2 * time)

    columns = made_up(command=command, limits=(-9, 1.5), acts=lambda time: not 40 < time < 55)
    active = np.where(abs(columns[TIME] - 47.5) < 7.5, "False", "True")
    found = synthesis.identify(write_log(columns | {"ACC active": active}))
    assert_recovers(found)
    assert found.limits == {"max_acceleration": pytest.approx(1.5, abs=0.05)}
    assert found.left_out["the command does not act"] == pytest.approx(15, abs=0.1)
    assert found.left_out["standstill"] > 2


def test_emergency_stops_past_the_grip_do_not_lower_the_gain(made_up, write_log, command):
    def stops(time, _):
        return np.where(time % 30 > 28.5, -10, 0.4 + np.sign(np.sin(1.1 * time)) * np.cos(time / 5))

    status, metrics, out = command(write_log(made_up(command=stops, limits=(-7.5, 9))))
    assert status == 0 and metrics["gain"] == pytest.approx(0.93, rel=0.02)
    assert [*metrics["lags"], metrics["delay"]] == pytest.approx([0.4, 0.15], abs=0.04)
    assert metrics["limits"] == {"max_braking": pytest.approx(7.5, abs=0.1)}
    assert "may be too high" in " ".join(out.split())


def test_weak_brakes_are_not_taken_for_saturated_ones(made_up, write_log):
    def command(time, _):
        return np.array([0.8, 0.0, -0.8, 0.0])[(time / 2).astype(int) % 4]

    columns = made_up(command=command)
    asked = np.where(columns[COMMAND] < 0, 1.4, 1.0) * columns[COMMAND]
    found = synthesis.identify(write_log(columns | {COMMAND: asked}))
    assert found.ok and found.limits == {}


def test_several_slow_logs_in_other_units_are_one_experiment(made_up, write_log):
    logs = []
    for seed in (1, 2):
        columns = made_up(duration=75, rate=10, hold=False, seed=seed)
        renamed = {"t (ms)": 1000 * columns[TIME] + 1.7e12, "ask": columns[COMMAND]}
        logs.append(write_log(renamed | {"v": 3.6 * columns[SPEED]}, f"{seed}.csv"))
    assert_recovers(synthesis.identify(logs, {"log.command": "ask", "log.unit": "km/h"}))
    assert "a unit is probably wrong" in str(synthesis.identify(logs, {"log.command": "ask"}))


def test_slow_commands_fix_the_sum_of_lag_and_delay_but_not_each(made_up, write_log):
    def command(time, _):
        return np.sin(0.3 * time) + 0.7 * np.sin(0.6 * time)

    columns = made_up(lambda *_: 0.2, delay=0.3, command=command)
    fit = synthesis.identify(write_log(columns)).powertrain
    assert not fit.separable and fit.lags[0].low < 0.2 < fit.lags[0].high
    assert fit.response_times[0].value == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("drive", "sign", "reason"),
    [
        ({"command": lambda time, _: 0 * time}, 1, "hardly varies"),
        ({"command": lambda time, _: 0.2 * np.sin(0.08 * time)}, 1, "no better than a = u"),
        ({"duration": 12}, 1, "Only 10 s"),
        ({}, -1, "explains little"),
    ],
)
def test_a_poor_log_gets_a_verdict_and_no_numbers(
    made_up, write_log, command, tmp_path, drive, sign, reason
):
    columns = made_up(**drive)
    status, metrics, out = command(write_log(columns | {COMMAND: sign * columns[COMMAND]}))
    assert (status, metrics["lags"], metrics["delay"]) == (1, None, None)
    assert ("too little excitation" in metrics["verdict"]) == (sign == 1)
    assert reason in out and not (tmp_path / "out" / "study.toml").exists()


def test_what_a_log_leaves_open_is_asked_at_once(write_log):
    frames = np.arange(40)
    columns = {"frame": frames % 20, "car": frames // 20, "x": frames / 9, "y": frames / 7}
    with pytest.raises(InputError) as refusal:
        synthesis.identify(write_log(columns))
    asked = set(re.findall(r"--set '?log\.(\w+)=", str(refusal.value)))
    assert asked == {"where", "step", "command", "speed"}


def test_signals_on_their_own_rows_and_in_their_own_units(tmp_path):
    text = "t,a_des (g),speed_kph,lead speed,brake_active\n0,0.1,,9,0\n0.1,,36,9,0\n"
    (tmp_path / "bus.csv").write_text(text + "0.2,-0.2,,9,1\n0.3,,72,9,1\n")
    log = read_log(tmp_path / "bus.csv", LogSpec())
    assert [*log.command_time, *log.command] == pytest.approx([0, 0.2, 0.980665, -1.96133])
    assert [*log.time, *log.speed] == pytest.approx([0.1, 0.3, 10, 20])
    assert not np.any(list(log.excluded.values()))


def test_a_mode_is_the_same_however_it_is_spelled(write_log):
    modes, rows = ["Éco", "éco", "E\u0301CO", "3", "3.0", "sport"], np.arange(6)
    log = write_log({TIME: rows / 10, COMMAND: rows / 9, SPEED: 9 + rows / 7, "mode": modes})
    assert read_log(log, LogSpec()).mode == ["Éco"] * 3 + ["3"] * 2 + ["sport"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"log.comand": "u"}, "Did you mean log.command"),
        ({"log.step": -1}, "log.step"),
        ({"log.command": "speed", "log.speed": 3}, "both the command and the response"),
        ({"vehicles.max_breaking": 3}, "max_braking"),
    ],
)
def test_bad_settings(made_up, write_log, overrides, message):
    with pytest.raises(InputError, match=message):
        synthesis.identify(write_log(made_up(duration=3)), overrides)


def test_a_real_car(shared):
    """The expected values are those of an independent fit to this car."""
    found = synthesis.identify(shared("data/path-prius-cacc.csv"))
    assert_recovers(found, [0.10], 0.23, 1.03)
    metrics = found.as_dict()
    assert not metrics["separable"]
    assert metrics["held_out_error"] / metrics["trivial_error"] < 0.086 / 0.158


def test_on_the_real_car_it_predicts_as_well_as_the_independent_fit(shared):
    """That fit's parameters are scored on our windows, by an integration of their own."""
    path = shared("data/path-prius-cacc.csv")
    found, (time, command) = (
        synthesis.identify(path),
        np.loadtxt(path, delimiter=",", skiprows=1).T[:2],
    )
    experiment, fit, step = found.experiment, found.powertrain.estimate, 0.002
    grid, decay = np.arange(0, time[-1] - time[0], step), np.exp(-step / 0.10)
    asked = 1.03 * np.interp(grid - 0.23, time - time[0], command)
    speed = step * np.cumsum(lfilter([1 - decay], [1, -decay], asked))
    start, end = (each - experiment.spans[0][1] for each in (experiment.start, experiment.end))
    theirs = (np.interp(end, grid, speed) - np.interp(start, grid, speed)) / (end - start)
    error = np.sqrt(np.mean((theirs - experiment.measured)[experiment.usable] ** 2))
    print(f"ours {fit.fitted_error:.4f}, held out {fit.held_out_error:.4f}; theirs {error:.4f}")
    assert fit.fitted_error <= error and fit.held_out_error < 1.03 * error


def test_a_real_log_with_too_little_excitation(shared):
    found = synthesis.identify(shared("data/comma2k19-rav4.csv"))
    assert found.left_out["the command does not act"] == pytest.approx(9, abs=0.1)
    with pytest.raises(InputError, match="too little excitation"):
        _ = found.study


def test_a_notebook_shows_the_estimates(made_up, write_log):
    shown = synthesis.identify(write_log(made_up(), "<i>.csv"))._repr_html_()
    lag, low, high = map(float, re.findall(r'right">([\d.]+)<', shown)[:3])
    assert low < lag < high and lag == pytest.approx(0.4, abs=0.04) and "<i>" not in shown
