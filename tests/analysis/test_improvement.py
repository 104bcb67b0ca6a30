import math

import pytest

from synthesis.report.tune.changes import change_cell, setbacks_table
from synthesis.report.tune.improvement import Change, Improvement


@pytest.mark.parametrize(
    ("name", "before", "after", "words", "is_worse"),
    [
        ("rms_tracking_error", 3.0, 0.1, "30 times smaller", False),
        ("rms_tracking_error", 1.0, 1.02, "2% more", True),
        ("rms_tracking_error", 1.0, 1.0001, "The same", False),
        ("late_rms_estimation_error", 1e-15, 1e-12, "The same", False),
        ("rms_tracking_error", math.nan, 2.0, "No longer diverges", False),
        ("rms_tracking_error", 2.0, 1e40, "Diverges", True),
        ("rms_tracking_error", math.inf, math.nan, "Both diverge", False),
        ("min_gap", 10.0, 9.0, "1 m less", True),
        ("min_gap", -3.0, 9.0, "12 m more", False),
        ("min_gap", -1e30, 9.0, "No longer diverges", False),
    ],
)
def test_a_change_is_judged_and_worded(name, before, after, words, is_worse):
    change = Change.of(name, before, after)
    assert (change_cell(change).text, change.is_worse) == (words, is_worse)


def test_every_setback_is_listed():
    better, worse, worst = Change(2.0, 1.0), Change(1.0, 2.0), Change(1.0, 5.0)
    improvement = Improvement(
        cases={"ramp": {"peak_command": worse, "rms_tracking_error": better}},
        budgeted={"estimation_noise": worse, "command": better},
        worst_attack={"gap_loss": worse},
        held_out={"rms_acceleration": [worse, worst, better, worse], "peak_command": [better] * 4},
    )
    assert [row[:4] for row in setbacks_table(improvement.setbacks).rows] == [
        ("Worst attack of unit rate", "Gap lost (m)", 1.0, 2.0),
        ("Within the budgets", "RMS estimation error under noise", 1.0, 2.0),
        ("Ramp attack", "Peak command (m/s²)", 1.0, 2.0),
        ("Held-out attacks 1–2, 4", "RMS acceleration (m/s²)", 1.0, 5.0),
    ]
    assert improvement.spread("rms_acceleration") == [0.5, 2.0, 5.0]


def test_a_collision_of_the_new_design_is_listed_even_if_the_old_one_was_worse():
    safe, crash, lost = (Change.of("min_gap", -9.0, gap) for gap in (3.0, -1.0, math.nan))
    cases = {"ramp": {"min_gap": safe}, "study": {"min_gap": crash}}
    crashes = Improvement(cases, {}, {}, {"min_gap": [safe, lost]}).crashes
    assert [(each.where, each.attacks) for each in crashes] == [("study", ()), ("held_out", (2,))]
