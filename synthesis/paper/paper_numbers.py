"""The numbers that the paper prints of its runs, each beside the one that we compute."""

import dataclasses

import numpy as np

from jaxplatoon.study.schema.tables import StudySpec
from synthesis.paper.experiments import SETTLED, Experiments, Pair, Propagation
from synthesis.paper.printed import Group, Printed, Rule

_FINAL, _GAP = "final_tracking_error", "min_gap"
_WORDS = {_FINAL: "Final tracking error (mixed units)", _GAP: "Minimum gap (m)"}


def run_numbers(runs: Experiments) -> list[Group]:
    low, ramp = runs.low_frequency, runs.ramp
    return [
        Group("setup", _setup(low.resilient.outcome.source.spec)),
        Group(
            "low_frequency",
            _amplitudes(low)
            + _both(low, _FINAL, "5.00", "140.18")
            + _both(low, _GAP, "25.9", "3.6"),
        ),
        Group("ramp", _both(ramp, _FINAL, "1.56", "105.45") + _both(ramp, _GAP, "25.9", "13.3")),
        Group("single_link", _single_link(runs)),
        Group("msr", _msr(runs.msr)),
    ]


def _setup(spec: StudySpec) -> list[Printed]:
    gap = spec.platoon.standstill_gap + spec.platoon.headway * spec.cruise_speed
    period = sum(map(max, spec.dwell_sets))
    first, second = (
        np.diag(mode.C) @ np.linalg.solve(-np.diag(mode.A), np.diag(mode.B))
        for mode in spec.observer.modes
    )
    rank = int(np.linalg.matrix_rank(first - second))
    return [
        Printed("equilibrium_gap", "Equilibrium gap (m)", "29", gap, Rule.EXACT),
        Printed("dc_gain_rank", "Rank of G₁ − G₂, the two DC gains", "3", rank, Rule.EXACT),
        Printed("cycle_period", "Longest auxiliary cycle (s)", "0.8", period, Rule.EXACT),
        Printed("horizon", "Observability horizon (s)", "1.6", 2 * period, Rule.EXACT),
    ]


def _amplitudes(pair: Pair) -> list[Printed]:
    signals = pair.resilient.signals((1, 0))  # the link whose attack is not scaled up
    _, speed, acceleration = abs(signals.attack[signals.time >= SETTLED, :3]).max(axis=0)
    return [
        Printed("false_speed", "Amplitude of the false speed (m/s)", "1", speed),
        Printed(
            "false_acceleration", "Amplitude of the false acceleration (m/s²)", "0.05", acceleration
        ),
    ]


def _both(pair: Pair, metric: str, resilient: str, uncompensated: str) -> list[Printed]:
    sides = (("resilient", resilient, pair.resilient), ("uncompensated", uncompensated, pair.rival))
    return [
        Printed(
            f"{side}_{metric}", f"{_WORDS[metric]}, {side}", paper, record.outcome.metrics[metric]
        )
        for side, paper, record in sides
    ]


def _propagation(side: str, ours: Propagation, rms: list[str], ratio: str) -> list[Printed]:
    numbers = [
        Printed(
            f"{side}_rms_{vehicle}", f"Normalised RMS of vehicle {vehicle}, {side}", paper, value
        )
        for vehicle, paper, value in zip(ours.vehicles, rms, ours.normalised_rms, strict=True)
    ]
    words = f"Largest ratio between neighbours, {side}"
    return [*numbers, Printed(f"{side}_largest_ratio", words, ratio, ours.largest_ratio)]


def _single_link(runs: Experiments) -> list[Printed]:
    resilient, uncompensated = runs.resilient_propagation, runs.uncompensated_propagation
    final, rival_final = _both(runs.single_link, _FINAL, "0.778", "21.814")
    note = f"Ours rounds to {final.ours:.3f}. It agrees only if the paper drops the next digit."
    return [
        *_propagation("resilient", resilient, ["1", "0.450", "0.331", "0.240"], "0.736"),
        *_propagation("uncompensated", uncompensated, ["1", "0.996", "0.993", "0.992"], "0.998"),
        dataclasses.replace(final, rule=Rule.ROUNDED_DOWN, note=note),
        rival_final,
    ]


def _msr(pair: Pair) -> list[Printed]:
    steady, gap = "Steady tracking error (mixed units)", _WORDS[_GAP]
    msr, ours = pair.rival, pair.resilient
    return [
        Printed("resilient_steady_error", f"{steady}, resilient", "0.313", ours.steady_error),
        Printed("msr_steady_error", f"{steady}, MSR", "83.0", msr.steady_error),
        Printed("resilient_min_gap", f"{gap}, resilient", "25.83", ours.outcome.metrics[_GAP]),
        Printed("msr_min_gap", f"{gap}, MSR", "9.4", msr.outcome.metrics[_GAP]),
    ]
