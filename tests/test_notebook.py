"""Results as data frames, as HTML and as animations."""

import dataclasses
import re
import shutil
import sys
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from PIL import Image

import jaxplatoon
import synthesis
from jaxplatoon import InputError
from jaxplatoon.columns import exported_arrays
from jaxplatoon.plot.player import player
from jaxplatoon.plot.scene import Scene
from jaxplatoon.study.io.reader import read_study
from synthesis.attacks.scorecard import SCORES
from synthesis.attacks.trials import trials
from synthesis.report.simulate.trajectory_files import write_trajectory
from synthesis.tuning.budgets import Budget
from tests.report.test_browser import NAME, OFFLINE
from tests.sweep.studies import WAVES, small

FIXTURES = Path(__file__).parent / "fixtures"


def made_up(followers=3):
    """At 20 m/s and 10 m apart. Follower 2 creeps up at 1.25 m/s, and so hits at 8 s."""
    time, shape = np.arange(101) / 10, (101, followers)
    deviation, injected = np.zeros((101, followers + 1, 3)), np.zeros((*shape, 6))
    deviation[:, 2, 0], deviation[:, 2, 1] = 1.25 * time, 1.25
    alarm, intervening = np.zeros(shape, bool), np.zeros(shape, bool)
    injected[20:41, 1, 0], alarm[33, 1], intervening[60:71, 2] = 5.0, True, True
    return jaxplatoon.Trajectory(
        *(time, deviation, np.zeros(shape), injected, 0 * injected, np.ones(101, int)),
        np.array([[k + 1, k] for k in range(followers)]),
        *map(np.array, (0.0, 10.0, 20.0, 4.0)),
        *(np.zeros((*shape, 2)), injected, alarm, intervening),
    )


def table(result):
    """The rows of a result's HTML, by their first cells. It must be well formed."""
    root = ElementTree.fromstring(f"<body>{result._repr_html_()}</body>")
    assert not list(root.iter("script"))
    return {row[0].text: [cell.text for cell in row[1:]] for row in root.iter("tr")}


def test_a_trajectorys_frame_is_its_csv_file(tmp_path):
    pandas, run = pytest.importorskip("pandas"), made_up()
    write_trajectory(tmp_path / "trajectory.csv", exported_arrays(run))
    frame = run.to_dataframe()
    pandas.testing.assert_frame_equal(frame, pandas.read_csv(tmp_path / "trajectory.csv"))
    row = frame.set_index("time").loc[4.0]
    assert (row.gap_2, row.position_2, row.speed_2, row.attack_position_2_1) == (5, 57, 21.25, 5)
    assert frame.time[frame.alarm_2 == 1].tolist() == [3.3]


def test_a_batch_has_a_frame_for_each_run_and_no_single_picture():
    pandas = pytest.importorskip("pandas")
    runs = made_up(), dataclasses.replace(made_up(), cruise_gap=np.array(30.0))
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    pandas.testing.assert_frame_equal(batch.to_dataframe().loc[1], runs[1].to_dataframe())
    assert table(batch)["gap (m)"] == ["-2.5", "42.5"]
    for draw in (batch.plot, batch.animate):
        with pytest.raises(InputError, match="Take one run"):
            draw()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[pandas\]"'):
        made_up().to_dataframe()


def test_a_sweep_and_its_runs():
    pytest.importorskip("pandas")
    result = synthesis.sweep(dataclasses.replace(small(WAVES), name=NAME), 3)
    frame, rollout = result.to_dataframe(), jaxplatoon.simulate(result.study(2))
    assert list(frame) == list(result.columns()) and list(frame.status) == ["ok"] * 3
    assert frame.min_gap[2] == pytest.approx(float(rollout.metrics.min_gap), rel=1e-4)
    spread = frame.min_gap.agg(["median", "min", "max"]).tolist()
    assert list(map(float, table(result)["min_gap"])) == pytest.approx(spread, rel=1e-3)
    assert float(table(rollout)["min_gap"][0]) == pytest.approx(frame.min_gap[2], rel=1e-3)
    assert jax.eval_shape(lambda: rollout)._repr_html_() is None


def test_a_scorecard():
    pytest.importorskip("pandas")
    source = dataclasses.replace(read_study("paper"), name=NAME)
    columns = {name: np.array([[1.0, 2.0, 3.0]]) for name in (*SCORES, "first_alarm_time")}
    columns |= {"status": np.array([[0, 0, 1]]), "collision_time": np.array([[np.inf, 7, np.inf]])}
    card = synthesis.Scorecard((source,), tuple(trials(source.spec)[:3]), columns)
    frame = card.to_dataframe()
    assert list(frame.status) == ["ok", "ok", "diverged"] and frame.collided.sum() == 1
    np.testing.assert_array_equal(frame.min_gap, [1, 2, np.nan])
    assert (table(card)["Score"], table(card)["collisions"]) == ([NAME], ["1"])


def test_a_certificate_shows_its_claims_and_what_they_leave_out():
    verification = synthesis.verify(FIXTURES / "format-2" / "certificate.json")
    certificate = verification.certificate
    assert table(verification)["collision_freedom"][0] == "proved"
    assert certificate._repr_html_().count("Not covered: ") == len(certificate.not_covered) > 0
    forged = synthesis.Verification(certificate, {"design": NAME})
    assert table(forged) == {"Claim": ["Problem"], "design": [NAME]}


def test_a_tuned_design_shows_what_it_misses():
    def evaluation(error):
        metrics = {"late_rms_tracking_error": error, "rms_spacing_error": error}
        return SimpleNamespace(
            cases=defaultdict(lambda: metrics | {"peak_command": 3.0}),
            budgeted=dict.fromkeys(["estimation_noise", "acceleration_noise", "command"], error),
            held_out={"rms_tracking_error": np.array([error])},
        )

    certificate = synthesis.verify(FIXTURES / "format-2" / "tuned-certificate.json").certificate
    budgets = {"command": Budget(NAME, "tune.command", limit=0.1, value=0.5)}
    source, runs = read_study("paper"), (evaluation(2.0), evaluation(0.5))
    tuned = synthesis.Tuned(source, certificate, budgets, *runs, [], {}, [], ())
    assert table(tuned)["braking, rms_spacing_error"] == ["2", "0.5"]
    for shown in (repr(tuned), tuned._repr_html_()):
        assert all(words in shown for words in ("Not certified", "unmet: ", "4 times smaller"))
    assert table(synthesis.TradeOffs({1.5: tuned}, {}))["noise"][:2] == ["1.5", "no"]
    exported = synthesis.Exported({"platoon.c": b"12345"}, certificate, "", None, [], [NAME])
    assert table(exported)["platoon.c"] == ["5"]


def test_the_worst_attack():
    nominal = dataclasses.replace(made_up(), deviation=0 * made_up().deviation)
    runs = (
        SimpleNamespace(trajectory=run, metrics=SimpleNamespace(min_gap=run.gap.min() - 1))
        for run in (made_up(), nominal)
    )
    worst = synthesis.WorstAttack("gap", 1.0, read_study("paper"), {}, *runs)
    assert table(worst)["gap_loss"] == ["12.5"]
    assert worst.figures["min_gap"] == made_up().gap.min() - 1  # it fell between two samples


def test_a_scene_loses_no_brief_event_between_frames():
    scene = Scene.of(made_up(), frames=11)
    marked = {name: np.argwhere(is_on).tolist() for name, is_on in scene.marks.items()}
    assert marked == {
        "attack": [[2, 1], [3, 1], [4, 1]],
        "alarm": [[4, 1]],
        "filter": [[6, 2], [7, 2]],
        "collision": [[8, 1], [9, 1], [10, 1]],
    }
    np.testing.assert_allclose(scene.position[4], [0, -14, -23, -42])


def test_a_scene_shows_the_traffic_of_its_study_and_no_labels_overlap():
    cut_in = {"kind": "cut_in", "start": 2.0, "end": 8.0, "follower": 1, "gap": 6.0, "speed": 20.0}
    changes = {
        "platoon.followers": 3,
        "events": [cut_in, {"kind": "cut_out", "start": 9.0, "vehicle": 3}],
    }
    changes |= {"road.grade": 0.04, "fleet": [{"followers": [2], "controller": {"law": "idm"}}]}
    scene = Scene.of(made_up(), frames=11, spec=read_study("paper", changes).spec)
    traffic = scene.traffic
    assert np.flatnonzero(np.isfinite(traffic.strangers)).tolist() == [2, 3, 4, 5, 6, 7]
    assert traffic.strangers[2, 0] == pytest.approx(scene.position[2, 1] + 6)
    assert traffic.is_human.tolist() == [False, False, True, False]
    assert np.argwhere(traffic.has_left).tolist() == [[9, 3], [10, 3]]
    assert traffic.height[-1] == pytest.approx(0.04 * 200, rel=1e-2)
    assert scene.heading(0).endswith("on a grade of 4.0%")
    assert all(words in player(scene) for words in ("Human driver", "Cut-in", "Hills: 8 m"))
    crowded = dataclasses.replace(
        scene, position=scene.position * [1, 0.01, 0.01, 30], gap=0 * scene.gap
    )
    assert len(crowded.gap_labels(0)) == 2 and len(crowded.number_labels(0)) == 2


def test_a_long_platoon_is_shown_around_its_minimum_gap():
    run = made_up(40)
    run = dataclasses.replace(run, deviation=np.roll(run.deviation, 28, axis=1))
    assert Scene.of(run).vehicles == range(24, 36)
    assert Scene.of(run, first=38).vehicles == range(38, 41)
    for bad in ({"frames": 1}, {"frames": 2.5}, {"first": 40}):
        with pytest.raises(InputError, match=f"^{next(iter(bad))}: should be"):
            run.animate(**bad)


def test_a_trajectory_draws_itself_and_saves_a_film(tmp_path):
    figure = made_up().plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert min(np.min(line.get_ydata()) for line in figure.axes[0].lines) == -2.5
    made_up().animate(frames=4).save(tmp_path / "run.gif", writer="pillow")
    with Image.open(tmp_path / "run.gif") as film:
        assert film.n_frames == 4


def test_the_player_seeks_and_plays_with_no_script(tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("Chromium is not installed")
    players = [made_up().animate(frames)._repr_html_() for frames in (101, 11)]
    assert not re.search("<script|http", players[0])
    in_view = """player => [...player.querySelectorAll('.heading')].find(
        x => x.getBoundingClientRect().top > player.getBoundingClientRect().top).textContent"""
    with playwright.sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=chromium, args=OFFLINE).new_page()
        tab.set_content("".join(players))
        first, second = tab.locator(".platoon-player").all()
        first.get_by_title("3.3 s").click()
        second.get_by_title("8.0 s").click()
        assert first.evaluate(in_view) == "3.3 s, the leader at 20.0 m/s"
        assert second.evaluate(in_view).startswith("8.0 s")
        first.get_by_label("Play").check()
        moved = f"player => !({in_view})(player).startsWith('3.3 s')"
        tab.wait_for_function(moved, arg=first.element_handle())
        assert second.evaluate(in_view).startswith("8.0 s")


def test_a_batch_plots_the_metrics_that_it_has():
    def batch_with(name):
        missing = dict.fromkeys(field.name for field in dataclasses.fields(jaxplatoon.Metrics))
        metrics = jaxplatoon.Metrics(**missing | {name: np.arange(4.0)})
        return jaxplatoon.Rollout(metrics, np.zeros(4, int), None, "direct")

    assert [axes.get_xlabel() for axes in batch_with("min_gap").plot().axes] == ["Minimum gap (m)"]
    with pytest.raises(InputError, match="Ask `simulate` for one of them"):
        batch_with("peak_jerk").plot()
