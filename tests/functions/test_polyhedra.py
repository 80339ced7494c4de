"""Linear constraints: degenerate, badly scaled and contradictory ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from proxcy import InfeasibleError
from proxcy import functions as F


def planted(seed):
    """A polyhedron, a point, and the projection that their optimality conditions were built on."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 12), rng.integers(1, 30)
    scale = 10.0 ** rng.integers(-8, 9)
    A = rng.standard_normal((m, n))
    A = np.round(A) if seed % 3 == 0 else A
    z = scale * rng.standard_normal(n) * (seed % 7 != 0)
    room = scale * rng.exponential(size=m) * (rng.random(m) < 0.6)
    pull = ((room == 0) * (rng.random(m) < 0.7) * rng.exponential(size=m)) @ A
    if seed % 2:  # An equality written as two inequalities, and a repeated row.
        A, room = np.vstack([A, -A[0], A[-1]]), np.append(room, [0, room[-1]])
    E = rng.standard_normal((rng.integers(0, min(n, 3) + 1), n))
    lower = np.where(held := rng.random(n) < 0.2, z, z - scale)
    pull += rng.standard_normal(len(E)) @ E - held * rng.exponential(size=n)
    units = 10.0 ** rng.integers(-6, 7, len(A))
    h = F.Polyhedron(units[:, None] * A, units * (A @ z + room), E, E @ z, lower)
    distance = scale * 10.0 ** rng.integers(-6, 5)
    return h, z + distance * pull, z, scale + distance


def test_planted_projections():
    for seed in [*range(300), 3834]:  # The last has nearly dependent equalities.
        h, x, expected, scale = planted(seed)
        z = h.prox(x)
        assert_allclose(z, expected, rtol=0, atol=1e-10 * scale, err_msg=f"seed {seed}")
        assert h(z) == 0 and np.all(z >= h.lower)


def test_planted_contradictions():
    rng = np.random.default_rng(0)
    for _ in range(100):
        n, m = rng.integers(1, 10), rng.integers(1, 20)
        A, z = rng.standard_normal((m, n)), rng.standard_normal(n)
        mix = rng.exponential(size=m) * (np.arange(m) < rng.integers(1, m + 1))
        A = np.vstack([A, -mix @ A])
        b = A @ z - np.append(np.zeros(m), 10.0 ** rng.integers(-8, 3))
        with pytest.raises(InfeasibleError) as caught:
            F.Polyhedron(A, b * 10.0 ** rng.integers(-8, 9))
        assert f"A_ub[{m}]" in caught.value.constraints


def test_thin_wedge_far_from_the_point():
    h = F.Polyhedron([[1e-7, 1.0], [1e-7, -1.0]], [-1.0, -1.0])
    assert_allclose(h.prox([0.0, 0.0]), [-1e7, 0], rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize(
    ("build", "names"),
    [
        (lambda: F.Polyhedron([[1, 0], [0, 1], [-1, 0]], [0, 1, -1]), ("A_ub[0]", "A_ub[2]")),
        (lambda: F.Polyhedron([[0, 0]], [-1]), ("A_ub[0]",)),
        (lambda: F.Polyhedron([[1, 1]], [0], [[2, 2]], [1]), ("A_ub[0]", "A_eq")),
        (lambda: F.Polyhedron([[1, 0]], [0], lower=1), ("A_ub[0]", "lower[0]")),
        (lambda: F.Affine([[1, 1], [1, 0], [2, 2]], [1, 0, 1]), ("A[0]", "A[2]")),
        (lambda: F.HalfSpace([0, 0], -1), ("a", "b")),
        (lambda: F.Box(1, 0), ("lower", "upper")),
        (lambda: F.CappedSimplex(1, 0, 0.3).prox([1, 2, 3]), ("total", "upper")),
        (lambda: F.CappedSimplex(1, 0.5).prox([1, 2, 3]), ("total", "lower")),
    ],
)
def test_empty_sets_name_what_clashes(build, names):
    with pytest.raises(InfeasibleError) as caught:
        build()
    assert caught.value.constraints == names


def test_a_total_that_the_bounds_just_reach():
    assert_array_equal(F.CappedSimplex(1, 0, 0.1).prox(np.arange(10.0)), np.full(10, 0.1))
    z = F.CappedSimplex(0.3, 0.1).prox([1, 2, 3])
    assert np.all(z >= 0.1) and z.sum() == pytest.approx(0.3, rel=1e-15)


def test_the_apex_of_a_cone_is_in_it():
    rng = np.random.default_rng(0)
    for _ in range(20):
        A = rng.standard_normal((3, 3))
        for h in (F.Affine(A, np.zeros(3)), F.Polyhedron(A, np.zeros(3)), F.HalfSpace(A.sum(0))):
            z = h.prox(A.sum(0))
            assert h(z) == 0 and np.abs(z).max() < 1e-12


@pytest.mark.parametrize("seed", [26, 49, 125, 134])
def test_tight_rows_on_entries_of_very_different_scales_are_no_contradiction(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((31, 12)) * (rng.random((31, 12)) < 0.3) * 10 ** rng.uniform(-4, 4, 12)
    x = rng.standard_normal(12) / np.abs(A).max(axis=0)
    b = A @ x + rng.random(31) * (rng.random(31) < 0.5)
    z = F.Polyhedron(A[2:], b[2:], A[:2], A[:2] @ x).prox(0 * x)
    assert (A[2:] @ z - b[2:]).max() < 1e-9 and np.abs(A[:2] @ (z - x)).max() < 1e-9
    assert z @ z <= x @ x * (1 + 1e-12)  # x is often the only point of the set
