"""Noise-free figures of the presets, from a separate Runge-Kutta integration of the paper."""

import json
import os
import subprocess
import sys

import pytest

import jaxplatoon

NAMES = (
    "final_tracking_error",
    "peak_tracking_error",
    "rms_tracking_error",
    "min_gap",
    "rms_estimation_error",
)
REFERENCE = {
    ("low-frequency", "observer"): (4.92937, 10.25037, 2.52935, 25.88322, 0.43861),
    ("low-frequency", "none"): (140.18704, 158.16823, 65.08734, 3.57572),
    ("ramp", "observer"): (1.54800, 3.31056, 1.20540, 25.88322, 0.28165),
    ("ramp", "none"): (105.43665, 105.43665, 33.65728, 13.27100),
    ("single-link", "observer"): (0.71023, 2.33396, 0.51209, 25.88322, 0.16516),
    ("single-link", "none"): (21.81900, 22.93610, 11.48209, 6.06398),
    ("msr-comparison", "observer"): (0.12335, 5.62470, 1.64617, 25.83118, 1.94092),
    ("msr-comparison", "msr"): (83.04461, 83.04461, 38.48386, 9.40000),
}


@pytest.mark.parametrize(("preset", "defence"), REFERENCE)
def test_presets_give_the_reference_figures(preset, defence):
    study = jaxplatoon.load(preset, {"controller.defence": defence})
    rollout = jaxplatoon.simulate(study, trajectory=False)
    expected = dict(zip(NAMES, REFERENCE[preset, defence], strict=False))
    ours = {name: float(getattr(rollout.metrics, name)) for name in expected}
    tolerance = 1e-3 if defence == "msr" else 1e-4
    assert rollout.ok
    assert rollout.backend == "native"
    assert ours == pytest.approx(expected, rel=tolerance, abs=tolerance)


FRESH_PROCESS = """
import json, jax
before = dict(jax.config.values)
import jaxplatoon
[getattr(jaxplatoon, name) for name in jaxplatoon.__all__]
rollout = jaxplatoon.simulate(jaxplatoon.load("low-frequency"), trajectory=False)
print(json.dumps({
    "changed": [name for name, value in before.items() if jax.config.values[name] != value],
    "dtype": str(rollout.metrics.min_gap.dtype),
    "metrics": {name: float(value) for name, value in rollout.metrics.as_dict().items()},
}))
"""


@pytest.fixture(scope="module")
def fresh_process():
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    command = [sys.executable, "-c", FRESH_PROCESS]
    return json.loads(subprocess.check_output(command, env=environment))


def test_importing_and_simulating_change_no_jax_setting(fresh_process):
    assert fresh_process["changed"] == []
    assert fresh_process["dtype"] == "float32"


def test_single_precision_gives_three_digits(fresh_process):
    ours = [fresh_process["metrics"][name] for name in NAMES]
    assert ours == pytest.approx(REFERENCE["low-frequency", "observer"], rel=1e-3)
