"""A slope at round-off along a very flat direction must not pass for an optimum."""

import numpy as np
import pytest
from building import make_terms, squares

from proxcy._solvers.driver import Options
from proxcy._solvers.select import solve


def flat_problem(flatness, seed):
    """Returns X, y, the optimum, and the fit that ignores the one flat direction."""
    rng = np.random.default_rng(seed)
    left = np.linalg.qr(rng.standard_normal((40, 40)))[0]
    right = np.linalg.qr(rng.standard_normal((5, 5)))[0]
    X = left[:, :5] * [1, 1, 1, 1, flatness] @ right
    y = left[:, :6] @ [1, 1, 1, 1, 1e-3, 1e-3]
    return X, y, 1e-6 / 80, right[:4].sum(axis=0)


@pytest.mark.parametrize("method", ["auto", "proximal_gradient", "admm"])
@pytest.mark.parametrize("flatness", [1e-8, 1e-10, 1e-12])
@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_flat_direction_is_followed_or_reported(method, flatness, warm, seed):
    X, y, optimum, start = flat_problem(flatness, seed)
    options = Options(method, max_iter=3000)
    found = solve(squares(X, y, False), make_terms(5), options, start if warm else None)
    assert found.converged or method != "auto"
    assert found.certificate.objective - optimum <= found.certificate.gap + 1e-3 * optimum
