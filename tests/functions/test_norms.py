"""Norms on inputs beyond the catalogue's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from proxcy import functions as F
from proxcy._kernels import total_variation


def assert_tv_optimal(x, z, weight):
    """The running sum of x - z is within +-weight, at a bound where z jumps, and ends at 0."""
    dual, jumps = np.cumsum(x - z), np.diff(z)
    slack = 1e-15 * len(x) * (np.abs(x).max() + weight)
    assert abs(dual[-1]) <= slack and np.abs(dual).max() <= weight + slack
    assert_allclose(dual[:-1][jumps != 0], -weight * np.sign(jumps[jumps != 0]), rtol=0, atol=slack)


def test_total_variation_is_optimal_by_either_method():
    rng, programmed = np.random.default_rng(0), 0
    for n in [*range(1, 40), 300, 3000]:
        t, noise = np.linspace(0, 1, n), rng.standard_normal(n)
        mixed = np.where(t < 0.7, 50 * t * t, 5 * noise)
        for x in (noise, np.cumsum(noise), np.round(noise), 1e8 + noise, t, np.sin(9 * t), mixed):
            for weight in (1e-3, 0.37, 5.3, 1e4):
                z = x.copy()
                programmed += total_variation.prox(z, weight, z) < n
                assert_tv_optimal(x, z, weight)
    assert programmed > 10


def test_total_variation_is_linear_on_a_slow_ramp():
    x = np.linspace(0, 1, 500_000) ** 2
    assert_tv_optimal(x, F.TotalVariation(500.0).prox(x), 500.0)


def test_total_variation_at_extreme_weights():
    x = np.array([1.0, 5.0, 3.0])
    assert_array_equal(F.TotalVariation(0).prox(x), x)
    assert_array_equal(F.TotalVariation(1e308).prox(x, 1e10), [3, 3, 3])


@pytest.mark.parametrize("scale", [1e-200, 1e200, 4e307])
@pytest.mark.parametrize(
    "h",
    [
        F.L2(),
        F.Linf(),
        F.GroupL2(2),
        F.TotalVariation(),
        F.SortedL1([1, 1, 0.5, 0]),
        F.Monotone(),
        F.SecondOrderCone(),
        F.Nuclear(),
        F.PSDCone(),
    ],
    ids=repr,
)
def test_extreme_scales(h, scale):
    x = np.array([1.0, 4.0, -4.0, 3.5])
    x = x.reshape(2, 2) if isinstance(h, (F.Nuclear, F.PSDCone)) else x
    assert_allclose(h.prox(scale * x, scale) / scale, h.prox(x), atol=1e-14)


def test_zero_and_infinite_weights():
    h = F.L1([0, np.inf])
    assert_array_equal(h.prox([2.0, 3.0]), [2, 0])
    assert (h([2.0, 0.0]), h([2.0, 1.0]), h([np.inf, 0.0])) == (0, np.inf, 0)
    groups = F.GroupL2(2, [0, np.inf])
    assert_array_equal(groups.prox([1.0, 2.0, 3.0, 4.0]), [1, 2, 0, 0])
    assert groups([1.0, 2.0, 0.0, 0.0]) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: F.L1(-1), "weight must be non-negative"),
        (lambda: F.L1([1, 2]).prox([1, 2, 3]), "weight has shape"),
        (lambda: F.L2([1, 2]), "weight must be a single number"),
        (lambda: F.LogBarrier(0), "weight must be positive"),
        (lambda: F.Hinge([0, 1]), "y must hold"),
        (lambda: F.SortedL1([1, 2]), "must not increase"),
        (lambda: F.SortedL1([2, 1]).prox([1.0]), "2 entries"),
        (lambda: F.GroupL2([[0, 1], [1]]), "overlap"),
        (lambda: F.GroupL2([[0, -1]]), "negative index"),
        (lambda: F.GroupL2([[0.5]]), "integer indices"),
        (lambda: F.GroupL2(0), "positive size"),
        (lambda: F.GroupL2([0, 0, 1], [1, 2, 3]), "3 entries for 2 groups"),
        (lambda: F.GroupL2([[0, 5]]).prox([1, 2]), "index 5"),
        (lambda: F.GroupL2(2).prox([1, 2, 3]), "not a multiple"),
        (lambda: F.GroupL2([0, 1]).prox([1, 2, 3]), "2 labels"),
        (lambda: F.TotalVariation().prox(np.eye(2)), "1-D"),
        (lambda: F.Nuclear().prox([1, 2]), "2-D"),
        (lambda: F.PSDCone().prox(np.ones((2, 3))), "square"),
    ],
)
def test_errors_name_the_argument(call, message):
    with pytest.raises(ValueError, match=message):
        call()
