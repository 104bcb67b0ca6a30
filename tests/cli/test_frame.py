"""What every command shares: start-up, bad input, folders and interruption."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxplatoon
from synthesis.cli import runtime


def python(code, cwd, **environment):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    result = subprocess.run(
        [sys.executable, "-c", code],
        cwd=cwd,
        env=inherited | environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return result.stdout.splitlines()[-1]


def test_help_and_refusals_come_before_the_slow_imports(tmp_path):
    (tmp_path / "report.html").touch()
    code = """
import sys
from synthesis.cli import run
slow = lambda *names: [name for name in names if name in sys.modules]
found = [run(["--help"]), slow("numpy", "pydantic", "jax", "matplotlib")]
found += [run(["simulate", "--set", "platoon.headway=-1"]), run(["simulate", "--out", "."])]
found += [run(["compare", "--with", "nothing"]), run(["reproduce", "--out", "."])]
print(found, run(["new", "study.toml"]), slow("jax", "matplotlib"))
"""
    assert python(code, tmp_path) == "[0, [], 2, 2, 2, 2] 0 []"


@pytest.mark.parametrize("chosen", [None, 3])
def test_jax_starts_in_double_precision_with_a_device_for_each_core(tmp_path, chosen):
    code = """
from synthesis.cli.runtime import start_jax
start_jax()
import jax
print(jax.device_count(), jax.config.jax_enable_x64, jax.config.jax_compilation_cache_dir)
"""
    flags = f"--xla_force_host_platform_device_count={chosen}" if chosen else ""
    cache = str(tmp_path / "cache")
    line = python(
        code, tmp_path, XLA_FLAGS=flags, JAX_PLATFORMS="cpu", JAX_COMPILATION_CACHE_DIR=cache
    )
    assert line == f"{chosen or runtime.available_cores()} True {cache}"


def test_the_cache_is_in_the_users_folder_and_is_skipped_if_it_cannot_be(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert runtime.cache_folder() == str(tmp_path / "jaxplatoon")
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert runtime.cache_folder() is None


def test_version(cli):
    assert cli("--version").out == f"jaxplatoon {jaxplatoon.__version__}\n"


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["--set", "platoon.hedway=1"], "headway"),
        (["--set", "platoon.lags=[-0.3, 0.5, 0.7]"], "platoon.lags"),
        (["--set", "platoon.headway=nan"], "platoon.headway"),
        (["--set", "headway"], "key=value"),
        (["--set", "controller.gains=[]"], "controller.gains"),
        (["ramp", "--set", "attacks.1.links=[[3, 1]]"], "[3, 1]"),
        (["low-frequncy"], "low-frequency"),
        (["--design", "absent.toml"], "absent.toml"),
        (["--export", "xlsx"], "xlsx"),
        (["--speed"], "--speed"),
        (["[bold]:smile:[/red]\x1b[2J"], "[bold]:smile:[/red]\\x1b[2J"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing_behind(cli, arguments, named):
    result = cli("simulate", *arguments)
    assert result.status == 2
    assert named in result.err
    assert not list(Path().iterdir())


@pytest.fixture
def interrupted(monkeypatch):
    """Ctrl-C comes as the work starts."""

    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr("synthesis.cli.simulate.start_jax", interrupt)


def test_an_interruption_is_quiet_and_removes_the_empty_folder(cli, interrupted):
    Path("results/simulate-paper").mkdir(parents=True)
    result = cli("simulate")
    assert result.status == 130
    assert "Interrupted" in result.err
    assert [path.name for path in Path("results").iterdir()] == ["simulate-paper"]


def test_an_earlier_result_is_refused_before_the_work_starts(cli, interrupted):
    Path("metrics.json").write_text("earlier")
    result = cli("simulate", "--out", ".")
    assert result.status == 2
    assert "metrics.json" in result.err and "--force" in result.err
    assert cli("simulate", "--out", ".", "--force").status == 130
    assert Path("metrics.json").read_text() == "earlier"


@pytest.mark.parametrize("out", ["file", "file/below", "x" * 300])
def test_a_folder_that_cannot_be_made_is_refused_before_the_work_starts(cli, interrupted, out):
    Path("file").touch()
    result = cli("simulate", "--out", out)
    assert result.status == 2
    assert "--out" in result.err
