"""FMPy validates the FMU, and runs it on the simulator's recorded inputs."""

import shutil
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu

import synthesis

FOLLOWER = 2
MOTION = ["position", "speed", "acceleration"]
PACKET = ["time", *MOTION, "auxiliary1", "auxiliary2", "auxiliary3"]
INPUTS = [*MOTION, "mode", "sensor_gap", "sensor_speed", *(f"packet_{name}" for name in PACKET)]


@pytest.fixture(scope="module")
def path(guarded_study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu")
    synthesis.export(guarded_study, "fmu", FOLLOWER).save(folder)
    return folder / "controller.fmu"


@pytest.fixture
def unit(path, tmp_path):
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
    yield unit
    unit.terminate()
    unit.freeInstance()


@pytest.fixture(scope="module")
def signals(guarded):
    newest, rows = [-1.0, *[0.0] * 6], []
    for row, arrived in zip(guarded.steps, guarded.arrivals(FOLLOWER - 1), strict=True):
        newest = arrived[-1] if len(arrived) else newest
        time, own, mode, reading = guarded.inputs(FOLLOWER, row)
        rows.append((time, *own, mode, *reading, *newest))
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


def test_a_step_may_be_short_but_may_not_pass_over_a_sample(unit):
    speed, sent = unit.references["speed"], unit.references["send_speed"]
    for step in range(11):
        unit.setReal([speed], [step])
        unit.doStep(0.01 * step, 0.01)
        assert unit.getReal([sent]) == pytest.approx([10 * (step == 10)])
    for call in (lambda: unit.doStep(0.11, 0.05), lambda: unit.setReal([sent], [1.0])):
        with pytest.raises(Exception, match="error"):
            call()


def test_its_sources_agree_with_the_standard_s_headers(path, tmp_path, strict_compiler):
    sources = Path(fmpy.extract(path, tmp_path), "sources")
    shutil.copytree(Path(fmpy.__file__).parent / "c-code", tmp_path / "standard")
    (sources / "fmi2_types.h").unlink()
    strict_compiler(sources, "-c", "-I../standard", "-Wmissing-prototypes", "fmu.c")
