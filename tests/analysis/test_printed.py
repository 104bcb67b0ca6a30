import math

import pytest

from synthesis.paper.printed import Printed, Rule


@pytest.mark.parametrize(
    ("paper", "ours", "rule", "agrees"),
    [
        ("5.00", 4.9998, Rule.ROUNDED, True),
        ("5.00", 5.006, Rule.ROUNDED, False),
        ("5.0", 5.006, Rule.ROUNDED, True),
        ("0.778", 0.7788, Rule.ROUNDED, False),
        ("0.778", 0.7788, Rule.ROUNDED_DOWN, True),
        ("0.778", 0.7779, Rule.ROUNDED_DOWN, False),
        ("0.778", 0.7791, Rule.ROUNDED_DOWN, False),
        ("1", 1.01, Rule.EXACT, False),
        ("0.25", 0.89, Rule.AT_LEAST, True),
        ("0.25", 0.249, Rule.AT_LEAST, False),
        ("-0.0267", -3.0, Rule.NOT_COMPARABLE, None),
        *(("1", math.nan, rule, False) for rule in Rule if rule is not Rule.NOT_COMPARABLE),
    ],
)
def test_the_printed_digits_set_the_tolerance(paper, ours, rule, agrees):
    assert Printed("name", "A quantity", paper, ours, rule).agrees is agrees
