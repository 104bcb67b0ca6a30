import csv
import html
import json
import shlex
import socket
from pathlib import Path

import pytest

from synthesis.cli.sweep import parse_size, replay_command
from tests.cli.conftest import cli  # noqa: F401 (a fixture)
from tests.sweep.studies import small_file

pytestmark = pytest.mark.usefixtures("cli")
NAME = "it's <b>$HOME.toml"


@pytest.fixture
def command(request):
    invoke = request.getfixturevalue("cli")
    small_file(Path(NAME))
    return lambda *more: invoke("sweep", NAME, "--samples", 12, "--chunk", 4, "--out", "out", *more)


def test_the_outputs_agree_and_the_worst_sample_replays(command, request):
    outcome = command(
        *("--set", "radio.loss=0.2", "--set", "attacks.1.omega = 0.6"),
        *("--set", "vehicles.max_braking=1000"),
    )
    assert outcome.status == 0
    rows = list(csv.DictReader(Path("out/samples.csv").read_text().splitlines()))
    assert list(rows[0])[:2] == ["attacks.1.amplitude", "final_tracking_error"]
    assert [row["sample"] for row in rows] == [str(index) for index in range(12)]

    record, page = json.loads(Path("out/metrics.json").read_text()), Path("out/report.html")
    collisions = sum(float(row["min_gap"]) <= 0 for row in rows)
    low, high = record["collision_rate_interval"]
    assert 0 < low < record["collision_rate"] == collisions / 12 < high < 1
    assert record["not_covered"] == ["limits on acceleration or braking"]
    assert "<b>$HOME" not in page.read_text()
    for shown in (outcome.out, html.unescape(page.read_text())):
        assert f"Collisions in {collisions} of 12 samples" in shown
        assert "Limits on acceleration or braking." in shown
        assert record["worst"][0]["command"] in shown

    worst = min(rows, key=lambda row: float(row["min_gap"]))
    program, *arguments = shlex.split(record["worst"][0]["command"])
    assert program == "jaxplatoon"
    assert f"run.seed={worst['seed']}" in arguments
    assert request.getfixturevalue("cli")(*arguments, "--out", "again").status == 0
    replayed = json.loads(Path("again/metrics.json").read_text())
    for name in record["metrics"]:
        assert replayed[name] == pytest.approx(float(worst[name]), rel=1e-8)


def test_an_earlier_sweep_is_kept_unless_resumed_or_forced(command):
    assert command("--resume").status == 0  # with nothing to resume, it starts
    first = Path("out/samples.csv").read_text()
    assert "--resume" in command().err
    assert "holds another sweep" in command("--resume", "--set", "run.seed=1").err
    assert command("--force", "--set", "vary.platoon.headway={ normal = [0, 1] }").status == 2
    assert Path("out/samples.csv").read_text() == first
    assert command("--force", "--set", "run.seed=1").status == 0
    assert Path("out/samples.csv").read_text() != first


def test_a_forced_sweep_that_is_refused_keeps_the_earlier_chunks(command, request):
    def chunks():
        return {path.name: path.read_bytes() for path in Path("out/chunks").iterdir()}

    assert command().status == 0
    earlier = chunks()
    forced = ("sweep", NAME, "--samples", 4, "--out", "out", "--force")
    refused = request.getfixturevalue("cli")(*forced, "--memory", "1MB")
    assert refused.status == 2
    assert "Raise it with --memory" in refused.err
    assert chunks() == earlier
    assert request.getfixturevalue("cli")(*forced).status == 0
    assert sorted(chunks()) == ["00000000.chunk", "sweep.json"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--memory", "plenty"], "write a size such as"),
        (["--resume", "--force"], "takes no --force"),
        (["--set", "vary={}"], "Nothing in this study varies"),
        (["--set", "vary.platoon.headway={ normal = [0, 1] }"], "Narrow the distributions"),
        (["--processes", 2], "go together"),
        (["--coordinator", "127.0.0.1", "--processes", 2, "--process-id", 0], "HOST:PORT"),
        (["--coordinator", "127.0.0.1:1", "--processes", 2, "--process-id", 2], "from 0 to 1"),
    ],
)
def test_bad_input_is_explained_and_leaves_nothing(command, arguments, message):
    outcome = command(*arguments)
    assert outcome.status == 2
    assert message in outcome.err
    assert not Path("out").exists()


def test_a_port_that_is_taken_is_explained(command):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
        outcome = command("--coordinator", address, "--processes", 2, "--process-id", 0)
    assert outcome.status == 2
    assert "a port that is free" in outcome.err


def test_sizes_are_read_with_their_unit():
    sizes = [parse_size(text) for text in ("2GB", "800 mb", "1.5GiB", "3", "4G")]
    assert sizes == [2e9, 8e8, 1.5 * 2**30, 3e9, 4e9]


def test_a_replay_keeps_the_design_and_the_leader():
    line = replay_command("ramp", ["leader.unit=km/h"], "my design", "a;b.csv", {"run.seed": 3})
    assert shlex.split(line)[2:] == [
        *("ramp", "--design", "my design", "--leader", "a;b.csv"),
        *("--set", "leader.unit=km/h", "--set", "run.seed=3"),
    ]
