import math

import pytest

from proxcy._numerics.line_search import backtrack


def along_parabola(overshoot):
    """x**2 from x = 1, by a step `overshoot` times as long as the one to its minimum."""

    def attempt(length):
        x = 1 - overshoot * length
        return x * x - 1, x

    return attempt


@pytest.mark.parametrize(("overshoot", "length"), [(1, 1), (2, 0.5), (9, 0.125), (100, 2**-7)])
def test_takes_the_first_length_with_a_sufficient_fall(overshoot, length):
    found = backtrack(along_parabola(overshoot), 2.0 * overshoot, 0.0)
    assert found == (length, 1 - overshoot * length)


@pytest.mark.parametrize("outside", [math.inf, math.nan])
def test_steps_back_into_the_domain(outside):
    length, _ = backtrack(lambda t: (-t if t < 1e-40 else outside, None), 1.0, 0.0)
    assert 1e-41 < length < 1e-40


def test_trusts_only_a_rise_within_round_off():
    assert backtrack(lambda t: (1e-16, "kept"), 0.0, 1e-15) == (1.0, "kept")
    assert backtrack(lambda t: (1e-14, "kept"), 0.0, 1e-15) is None
    assert backtrack(lambda t: (1e-14, "kept"), -1.0, 1e-15) is None


def test_the_caller_may_give_up():
    assert backtrack(lambda t: (1.0, None) if t == 1 else None, 1.0, 0.0) is None
