import json
import subprocess
import sys
from pathlib import Path

import pytest

LOADED = """
import sys
from synthesis.cli import run
status = run(sys.argv[1:])
print(status, sorted({"cvxpy", "jax", "matplotlib"} & sys.modules.keys()))
"""


def test_it_loads_no_solver_no_jax_and_no_matplotlib(stored_certificate):
    arguments = ["verify", stored_certificate, "--design", "paper"]
    lines = subprocess.check_output([sys.executable, "-c", LOADED, *arguments], text=True)
    assert lines.splitlines()[0] == "Certified"
    assert lines.splitlines()[-1] == "0 []"


def test_each_claim_that_fails_is_named(cli, stored_certificate):
    document = json.loads(stored_certificate.read_text())
    document["claims"]["residual_gain"]["figures"]["gamma_r"] = 1.0
    del document["claims"]["observability"]
    document["claims"]["[red]\x1b[2J"] = document["claims"]["frozen_stability"]
    Path("changed.json").write_text(json.dumps(document))
    result = cli("verify", "changed.json")
    assert result.status == 1
    assert result.out.startswith("The certificate is not valid")
    named = {line.split(":")[0][4:] for line in result.out.splitlines() if line.startswith("  - ")}
    assert named == {"residual_gain", "observability", "[red]\\x1b[2J"}


def test_another_design_is_told_apart(cli, stored_certificate):
    Path("other.toml").write_text('extends = "paper"\nplatoon.headway = 1.3')
    result = cli("verify", stored_certificate, "--design", "other.toml")
    assert result.status == 1
    assert "platoon.headway" in result.out and "Certified" not in result.out


@pytest.mark.parametrize("text", [None, "", "[1]", '{"claims": {}}', "format = 1"])
def test_a_file_that_is_no_certificate_exits_2(cli, text):
    if text is not None:
        Path("file.json").write_text(text)
    result = cli("verify", "file.json")
    assert result.status == 2
    assert "file.json" in result.err


def test_strict_fails_for_what_the_study_adds(cli, stored_certificate):
    Path("frozen.toml").write_text('extends = "paper"\nattacks = [{ kind = "freeze" }]')
    assert cli("verify", stored_certificate, "--design", "ramp", "--strict").status == 0
    lenient = cli("verify", stored_certificate, "--design", "frozen.toml")
    assert lenient.status == 0 and "freeze" in lenient.out and "Certified" not in lenient.out
    strict = cli("verify", stored_certificate, "--design", "frozen.toml", "--strict")
    assert strict.status == 1 and "--strict fails" in strict.out
