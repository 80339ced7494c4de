"""Quadratics and other smooth functions."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from sklearn.exceptions import ConvergenceWarning

from proxcy import functions as F
from proxcy._numerics import linalg

STORAGE = [np.asarray, sp.csc_array, aslinearoperator]


@pytest.mark.parametrize("shape", [(30, 4), (4, 30)])
def test_least_squares_factorises_the_smaller_side_once_a_step(shape, monkeypatch):
    rng, sizes, factor = np.random.default_rng(0), [], linalg.cholesky
    monkeypatch.setattr(linalg, "cholesky", lambda a: sizes.append(len(a)) or factor(a))
    g = F.LeastSquares(rng.standard_normal(shape), rng.standard_normal(shape[0]))
    for step in (1.0, 1.0, 1.0, 2.0, 2.0):
        g.prox(rng.standard_normal(shape[1]), step)
    assert sizes == [4, 4]


@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize("copies", [1, 5])
@pytest.mark.parametrize("step", [1e-12, 1.0, 1e4, 1e12, 1e20])
def test_least_squares_with_dependent_columns_at_any_step(store, copies, step):
    rng = np.random.default_rng(0)
    base = np.round(3 * rng.standard_normal((12, 3)))
    A = np.hstack([base] * (copies + 1))
    x, b = rng.standard_normal(A.shape[1]), base @ rng.standard_normal(3)
    # Equal columns move equally, which leaves a well-conditioned problem in three unknowns.
    system = np.eye(3) / step + (copies + 1) * base.T @ base
    expected = x + np.tile(np.linalg.solve(system, base.T @ (b - A @ x)), copies + 1)
    assert_allclose(F.LeastSquares(store(A), b).prox(x, step), expected, atol=1e-9)


def test_a_later_change_to_the_matrix_does_not_reach_the_function():
    for A in (np.eye(2), sp.csr_array(np.eye(2))):
        g = F.LeastSquares(A, [1.0, 1.0])
        A *= 5
        g.hessian([0, 0])[0, 0] = 7
        assert g([1.0, 1.0]) == 0 and g.hessian([0, 0])[0, 0] == 1


def test_sparse_hessians_stay_sparse():
    n = 100_000
    A, x = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n, n)), np.zeros(n)
    g = F.Regularize(2 * F.LeastSquares(A, x) + F.Logistic(A, x) + F.Huber() + F.SquaredL2())
    assert sp.issparse(H := g.hessian(x)) and H.nnz == 3 * n - 2


def test_singular_quadratic_with_a_long_step():
    assert_allclose(F.Quadratic(np.ones((2, 2))).prox([3.0, 1.0], 1e18), [1, -1])
    assert_allclose(F.Quadratic(np.diag([1e20, 1.0])).prox([1.0, 1.0]), [1e-20, 0.5])


@pytest.mark.parametrize("step", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("second_order", [False, True])
def test_iterative_prox_is_accurate(step, second_order):
    rng = np.random.default_rng(0)
    exact = F.LeastSquares(rng.standard_normal((40, 20)) * np.geomspace(1, 30, 20), np.ones(40))
    g = F.Smooth(exact, exact.gradient, exact.hessian if second_order else None)
    x = rng.standard_normal(20)
    assert_allclose(g.prox(x, step), exact.prox(x, step), atol=1e-9)


def test_iterative_prox_from_outside_the_domain_or_far_up_an_exponential():
    barrier = F.Smooth(F.LogBarrier(), lambda x: -1 / x, lambda x: x**-2)
    assert_allclose(barrier.prox([-3.0, 2.0]), F.LogBarrier().prox([-3.0, 2.0]))
    z = F.Smooth(lambda x: np.exp(x).sum(), np.exp).prox([1e4, -5.0])
    assert_allclose(z + np.exp(z), [1e4, -5.0], rtol=1e-10)


def test_a_wrong_gradient_warns():
    with pytest.warns(ConvergenceWarning, match="gradient right"):
        F.Smooth(lambda x: x @ x, lambda x: 9 - x / 2).prox([1.0, 2.0])


def test_logistic_with_huge_margins():
    g = F.Logistic([[1.0], [1.0]], [1, -1])
    assert (g([1e100]), g.gradient([1e100])[0], g.hessian([1e100])[0, 0]) == (1e100, 1, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: F.LeastSquares(np.eye(2), [1, 2, 3]), "b has 3"),
        (lambda: F.LeastSquares([[np.nan]], [1]), "A must be finite"),
        (lambda: F.LeastSquares(np.eye(2), [1, 2]).gradient([1]), "2 entries"),
        (lambda: F.Quadratic([[1, 1], [0, 1]]), "symmetric"),
        (lambda: F.Quadratic([[1, 2], [2, 1]]), "semidefinite"),
        (lambda: F.Quadratic(sp.csr_array([[1, 2], [2, 1]])), "semidefinite"),
        (lambda: F.Quadratic(sp.csr_array([[0, 1], [1, 0]])), "semidefinite"),
        (lambda: F.Logistic(np.eye(2), [1, 2]), "labels"),
        (lambda: F.Smooth(np.sum, np.sum).gradient([1, 2]), "gradient returned shape"),
        (lambda: F.Smooth(np.exp, np.exp)([1, 2]), "one number"),
    ],
)
def test_errors_name_the_argument(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_prox_that_overflows_is_refused():
    band = sp.diags_array([1.0, 9.0], offsets=[0, 1], shape=(2, 3))
    with pytest.raises(ValueError, match="overflows"), np.errstate(all="ignore"):
        F.LeastSquares(band, [0.0, 0.0]).prox(np.full(3, 7e307))
