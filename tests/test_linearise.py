"""Linearisations, against transfer functions derived by hand and against the simulator."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxplatoon
from jaxplatoon import InputError, linearise

OMEGA = np.geomspace(0.01, 5, 30)
S = 1j * OMEGA
LAGS, HEADWAY = [0.3, 0.5, 0.7], 1.2
GAINS = [[0.47, 0.99, 0.44], [0.50, 1.00, 0.50], [0.53, 1.01, 0.70]]


def platoon(overrides=None, preset="paper"):
    return jaxplatoon.load(preset, {"platoon.followers": 3, "initial": {}} | (overrides or {}))


def response(linear, output, source="leader_acceleration", omega=OMEGA):
    return linear[output, source].frequency_response(omega)[0, 0]


def link(linear, follower, omega=OMEGA):
    behind, ahead = (f"acceleration_{k}" for k in (follower, follower - 1))
    return response(linear, behind, omega=omega) / response(linear, ahead, omega=omega)


def papers_polynomials(mode, delay=0.0):
    """Γ = N / D."""
    (k1, k2, k3), late = GAINS[mode - 1], np.exp(-S * delay)
    numerator = late * (k1 + k2 * S + k3 * S**2)
    return numerator, S**2 * (LAGS[mode - 1] * S + 1) + numerator + late * k1 * HEADWAY * S


@pytest.mark.parametrize("mode", [1, 2, 3])
def test_the_papers_law(mode):
    linear, (N, D) = linearise(platoon(), mode), papers_polynomials(mode)
    (k1, k2, k3), gain = GAINS[mode - 1], N / D
    expected = {
        ("acceleration_3", "leader_acceleration"): gain**3,
        ("speed_1", "leader_acceleration"): gain / S,
        ("gap_2", "leader_acceleration"): gain * (1 - gain) / S**2,
        ("spacing_error_1", "leader_acceleration"): (1 - gain * (1 + HEADWAY * S)) / S**2,
        ("command_1", "leader_acceleration"): gain * (LAGS[mode - 1] * S + 1),
        ("gap_2", "estimation_error_position_2_1"): -k1 / D,
        ("acceleration_3", "estimation_error_speed_2_1"): k2 * S**2 / D * gain,
        ("gap_1", "estimation_error_acceleration_2_1"): 0 * S,
        ("acceleration_2", "disturbance_2"): S**2 / D,
    }
    for signals, values in expected.items():
        np.testing.assert_allclose(response(linear, *signals), values, rtol=1e-9, err_msg=signals)
    roots = np.roots([LAGS[mode - 1], 1 + k3, k2 + k1 * HEADWAY, k1])
    np.testing.assert_allclose(linear.poles(), np.sort_complex([*roots] * 3 + [0]), atol=1e-12)
    assert len(linear["acceleration_1", "leader_acceleration"].states) == 3


@pytest.mark.parametrize("law", ["sum", "mean"])
def test_a_look_ahead_graph(law):
    changes = {"platoon.predecessors": 2, "controller.law": law, "controller.defence": "none"}
    linear, (N, D) = linearise(platoon(changes)), papers_polynomials(1)
    vehicle, spacing = S**2 * (LAGS[0] * S + 1), GAINS[0][0] * HEADWAY * S
    loop = vehicle + 2 * N + spacing if law == "sum" else 2 * (vehicle + N) + 3 * spacing
    np.testing.assert_allclose(response(linear, "acceleration_2"), N * (1 + N / D) / loop)
    np.testing.assert_allclose(
        response(linear, "gap_2", "attack_position_2_0"), -GAINS[0][0] / loop
    )


def test_msr_is_linearised_with_every_link_and_says_so():
    changes = {"platoon.predecessors": 2, "controller.law": "mean"}
    with pytest.warns(UserWarning, match="MSR"):
        trimmed = linearise(platoon(changes | {"controller.defence": "msr"}))
    whole = linearise(platoon(changes | {"controller.defence": "none"}))
    np.testing.assert_array_equal(trimmed.A, whole.A)
    assert "MSR" in repr(trimmed)


def baseline(law, headway, changes=None, **options):
    tables = {
        "platoon": {"followers": 2, "lags": [0.1], "headway": headway},
        "controller": {"law": law, "defence": "none", "kp": 0.2, "kd": 0.7},
        "switching": {},
    }
    study = jaxplatoon.load("paper", tables | {"initial": {}, "run.duration": 1} | (changes or {}))
    return linearise(study, **options)


def test_ploegs_law_hears_the_leaders_command():
    linear = baseline("ploeg", 0.5)
    for follower in (1, 2):
        np.testing.assert_allclose(link(linear, follower), 1 / (0.5 * S + 1))


@pytest.mark.parametrize(
    ("law", "link_delay", "published"),
    [("ploeg", 0.02, 0.25), ("ploeg", 0.15, 0.70), ("acc", 0.15, 3.16)],
)
def test_the_shortest_string_stable_headways_of_ploeg_and_others(law, link_delay, published):
    delays = {"radio.delay": link_delay - 0.005, "radio.rate": 100, "vehicles.actuator_delay": 0.2}
    omega = np.geomspace(3e-3, 10, 300)

    def excess(headway):
        return abs(link(baseline(law, headway, delays), 2, omega)).max() - 1

    assert excess(published - 0.005) > 0 >= excess(published + 0.005)


def test_a_higher_pade_order_comes_closer_to_the_delay():
    study, (N, D) = platoon({"vehicles.actuator_delay": 0.3}), papers_polynomials(1, 0.3)
    systems = [linearise(study, pade=order) for order in (0, 3, 8)]
    errors = [abs(link(linear, 1) - N / D).max() for linear in systems]
    assert errors[0] > 0.1 > 1e-4 > errors[1] > 1e-11 > errors[2]
    assert "Left out are the delays: the actuator's 0.3 s" in repr(systems[0])
    assert "order 3" in repr(systems[1])


@pytest.mark.slow
@pytest.mark.parametrize("law", ["sum", "ploeg"])
def test_packets_sensor_and_filter_follow_the_simulator(law):
    changes = {
        "platoon": {"followers": 2, "lags": [0.3], "headway": 1.2},
        "controller": {"law": law, "defence": "none", "gains": GAINS[:1], "kp": 0.4, "kd": 0.9},
        "leader": {"kind": "sine", "omega": 1.0, "amplitude": 0.5},
        "sensor": {"rate": 20, "delay": 0.05, "gap_error": 0, "speed_error": 0},
    }
    quiet = {"switching": {}, "attacks": [], "radio.loss": 0, "monitor.enabled": False}
    study = jaxplatoon.load("guarded", changes | quiet | {"run.duration": 60})
    run = jaxplatoon.simulate(study).trajectory
    time, speed = np.asarray(run.time)[400:], np.asarray(run.deviation)[400:, :, 1]
    real, imaginary = np.linalg.lstsq(np.column_stack([np.cos(time), -np.sin(time)]), speed)[0]
    measured = (real + 1j * imaginary)[1] / (real + 1j * imaginary)[0]
    linear = linearise(study)
    # An error of a quarter of the sensor's period in any one path is larger than this.
    assert abs(link(linear, 1, 1.0) - measured) < 2e-3
    for words in ("packet's mean age of 0.15 s", "saturation", "safety filter", "Nyquist"):
        assert words in repr(linear)


def test_the_frozen_observer_is_the_papers_and_ignores_the_leader():
    linear, (N, D) = linearise(platoon(), auxiliary_mode=1), papers_polynomials(1)
    A, B, C, Lz, Ly, Lx = -1.0, 1.0, 1.0, 1.386, 2.56, -1.805  # of the position channel
    estimate = -Lx * C * B / (S * (S - A + Lz * C) + Ly * (S - A) - Lx * C * B)
    ours = response(linear, "estimate_position_2_1", "attack_position_2_1")
    np.testing.assert_allclose(ours, estimate)
    gap = response(linear, "gap_2", "attack_position_2_1")
    np.testing.assert_allclose(gap, -GAINS[0][0] * (1 - estimate) / D)
    np.testing.assert_allclose(link(linear, 2), N / D, rtol=1e-6)
    assert len(set(linear.states)) == len(linear.A)


class Own(jaxplatoon.AbstractController):
    """PI on the spacing error, through `shape`."""

    shape: object
    feedforward: float = 0.0

    def initial_state(self, followers):
        return {"integral": jnp.zeros(followers)}

    def __call__(self, view):
        position, speed, _ = (view.heard - view.own).T
        error = position - view.platoon.headway * view.own[:, 1]
        command = 0.5 * self.shape(error) + speed + 0.05 * view.memory["integral"]
        return command + self.feedforward * view.heard_command, {"integral": error}


def own(*arguments):
    return linearise(dataclasses.replace(platoon(), controller=Own(*arguments)))


@pytest.mark.filterwarnings("error")
def test_a_users_own_law_even_in_single_precision():
    with jax.enable_x64(False):
        linear = own(jnp.tanh)
    pi, vehicle = 0.5 + 0.05 / S, S**2 * (LAGS[0] * S + 1)
    expected = (pi + S) / (vehicle + pi * (1 + HEADWAY * S) + S)
    np.testing.assert_allclose(link(linear, 2), expected, rtol=1e-10)
    assert "controller_integral_2" in linear.states


def test_a_law_with_no_true_linearisation_is_never_passed_in_silence():
    with pytest.warns(UserWarning) as caught:
        linear = own(lambda error: abs(error) + 1, 1.0)
    assert [("equilibrium" in str(x.message), "corner" in str(x.message)) for x in caught] == [
        (True, False),
        (False, True),
    ]
    assert "command_1" not in linear.outputs and "command_1 is no output" in repr(linear)
    with pytest.raises(InputError, match="no finite derivative"):
        own(jnp.cbrt)


def test_python_control_gets_the_names_and_the_margins():
    control = pytest.importorskip("control")
    linear, (N, D) = linearise(platoon()), papers_polynomials(1)
    system = linear.to_control()
    assert (system.input_labels, system.output_labels) == ([*linear.inputs], [*linear.outputs])
    np.testing.assert_allclose(system["acceleration_1", "leader_acceleration"](S), N / D)
    assert linear["acceleration_2", "leader_acceleration"].to_control().dcgain() == pytest.approx(1)

    def loop(omega):
        (k1, k2, k3), s = GAINS[0], 1j * omega
        return (k1 * (1 + HEADWAY * s) + k2 * s + k3 * s**2) / (s**2 * (LAGS[0] * s + 1))

    crossover = brentq(lambda omega: abs(loop(omega)) - 1, 0.1, 10)
    _, phase_margin, _, frequency = control.margin(linear.loop_gain(2).to_control())
    assert frequency == pytest.approx(crossover)
    assert phase_margin == pytest.approx(180 + np.angle(loop(crossover), deg=True))


def test_bad_arguments_and_a_missing_extra_are_named(monkeypatch):
    study = platoon()
    for name, value in [
        ("mode", 0),
        ("mode", 4),
        ("mode", 1.5),
        ("pade", 9),
        ("auxiliary_mode", 3),
    ]:
        with pytest.raises(InputError, match=f"^{name}: should be a whole number"):
            linearise(study, **{name: value})
    with pytest.raises(InputError, match="runs no observer"):
        linearise(platoon({"controller.defence": "none"}), auxiliary_mode=1)
    with pytest.raises(InputError, match="leaves out its gains"):
        linearise(platoon({"controller.gains": []}))
    with pytest.raises(InputError, match="no output 'gap1'. The nearest is 'gap_1'"):
        linearise(study)["gap1", "leader_acceleration"]
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[control\]"'):
        linearise(study).to_control()
