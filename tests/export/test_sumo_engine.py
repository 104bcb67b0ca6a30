"""The whole chain on a vehicle that is not our model: identify, tune, export, and drive in SUMO.

With -s, it prints the figures of docs/export.md.
"""

import dataclasses
import json

import numpy as np
import pytest

import jaxplatoon
from scripts.peers import geared
from synthesis.cli import run

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("sumo")]  # so that they share one tuning

SETTINGS = {
    "platoon.followers": 3,
    "platoon.headway": 0.9,
    "platoon.cruise_speed": 25,
    "vehicles.length": geared.LENGTH,
    "vehicles.max_acceleration": 1.5,
    "vehicles.reversing": "false",
    "radio.delay": 0.1,
    "radio.loss": 0.1,
    "sensor.delay": 0.05,
    "sensor.gap_error": 0.3,
    "sensor.speed_error": 0.2,
    "monitor.enabled": "true",
    "safety.margin": 0.5,
    "tune.steps": 3,
    "tune.starts": 1,
    "tune.scenarios": 4,
}
DURATION, WET = 40.0, 0.5
NO_MONITOR = {"monitor.enabled": False}


def swing(time):
    return 0.8 * np.cos(0.6 * time)


def stop(time):
    """Past the grip of the tyres."""
    return -12.0 * (time >= 30)


def ramp(slope):
    return lambda time: [slope * max(time - 2, 0), 0, 0]


@dataclasses.dataclass
class Drive:
    """Sampled at each step of the controller."""

    time: np.ndarray
    motion: np.ndarray
    alarm: np.ndarray
    intervening: np.ndarray

    @property
    def gap(self):
        return -np.diff(self.motion[..., 0]) - geared.LENGTH


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chain")
    geared.write_log(folder / "log.csv")
    settings = [f"--set={key}={value}" for key, value in SETTINGS.items()]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setenv("JAX_COMPILATION_CACHE_DIR", "")
        assert run(["identify", "log.csv", *settings, "--out", "vehicle"]) == 0
        assert run(["tune", "vehicle/study.toml", "--out", "tuned"]) == 0
        assert run(["export", "tuned/design.toml", "--out", "code"]) == 0
    return folder


@pytest.fixture(scope="module")
def fit(folder):
    return json.loads((folder / "vehicle/metrics.json").read_text())


@pytest.fixture(scope="module")
def drive(folder, fit, compiled, exported_study):
    """Runs the exported code, or that of the design with `changes`, in SUMO's cars.

    `leader` gives the first car's command. `added` gives the false motion on the second link,
    which its sender signs with a matching auxiliary output if it `lies`.
    """

    def drive(leader, *, added=None, lies=False, grip=geared.DRY, changes=None):
        study = exported_study(folder / "code/study.toml", changes or {})
        make = compiled(study, 1, None if changes else folder / "code")
        spec, period, count = study.source.spec, study.sensor.period, study.graph.followers
        vehicles, random = [make() for _ in range(count + 1)], np.random.default_rng(0)
        gap = spec.platoon.standstill_gap + spec.platoon.headway * spec.platoon.cruise_speed
        errors = np.array([spec.sensor.gap_error, spec.sensor.speed_error])
        age, commands, rows, in_flight = round(spec.sensor.delay / period), [0.0] * count, [], []
        with geared.on_the_road(
            [geared.DRY, *[grip] * count], spec.platoon.cruise_speed, gap
        ) as cars:
            for time in period * np.arange(round(DURATION / period)):
                motion, gears, outputs = cars.motion, cars.gears, []
                for link, sender in enumerate(vehicles[:-1]):
                    false = np.array(added(time) if added and link == 1 else [0.0] * 3)
                    packet = sender.send(time, motion[link] + lies * false)
                    if packet is not None and random.random() >= spec.radio.loss:
                        packet[1:4] += (not lies) * false
                        in_flight.append((link + 1, packet))
                while in_flight and in_flight[0][1][0] + spec.radio.delay < time + 1e-6:
                    follower, packet = in_flight.pop(0)
                    assert vehicles[follower].receive(time, packet)
                seen = rows[-age][1] if len(rows) >= age else motion
                for k in range(1, count + 1):
                    reading = [seen[k - 1, 0] - seen[k, 0] - geared.LENGTH, seen[k - 1, 1]]
                    reading += errors * random.uniform(-1, 1, 2)
                    name = "braking" if commands[k - 1] < 0 else str(gears[k])
                    mode = fit["modes"].index(name) + 1 if name in fit["modes"] else 0
                    outputs.append(vehicles[k].step(time, motion[k], mode, reading))
                assert not any(each.fault for each in outputs)
                commands = [each.command for each in outputs]
                flags = np.array([(each.alarm, each.intervening) for each in outputs], bool)
                rows.append((time, motion, *flags.T))
                cars.drive([leader(time), *commands], period)
        return Drive(*map(np.array, zip(*rows, strict=True)))

    return drive


@pytest.fixture(scope="module")
def predict(folder):
    """The simulator's gaps with no attack, behind the leader of a drive in SUMO."""

    def predict(drive):
        leader = {"time": drive.time.tolist(), "speed": drive.motion[:, 0, 1].tolist()}
        changes = {
            "leader": {"kind": "trace", **leader},
            "initial": {},
            "run": {"duration": drive.time[-1].item(), "output_step": drive.time[1].item()},
        }
        study = jaxplatoon.load(folder / "code/study.toml", changes)
        return np.asarray(jaxplatoon.simulate(study).trajectory.gap)

    return predict


def step_response(command, speed):
    """The acceleration over 1.5 s."""
    accelerations = []
    with geared.on_the_road([geared.DRY], speed) as cars:
        for _ in range(150):
            cars.drive([command], geared.STEP)
            accelerations.append(cars.motion[0, 2])
    return np.array(accelerations)


def test_the_fit_is_that_of_sumo_s_step_responses(fit):
    print("\n", {key: fit[key] for key in ("lags", "delay", "gain", "limits", "held_out_error")})
    lags = dict(zip(fit["modes"], fit["lags"], strict=True))
    for mode, command, speed in [("2", 1, 13), ("3", 1, 20), ("4", 1, 27), ("braking", -2, 25)]:
        share = step_response(command, speed) / command
        assert lags[mode] == pytest.approx(geared.STEP * (1 - share).sum(), abs=0.02)
        assert fit["gain"] == pytest.approx(share[-1], rel=0.02)
    assert fit["delay"] < 0.02 and fit["held_out_error"] < 1.05 * 0.02 * 2**0.5 / 0.5


def test_the_limits_follow_the_speed_where_the_model_s_do_not(fit):
    limit = fit["limits"]["max_braking"]
    braking = [-step_response(-12, speed)[-1] for speed in (15, 32)]
    driving = [step_response(3, speed)[-1] for speed in (15, 32)]
    print(f"\nbrakes at {np.round(braking, 2)} of {limit:.2f}; drives at {np.round(driving, 2)}")
    assert 0.98 * braking[0] < fit["gain"] * limit <= braking[0] < braking[1]
    assert driving[1] < SETTINGS["vehicles.max_acceleration"] < driving[0]


def test_a_swing_is_as_simulated_and_fades_down_the_string(drive, predict):
    swung = drive(swing)
    error, norms = (
        abs(predict(swung) - swung.gap).max(),
        np.linalg.norm(swung.motion[..., 2], axis=0),
    )
    print(f"\nwithin {error:.3f} m of {np.ptp(swung.gap):.2f}; gains {norms[1:] / norms[:-1]}")
    assert error < 0.05 * np.ptp(swung.gap) and (np.diff(norms) < 0).all()
    assert not (swung.alarm.any() or swung.intervening.any())


def test_the_observer_removes_a_false_position(drive):
    honest = drive(swing).gap
    undefended = NO_MONITOR | {"controller.defence": "none"}
    defended, open_ = (drive(swing, added=ramp(0.5), changes=each) for each in (None, undefended))
    moved = [abs(each.gap - honest).max() for each in (defended, open_)]
    print(f"\ngaps move by {moved[0]:.2f} m, and with no defence by {moved[1]:.1f} m")
    assert moved[0] < 0.3 and moved[1] > 10 and not defended.alarm.any()


def test_a_full_stop_is_as_simulated(drive, predict):
    stopped = drive(stop)
    error = abs(predict(stopped) - stopped.gap).max()
    print(f"\nwithin {error:.2f} m; least gap {stopped.gap.min():.2f} m")
    assert error < 0.5 and stopped.gap.min() > 3 and stopped.motion[-1, :, 1].max() < 0.2


def test_each_guard_keeps_the_margin_against_a_liar_and_a_full_stop(drive):
    unguarded = NO_MONITOR | {"safety.enabled": False}
    whole, filtered, bare = (
        drive(stop, added=ramp(1.5), lies=True, changes=each)
        for each in (None, NO_MONITOR, unguarded)
    )
    first_alarm = whole.time[whole.alarm[:, 1].argmax()]
    gaps = [each.gap[:, 1].min().round(2).item() for each in (whole, filtered, bare)]
    print(f"\nalarm at {first_alarm:.2f} s; least gaps behind the liar {gaps} m")
    assert 2 < first_alarm < 5 and not whole.alarm[:, [0, 2]].any() and whole.gap.min() > 3
    assert filtered.intervening[:, 1].mean() > 0.3
    assert filtered.gap.min() >= SETTINGS["safety.margin"] and bare.gap.min() < 0


def test_with_less_grip_than_the_study_states_the_proof_does_not_apply(drive, fit):
    wet = drive(stop, grip=WET)
    hit = (wet.gap[:, 0] < 0).argmax()
    impact = wet.motion[hit, 1, 1] - wet.motion[hit, 0, 1]
    braking = -wet.motion[:, 1, 2].min()
    print(f"\nbrakes at {braking:.1f} m/s², and hits at {impact:.1f} m/s")
    assert braking < 0.7 * fit["limits"]["max_braking"] and wet.gap[:, 0].min() < 0
