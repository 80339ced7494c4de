"""A user's function earns a duality gap by stating its conjugate."""

import cvxpy as cp
import numpy as np
import pytest

from proxcy import admm, minimize
from proxcy import functions as F

rng = np.random.default_rng(0)
A, b, STEPS = rng.standard_normal((25, 8)), rng.standard_normal(25), np.diff(np.eye(8), axis=0)
FIT = F.LeastSquares(A, b)
SOLVES = {
    "auto": lambda h: minimize(FIT, h),
    "gradient": lambda h: minimize(FIT, h, method="proximal_gradient", restart=True),
    "newton": lambda h: minimize(FIT, h, method="proximal_newton", metric=A.T @ A + np.eye(8)),
    "point": lambda h: minimize(FIT, h, method="proximal_point"),
    "admm": lambda h: admm(FIT, h, relaxation=1.5),
    "matrix": lambda h: admm(FIT, h, A=STEPS, relaxation=1.5),
}


class OwnL1(F.Function):
    """`error` is added to the conjugate."""

    def __init__(self, error=0.0):
        self.error = error

    def __call__(self, x):
        return np.abs(x).sum()

    def prox(self, x, step=1.0):
        return x - np.clip(x, -step, step)

    def conjugate_value(self, y):
        return self.error if np.abs(y).max() <= 1 + 1e-12 else np.inf

    def dual_norm(self, y):
        return np.abs(y, out=y).max()  # A user's function may overwrite its argument.


def optimum(route):
    x = cp.Variable(8)
    objective = cp.sum_squares(A @ x - b) / 2 + cp.norm1(STEPS @ x if route == "matrix" else x)
    return cp.Problem(cp.Minimize(objective)).solve(
        "CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10
    )


@pytest.mark.parametrize("route", SOLVES)
def test_the_gap_bounds_the_excess(route):
    result = SOLVES[route](OwnL1())
    assert result.success
    assert result.fun - optimum(route) - 1e-9 <= result.gap <= 1e-6 * result.fun


@pytest.mark.parametrize("error", [-1.0, -np.inf, np.nan])
@pytest.mark.parametrize("route", ["gradient", "admm", "matrix"])
def test_an_impossible_conjugate_proves_nothing(route, error):
    result = SOLVES[route](OwnL1(error))
    assert np.isnan(result.gap)
    assert result.fun == pytest.approx(optimum(route), rel=1e-6)
