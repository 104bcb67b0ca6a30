import re
from pathlib import Path

import pytest

from jaxplatoon.study.io.reader import preset_names, read_study

COUNTER = {"run.generator": "counter"}


@pytest.mark.parametrize("preset", preset_names())
def test_the_new_study_is_the_preset_written_out(cli, preset):
    assert cli("new", "folder/mine.toml", "--from", preset).status == 0
    assert not re.search("(?m)^extends", Path("folder/mine.toml").read_text())
    assert read_study("folder/mine.toml").spec == read_study(preset, COUNTER).spec


def test_the_commented_examples_are_valid(cli):
    cli("new", "mine.toml")
    study, examples = Path("mine.toml").read_text().split("\n##", 1)
    Path("mine.toml").write_text(study + "\n##" + examples.replace("\n# ", "\n"))
    spec = read_study("mine.toml").spec
    assert spec.attacks and spec.radio and spec.vehicles.max_braking and spec.vary


def test_a_file_is_overwritten_only_when_asked(cli):
    Path("mine.toml").write_text("mine")
    assert cli("new", "mine.toml").status == 2
    assert Path("mine.toml").read_text() == "mine"
    assert cli("new", "mine.toml", "--force").status == 0
    assert read_study("mine.toml").spec == read_study("paper", COUNTER).spec


@pytest.mark.parametrize(
    ("arguments", "mend"),
    [(["a.toml", "--from", "rmap"], "'ramp'"), ([".", "--force"], "folder"), (["x" * 300], "long")],
)
def test_bad_input_is_refused(cli, arguments, mend):
    result = cli("new", *arguments)
    assert result.status == 2
    assert mend in result.err
    assert not list(Path().iterdir())
