"""Short ways to state a problem to the solvers, and its optimum from CVXPY."""

import cvxpy as cp
import numpy as np

from proxcy._datafits.least_squares import LeastSquaresFit
from proxcy._designs import make_design
from proxcy._terms.terms import LinearConstraints, Terms


def make_terms(p, l1=0.0, l2=0.0, lower=-np.inf, upper=np.inf, **others):
    return Terms(*(np.zeros(p) + value for value in (l1, l2, lower, upper)), **others)


def make_rows(matrix, lower=-np.inf, upper=np.inf, l1=0.0, sources=()):
    matrix = np.atleast_2d(np.asarray(matrix, float))
    return LinearConstraints(
        matrix, *(np.zeros(len(matrix)) + value for value in (lower, upper, l1)), sources
    )


def squares(X, y, fit_intercept=True, weights=None):
    return LeastSquaresFit(make_design(X), y, weights, fit_intercept)


def correlated_data(n, p, rho=0.7, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    coef = rng.standard_normal(p) * (rng.random(p) < 8 / p)
    return X, X @ coef + rng.standard_normal(n)


def least_objective(smooth, terms):
    """The minimum of ``smooth(w) + terms(w)``, for a `smooth` that builds a CVXPY expression."""
    w = cp.Variable(len(terms.l1))
    objective = smooth(w) + terms.l1 @ cp.abs(w) + terms.l2 @ cp.square(w) / 2
    ranges = [(w, terms.lower, terms.upper)]
    if (rows := terms.rows) is not None:
        objective += rows.l1 @ cp.abs(rows.matrix @ w)
        ranges.append((rows.matrix @ w, rows.lower, rows.upper))
    if (groups := terms.penalty) is not None:
        for label, weight in enumerate(groups.weights):
            members = np.flatnonzero(groups.labels == label)
            objective += weight * cp.norm2(cp.multiply(groups.scale[members], w[members]))
    rules = [
        cp.norm(w, k) <= r for k, r in [(1, terms.l1_radius), (2, terms.l2_radius)] if r < np.inf
    ]
    for values, lower, upper in ranges:
        for sign, ends in [(-1, lower), (1, upper)]:
            if (finite := np.flatnonzero(np.isfinite(ends))).size:
                rules.append(sign * (values[finite] - ends[finite]) <= 0)
    program = cp.Problem(cp.Minimize(objective), rules)
    return program.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def least_squares_optimum(X, y, terms):
    """With an intercept."""
    X, y = X - X.mean(axis=0), y - y.mean()
    return least_objective(lambda w: cp.sum_squares(X @ w - y) / (2 * len(y)), terms)
