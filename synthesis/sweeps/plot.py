"""Figures of a sweep. Axes carry the names of the columns of `samples.csv`."""

import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float, Real
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxplatoon.plot.drawing import BLACK, BLUE, SKY, VERMILION, add_legend, new_figure, plain_label
from synthesis.sweeps.statistics import exact_interval
from synthesis.sweeps.units import with_unit

Column = Real[np.ndarray, " sample"]
MOST_POINTS = 4000
BINS = 12


def histograms(measures: Mapping[str, Column]) -> Figure:
    figure, panels = _panels(len(measures))
    for axes, (name, values) in zip(panels, measures.items(), strict=True):
        values = values[np.isfinite(values)]
        if values.size:
            logarithmic = _spans_decades(values)
            axes.hist(values, _edges(values, logarithmic), color=BLUE)
            axes.set_xscale("log" if logarithmic else "linear")
            if name == "min_gap" and values.min() <= 0 < values.max():
                axes.axvline(0, color=VERMILION, linestyle="--", linewidth=1.2)
        if axes.get_xscale() == "linear":
            axes.locator_params(axis="x", nbins=4)
            axes.ticklabel_format(axis="x", scilimits=(-3, 5), useOffset=False)
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        axes.set_xlabel(_label(name), fontsize=9.5)
        axes.set_ylabel("Samples", fontsize=9.5)
    return figure


def against_keys(
    name: str, measure: Column, keys: Mapping[str, Column], collided: Bool[np.ndarray, " sample"]
) -> Figure:
    """A panel for each key: the samples, and their median."""
    figure, panels = _panels(len(keys), sharey=True)
    finished = np.isfinite(measure)
    kinds = (
        ("No collision", finished & ~collided, {"color": SKY, "marker": "o", "linewidths": 0}),
        ("Collision", finished & collided, {"color": VERMILION, "marker": "x", "linewidths": 0.8}),
    )
    size = 22 if measure.size <= 200 else 7
    for axes, (key, values) in zip(panels, keys.items(), strict=True):
        for label, chosen, style in kinds:
            if (shown := _some(chosen, measure)).size:
                axes.scatter(
                    values[shown], measure[shown], size, label=label, rasterized=True, **style
                )
        if (lost := _some(~finished, values)).size:
            axes.plot(
                values[lost],
                np.ones(lost.size),
                "v",
                color=BLACK,
                markersize=4,
                transform=axes.get_xaxis_transform(),
                clip_on=False,
                rasterized=True,
                label="Did not finish",
            )
        bins = _bins(values[finished])
        middles = [[np.median(each[finished][rows]) for rows in bins] for each in (values, measure)]
        axes.plot(*middles, color=BLACK, linewidth=1.3, label="Median")
        _key_axis(axes, key, values)
    if finished.any() and _spans_decades(measure[finished]):
        panels[0].set_yscale("log")
    _label_rows(panels, _label(name))
    add_legend(figure, panels[0])
    return figure


def rates_against_keys(
    keys: Mapping[str, Column], collided: Bool[np.ndarray, " sample"], at_random: bool
) -> Figure:
    """The collision rate in bins of each key, with its interval if the samples are random."""
    figure, panels = _panels(len(keys), sharey=True)
    for axes, (key, values) in zip(panels, keys.items(), strict=True):
        bins = _bins(values)
        middles = [np.median(values[rows]) for rows in bins]
        axes.plot(middles, [100 * collided[rows].mean() for rows in bins], "o-", markersize=4)
        if at_random:
            ends = [exact_interval(int(collided[rows].sum()), rows.size) for rows in bins]
            axes.vlines(middles, *(100 * np.array(ends).T), color=BLUE, linewidth=1)
        _key_axis(axes, key, values)
    _label_rows(panels, "Collision rate (%)")
    return figure


def _panels(count: int, **sharing: bool) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure, panels = new_figure(rows, columns, height=0.6 + 2.1 * rows, **sharing)
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def _label(name: str) -> str:
    return plain_label(with_unit(name))


def _label_rows(panels: list[Axes], label: str) -> None:
    for axes in panels:
        if (place := axes.get_subplotspec()) and place.is_first_col():
            axes.set_ylabel(label, fontsize=9.5)


def _key_axis(axes: Axes, key: str, values: Column) -> None:
    axes.set_xlabel(_label(key), fontsize=9.5)
    if _spans_decades(values) and np.median(values) < values.max() / 4:
        axes.set_xscale("log")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=values.dtype.kind == "i"))


def _spans_decades(values: Column) -> bool:
    return bool(0 < 100 * values.min() <= values.max())


def _edges(values: Column, logarithmic: bool) -> list[float]:
    low, high = values.min(), values.max()
    if high - low <= 1e-6 * abs(high) + 1e-12:  # what differs by rounding alone is one bar
        margin = 0.05 * abs(high) or 0.5
        return np.linspace(low - margin, high + margin, 16).tolist()
    count = int(np.clip(values.size**0.5, 8, 50))
    return (np.geomspace if logarithmic else np.linspace)(low, high, count + 1).tolist()


def _bins(values: Column) -> list[np.ndarray]:
    """The samples at each value of a key that has few, or else in ranges that hold equally many."""
    order = np.argsort(values, kind="stable")
    changes = np.flatnonzero(np.diff(values[order])) + 1
    if changes.size < 2 * BINS:
        return np.split(order, changes) if values.size else []
    return np.array_split(order, min(BINS, max(values.size // 10, 2)))


def _some(chosen: Bool[np.ndarray, " sample"], by: Float[np.ndarray, " sample"]) -> np.ndarray:
    """Few enough samples to draw, evenly by rank, so that the least and the greatest stay."""
    indices = np.flatnonzero(chosen)
    ranks = np.linspace(0, indices.size - 1, min(indices.size, MOST_POINTS)).round().astype(int)
    return indices[np.argsort(by[indices], kind="stable")][ranks]
