"""A rollout under JAX's transformations, with a user's controller, and when it goes wrong."""

import dataclasses
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplatoon
from jaxplatoon import Status

SMALL = {"platoon.followers": 2, "run.duration": 20.0, "run.method": "direct"}
SMALL |= {"attacks.1.start": 1.0, "controller.defence": "none"}


def with_gains(study, gains):
    return eqx.tree_at(lambda study: study.controller.gains, study, np.asarray(gains))


@pytest.fixture(scope="module")
def study():
    return jaxplatoon.load("ramp", SMALL)


def test_filter_vmap_under_filter_jit_equals_single_runs(study):
    members = np.multiply.outer([0.8, 1.0, 1.3], study.controller.gains)
    axes = eqx.tree_at(lambda study: study.controller.gains, jax.tree.map(lambda _: -1, study), 0)
    axes = jax.tree.map(lambda axis: None if axis < 0 else axis, axes)
    mapped = eqx.filter_jit(eqx.filter_vmap(jaxplatoon.simulate, in_axes=(axes,)))
    states = mapped(with_gains(study, members)).trajectory.state
    for state, gains in zip(states, members, strict=True):
        single = jaxplatoon.simulate(with_gains(study, gains))
        np.testing.assert_allclose(state, single.trajectory.state, rtol=0, atol=1e-9)


def test_a_study_of_jax_arrays_keeps_the_fastest_path_when_closed_over(study):
    on_device = jax.tree.map(jnp.asarray, study)

    @jax.jit
    def run(gains):
        edited = eqx.tree_at(lambda study: study.controller.gains, on_device, gains)
        return jaxplatoon.simulate(edited, method="auto")

    rollout = run(study.controller.gains)
    assert rollout.backend == "native"
    expected = jaxplatoon.simulate(study).trajectory.state
    np.testing.assert_allclose(rollout.trajectory.state, expected, rtol=0, atol=1e-5)


def test_an_unstable_design_is_marked_diverged(study):
    rollout = jaxplatoon.simulate(with_gains(study, -study.controller.gains))
    assert rollout.status == Status.DIVERGED and not rollout.ok
    assert "diverged" in repr(rollout)
    assert jaxplatoon.simulate(study).status == Status.OK


def test_gains_that_outgrow_the_steps_are_marked_unresolved(study):
    rollout = jaxplatoon.simulate(with_gains(study, 40 * study.controller.gains))
    assert rollout.status == Status.UNRESOLVED
    assert "Load it again" in repr(rollout)


class Layered(jaxplatoon.AbstractController):
    """The paper's law as a network with a hidden layer, whose activation is no array."""

    network: eqx.nn.MLP

    def __call__(self, view):
        error = (view.heard - view.own).at[:, 0].add(-view.platoon.headway * view.own[:, 1])
        commands = jnp.sum(view.mode * jax.vmap(self.network)(error), axis=-1)
        return commands, jnp.zeros_like(view.memory)


def test_a_users_own_controller_runs_and_equals_the_law_that_it_imitates(study):
    network = eqx.nn.MLP(3, 3, 6, 1, use_bias=False, use_final_bias=False, key=jax.random.key(0))
    both_signs = np.vstack([np.eye(3), -np.eye(3)])  # relu(x) - relu(-x) = x
    weights = [both_signs, study.controller.gains @ both_signs.T]
    network = eqx.tree_at(lambda net: [layer.weight for layer in net.layers], network, weights)
    edited = dataclasses.replace(study, controller=Layered(network))
    rollout = jaxplatoon.simulate(edited, method="auto")
    assert rollout.ok and rollout.backend == "native"
    expected = jaxplatoon.simulate(study).trajectory
    np.testing.assert_allclose(rollout.trajectory.state, expected.state, rtol=0, atol=1e-5)
    np.testing.assert_allclose(rollout.trajectory.command, expected.command, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("method", "overrides"),
    [
        ("tabulated", {}),
        ("direct", {"noise.enabled": True}),
        ("stepped", {"radio": {"delay": 0.1, "loss": 0.1}, "vehicles.max_braking": 8.0}),
        ("stepped", {"radio.loss": 0.1, "noise.enabled": True, "run.generator": "counter"}),
    ],
)
def test_a_rollout_and_its_gradient_lower_for_cuda_with_no_host_callbacks(method, overrides):
    study = jaxplatoon.load("benchmark", overrides)

    def loss(design, amplitudes):
        edited = eqx.tree_at(lambda study: (study.controller, study.observer), study, design)
        batch = jaxplatoon.vary(edited, lambda study: study.attacks[0].amplitude, amplitudes)
        return jaxplatoon.simulate(batch, method=method).metrics.rms_tracking_error.mean()

    export = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])
    exported = export((study.controller, study.observer), np.linspace(5, 30, 8))
    program = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in program
    assert not re.search(
        r"custom_call @(\w*callback|jaxplatoon)|stablehlo\.(send|recv|infeed|outfeed)", program
    )


@pytest.mark.parametrize("method", ["direct", "stepped"])
def test_a_trajectory_holds_no_memory_for_the_steps_between_its_samples(method):
    changes = {"platoon.followers": 100, "run.output_step": 1.0, "run.step": 0.002}
    study = jaxplatoon.load("ramp", SMALL | changes)
    run = jax.jit(lambda: jaxplatoon.simulate(study, method=method).trajectory)
    states_at_every_step = 8 * 3 * 100 * 20.0 / 0.002
    assert run.lower().compile().memory_analysis().temp_size_in_bytes < states_at_every_step / 4


def test_a_trajectory_lowers_for_cuda(study):
    def gaps(starts):
        batch = jaxplatoon.vary(study, lambda study: study.attacks[0].start, starts)
        return jaxplatoon.simulate(batch, trajectory=True).trajectory.gap

    exported = jax.export.export(jax.jit(gaps), platforms=["cuda"])(np.linspace(1, 2, 4))
    assert exported.out_avals[0].shape == (4, study.run.samples, 2)
