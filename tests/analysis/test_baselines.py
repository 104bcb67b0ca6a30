from pathlib import Path

from jaxplatoon.study.io.reader import read_study
from synthesis.baselines import candidates


def entered(wanted, overrides=None):
    def with_design(file):
        return read_study("ramp", overrides, design=file)

    return {each.name: each.spec for each in candidates(with_design(None), wanted, with_design)}


def test_words_choose_the_controller_and_leave_the_scenario():
    specs = entered(["ploeg", "acc", "none", "msr", "none"])
    assert {name: (s.controller.law, s.controller.defence) for name, s in specs.items()} == {
        "own design": ("sum", "observer"),
        "ploeg": ("ploeg", "none"),
        "acc": ("acc", "none"),
        "none": ("sum", "none"),
        "msr": ("sum", "msr"),
    }
    assert all(spec.attacks == read_study("ramp").spec.attacks for spec in specs.values())


def test_a_baseline_study_is_compared_with_the_papers_law():
    specs = entered(["observer", "paper"], {"controller.law": "ploeg"})
    assert [spec.runs_observer for spec in specs.values()] == [False, True, True]


def test_a_study_with_no_design_does_not_enter():
    assert list(entered(["ploeg", "acc"], {"controller.gains": []})) == ["ploeg", "acc"]


def test_files_of_one_name_are_told_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = ["a/design.toml", "b/design.toml", "a/fast.toml", "b/fast.toml"]
    for headway, file in enumerate(files, 1):
        Path(file).parent.mkdir(exist_ok=True)
        Path(file).write_text(f'extends = "paper"\nplatoon.headway = {headway}')
    assert {name: spec.platoon.headway for name, spec in entered(files).items()} == {
        "own design": 1.2,
        "a/design.toml": 1,
        "b/design.toml": 2,
        "fast": 3,
        "b/fast.toml": 4,
    }
