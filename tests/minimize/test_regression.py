"""A call that runs on the estimators' solvers keeps the promises of `Result`."""

import numpy as np
import pytest

from proxcy import functions as F
from proxcy import minimize

rng = np.random.default_rng(0)
A, b = rng.normal(size=(40, 12)), rng.normal(size=40)
FIT = F.LeastSquares(A, b)
every_method = pytest.mark.parametrize("method", ["proximal_gradient", "proximal_newton", "admm"])


def textbook(g, h):
    """The least objective, by plain proximal gradient."""
    x, step = np.zeros(12), 1 / np.linalg.norm(A, 2) ** 2
    for _ in range(1000):
        x = h.prox(x - step * g.gradient(x), step)
    return g(x) + h(x)


@every_method
@pytest.mark.parametrize("h", [F.Linf(5.0), F.GroupL2(3, 4.0)], ids=["function", "groups"])
def test_the_residual_counts_the_penalty(method, h):
    result = minimize(FIT, h, method=method, tol=1e-10)
    assert result.residual < 1e-5
    assert minimize(FIT, h, np.ones(12), method=method, tol=1e3).residual > 1e-3


@every_method
@pytest.mark.parametrize("h", [F.L1(2.0), F.Linf(5.0)], ids=["separable", "function"])
def test_tol_is_relative_to_the_objective_with_its_constant(method, h):
    result = minimize(FIT + (0.01 - textbook(FIT, h)), h, method=method)
    assert result.success and result.gap <= 1e-6 * result.fun
    assert result.fun == pytest.approx(0.01, rel=1e-6)
    assert (np.diff(result.history.iteration) >= 0).all()


@every_method
def test_a_function_that_is_infinite_at_the_start(method):
    g = F.Logistic(A, np.sign(b))
    h = F.SeparableSum([F.L1(2.0), F.Simplex()], [np.arange(6), np.arange(6, 12)])
    result = minimize(g, h, method=method)
    assert result.success and result.fun == pytest.approx(textbook(g, h), rel=1e-6)
