"""A user's own diffrax solver, and a user's own call to `diffeqsolve`."""

import os
import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import numpy as np
import pytest

import jaxplatoon
from jaxplatoon import InputError, Status, load, simulate

SMALL = {"platoon.followers": 2, "run": {"duration": 3.0, "output_step": 0.25}}
SMALL |= {"attacks": [{"kind": "step", "start": 0.8, "end": 1.7331, "state": [3.0, 1.0, 0.0]}]}


@pytest.fixture(scope="module")
def study():
    return load("paper", SMALL)


@pytest.fixture(scope="module")
def exact(study):
    return simulate(study)


def test_an_implicit_solver_runs_stiff_gains_in_few_steps(study):
    stiff = load(study, {"controller.gains": 1000 * study.controller.gains})
    controller = diffrax.PIDController(rtol=1e-6, atol=1e-6)
    implicit, explicit = (
        simulate(stiff, method=jaxplatoon.Diffrax(solver, controller, max_steps=1000))
        for solver in (diffrax.Kvaerno5(), diffrax.Tsit5())
    )
    assert (implicit.status, explicit.status) == (Status.OK, Status.UNRESOLVED)
    expected = simulate(stiff, method="direct").trajectory.gap
    np.testing.assert_allclose(implicit.trajectory.gap, expected, rtol=0, atol=1e-3)


def test_constant_steps_are_cut_at_the_jumps(study, exact):
    even = load(study, {"run.step": 0.0731})
    ours = simulate(even, solver=diffrax.Dopri5(), stepsize_controller=diffrax.ConstantStepSize())
    assert ours.ok and ours.method == "adaptive"
    np.testing.assert_allclose(ours.trajectory.state, exact.trajectory.state, rtol=0, atol=1e-4)
    with pytest.raises(InputError, match="cannot be cut"):
        simulate(study, stepsize_controller=diffrax.StepTo(ts=np.array([0.0, 3.0])))


def test_a_users_adjoint_gives_forward_derivatives(study):
    def error(start, **options):
        edited = eqx.tree_at(lambda each: each.attacks[0].start, study, start)
        return simulate(edited, **options).metrics.rms_tracking_error

    ours = jax.jacfwd(lambda start: error(start, adjoint=diffrax.ForwardMode()))(0.9)
    difference = (error(np.asarray(0.9001)) - error(np.asarray(0.8999))) / 2e-4
    assert abs(ours) > 0.01 and ours == pytest.approx(float(difference), rel=1e-4)


ON_TWO_DEVICES = """
import jax, jaxplatoon
study = jaxplatoon.load("paper", {"platoon.followers": 1, "run.duration": 1.0})
def total(headways):
    batch = jaxplatoon.vary(study, lambda each: each.platoon.headway, headways)
    return jaxplatoon.simulate(batch, method="adaptive").metrics.min_gap.sum()
print(jax.device_count(), jax.eval_shape(jax.grad(total), jax.numpy.array([1.0, 1.2])).shape)
"""


def test_a_batch_has_a_gradient_on_several_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    printed = subprocess.check_output([sys.executable, "-c", ON_TWO_DEVICES], env=environment)
    assert printed.split() == [b"2", b"(2,)"]


def test_the_studys_term_goes_straight_into_diffeqsolve(study, exact):
    problem = jaxplatoon.initial_value_problem(study)
    controller = diffrax.PIDController(rtol=1e-9, atol=1e-9)
    solution = diffrax.diffeqsolve(
        problem.term,
        diffrax.Dopri8(),
        problem.t0,
        problem.t1,
        0.01,
        problem.y0,
        stepsize_controller=diffrax.ClipStepSizeController(controller, jump_ts=problem.jump_ts),
    )
    expected = exact.trajectory.deviation[-1, 1:]
    np.testing.assert_allclose(solution.ys.followers[-1], expected, rtol=0, atol=1e-6)
    with pytest.raises(InputError, match="packets is no ODE"):
        jaxplatoon.initial_value_problem(load(study, {"radio.delay": 0.1}))


def test_an_integrator_says_whether_it_can_run_a_study_and_what_that_costs(study, exact):
    limited = load(study, {"vehicles.max_braking": 8.0})
    assert jaxplatoon.Expm().refusal(study) is None
    assert jaxplatoon.Expm().refusal(limited).endswith("linear loop, and this one has saturation.")
    assert jaxplatoon.Expm().cost(study).seconds < jaxplatoon.Diffrax().cost(study).seconds
    assert exact.method == "stepped" and "cheapest" in exact.reason


def test_an_integrators_own_run_is_not_ignored(study):
    class Whole(jaxplatoon.SampledRK4):
        def run(self, *given):
            raise NotImplementedError

    with pytest.raises(InputError, match="Override `stepping`"):
        simulate(study, method=Whole())


class Relay(jaxplatoon.AbstractController):
    """Ploeg's law with its state in a dictionary, and the command sent as its second word."""

    def initial_state(self, followers):
        return {"command": np.zeros(followers), "clock": np.zeros((followers, 2))}

    def message(self, state, own, platoon):
        return jax.numpy.stack([0 * state["command"], state["command"]], axis=-1)

    def __call__(self, view):
        headway, command = view.platoon.headway, view.memory["command"]
        error, rate = (view.ahead[:, :2] - view.own[:, :2] - headway * view.own[:, 1:]).T
        target = 0.2 * error + 0.7 * rate + view.heard_message.sum(axis=1)
        return command, {"command": (target - command) / headway, "clock": 1 + 0 * view.own[:, :2]}


@pytest.mark.parametrize("method", ["stepped", "adaptive"])
def test_a_law_declares_its_state_and_its_message(study, method):
    ploeg = load(study, {"controller.law": "ploeg", "leader.kind": "sine"})
    ours = simulate(eqx.tree_at(lambda each: each.controller, ploeg, Relay()), method=method)
    expected = simulate(ploeg, method="stepped").trajectory.state
    np.testing.assert_allclose(ours.trajectory.state, expected, rtol=0, atol=1e-6)
