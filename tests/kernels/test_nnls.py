"""Non-negative least squares, against its optimality conditions."""

import numpy as np
import pytest

from proxcy._kernels import nnls


@pytest.mark.parametrize("kind", ["plain", "repeats", "low rank", "whole numbers", "scales"])
def test_optimal(kind):
    rng = np.random.default_rng(0)
    for _ in range(300):
        m, n = rng.integers(0, 25, 2)
        A, b = rng.standard_normal((m, n)), rng.standard_normal(m)
        if kind == "repeats":
            A = A[:, rng.integers(0, n or 1, n)]
        elif kind == "low rank":
            A = rng.standard_normal((m, 3)) @ rng.standard_normal((3, n))
        elif kind == "whole numbers":
            A, b = np.round(A / 1.5), np.round(b)
        elif kind == "scales":
            A *= 10.0 ** rng.uniform(-8, 8, n)
        x = nnls.solve(A, b)
        slopes = A.T @ (A @ x - b)
        noise = 1e-12 * np.linalg.norm(A, axis=0) * np.linalg.norm(np.abs(A) @ x + np.abs(b))
        assert (x >= 0).all() and (slopes >= -noise).all() and (slopes <= noise)[x > 0].all()
