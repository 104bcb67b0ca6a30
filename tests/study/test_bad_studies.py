"""Each mistake gets a message with the key and the mend."""

import subprocess
import sys

import pytest

from jaxplatoon import InputError, limits
from jaxplatoon.study.io.document import parse_settings
from jaxplatoon.study.io.reader import read_study

MISTAKES = {
    "platoon.lags.2=-0.5": ["platoon.lags.2", "positive"],
    "platoon.headway=nan": ["platoon.headway", "finite"],
    "platoon.headway=1,2": ["platoon.headway", "such as 1.5"],
    "platoon.headwy=1": ["platoon.headwy", "mean platoon.headway?"],
    "run.headway=1": ["run.headway", "mean platoon.headway?"],
    "attacks.1.slop=1": ["attacks.1.slop", "mean attacks.1.slope?"],
    "attacks.1.omega=1": ["attacks.1.omega", "attacks.1.kind to sine"],
    "attacks.1.kind=sin": ["attacks.1.kind", "sine, ramp"],
    "attacks.0.start=1": ["attacks.0.start", "count from 1"],
    "attacks[1].start=1": ["attacks[1].start", "attacks.1.start"],
    "attacks.1.end=2": ["attacks.1.end", "after start"],
    "attacks.1.links=[[4,2]]": ["attacks.1.links", "vehicle 4 receives from [3]"],
    "attacks.1.auxiliary=[1]": ["attacks.1.auxiliary", "Give 3"],
    "controller.gains.2=[1,2]": ["controller.gains.2", "3 entries"],
    "controller.gains=[[1,2,3]]": ["controller.gains", "Give 3"],
    "observer.modes.2.Lx=[[1,2],[3,4]]": ["observer.modes.2.Lx", "3 rows of 3"],
    "platoon.links=[[1,0],[2,1]]": ["vehicle 3", "Assumption 1", "[3, 2]"],
    "platoon.links=[[1,2]]": ["vehicle 1", "Assumption 1", "[receiver, sender]"],
    "platoon.links=[[9,0]]": ["platoon.links", "platoon.followers"],
    "platoon.followers=2.5": ["platoon.followers", "whole number"],
    "platoon.followers=20000": ["platoon.followers", "at most 10,000"],
    "platoon.followers=9000 platoon.predecessors=99": ["platoon.predecessors", "100,000"],
    "switching.cycle=[1,4]": ["switching.cycle", "[1, 2, 3]"],
    "noise.enabled=True": ["noise.enabled", "lower case"],
    "run.duration=1e7": ["run.output_step", "20,000,000", "run.duration"],
    "radio.loss=0.9 radio.burst=2": ["radio.burst", "radio.loss"],
    "leader.unit=mph": ["leader.unit", "leader.kind to trace"],
    "leader.kind=trace": ["leader.file", "Add it"],
    "leader.kind=trace leader.smoothing=1": ["leader.smoothing", "leader.file"],
    "leader.kind=brake leader.speed_drop=30": ["leader.speed_drop", "platoon.cruise_speed"],
    "format=2": ["format", "Upgrade"],
    "extends=paper": ["extends", "study file"],
    "platoon.headway": ["--set", "key=value"],
    "platoon.lags=[0.3,": ["--set platoon.lags", "Quote"],
    "vary.platoon.headwy={grid=[1]}": ['vary."platoon.headwy"', "mean platoon.headway?"],
    "vary.platoon.headway={grid=[1,-1]}": ['vary."platoon.headway"', "at least 0"],
    "vary.platoon.headway=[1,2]": ["vary.platoon.headway", "uniform"],
    "vary.platoon.lags={grid=[1]}": ['vary."platoon.lags"', "platoon.lags.1"],
    "vary.platoon.followers={uniform=[2,5]}": ['vary."platoon.followers"', "choice or grid"],
    "vary.platoon.followers={grid=[2,3.5,5]}": ['vary."platoon.followers"', "whole number"],
}


@pytest.mark.parametrize("settings", MISTAKES)
def test_a_bad_setting(settings):
    with pytest.raises(InputError) as raised:
        read_study("ramp", parse_settings(settings.split()))
    assert [words for words in MISTAKES[settings] if words not in str(raised.value)] == []


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("platoon.headway = 1,2", "line 2.*decimal point"),
        ("controller.law = mean", "line 2.*in quotes"),
        ("controller.law = “mean”", "line 2.*straight quotes"),
        (r'leader.file = "C:\Users\a.csv"', "line 2.*single quotes"),
        ('[attacks]\nkind = "ramp"', r"Write \[\[attacks\]\]"),
        ("[vary]\nplatoon.headway = { grid = [1] }", "whole key in quotes"),
        ("x = " + "[" * 5000, "nested too deeply"),
        ("x." * 100 + "x = 1", "nested too deeply"),
        ("run.seed = 0x" + "f" * 5000, "64 bits"),
    ],
    ids=range(9),
)
def test_a_bad_line(write, line, message):
    with pytest.raises(InputError, match=message):
        read_study(write(f'extends = "paper"\n{line}\n', "s.toml"))


def test_a_misspelt_parent(write):
    with pytest.raises(InputError, match="s.toml: extends .*nearest preset is 'ramp'"):
        read_study(write('extends = "rmap"', "s.toml"))


def test_a_cycle_of_extends(write):
    write('extends = "a.toml"', "b.toml")
    with pytest.raises(InputError, match="a.toml -> b.toml -> a.toml"):
        read_study(write('extends = "b.toml"', "a.toml"))


def test_the_depth_of_extends(write):
    paths = [write('extends = "paper"', "0.toml")]
    paths += [write(f'extends = "{n}.toml"', f"{n + 1}.toml") for n in range(limits.EXTENDS_DEPTH)]
    assert read_study(paths[-2]).spec == read_study("paper").spec
    with pytest.raises(InputError, match="extends: goes deeper"):
        read_study(paths[-1])


def test_the_size_of_a_study(monkeypatch):
    monkeypatch.setattr(limits, "STUDY_BYTES", 100)
    with pytest.raises(InputError, match="larger than the limit"):
        read_study("paper")


def test_a_bad_study_is_refused_before_anything_slow_is_imported(write):
    program = """
import sys
from jaxplatoon import InputError
from jaxplatoon.study.io.reader import read_study
try:
    read_study("ramp", {"attacks.1.links": [[4, 2]]}, leader=sys.argv[1])
except InputError as error:
    print(str(error).split(":")[0], {"jax", "openpyxl", "charset_normalizer"} & set(sys.modules))
"""
    command = [sys.executable, "-c", program, write("t,mph\n0,30\n1,31\n")]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert result.stdout.strip() == "attacks.1.links set()"
