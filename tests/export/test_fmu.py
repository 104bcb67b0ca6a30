"""FMPy validates the FMU, and runs it on the simulator's recorded inputs."""

import ctypes
import shutil
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu

import jaxplatoon
import synthesis
from tests.export.conftest import GUARDED

FOLLOWER = 2
MOTION = ["position", "speed", "acceleration"]
PACKET = ["time", *MOTION, "auxiliary1", "auxiliary2", "auxiliary3"]
INPUTS = [*MOTION, "mode", "sensor_gap", "sensor_speed", *(f"packet_{name}" for name in PACKET)]
INPUTS += ["no_target", "set_speed", "packet_word1", "packet_sequence"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu")
    synthesis.export(jaxplatoon.load("guarded", GUARDED), "fmu", FOLLOWER).save(folder)
    return folder / "controller.fmu"


@pytest.fixture(scope="module")
def guarded(path, record):
    """With the delay that FMI adds."""
    return record(path.with_name("study.toml"))


def started(path, tmp_path):
    description = fmpy.read_model_description(path)
    unit = FMU2Slave(
        guid=description.guid,
        unzipDirectory=fmpy.extract(path, tmp_path),
        modelIdentifier=description.coSimulation.modelIdentifier,
    )
    unit.instantiate()
    unit.setupExperiment(startTime=0.0)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    unit.references = {each.name: each.valueReference for each in description.modelVariables}
    return unit


@pytest.fixture
def unit(path, tmp_path):
    yield (unit := started(path, tmp_path))
    unit.terminate()
    unit.freeInstance()


@pytest.fixture(scope="module")
def signals(guarded):
    newest, rows = [-1.0, *[0.0] * 6], []
    for step, arrived in enumerate(guarded.arrivals(FOLLOWER - 1)):
        newest = guarded.packets[arrived[-1], FOLLOWER - 1] if len(arrived) else newest
        time, own, mode, reading, _ = guarded.inputs(FOLLOWER, step)
        rows.append((time, *own, mode, *reading, *newest, 0, 0, 0, round(newest[0] / 0.1) + 1))
    return np.array(rows, [(name, float) for name in ("time", *INPUTS)])


def stepped(unit, rows, names=("command",)):
    outputs = []
    for time, *values in rows.tolist():
        unit.setReal([unit.references[name] for name in INPUTS], values)
        unit.doStep(time, 0.05)
        outputs.append(unit.getReal([unit.references[name] for name in names]))
    return np.array(outputs)


def test_it_is_valid(path):
    assert validate_fmu(str(path)) == []
    assert set(fmpy.supported_platforms(path)) == {fmpy.platform, "c-code"}
    variables = fmpy.read_model_description(path).modelVariables
    assert [each.name for each in variables if each.causality == "input"] == INPUTS
    assert {each.type for each in variables} == {"Real"}


def test_it_gives_the_simulator_s_commands(unit, signals, guarded):
    names = ["command", "alarm", "intervening"]
    outputs = stepped(unit, signals, [*names, *(f"send_{name}" for name in PACKET)])
    for name, values in zip(names, outputs.T, strict=False):
        expected = np.asarray(getattr(guarded.run, name), float)[guarded.steps, FOLLOWER - 1]
        assert abs(values - expected).max() <= 1e-9
    noise = np.array([guarded.study.noise_at(time)[FOLLOWER] for time in signals["time"][:200:20]])
    sent = guarded.packets[:100:10, FOLLOWER] - np.pad(noise, ((0, 0), (1, 0)))
    assert abs(outputs[:200:20, 3:] - sent).max() <= 1e-9


def test_fmpy_simulates_it_with_its_defaults(path, signals, guarded):
    result = fmpy.simulate_fmu(path, input=signals, stop_time=10.0)
    # A step's outputs are read at its end.
    expected = np.asarray(guarded.run.command)[:200, FOLLOWER - 1]
    assert result["command"][1:] == pytest.approx(expected, abs=1e-9)


def test_saving_a_state_and_resetting(unit, signals):
    first = stepped(unit, signals[:100])
    saved = unit.getFMUstate()
    rest = stepped(unit, signals[100:200])
    unit.setFMUstate(saved)
    unit.freeFMUstate(saved)
    assert np.array_equal(stepped(unit, signals[100:200]), rest)
    unit.reset()
    assert np.array_equal(stepped(unit, signals[:100]), first)


def test_a_short_step_holds_the_outputs(unit):
    speed, sent = unit.references["speed"], unit.references["send_speed"]
    for step in range(11):
        unit.setReal([speed], [step])
        unit.doStep(0.01 * step, 0.01)
        assert unit.getReal([sent]) == pytest.approx([10 * (step == 10)])
    for call in (lambda: unit.doStep(0.11, 60.0), lambda: unit.setReal([sent], [1.0])):
        with pytest.raises(Exception, match="error"):
            call()


@pytest.fixture(scope="module")
def filtered(tmp_path_factory):
    folder, alone = (
        tmp_path_factory.mktemp("fmu"),
        {"platoon.followers": 1, "monitor.enabled": False, "controller.defence": "none"},
    )
    exported = synthesis.export(jaxplatoon.load("guarded", alone), "fmu")
    exported.save(folder)
    assert "collision_freedom" in exported.certificate.proved
    return folder / "controller.fmu"


@pytest.mark.parametrize("step", [0.05, 0.01, 0.004, 0.02, 0.1])
def test_the_margin_under_a_standard_master(filtered, tmp_path, step, capsys):
    """It reads the outputs, sets the inputs, and steps. The sender lies, and then stops hard."""
    unit, tick = started(filtered, tmp_path), 0.002
    own, lead, commands, scenes = np.array([0, 20.0, 0]), np.array([29.0, 20.0]), [], []
    for k in range(round(50 / tick)):
        time = k * tick
        scenes.append((lead[0] - own[0], lead[1]))
        if k % round(step / tick) == 0:
            (command,) = unit.getReal([unit.references["command"]])
            gap, speed = scenes[max(k - 25, 0)]
            stamp = np.floor(time / 0.1 + 1e-9) * 0.1
            values = [*own, 1, gap + 0.3, speed + 0.2, stamp, lead[0] + 1000, 20, *[0] * 8]
            unit.setReal([unit.references[name] for name in INPUTS], values)
            unit.doStep(time, step)
        commands.append(command)
        acting, braking = commands[k - 50] if k >= 50 else 0, -8 * (time >= 40 and lead[1] > 0)
        own += tick * np.array([own[1] + own[2] * tick / 2, own[2], (acting - own[2]) / 0.7])
        lead += tick * np.array([lead[1] + braking * tick / 2, braking])
        own[1:], lead[1] = own[1:] if own[1] > 0 else (0, max(own[2], 0)), max(lead[1], 0)
    gaps, has_warned = np.array(scenes)[:, 0], "s of delay" in capsys.readouterr().out
    assert has_warned == (step > 0.05) and gaps.min() < 3
    assert has_warned or gaps.min() >= 0.5


def test_two_units_link_from_their_sources(path, filtered, tmp_path, strict_compiler):
    for name, each in (("first", filtered), ("second", path)):
        fmpy.extract(each, tmp_path / name)
    sources = map(str, tmp_path.glob("*/sources/*.c"))
    strict_compiler(tmp_path, "-O0", "-shared", "-fPIC", *sources, "-lm", "-o", "both.so")
    both = ctypes.CDLL(str(tmp_path / "both.so"))
    assert both.follower1_fmi2DoStep and both.follower2_fmi2DoStep


def test_its_sources_agree_with_the_standard_s_headers(path, tmp_path, strict_compiler):
    sources = Path(fmpy.extract(path, tmp_path), "sources")
    shutil.copytree(Path(fmpy.__file__).parent / "c-code", tmp_path / "standard")
    (sources / "fmi2_types.h").unlink()
    strict_compiler(sources, "-c", "-I../standard", "-Wmissing-prototypes", "fmu.c")
