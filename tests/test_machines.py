"""GPUs and Windows, through what JAX and the system would report there."""

import sys
import tempfile
import types
from pathlib import Path

import equinox as eqx
import jax
import pytest

import jaxplatoon
import synthesis
from jaxplatoon import InputError
from synthesis.cli import run, runtime
from synthesis.cli.hosts import Hosts
from synthesis.sweeps.budget import chunk_size, host_budget
from synthesis.sweeps.groups import group_samples
from synthesis.sweeps.recipe import Recipe
from synthesis.sweeps.samples import Samples
from tests.rollout.irregular import irregular_tables
from tests.sweep.studies import WAVES, small

TINY = {"platoon.followers": 2, "initial": {}, "run.duration": 1.0}


def assert_full_precision(function, *arguments):
    with jax.enable_x64(False):
        program = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize("method", ["direct", pytest.param("stepped", marks=pytest.mark.slow)])
def test_no_product_in_a_run_or_its_gradient_may_be_rounded_to_tensorfloat(method):
    study = jaxplatoon.load("paper", irregular_tables())  # its observer's matrices are dense

    def loss(gains):
        changed = eqx.tree_at(lambda s: s.controller.gains, study, gains)
        return jaxplatoon.simulate(changed, method=method).metrics.rms_tracking_error

    assert_full_precision(jax.value_and_grad(loss), study.controller.gains)


def test_nor_may_one_in_the_vector_field_for_a_users_solver():
    def rate(time):
        problem = jaxplatoon.initial_value_problem(jaxplatoon.load("paper", irregular_tables()))
        return problem.term.vf(time, problem.y0, None)

    assert_full_precision(rate, jax.numpy.zeros((), "float32"))


@pytest.fixture
def gpus(monkeypatch):
    def install(*limits):
        stats = [limit and {"bytes_limit": limit} for limit in limits]
        devices = [types.SimpleNamespace(memory_stats=lambda x=each: x) for each in stats]
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        monkeypatch.setattr(jax, "local_devices", lambda: devices)

    return install


def test_a_chunk_follows_the_smallest_gpu_and_still_fits_the_host(gpus):
    samples = Samples.of(small(WAVES), 100_000)
    recipe = Recipe.of(samples, group_samples(samples)[0])

    def size(*limits, host=1e11, wanted=None):
        gpus(*limits)
        return chunk_size(recipe, "direct", samples.count, host, wanted)

    assert size(2e8) == pytest.approx(2 * size(1e8), rel=0.1)
    assert size(1e8, 8e10) == size(1e8) < size(None)
    assert size(8e10, host=0.75e9) < size(8e10)
    assert host_budget(None) > 2e9 == host_budget(2e9)
    with pytest.raises(InputError, match="each device has"):
        size(1e8, wanted=samples.count)


def test_a_trajectory_that_fits_the_host_but_not_the_gpu_is_refused(gpus):
    study = jaxplatoon.load("paper")
    gpus(1e5)
    with pytest.raises(InputError, match="This trajectory .* each device has"):
        jaxplatoon.simulate(study)
    with pytest.raises(InputError, match="This assessment .* each device has"):
        synthesis.assess("paper", ["none"])


def test_a_folder_that_denies_writing_is_tried_once(monkeypatch, tmp_path, capsys):
    tried = []

    def deny(path, *_, **__):
        tried.append(Path(path).parent)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    with monkeypatch.context() as patch:
        patch.setattr("os.open", deny)
        patch.setattr(tempfile, "_get_candidate_names", None)  # its loop, which spins on Windows
        assert runtime.cache_folder() is None
        assert run(["simulate", "--out", str(tmp_path)]) == 2
    assert tried == [tmp_path] * 2 and "denied" in capsys.readouterr().err
    assert runtime.cache_folder() == str(tmp_path) and not list(tmp_path.iterdir())


def test_several_machines_are_refused_where_jax_has_no_gloo(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert Hosts().is_first
    with pytest.raises(InputError, match="--coordinator: .*Gloo.*WSL"):
        Hosts("localhost:7700", 2, 0)
