"""From a study file and a plugin to a user's own parts, and back."""

import dataclasses
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplatoon
import synthesis
from jaxplatoon import InputError
from jaxplatoon.model.vehicle import Platoon
from jaxplatoon.study.io.reader import read_study
from jaxplatoon.study.load import source_of
from tests.plugins.studies import PLUGIN, SMALL, SOFT, load, parts, written


def test_parameters_fill_fields_and_the_rest_keep_their_defaults():
    law = load(SOFT | {"controller.parameters.scale": 3}).controller
    assert type(law) is parts.Soft and law.repeats == 1
    assert (law.scale.dtype, law.scale, law.gains.tolist()) == (float, 3.0, [0.4, 0.9, 0.1])


def test_a_parameter_may_be_an_argument_that_sizes_a_field():
    table = {"law": "parts:Wide", "parameters": {"width": 3, "weights": [1, 2, 3], "scale": 2}}
    law = load({"controller": table}).controller
    assert (law.weights.tolist(), law.scale) == ([1.0, 2.0, 3.0], 2.0)


def test_another_class_does_not_inherit_the_parameters():
    study = load(SOFT | {"controller.parameters.scale": 3})
    changes = {"controller.parameters.command": 1, "controller.law": "parts:Reckless"}
    assert jaxplatoon.load(study, changes).source.spec.controller.parameters == {"command": 1}
    assert jaxplatoon.load(study, {"controller.law": "acc"}).controller.kp == 0.2


@pytest.mark.parametrize(
    ("law", "parameters", "words"),
    [
        ("parts:Sotf", {}, "has no class Sotf. It defines Soft, "),
        ("parts:Stranger", {}, "subclass of jaxplatoon.AbstractController"),
        ("parts:Pulse", {}, "subclass of jaxplatoon.AbstractController"),
        (
            "parts.py:Soft",
            {},
            "should be 'sum', 'mean', 'ploeg', 'acc', 'idm', 'ovrv', or your own",
        ),
        ("others:Soft", {}, "pass --plugin others.py"),
        ("sum", {"scale": 1.0}, "Name its class in controller.law"),
        ("parts:Reckless", {}, "controller.parameters.command: missing"),
        ("parts:Reckless", {"command": "fast"}, "command: should be of the type float"),
        ("parts:Soft", {"scael": 1.0}, "scael: unknown key. Soft has gains, scale, repeats"),
        ("parts:Soft", {"gains": [1.0, 2.0]}, "gains: should be an array of shape (3,)"),
        ("parts:Soft", {"gains": [[1.0], [2.0, 3.0]]}, "rows of one length"),
        ("parts:Soft", {"scale": [1.0]}, "scale: should be one number"),
        ("parts:Soft", {"scale": True}, "scale: should be of the type float"),
        ("parts:Soft", {"scale": float("nan")}, "should hold finite numbers"),
        ("parts:Soft", {"repeats": 1.5}, "repeats: should be of the type int"),
        ("parts:Network", {"mlp": {"layers": [{}]}}, "mlp.layers: should be a list of 2"),
        ("parts:Network", {"mlp": {"layers": [{"bias": [1]}, {}]}}, "mlp.layers.1.bias: should"),
        ("parts:Wide", {"width": -1}, "Wide cannot be made from them"),
    ],
)
def test_refuses_a_part_that_cannot_be_made(law, parameters, words):
    with pytest.raises(InputError, match=re.escape(words)):
        load({"controller.law": law, "controller.parameters": parameters})


@pytest.mark.parametrize(
    ("code", "words"),
    [
        (None, "cannot be read"),
        ("def f(:", "SyntaxError.*line 1"),
        ("x = 1\nx / 0", "at line 2. ZeroDivisionError"),
        ("raise SystemExit(0)", "SystemExit"),
    ],
)
def test_refuses_a_plugin_that_cannot_be_run(tmp_path, code, words):
    if code:
        (tmp_path / "mine.py").write_text(code)
    with pytest.raises(InputError, match=f"--plugin .*mine.py: .*{words}"):
        jaxplatoon.load("paper", plugins=tmp_path / "mine.py")


def test_refuses_two_plugins_of_one_name(tmp_path):
    (tmp_path / "parts.py").write_text("")
    with pytest.raises(InputError, match="both the module 'parts'"):
        jaxplatoon.load("paper", plugins=[PLUGIN, tmp_path / "parts.py"])


@pytest.mark.parametrize(
    "command",
    ["simulate", "certify", "tune", "sweep", "assess", "compare", "export", "tradeoff", "attack"],
)
def test_a_study_alone_never_runs_code(cli, tmp_path, monkeypatch, command):
    (tmp_path / "mine.py").write_text("open('ran', 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    study = written(tmp_path / "study.toml", {"controller.law": "mine:Law"})
    options = [command, study, *["--rate", 1] * (command == "attack")]
    refused = cli(*options)
    assert refused.status == 2 and "--plugin mine.py" in refused.err
    assert not (tmp_path / "ran").exists()
    assert "absent.py: cannot be read" in cli(*options, "--plugin", "absent.py").err


def test_a_plugin_that_was_loaded_before_is_not_remembered(tmp_path):
    load(SOFT)
    path = written(tmp_path / "study.toml", SOFT)
    for verb in (jaxplatoon.load, synthesis.certify, synthesis.sweep, synthesis.tune):
        with pytest.raises(InputError, match="--plugin parts.py"):
            verb(path)


def test_parts_from_python_reach_the_file_and_it_follows_what_was_taken_out():
    attacks = [{"kind": "ramp", "slope": 0.1}, {"kind": "ramp", "slope": 0.2}]
    vary = {f"vary.attacks.{k}.slope": {"uniform": [k, k + 1.0]} for k in (1, 2)}
    study = jaxplatoon.load("paper", SMALL | {"attacks": attacks} | vary)
    attacks = study.attacks[1], parts.Pulse(jnp.ones((1, 2)))
    mine = dataclasses.replace(
        study, controller=parts.Soft(scale=2.0), observer=None, attacks=attacks
    )
    spec = source_of(eqx.tree_at(lambda s: s.platoon.headway, mine, np.array(1.5))).spec
    assert (spec.controller.law, spec.controller.parameters["scale"]) == ("parts:Soft", 2.0)
    assert (spec.attacks[0].slope, spec.attacks[1].model) == (0.2, "parts:Pulse")
    assert {key: x.uniform for key, x in spec.vary.items()} == {"attacks.1.slope": [2, 3]}
    assert spec.platoon.headway == 1.5 and not spec.runs_observer


def test_an_edit_to_a_loaded_part_reaches_the_file():
    study = load({"controller.law": "parts:Network"})
    assert source_of(study).spec == study.source.spec
    edited = eqx.tree_at(lambda s: s.controller.mlp.layers[0].bias, study, jnp.array([1 / 3, 2.0]))
    table = source_of(edited).spec.controller
    assert table.law == "parts:Network"
    assert table.parameters["mlp"]["layers"][0]["bias"] == [1 / 3, 2.0]


def test_a_part_that_its_class_cannot_make_again_needs_the_object(tmp_path):
    other = parts.Network(mlp=eqx.nn.MLP(3, "scalar", 2, 1, jnp.sin, key=jax.random.key(1)))
    changes = {"controller.parameters.scale": 2.0}
    study = jaxplatoon.load(dataclasses.replace(load(), controller=other), changes)
    path = written(
        tmp_path / "study.toml", {"controller": study.source.spec.controller.model_dump()}
    )
    with pytest.raises(InputError, match=r"made in Python.*plugins=\[Network"):
        jaxplatoon.load(path, plugins=[PLUGIN])
    for law in (study.controller, jaxplatoon.load(path, plugins=[other]).controller):
        assert law.mlp.activation is jnp.sin and law.scale == 2.0


def test_a_design_brings_its_law_and_takes_the_studys_away(tmp_path):
    own = written(tmp_path / "own.toml", SOFT | {"controller.parameters.scale": 2.0})
    assert jaxplatoon.load("ramp", design=own, plugins=[PLUGIN]).controller.scale == 2.0
    with pytest.raises(InputError, match="--plugin parts.py"):
        jaxplatoon.load("ramp", design=own)
    assert read_study(own, design="paper").spec.controller == read_study("paper").spec.controller


def test_refuses_a_subclass_of_platoon_by_name():
    study, heavy = load(), type("Heavy", (Platoon,), {"__module__": __name__})
    with pytest.raises(InputError, match="study.platoon, a Heavy.*study.vehicle"):
        synthesis.certify(dataclasses.replace(study, platoon=heavy(**vars(study.platoon))))


def test_refuses_an_attack_on_the_wrong_number_of_links():
    study = dataclasses.replace(load(), attacks=(parts.Pulse(jnp.ones((1, 3))),))
    with pytest.raises(InputError, match=r"Pulse.*needs \(sources, 2\)"):
        synthesis.tune(study)


def test_refuses_groups_by_name():
    group = jaxplatoon.Group([2], vehicle=parts.Draggy())
    with pytest.raises(InputError, match="study.groups: only `simulate`"):
        synthesis.certify(dataclasses.replace(load(), groups=(group,)))


def test_a_subclass_of_the_observer_is_carried_or_refused_and_never_dropped():
    study = load(None, "real-world")
    kind = type("Blind", (type(study.observer),), {"__module__": __name__})
    blind = dataclasses.replace(study, observer=kind(**vars(study.observer)))
    carried = jaxplatoon.load(blind, {"radio.loss": 0.0})
    assert eqx.tree_equal(carried.observer, blind.observer)
    assert eqx.tree_equal(carried.auxiliary_switching, study.auxiliary_switching)
    with pytest.raises(InputError, match=r"observer.model: .*Add a \[radio\]"):
        source_of(dataclasses.replace(load(), observer=blind.observer))
    with pytest.raises(InputError, match="study.observer was changed"):
        source_of(dataclasses.replace(carried, observer=study.observer))


def test_linearise_refuses_an_own_estimator_with_advice_that_works():
    study = load({"observer.model": "parts:Doubter", "platoon.followers": 1}, "real-world")
    with pytest.raises(InputError, match=r"your own Doubter.*replace\(study, observer=None\)"):
        jaxplatoon.linearise(study)
    assert np.isfinite(jaxplatoon.linearise(dataclasses.replace(study, observer=None)).A).all()
