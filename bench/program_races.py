"""Least squares under many linear rows, against quadratic programming solvers."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from harness import Contestant, Outcome, race
from problems import correlated, differences
from qp_races import FEASIBLE, qp_solvers

import proxcy

Case = tuple[Any, np.ndarray, Any, np.ndarray]  # X, y, and the rows ``G w <= h``


def shaped(n: int, order: int) -> Case:
    """A noisy curve whose differences of this order may not be negative."""
    y = np.linspace(0.5, 2, n) ** 2 + 0.2 * np.random.default_rng(order).standard_normal(n)
    return (
        sp.eye_array(n, format="csr"),
        y,
        -sp.csr_array(differences(n, order)),
        np.zeros(n - order),
    )


def _monotone_surface(side: int) -> Case:
    steps, line = differences(side, 1), sp.eye_array(side)
    G = -sp.csr_array(sp.vstack([sp.kron(steps, line), sp.kron(line, steps)]))
    y = np.outer(*[np.linspace(1, 2, side)] * 2).ravel()
    y += 0.3 * np.random.default_rng(3).standard_normal(side**2)
    return sp.eye_array(side**2, format="csr"), y, G, np.zeros(G.shape[0])


def _cuts(p: int, count: int) -> Case:
    rng = np.random.default_rng(4)
    X = correlated(5 * p, p, 0.7, rng)
    return X, X @ rng.standard_normal(p), rng.standard_normal((count, p)), rng.uniform(1, 2, count)


CASES: dict[str, Callable[[], Case]] = {
    "monotone curve of 20000": lambda: shaped(20000, 1),
    "convex curve of 3000": lambda: shaped(3000, 2),
    "monotone surface of 80 x 80": lambda: _monotone_surface(80),
    "3000 dense rows on 150": lambda: _cuts(150, 3000),
    "5 rows on 10": lambda: _cuts(10, 5),
}


def _race(title: str, X: Any, y: np.ndarray, G: Any, h: np.ndarray) -> Outcome:
    def objective(w: np.ndarray) -> float:
        # A slack that is harmless in one row adds up along a chain of them.
        return np.mean((X @ w - y) ** 2) if (G @ w - h).max() <= FEASIBLE / 10 else np.inf

    def solve(tol: float) -> np.ndarray:
        model = proxcy.ConstrainedLeastSquares(A_ub=G, b_ub=h, fit_intercept=False, tol=tol)
        return model.fit(X, y).coef_

    peers = qp_solvers(lambda: {"P": X.T @ X, "q": -X.T @ y, "G": G, "h": h}, not sp.issparse(G))
    field = {"proxcy": Contestant(solve)} | peers
    return race(title, objective, field, ["clarabel"], lambda: G.T @ h)


def programs(wanted: str) -> Iterator[Outcome]:
    for title, make in CASES.items():
        if wanted in title:
            yield _race(title, *make())
