"""The banded solver on long, stiff and degenerate problems."""

import numpy as np
import pytest
import scipy.sparse as sp
from bands import smoothing

from proxcy import functions as F
from proxcy import scaled_prox
from proxcy._quadratic.banded_box import BoxProblem


@pytest.fixture
def factorisations(monkeypatch):
    calls, factor = [], BoxProblem.factor
    monkeypatch.setattr(BoxProblem, "factor", lambda *args: calls.append(1) or factor(*args))
    return calls


def assert_optimal(h, z, x, H):
    """z is in the domain, and a proximal gradient step leaves it where it is."""
    step = 1 / abs(H).sum(axis=1).max()
    assert h(z) < np.inf
    assert np.abs(h.prox(z + step * (H @ (x - z)), step) - z).max() <= 1e-13 * np.abs(x).max()


def random_problem(rng, n):
    b = rng.integers(1, 7)
    root = sp.diags_array([rng.standard_normal(n - k) for k in range(b + 1)], offsets=range(b + 1))
    H = sp.eye_array(n) + 10 ** rng.uniform(0, 8) * root.T @ root
    H = smoothing(n, rng.integers(1, 4), 10 ** rng.uniform(0, 9)) if rng.integers(2) else H
    x = [rng.standard_normal(n), np.round(np.sin(np.arange(n) / 3 + 1))][rng.integers(2)]
    lower = rng.choice([-np.inf, -0.5, 0, 0.1], n)
    upper = np.maximum(lower, rng.choice([np.inf, 0.5, 0], n))
    total, size = np.clip(rng.standard_normal(n), lower, upper).sum(), 10 ** rng.uniform(-2, 0)
    region = [
        F.Zero(),
        F.Box(lower, upper),
        F.Simplex(size * n / 3),
        F.CappedSimplex(total, lower, upper),
        F.L1Ball(size * n),
        F.L2Ball(size * n**0.5) + F.NonNegative(),
    ][rng.integers(6)]
    l1 = 10 ** rng.uniform(-2, 3) * rng.integers(0, 2, n) * rng.integers(2)
    return region + F.ElasticNet(l1, rng.choice([0.0, 0.0, 2.0])), x, H


def test_random_problems_are_solved_to_round_off():
    rng = np.random.default_rng(0)
    for _ in range(200):
        h, x, H = random_problem(rng, rng.integers(8, 300))
        start = rng.standard_normal(len(x)) if rng.integers(2) else None
        assert_optimal(h, scaled_prox(h, x, H, x0=start), x, H)


def test_the_last_resort_converges_alone(monkeypatch):
    monkeypatch.setattr(BoxProblem, "exchange", lambda self: False)
    monkeypatch.setattr(BoxProblem, "follow_path", lambda self: False)
    rng = np.random.default_rng(1)
    for _ in range(60):
        h, x, H = random_problem(rng, rng.integers(8, 80))
        assert_optimal(h, scaled_prox(h, x, H), x, H)


@pytest.mark.parametrize(
    "h, budget",
    [
        (F.Box(-0.5, 0.5), 45),
        (F.L1(0.3), 45),
        (F.ElasticNet(0.3, 0.1) + F.Box(-0.1, 0.4), 45),
        (F.Simplex(100.0), 300),
        (F.L1Ball(100.0), 300),
        (F.L2Ball(10.0), 20),
    ],
    ids=repr,
)
@pytest.mark.parametrize("order, stiffness", [(1, 1e5), (2, 1e4), (3, 1e6)])
def test_stiffness_costs_few_steps_and_a_warm_start_fewer(
    h, budget, order, stiffness, factorisations
):
    n = 3000
    x, H = np.sin(np.arange(n) / 100), smoothing(n, order, stiffness)
    z = scaled_prox(h, x, H)
    assert_optimal(h, z, x, H)
    assert len(factorisations) <= budget
    # Exact structure: nothing hovers beside a kink or a bound.
    for edge in (0.0, -0.5, 0.5, -0.1, 0.4):
        assert not np.any((z != edge) & (np.abs(z - edge) < 1e-14))
    factorisations.clear()
    np.testing.assert_allclose(scaled_prox(h, x, H, x0=z), z, atol=1e-7)
    assert len(factorisations) <= 4


def test_a_jump_between_bounds_is_a_new_face():
    problem = BoxProblem(np.ones((1, 2)), np.zeros(2), None, 0.0, -1.0, 1.0)
    problem.solve(np.zeros(2))
    problem.enter(np.array([-1.0, 0.5]))
    before = problem.face()
    problem.enter(np.array([1.0, 0.5]))
    assert not np.array_equal(before, problem.face())
