import base64
import re

import numpy as np
import pytest

from jaxplatoon import InputError
from jaxplatoon.plot import drawing
from jaxplatoon.rollout.results import Metrics, Rollout, Trajectory
from synthesis.report.core.html import render
from synthesis.report.core.page import Heading, Page, Picture, Section, Verdict
from synthesis.report.core.provenance import provenance
from synthesis.report.simulate.figures import space_time_figure


def rollout_of(deviation):
    samples, followers = len(deviation), deviation.shape[1] - 1
    packets = np.zeros((samples, followers, 6))
    trajectory = Trajectory(
        np.arange(samples) / 10,
        deviation,
        np.zeros((samples, followers)),
        packets,
        packets,
        np.ones(samples, int),
        np.zeros((followers, 2), int),
        *map(np.array, (1.0, 25.0, 20.0, 0.0)),
    )
    return Rollout(Metrics(*np.zeros(8)), np.array(0), trajectory, "direct")


@pytest.mark.parametrize("samples", [2, 1200, 1201, 100_003])
def test_thinning_keeps_the_ends_and_the_peaks(samples):
    values = np.random.default_rng(samples).normal(size=samples)
    index, kept = drawing.thin(np.arange(samples), values)
    assert index.size <= drawing.POINTS + 2
    assert np.array_equal(kept, values[index]) and all(np.diff(index) > 0)
    assert {0, samples - 1, values.argmin(), values.argmax()} <= set(index)


def test_a_rollout_plots_its_gaps_and_speeds_with_units():
    deviation = np.random.default_rng(0).normal(size=(50, 3, 3))
    gaps, speeds, _ = axes = rollout_of(deviation).plot().axes
    assert gaps.lines[1].get_ydata() == pytest.approx(25 + deviation[:, 1, 0] - deviation[:, 2, 0])
    assert speeds.lines[0].get_ydata() == pytest.approx(20 + deviation[:, 0, 1])
    assert all(re.search(r"\(.+\)$", each.get_ylabel()) for each in axes)


def test_a_long_platoon_shows_few_lines_and_hides_no_extreme():
    deviation = np.zeros((1500, 1001, 3))
    deviation[777, 333, 0] = 9.0
    gaps = rollout_of(deviation).plot().axes[0]
    assert len(gaps.lines) <= drawing.MOST_LINES
    assert gaps.dataLim.intervaly == pytest.approx([16, 34])
    cells = space_time_figure(np.arange(1500.0), -deviation[:, 1:, 0]).axes[0].images[0].get_array()
    row, column = np.unravel_index(cells.argmin(), cells.shape)
    assert cells.min() == -9
    assert (row / len(cells), column / len(cells.T)) == pytest.approx(
        (0.333, 777 / 1500), abs=0.005
    )


@pytest.mark.filterwarnings("error")
def test_a_diverged_run_is_drawn_up_to_where_it_diverged():
    deviation = np.zeros((50, 3, 3))
    deviation[20:, 2, 2], deviation[30:], deviation[40:] = 1e5, np.inf, np.nan
    assert rollout_of(deviation).plot().axes[0].get_xlim() == pytest.approx((0, 1.9))


def test_a_batch_plots_the_runs_that_finished():
    values = np.array([1.0, 1.0 + 2e-16, np.nan])
    batch = Rollout(Metrics(*[values] * 8), np.array([0, 0, 1]), None, "direct")
    assert [sum(bar.get_height() for bar in axes.patches) for axes in batch.plot().axes] == [2] * 3
    with pytest.raises(InputError, match="trajectory=True"):
        Rollout(Metrics(*np.zeros(8)), np.array(0), None, "direct").plot()


@pytest.mark.filterwarnings("error")
def test_a_users_name_is_drawn_as_it_is_written():
    figure, (axes,) = drawing.new_figure()
    axes.plot([0, 1], label=drawing.plain_label("_$\\nonsense^$ <車>\x00\udcff"))
    drawing.add_legend(figure, axes)
    sections = [Section("", [Picture(figure, "")])]
    page = render(Page("", "", Heading(""), Verdict("good", ""), provenance(""), sections=sections))
    image = base64.b64decode(re.search(r'svg\+xml;base64,([^"]*)', page)[1]).decode()
    assert r"_$\nonsense^$ &lt;車&gt;\x00\udcff" in image
