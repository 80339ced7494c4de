"""Calls that Ctrl-C abandons, and sparse matrices whose factors would fill in."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

from proxcy import admm, minimize
from proxcy import functions as F
from proxcy._numerics import linalg, memory

rng = np.random.default_rng(0)
A, b = rng.standard_normal((9, 6)), rng.standard_normal(9)
N = 4000
SCATTERED = sp.csr_array(
    (rng.standard_normal(5 * N), (np.arange(N).repeat(5), rng.integers(0, N, 5 * N))), (N, N)
)
GRAM, V = SCATTERED.T @ SCATTERED, rng.standard_normal(N)


@pytest.mark.parametrize("step", [1.0, 1e12])
@pytest.mark.parametrize(
    "make",
    [
        lambda: F.LeastSquares(A, b),
        lambda: F.Quadratic(A[:3].T @ A[:3]),
        lambda: F.Logistic(A, b > 0),
        lambda: F.Polyhedron(A, np.abs(b) / 9),
    ],
)
def test_an_abandoned_call_leaves_the_function_and_its_input_sound(make, step, monkeypatch):
    x, expected = A[0].copy(), make().prox(A[0], step)
    for survivors in range(3):
        h, calls = make(), []

        def abandon(function, flops, calls=calls, survivors=survivors):
            calls.append(function())
            if len(calls) > survivors:
                raise KeyboardInterrupt
            return calls[-1]

        with monkeypatch.context() as patch:
            patch.setattr(linalg, "interruptible", abandon)
            try:
                h.prox(x, step)
            except KeyboardInterrupt:
                pass
        assert calls
        assert_array_equal(h.prox(x, step), expected)


@pytest.mark.parametrize("shape", [(3, 400_000), (400_000, 3)])
def test_singular_values_of_a_long_matrix(shape):
    matrix = np.random.default_rng(0).standard_normal(shape)
    assert_allclose(linalg.singular_values(matrix), np.linalg.svd(matrix, compute_uv=False))


def test_only_a_scattered_pattern_is_said_to_fill_in(monkeypatch):
    line = sp.diags_array([1.0, 2.0, 1.0], offsets=[-1, 0, 1], shape=(20, 20))
    cube = sp.kronsum(sp.kronsum(line, line), line, "csr")
    order = np.random.default_rng(0).permutation(8000)
    assert not linalg.fills_in(cube[order][:, order]) and linalg.fills_in(GRAM)
    monkeypatch.setattr(memory, "limit", lambda: 1e8)
    with pytest.raises(MemoryError, match="fills in, needs about 0.128 GB"):
        linalg.sparse_lu(GRAM)


def test_a_matrix_that_fills_in_is_solved_by_iteration(monkeypatch):
    monkeypatch.setattr(linalg, "sparse_lu", None)
    fit, dominant = F.LeastSquares(SCATTERED, V), GRAM + 500 * sp.eye_array(N)
    for g in (fit, F.Quadratic(dominant), F.Logistic(SCATTERED, V > 0)):
        z = g.prox(V)
        assert_allclose(z + g.gradient(z), V, atol=1e-9)
    expected = fit.prox(np.zeros(N))  # the ridge solution
    newton = minimize(fit + F.Huber(1e9), method="proximal_newton", tol=1e-10)
    split = admm(F.SquaredL2(), F.Precompose(F.SquaredL2(), 1.0, -V), A=SCATTERED, tol=1e-10)
    assert_allclose([newton.x, split.x], [expected] * 2, atol=1e-4)


def test_newton_on_an_operator_takes_conjugate_gradients():
    matrix, products = np.random.default_rng(0).standard_normal((300, 100)).cumsum(1), []
    operator = aslinearoperator(matrix)
    operator._matvec = lambda v: products.append(1) or matrix @ v
    g = F.LeastSquares(operator, V[:300])
    result = minimize(g, F.SquaredL2(0.01), method="proximal_newton")
    expected = F.LeastSquares(matrix, V[:300]).prox(np.zeros(100), 100.0)
    assert_allclose(result.x, expected, atol=1e-4)
    assert 0 < len(products) < 1000
