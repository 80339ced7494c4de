"""Solves with ``I + step * H``, the linear system in the prox of a smooth function."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from proxcy import _checks
from proxcy._errors import warn_unconverged
from proxcy._numerics import linalg
from proxcy._typing import Array
from proxcy.functions import _hessians
from proxcy.functions._base import max_norm

Solver = Callable[[Array], Array]


def shifted_solver(matrix: Any, step: float) -> Solver:
    """Factorise ``I + step * matrix``."""
    system = step * matrix
    if _checks.is_sparse(system):
        system = system + _hessians.diagonal(1.0, system.shape[:1])
        if linalg.fills_in(system):
            return partial(_conjugate_gradients, system)
        return linalg.sparse_lu(system).solve
    system.flat[:: len(system) + 1] += 1
    return partial(linalg.cholesky_solve, linalg.cholesky(system))


def _conjugate_gradients(system: Any, right: Array) -> Array:
    from scipy.sparse.linalg import cg

    unit, jacobi = max_norm(right) or 1.0, _hessians.diagonal(1 / system.diagonal(), right.shape)
    solution, limit = cg(system, right / unit, rtol=1e-15, maxiter=2 * len(right), M=jacobi)
    if limit:
        warn_unconverged(
            f"A prox did not reach round-off in {limit} iterations of conjugate gradients. "
            "Take a shorter step."
        )
    return unit * solution


def damped_lsmr(A: Any, b: Array, x: Array, step: float) -> Array:
    """The prox of least squares, from products with A alone."""
    from scipy.sparse.linalg import lsmr

    limit = 50 * min(A.shape) + 100
    residual = b - A @ x
    unit = max_norm(residual) or 1.0
    move, reason, *_ = lsmr(A, residual / unit, 1 / math.sqrt(step), 1e-15, 1e-15, 0, limit)
    _checks.require_finite(move, "the product with A")
    if reason >= 6:
        warn_unconverged(
            f"The prox of LeastSquares did not reach round-off in {limit} LSMR iterations. "
            "Take a shorter step, or pass A as a matrix."
        )
    return x + unit * move


def newton_solve(hessian: Any, step: float, residual: Array) -> Array:
    """``(I + step * hessian)^-1 residual``, as accurately as a Newton step needs."""
    if isinstance(hessian, np.ndarray):
        system = step * hessian
        # The second term keeps the factor alive when a long step drowns the identity.
        system.flat[:: len(system) + 1] += 1 + 1e-14 * system.diagonal()
        _checks.require_finite(system, "step times the Hessian")
        try:
            return linalg.cholesky_solve(linalg.cholesky(system), residual)
        except np.linalg.LinAlgError:
            raise ValueError("The Hessian is not positive semidefinite at x.") from None
    from scipy.sparse.linalg import cg

    system = _hessians.add([step * hessian, _hessians.diagonal(1.0, residual.shape)])
    if _checks.is_sparse(system) and not linalg.fills_in(system):
        return linalg.sparse_lu(system, symmetric=False).solve(residual)
    return cg(system, residual, rtol=1e-8)[0]
