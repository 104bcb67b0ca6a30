import itertools

import numpy as np
import pytest
from scipy import stats

from jaxplatoon import InputError
from jaxplatoon.study.build.sampling import sample_columns, sample_overrides
from synthesis.sweeps.samples import Samples
from synthesis.sweeps.statistics import exact_interval, percent
from tests.sweep.studies import WAVES, small

GRID = {"platoon.followers": {"grid": [2, 3, 4]}, "platoon.headway": {"grid": [0.8, 1.2]}}


@pytest.mark.parametrize(
    ("distribution", "expected"),
    [
        ({"uniform": [1.0, 3.0]}, stats.uniform(1, 2)),
        ({"log_uniform": [0.01, 10.0]}, stats.loguniform(0.01, 10)),
        ({"normal": [5.0, 2.0]}, stats.norm(5, 2)),
    ],
)
def test_draws_follow_their_distribution(distribution, expected):
    (values,) = sample_columns(small({"attacks.1.omega": distribution}).spec, range(5000)).values()
    assert stats.kstest(values, expected.cdf).pvalue > 0.01


def test_choices_are_even_and_keys_are_independent():
    spec = small(WAVES | {"platoon.followers": {"choice": [2, 3, 5]}}).spec
    columns = sample_columns(spec, range(6000))
    values, counts = np.unique(columns["platoon.followers"], return_counts=True)
    assert values.tolist() == [2, 3, 5]
    assert stats.chisquare(counts).pvalue > 0.01
    assert abs(np.corrcoef(list(columns.values())) - np.eye(3)).max() < 0.05


def test_a_sample_depends_on_the_seed_and_its_index_alone():
    spec, key = small(WAVES | GRID).spec, "attacks.1.omega"
    columns = sample_columns(spec, range(50))
    assert sample_overrides(spec, 37) == {key: column[37] for key, column in columns.items()}
    assert sample_overrides(spec, 37, samples=1000) == sample_overrides(spec, 37)
    assert sample_overrides(small({key: WAVES[key]}).spec, 37)[key] == columns[key][37]
    assert sample_overrides(small(WAVES, {"run.seed": 1}).spec, 37)[key] != columns[key][37]


def test_a_grid_runs_each_combination_once():
    samples = Samples.of(small(GRID), 100)
    points = [tuple(samples.overrides(index).values()) for index in range(samples.count)]
    assert points == list(itertools.product([2, 3, 4], [0.8, 1.2]))


def test_a_grid_repeats_when_something_is_random():
    samples = Samples.of(small(GRID | WAVES))
    assert samples.count == 1002
    assert (
        np.unique(samples.values["platoon.followers"], return_counts=True)[1].tolist() == [334] * 3
    )


def test_too_few_samples_spread_over_the_grid_and_never_repeat():
    sizes = zip(WAVES, (8, 101), strict=True)
    source = small({key: {"grid": list(range(1, size))} for key, size in sizes})
    for column in Samples.of(source, 40).values.values():
        assert 0.3 < column.mean() / column.max() < 0.75
        assert len(set(column)) >= 7
    assert len(set(zip(*Samples.of(source, 699).values.values(), strict=True))) == 699


@pytest.mark.parametrize(
    ("vary", "changes"),
    [
        ({}, {"radio.loss": 0.1}),
        ({}, {"noise.enabled": True}),
        ({}, {"switching.dwell": {"average": 1.0}}),
        ({}, {"switching.per_vehicle": True}),
        ({}, {"observer.dwells": "random"}),
        ({}, {"attacks": [{"kind": "random", "state": [1.0, 0.0, 0.0]}]}),
        ({"radio.loss": {"grid": [0.0, 0.1]}}, {}),
        ({"switching.dwell.average": {"grid": [1.0, 2.0]}}, {}),
    ],
)
def test_anything_random_gives_each_sample_a_seed(vary, changes):
    samples = Samples.of(small(vary, changes), 20)
    assert len({samples.spec(index).run.seed for index in range(20)}) == 20


def test_a_varied_seed_is_kept():
    samples = Samples.of(small({"run.seed": {"grid": [7, 8]}}, {"noise.enabled": True}))
    assert [samples.spec(index).run.seed for index in range(samples.count)] == [7, 8]


def test_a_study_in_which_nothing_varies_is_refused():
    with pytest.raises(InputError, match="Nothing in this study varies"):
        Samples.of(small({}), 10)


def test_one_invalid_draw_among_many_is_named():
    samples = Samples.of(small({"platoon.headway": {"normal": [1.2, 0.33]}}), 50_000)
    worst = samples.values["platoon.headway"].argmin()
    with pytest.raises(InputError, match=f"sample {worst} has platoon.headway = -"):
        samples.validate()


def test_keys_that_clash_only_together_are_judged_sample_by_sample():
    window = {"attacks.1.start": {"uniform": [0.0, 3.0]}, "attacks.1.end": {"uniform": [2.9, 6.0]}}
    few, many = Samples.of(small(window), 100), Samples.of(small(window), 20_000)
    assert few.values["attacks.1.start"].max() > few.values["attacks.1.end"].min()
    few.validate()
    with pytest.raises(InputError, match="must come after start"):
        many.validate()


@pytest.mark.parametrize(("count", "total"), [(0, 10), (3, 1000), (50, 100), (7, 7)])
def test_the_interval_is_the_exact_binomial_one(count, total):
    expected = stats.binomtest(count, total).proportion_ci(method="exact")
    assert exact_interval(count, total) == pytest.approx(expected, abs=1e-9)


def test_a_rare_event_is_not_rounded_away():
    shown = [percent(share) for share in (0, 1e-5, 0.26, 0.99999, 1)]
    assert shown == ["0%", "0.001%", "26%", "99.999%", "100%"]
