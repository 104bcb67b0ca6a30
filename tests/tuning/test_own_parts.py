"""Tuning a user's own law, and training on a user's own attack."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplatoon
import synthesis
from jaxplatoon.study.load import source_of
from synthesis.tuning.controllers import FieldSpace
from synthesis.tuning.training.batch import training_set
from synthesis.tuning.training.members import KNOTS, Role

SMALL = {"platoon.followers": 2, "tune.steps": 20, "tune.scenarios": 2, "tune.starts": 2}


class Lead(jaxplatoon.AbstractController):
    tunable = ("gains", "cutoff")
    gains: jax.Array
    cutoff: float
    leak: float = 0.5

    def initial_state(self, followers):
        return jnp.zeros(followers), jnp.zeros(followers)

    def __call__(self, view):
        position, speed, _ = (view.heard - view.own).T
        error, (integral, filtered) = position - view.platoon.headway * view.own[:, 1], view.memory
        rates = error - self.leak * integral, self.cutoff * (view.heard[:, 2] - filtered)
        return self.gains @ jnp.stack([error, speed, integral, filtered]), rates


class Network(jaxplatoon.AbstractController):
    tunable = ("mlp",)
    mlp: eqx.nn.MLP

    def __call__(self, view):
        return jax.vmap(self.mlp)(view.heard - view.own), jnp.zeros_like(view.memory)


class Pulse(jaxplatoon.AbstractInjection):
    weights: jax.Array
    start: jax.Array
    end: jax.Array

    def shape(self, elapsed):
        return jnp.where(elapsed < 3.05, 7.0, -2.0) * jnp.eye(1, 6)

    def corners(self):
        return jnp.array([3.05])


def lead():
    return Lead(jnp.array([0.3, 0.6, 0.05, 0.1]), 2.0)


def pulse():
    return Pulse(jnp.ones((1, 2)), jnp.array(10.0), jnp.array(20.0))


def test_the_training_set_holds_the_users_law_and_attack():
    own = dataclasses.replace(
        jaxplatoon.load("paper", SMALL), controller=lead(), attacks=(pulse(),)
    )
    training = training_set(source_of(own), np.random.default_rng(0))
    assert isinstance(training.batch.study.controller, Lead)
    positions = training.batch.study.attacks[0].samples[training.roles[Role.ATTACK]][..., 0, 0]
    expected = np.select([KNOTS < 2, KNOTS < 5.05, KNOTS < 12], [0.0, 7.0, -2.0])
    assert any(np.array_equal(each, expected) for each in positions)


def test_only_the_declared_fields_move_and_a_network_keeps_its_activation():
    def space_of(law):
        study = dataclasses.replace(jaxplatoon.load("paper", SMALL), controller=law)
        return FieldSpace.of(jaxplatoon.load(study).controller, is_free=True)

    space = space_of(lead())
    moved = space.exported([each + 0.5 for each in space.origin()])
    np.testing.assert_allclose(moved.gains, [0.45, 0.9, 0.08, 0.15])
    assert (moved.cutoff, moved.leak) == (3.0, 0.5)

    network = Network(eqx.nn.MLP(3, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0)))
    space = space_of(network)
    moved = space.exported([each + 0.1 for each in space.origin()])
    assert moved.mlp.activation is jnp.tanh
    assert (moved.mlp.layers[0].weight > network.mlp.layers[0].weight).all()


@pytest.mark.parametrize(
    ("tunable", "changes", "words"),
    [
        ((), {}, "is empty"),
        ("gains", {}, "should be a tuple"),
        (("gain",), {}, "'gain' is not one of gains, cutoff, leak"),
        (("cutoff",), {"cutoff": 2}, "floating-point"),
        (("cutoff",), {"cutoff": np.nan}, "must be finite"),
    ],
)
def test_refuses_a_law_that_cannot_be_tuned(tunable, changes, words):
    kind = type("Mine", (Lead,), {"tunable": tunable, "__module__": __name__})
    law = kind(**{"gains": jnp.ones(4), "cutoff": 2.0} | changes)
    study = dataclasses.replace(jaxplatoon.load("paper", SMALL), controller=law, observer=None)
    with pytest.raises(jaxplatoon.InputError, match=words):
        synthesis.tune(study)


def test_a_checkpoint_belongs_to_one_law(tmp_path):
    study, path = jaxplatoon.load("paper", SMALL), tmp_path / "checkpoint.npz"

    def stop(*_):
        raise KeyboardInterrupt

    def begin(law, resume):
        mine = dataclasses.replace(study, controller=law)
        synthesis.tune(mine, checkpoint=path, resume=resume, progress=stop)

    for resume in (False, True):
        with pytest.raises(KeyboardInterrupt):
            begin(lead(), resume)
    for other in (study.controller, dataclasses.replace(lead(), cutoff=3.0)):
        with pytest.raises(jaxplatoon.InputError, match="another study"):
            begin(other, True)


@pytest.mark.slow
def test_tunes_a_users_law_with_no_observer_and_never_calls_it_certified(tmp_path):
    study = dataclasses.replace(
        jaxplatoon.load("paper", SMALL), controller=lead(), observer=None, attacks=(pulse(),)
    )
    tuned = synthesis.tune(study)
    law = tuned.study.controller
    assert type(law) is Lead and law.leak == 0.5 and law.cutoff != 2.0
    assert min(tuned.losses) < -0.02 and not tuned.unmet
    assert not tuned.certified and not tuned.certificate.certified
    assert tuned.verdict == "Not covered by the proofs"
    assert tuned.not_covered == ["your own control law Lead", "your own attack Pulse"]
    for evaluation, each in ((tuned.before, study), (tuned.after, tuned.study)):
        gap = float(jaxplatoon.simulate(each, method="adaptive").trajectory.gap.min())
        assert evaluation.cases["study"]["min_gap"] == pytest.approx(gap, abs=1e-4)
    tuned.save(tmp_path / "design.toml")
    with pytest.raises(jaxplatoon.InputError, match="--plugin test_own_parts.py"):
        jaxplatoon.load(tmp_path / "design.toml")
    saved = jaxplatoon.load(tmp_path / "design.toml", plugins=[Lead])
    assert eqx.tree_equal(saved.controller, law) and saved.attacks == ()
    assert eqx.tree_equal(tuned.own.controller, law) and type(tuned.own.attacks[0]) is Pulse
