"""Replaced parts, groups of followers, and one car's software on its own."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplatoon
from jaxplatoon import Group, InputError, load, simulate
from jaxplatoon.model.controller import Ploeg
from jaxplatoon.model.observer import Observer
from jaxplatoon.model.vehicle import Platoon

QUIET = {"platoon.followers": 3, "initial": {}, "run.duration": 60.0, "run.output_step": 0.5}
QUIET |= {"controller.gains": [[0.5, 1.0, 0.3]] * 3, "controller.defence": "none"}
DRAG = 1e-3


def as_subclass(subclass, part):
    return subclass(**{field.name: getattr(part, field.name) for field in dataclasses.fields(part)})


class DraggyPlatoon(Platoon):
    def rate(self, mode, state, command):
        return super().rate(mode, state, command - DRAG * (self.cruise_speed + state[:, 1]) ** 2)


class Draggy(jaxplatoon.AbstractVehicle):
    def vector_field(self, state, command, conditions):
        net = command - DRAG * conditions.speed**2
        return jnp.stack([state[1], state[2], conditions.inverse_lag * (net - state[2])])


def steady_error(study):
    """The spacing error at which the law just cancels the drag."""
    return DRAG * study.platoon.cruise_speed**2 / 0.5


@pytest.mark.parametrize("method", ["auto", "adaptive"])
def test_a_platoon_with_drag_has_one_answer(method):
    study = load("paper", QUIET)
    study = dataclasses.replace(study, platoon=as_subclass(DraggyPlatoon, study.platoon))
    errors = simulate(study, method=method).trajectory.spacing_error[-1]
    np.testing.assert_allclose(errors, steady_error(study), rtol=1e-6)
    with pytest.raises(InputError, match="a vehicle of your own"):
        simulate(study, method="tabulated")


def test_only_the_followers_of_a_group_have_its_parts():
    study = load("paper", QUIET)
    acc = Ploeg(np.array(1.0), np.array(2.0), cooperative=False)
    groups = Group([3], vehicle=Draggy()), Group([1], controller=acc, vehicle=Draggy())
    rollout = simulate(dataclasses.replace(study, groups=groups))
    expected = steady_error(study) * np.array([0.5, 0.0, 1.0])
    np.testing.assert_allclose(rollout.trajectory.spacing_error[-1], expected, atol=1e-5)
    with pytest.raises(InputError, match="follower 3 is named twice"):
        simulate(dataclasses.replace(study, groups=(*groups, Group([3]))))


class Blind(Observer):
    def estimate(self, state):
        return 0 * super().estimate(state)


@pytest.mark.parametrize("link", [{}, {"radio.delay": 0.1}], ids=["continuous", "packets"])
def test_an_observer_whose_estimate_is_zero_is_no_defence(link):
    short = {"platoon.followers": 2, "run.duration": 12.0, "attacks.1.start": 1.0, "run.step": 0.02}
    study = load("ramp", short | link)
    blind = dataclasses.replace(study, observer=as_subclass(Blind, study.observer))
    expected = simulate(load(study, {"controller.defence": "none"})).trajectory
    assert abs(expected.attack).max() > 1
    np.testing.assert_allclose(simulate(blind).trajectory.gap, expected.gap, rtol=0, atol=1e-6)


def test_one_cars_step_gives_the_commands_and_packets_of_the_simulation():
    lie = {
        "kind": "step",
        "links": [[2, 1]],
        "start": 3.0,
        "state": [9.0, 3.0, 0.0],
        "insider": True,
    }
    changes = {"platoon.followers": 3, "run.duration": 20.0, "attacks": [lie], "sensor.rate": 10.0}
    study = load("guarded", changes | {"radio.delay": 0.0, "radio.loss": 0.0})
    run, onboard = simulate(study).trajectory, jaxplatoon.Onboard.of(study, 2)

    def given(time, reading, received):
        mode = study.auxiliary_switching.mode_at(time + 1e-9)
        packet = jaxplatoon.Packet(received[:3], received[3:], jnp.zeros(1), True, mode, 0.1)
        return jaxplatoon.Reading(*reading), jax.tree.map(lambda x: jnp.asarray(x)[None], packet)

    def step(state, sample):
        own, mode, *rest = sample
        state, command, sent = onboard.step(state, own, *given(*rest), jnp.eye(3)[mode - 1], 2)
        return state, (command, state.guard.alarm, jnp.append(sent.motion, sent.auxiliary))

    samples = run.deviation[:, 2], run.mode, run.time, run.reading[:, 1], run.received[:, 1]
    start = onboard.start(*given(*(each[0] for each in samples[2:])))
    commands, alarms, sent = eqx.filter_jit(jax.lax.scan)(step, start, samples)[1]
    assert 0 < alarms.mean() < 1 and (alarms == run.alarm[:, 1]).all()
    np.testing.assert_allclose(commands, run.command[:, 1], rtol=0, atol=1e-8)
    np.testing.assert_allclose(sent, run.received[:, 2], rtol=0, atol=1e-8)
