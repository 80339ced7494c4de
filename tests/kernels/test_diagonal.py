"""The diagonal-metric kernels, against their optimality conditions."""

import numpy as np
import pytest

from proxcy._kernels import diagonal


def random_terms(rng):
    n = rng.choice([1, 2, 5, 40, 300])
    lower = np.where(rng.random(n) < 0.5, -np.inf, np.round(rng.normal(-0.5, 0.5, n), 1))
    upper = np.where(rng.random(n) < 0.5, np.inf, np.maximum(lower, -1) + rng.integers(0, 3, n))
    terms = {"l1": rng.random(n) * (rng.random(n) < 0.7), "ridge": rng.random(n) * rng.integers(2)}
    x = np.round(3 * rng.standard_normal(n), rng.choice([0, 9]))
    return x, 10 ** rng.uniform(-3, 3, n), terms | {"lower": lower, "upper": upper}


def lagrangian_minimiser(x, d, l1, ridge, lower, upper, shift=0.0):
    pull = d * x - shift
    return np.clip(np.sign(pull) * np.maximum(abs(pull) - l1, 0) / (d + ridge), lower, upper)


@pytest.mark.parametrize("constraint", ["total", "l1_radius", "l2_radius"])
def test_multiplier_and_point_satisfy_the_optimality_conditions(constraint):
    rng = np.random.default_rng(0)
    measure = {"total": np.sum, "l1_radius": lambda z: abs(z).sum(), "l2_radius": np.linalg.norm}
    for _ in range(500):
        x, d, terms = random_terms(rng)
        inside = np.clip(rng.standard_normal(x.size), terms["lower"], terms["upper"])
        level = measure[constraint](inside) * (1 if constraint == "total" else 1.001)
        guess = rng.choice([0, 10 * rng.standard_normal()])
        z, multiplier = diagonal.prox(x, d, **terms, **{constraint: level}, guess=guess)
        if constraint == "total":
            terms["shift"] = multiplier
        else:
            assert multiplier >= 0
            terms["l1" if constraint == "l1_radius" else "ridge"] += multiplier
        np.testing.assert_allclose(z, lagrangian_minimiser(x, d, **terms), atol=1e-8)
        assert np.all((terms["lower"] <= z) & (z <= terms["upper"]))
        excess = measure[constraint](z) - level
        assert (abs(excess) if multiplier else excess) <= 1e-14 * abs(z).sum()


@pytest.mark.parametrize("scale", [1.0, 1e8, 1e18, 1e300])
def test_sum_survives_cancellation(scale):
    x = np.array([-np.inf, 14.0, 16.0]) * scale
    z, _ = diagonal.prox(x, np.array([1.0, 0.7, 3.0]), lower=0.0, total=1.0)
    assert z.tolist() == [0, 0, 1]


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_l2_ball_neither_overflows_nor_underflows(scale):
    x, d = np.array([3.0, 4.0]), np.array([1.0, 5.0])
    z, _ = diagonal.prox(x * scale, d, l2_radius=scale)
    np.testing.assert_allclose(z / scale, diagonal.prox(x, d, l2_radius=1.0)[0], rtol=1e-14)


@pytest.mark.parametrize("constraint", ["total", "l1_radius", "l2_radius"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_non_finite_input_ends(constraint, bad):
    for lower in (None, 0.0):
        z, _ = diagonal.prox(np.array([1.0, bad, 2.0, bad]), lower=lower, **{constraint: 1.0})
        assert z.shape == (4,)


def test_groups_are_stationary():
    rng = np.random.default_rng(1)
    starts, n = np.array([0, 1, 4, 4, 12]), 14
    for _ in range(200):
        x, d, members = rng.standard_normal(n), 10 ** rng.uniform(-3, 3, n), rng.permutation(n)
        weights = 10 ** rng.uniform(-2, 3, 4)
        z = diagonal.group_prox(x, d, starts, members[:12], weights)
        assert np.array_equal(z[members[12:]], x[members[12:]])
        for weight, group in zip(weights, np.split(members, starts[1:])):
            force, norm = (d * (x - z))[group], np.linalg.norm(z[group])
            if norm:
                np.testing.assert_allclose(force, weight * z[group] / norm, atol=1e-10)
            else:
                assert np.linalg.norm(force) <= weight
