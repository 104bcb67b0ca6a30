"""Steady swings behind a sinusoidal leader, against transfer functions."""

import numpy as np
import pytest

import jaxplatoon

LAG, HEADWAY, KP, KD, GAINS, OMEGA = 0.3, 0.9, 0.4, 0.9, [0.5, 1.0, 0.5], 0.9
FACTORS, PERIOD = np.array([1.0, 1.3, 0.8]), 0.1
# A held packet ripples at the packet rate, and the next sender's packets sample that ripple.
HARMONICS = np.arange(-500, 501)
S, MAIN = 1j * (OMEGA + 2 * np.pi * HARMONICS / PERIOD), HARMONICS == 0
# None of these is a multiple of the step, and the first is shorter than one.
DELAYS = [0.007, 0.053, 0.151, 0.233]


def measured(overrides):
    """Each follower's swing in speed over that of the vehicle ahead, as a complex number."""
    platoon = {"followers": 3, "lags": [LAG], "headway": HEADWAY}
    controller = {"defence": "none", "gains": [GAINS], "kp": KP, "kd": KD}
    tables = {"platoon": platoon, "controller": controller, "switching": {}, "initial": {}}
    tables |= {"leader": {"kind": "sine", "omega": OMEGA}, "vehicles.lag_factors": FACTORS}
    rollout = jaxplatoon.simulate(
        jaxplatoon.load("paper", tables | {"run.duration": 70.0} | overrides)
    )
    assert rollout.ok
    time, speed = np.asarray(rollout.trajectory.time), np.asarray(rollout.trajectory.state)[..., 1]
    late = time > 50
    waves = np.column_stack([np.cos(OMEGA * time), -np.sin(OMEGA * time), np.ones_like(time)])
    real, imaginary, _ = np.linalg.lstsq(waves[late], speed[late])[0]
    swings = real + 1j * imaginary
    return swings[1:] / swings[:-1]


def plant(factor, delay=0.0):
    """From a command to the position."""
    return np.exp(-S * delay) / (S**2 * (LAG * factor * S + 1))


def held(delay):
    """The means of exp(-s age) times 1, age and age² / 2, over the ages of the newest packet."""

    def integrals(age):
        return -np.exp(-S * age) * np.cumsum([1 + 0 * S, age * S, (age * S) ** 2 / 2], axis=0)

    return (integrals(delay + PERIOD) - integrals(delay)) / (PERIOD * np.array([S, S**2, S**3]))


def ploeg(link, actuator_delay):
    """The leader has the nominal lag and no delay."""
    positions, command, feedback = [MAIN * 1.0], MAIN / plant(1.0), KP + KD * S
    for factor in FACTORS:
        own = plant(factor, actuator_delay)
        command = feedback * positions[-1] + link * command.sum()
        command /= (HEADWAY * S + 1) * (1 + feedback * own)
        positions.append(own * command)
    return ratios(positions)


def ratios(positions):
    swings = np.array(positions)[:, MAIN].ravel()
    return swings[1:] / swings[:-1]


@pytest.mark.parametrize("delay", DELAYS)
def test_acc_with_an_actuator_delay(delay):
    ours = measured({"controller.law": "acc", "vehicles.actuator_delay": delay})
    np.testing.assert_allclose(ours, ploeg(0, delay), rtol=2e-4)


@pytest.mark.parametrize(("delay", "actuator_delay"), [*zip(DELAYS, DELAYS[::-1], strict=True)])
def test_ploeg_over_a_radio_with_an_actuator_delay(delay, actuator_delay):
    overrides = {"radio.delay": delay, "vehicles.actuator_delay": actuator_delay}
    ours = measured({"controller.law": "ploeg"} | overrides)
    np.testing.assert_allclose(ours, ploeg(held(delay)[0], actuator_delay), rtol=2e-4)


@pytest.mark.parametrize("delay", [0.0, *DELAYS])
def test_the_papers_law_acts_on_packets_brought_up_to_date(delay):
    (k1, k2, k3), ages, positions = GAINS, held(delay), [MAIN * 1.0]
    for factor in FACTORS:
        packet = np.array([S**0, S, S**2]) @ positions[-1]
        heard = k1 * packet @ ages + k2 * packet[1:] @ ages[:2] + k3 * packet[2] * ages[0]
        positions.append(heard / (1 / plant(factor) + k1 * (1 + HEADWAY * S) + k2 * S + k3 * S**2))
    np.testing.assert_allclose(measured({"radio.delay": delay}), ratios(positions), rtol=2e-4)
