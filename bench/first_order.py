"""Proximal gradient and ADMM against other implementations of the same methods, at equal accuracy.

python bench/first_order.py [text of a case's title]
"""

import sys
from collections.abc import Iterator

import numpy as np
import problems
from harness import Contestant, installed, race, report
from qp_races import constrained_case
from scipy.sparse.linalg import svds

import proxcy

LASSO_CASES = [("nci60", 10), ("wide", 10), ("tall", 100)]
# pyproximal's tolerance is on the change in the objective, so its ladder is of iteration counts.
COUNTS = [round(20 * 1.3**k) for k in range(25)]


def gradient_peers(X: np.ndarray, y: np.ndarray, alpha: float) -> dict[str, Contestant]:
    """Accelerated proximal gradient. The time to find a step counts."""
    (n, p), peers = X.shape, {}
    if installed("pyproximal", "pylops"):
        import pylops
        import pyproximal
        from pyproximal.optimization.primal import ProximalGradient

        def fista(count: float) -> np.ndarray:
            # As a matrix, X would have its Gram matrix formed for a prox that is never used.
            fit = pyproximal.L2(pylops.FunctionOperator(X.dot, X.T.dot, n, p), y)
            step = 0.98 / svds(X, 1, tol=0.1, return_singular_vectors=False, random_state=0)[0] ** 2
            penalty, start = pyproximal.L1(n * alpha), np.zeros(p)
            return ProximalGradient(
                fit, penalty, start, tau=step, niter=count, acceleration="fista"
            )

        peers["pyproximal"] = Contestant(fista, COUNTS)
    if installed("copt"):
        import copt.loss
        import copt.penalty

        def backtracking(count: float) -> np.ndarray:
            fit, prox = copt.loss.SquareLoss(X, y).f_grad, copt.penalty.L1Norm(alpha).prox
            return copt.minimize_proximal_gradient(
                fit, np.zeros(p), prox, jac=True, tol=0, max_iter=count, accelerated=True
            ).x

        peers["copt"] = Contestant(backtracking, COUNTS)
    return peers


def lasso_ratio(title: str, name: str, divisor: float) -> float:
    X, y = problems.regression(name)
    y, alpha = y - y.mean(), problems.alpha_max(X, y) / divisor

    def ours(tol: float) -> np.ndarray:
        model = proxcy.Lasso(alpha, fit_intercept=False, solver="proximal_gradient", tol=tol)
        return model.fit(X, y).coef_

    def objective(w: np.ndarray) -> float:
        return np.mean((X @ w - y) ** 2) / 2 + alpha * np.abs(w).sum()

    field = {"proxcy": Contestant(ours)} | gradient_peers(X, y, alpha)
    return race(title, objective, field, []).ratio


def constrained_ratio(title: str, name: str) -> float:
    X, y, cases = problems.constrained()
    objective, peers = constrained_case(name)

    def ours(tol: float) -> np.ndarray:
        model = proxcy.ConstrainedLeastSquares(fit_intercept=False, solver="admm", **cases[name])
        return model.set_params(tol=tol).fit(X, y).coef_

    field = {"proxcy": Contestant(ours)} | {k: peers[k] for k in peers if k == "osqp"}
    return race(title, objective, field, ["osqp"]).ratio


def targets(wanted: str) -> Iterator[tuple[str, float, float]]:
    for name, divisor in LASSO_CASES:
        if wanted in (title := f"proximal gradient {name}") and problems.available(name):
            yield title, lasso_ratio(title, name, divisor), 5
    for name in problems.constrained()[2]:
        if wanted in (title := f"admm {name}"):
            yield title, constrained_ratio(title, name), 2


if __name__ == "__main__":
    raced = [entry for entry in targets("".join(sys.argv[1:2])) if not np.isnan(entry[1])]
    sys.exit(not all([report(title, ratio, least=least) for title, ratio, least in raced]))
