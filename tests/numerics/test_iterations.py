"""The small iterations that the solvers share, against NumPy's direct answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from proxcy._numerics.anderson import Anderson
from proxcy._numerics.conjugate_gradients import conjugate_gradients
from proxcy._numerics.quasi_newton import Bfgs

N = 6
rng = np.random.default_rng(0)
root, right = rng.standard_normal((2 * N, N)), rng.standard_normal(N)
H = root.T @ root
SOLUTION = np.linalg.solve(H, right)


def test_conjugate_gradients_says_whether_it_finished():
    x, converged = conjugate_gradients(H.dot, right, 1e-12, lambda v: v / H.diagonal())
    assert converged
    assert_allclose(x, SOLUTION, rtol=1e-9)
    assert not conjugate_gradients(H.dot, right, 1e-12, most_steps=2)[1]
    assert not conjugate_gradients(np.zeros_like, right, 1e-12)[1]


@pytest.mark.parametrize("pairs", [None, N])
def test_bfgs_recovers_a_hessian_from_conjugate_moves(pairs):
    bfgs = Bfgs(1.0, pairs)
    for move in np.linalg.inv(np.linalg.cholesky(H)):
        assert bfgs.learn(move, H @ move)
    assert not bfgs.learn(right, -right)
    if pairs is None:
        assert_allclose(bfgs.matrix, H, atol=1e-10)
    else:
        assert_allclose(bfgs.product(N)(SOLUTION), right)
        assert_allclose(bfgs.solve(right), SOLUTION)


def test_anderson_solves_a_linear_iteration_in_few_steps():
    anderson, s = Anderson(N), np.zeros(N)
    for _ in range(3 * N):
        s = anderson.next(s, (right - H @ s) / np.linalg.norm(H, 2))
    assert_allclose(s, SOLUTION, rtol=1e-6)


def test_anderson_undoes_an_extrapolation_that_lengthens_the_step():
    anderson = Anderson(N)
    second = anderson.next(np.zeros(N), right)
    extrapolated = anderson.next(second, right / 2)
    assert_allclose(extrapolated, 2 * right)
    assert_array_equal(anderson.next(extrapolated, right), second + right / 2)
