"""Replaced parts, groups of followers, and one car's software on its own."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplatoon
from jaxplatoon import Group, InputError, load, simulate
from jaxplatoon.model.car import Inputs
from jaxplatoon.model.controller import Ploeg
from jaxplatoon.model.observer import Observer
from jaxplatoon.model.transceiver import Message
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


def test_one_cars_step_gives_the_commands_of_the_simulation():
    lie = {
        "kind": "step",
        "links": [[2, 1]],
        "start": 3.0,
        "state": [9.0, 3.0, 0.0],
        "insider": True,
    }
    changes = {"platoon.followers": 3, "run.duration": 20.0, "attacks": [lie], "sensor.rate": 10.0}
    study = load("guarded", changes | {"radio.delay": 0.0, "radio.loss": 0.0})
    study = load(study, {"controller.sampled": True, "sensor.dropout": 0.0})
    run, car = simulate(study).trajectory, jaxplatoon.Car.of(study, 2)

    def step(state, sample):
        time, own, mode, reading, received = sample
        motion = received[:3] + study.platoon.frame(time)
        message = Message(time, motion, received[3:], jnp.zeros(1), 1 + jnp.round(time / 0.1))
        link, _ = car.receive(state.clock, state.links[0], time, message)
        inputs = Inputs(time, own, mode, jaxplatoon.Reading(*reading), jnp.array(False), 0.0)
        return car.step(dataclasses.replace(state, links=(link,)), inputs)

    samples = run.time, run.state[:, 2], run.mode, run.reading[:, 1], run.received[:, 1]
    outputs = eqx.filter_jit(jax.lax.scan)(step, car.start(jnp.zeros(())), samples)[1]
    assert 0 < outputs.alarm.mean() < 1 and (outputs.alarm == run.alarm[:, 1]).all()
    np.testing.assert_allclose(outputs.command[:-1], run.command[:-1, 1], rtol=0, atol=1e-8)
