"""What `export` writes and says."""

import dataclasses
import json
import re
import subprocess
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import jax
import pytest

import jaxplatoon
import synthesis
from jaxplatoon.study.io.reader import read_study
from synthesis.cli import run
from synthesis.exporting.statement import design_digest

NAME = 'a* ??= <b>&"é{{x}}\\\n#error \x01'
UNSTABLE = """
[platoon]
followers = 2
lags = [0.5]
headway = 1.0
predecessors = 2
[controller]
defence = "none"
gains = [[-0.5, 1.0, 0.5]]
"""


@pytest.fixture
def export(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    return lambda *given: (run(["export", *given, "--out", "out"]), *capsys.readouterr())


def opening_comment(text):
    return " ".join(text[: text.index("*/")].replace("\n *", " ").split())


def test_c_for_a_certified_design(export, strict_compiler):
    status, out, err = export("guarded", "--format", "c", "--set", "platoon.followers=1")
    assert status == 0 and "NOT CERTIFIED" not in err
    assert re.search(r"A step takes [\d.]+ µs .* while the safety filter acts", out)

    verification = synthesis.verify("out/certificate.json", "out/study.toml")
    comment, checked = opening_comment(Path("out/platoon.h").read_text()), verification.certificate
    assert verification.certified and "WARNING" not in comment
    assert design_digest(read_study("out/study.toml").spec) in comment
    whole, partly = comment.split("as it stands:")[1].split("Proved for a simpler model only:")
    assert f"collision_freedom: {checked.claims['collision_freedom'].reason}" in whole
    assert re.search(r"- string_stability: [^\[]*\[Leaves out: [^\]]*actuator_delay", partly)
    assert "string" not in whole and all(gap in partly for gap in checked.not_covered)

    strict_compiler("out", "-c", "platoon.c", "-fno-stack-protector", "-fno-pic", "-O0")
    symbols = subprocess.check_output(["nm", "-P", "out/platoon.o"], text=True).splitlines()
    kinds = dict(line.split()[:2] for line in symbols)
    assert set(kinds.values()) <= set("TtrU")  # code and constants, and no variable
    called = {name for name, kind in kinds.items() if kind == "U"}
    assert called <= {"floor", "fmod", "fabs", "sqrt", "memset", "memcpy"}

    strict_compiler("out", "example.c", "platoon.c", "-lm", "-o", "example")
    last = subprocess.check_output(["out/example"], text=True).splitlines()[-1]
    gap, speed = map(float, re.findall(r"gap +(\S+) m, speed +(\S+)", last)[0])
    assert (gap, speed) == pytest.approx((5 + 1.2 * 15, 15), abs=0.05)


def test_an_uncertified_design_warns_and_its_name_stays_text(export, strict_compiler):
    Path(f"{NAME}.toml").write_text(UNSTABLE)
    status, out, err = export(f"{NAME}.toml", "--follower", "2")
    comment = opening_comment(Path("out/platoon.h").read_text("ascii"))
    for text in (comment, err):
        assert "NOT CERTIFIED" in text and "no vehicles.max_acceleration" in text
    assert status == 0 and "frozen_stability (refuted)" in comment and "Proved" not in comment
    assert "no [radio]" in out and "no [radio]" in comment
    assert json.loads(Path("out/certificate.json").read_text())["design"]["radio"]["rate"] == 20
    strict_compiler("out", "example.c", "platoon.c", "-lm")


def test_with_no_compiler_the_fmu_has_sources_only(monkeypatch, tmp_path, strict_compiler):
    (tmp_path / "study.toml").write_text(UNSTABLE)
    source = dataclasses.replace(read_study(tmp_path / "study.toml"), name=f"*/ /* ??/{NAME}")
    with monkeypatch.context() as patch:
        patch.delenv("CC", raising=False)
        patch.setenv("PATH", str(tmp_path))
        exported = synthesis.export(source, "fmu", 2)
    assert exported.step_time is None
    assert re.match("No C compiler.* no binary", exported.warnings[-1])
    exported.save(tmp_path)
    with zipfile.ZipFile(tmp_path / "controller.fmu") as unit:
        assert not any(name.startswith("binaries") for name in unit.namelist())
        unit.extractall(tmp_path)
    description = ElementTree.parse(tmp_path / "modelDescription.xml").getroot()
    assert '<b>&"é{{x}}' in description.get("modelName")
    assert "NOT CERTIFIED" in description.get("description")
    assert "packet2_position" in [each.get("name") for each in description.iter("ScalarVariable")]
    strict_compiler(tmp_path / "sources", "-c", "fmu.c", "platoon.c")


def test_a_loop_that_the_hold_makes_unstable_is_not_certified(export, shared, strict_compiler):
    status, out, err = export(str(shared("faults/studies/held-on-export.toml")), "--strict")
    assert status == 1 and out.startswith("Not certified") and "each command held" in out + err
    strict_compiler("out", "example.c", "platoon.c", "-lm", "-o", "example")
    last = subprocess.check_output(["out/example"], text=True).splitlines()[-1]
    assert not abs(float(re.findall(r"command +(\S+)", last)[0])) < 1


def test_the_leader_gets_a_sender(export, strict_compiler):
    assert (
        export("guarded", "--follower", "0", "--prefix", "lead", "--set=platoon.followers=1")[0]
        == 0
    )
    assert "lead_send(" in (header := Path("out/platoon.h").read_text()) and "_step" not in header
    strict_compiler("out", "example.c", "platoon.c", "-lm", "-o", "example")
    assert subprocess.check_output(["out/example"], text=True).count("m/s") == 10


class Endless(jaxplatoon.AbstractLaw):
    def command(self, seen):
        return jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, seen.own[1]), seen.memory


def test_a_loop_with_no_bound_is_refused_by_name():
    changes = {"controller.law": "test_command:Endless", "platoon.followers": 1}
    with pytest.raises(jaxplatoon.InputError, match=r"Endless cannot be written as C.*while_loop"):
        synthesis.export(jaxplatoon.load("guarded", changes, plugins=Endless))


def test_the_digest_follows_the_design_and_not_the_scenario():
    def digest(overrides):
        return design_digest(read_study("guarded", overrides).spec)

    assert digest({}) == digest({"attacks": [], "run.duration": 5})
    changes = [{}, {"controller.gains.1.1": 0.4700001}, {"safety.margin": 1}, {"radio.rate": 5}]
    assert len(set(map(digest, changes))) == len(changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--follower", "-1"], "from 1 to 7"),
        (["--precision", "half"], "'double' or 'single'"),
        (["--prefix", "a b"], "prefix: should be a letter"),
        (["--follower", "8"], "from 1 to 7"),
        (["--set", "controller.gains=[]"], "controller.gains: missing"),
        (["--format", "rust"], "'rust' is not one of"),
    ],
)
def test_refusals(export, arguments, message):
    status, _, err = export(*arguments)
    assert status == 2 and message in err and not Path("out").exists()
