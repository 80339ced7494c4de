"""Solves with ``I + step * H``, the linear system in the prox of a smooth function."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from proxcy import _checks
from proxcy._errors import warn_unconverged
from proxcy._numerics import linalg
from proxcy._numerics.conjugate_gradients import conjugate_gradients
from proxcy._typing import Array
from proxcy.functions import _hessians
from proxcy.functions._base import max_norm

Solver = Callable[[Array], Array]

# The relative residuals of iterative solves: round-off for a prox, half the digits for a step.
PROX_TOL, NEWTON_TOL = 1e-15, 1e-8
# Exact arithmetic would take one iteration for each variable. These multiples of that allow for the
# loss of orthogonality, which is worse without a preconditioner.
JACOBI_PASSES, PLAIN_PASSES, LSMR_PASSES = 2, 10, 50
# This share of the diagonal keeps a factor alive when a long step drowns the identity.
DAMPING = 1e-14


def shifted_solver(matrix: Any, step: float) -> Solver:
    """Factorise ``I + step * matrix``."""
    system = step * matrix
    if _checks.is_sparse(system):
        system = system + _hessians.diagonal(1.0, system.shape[:1])
        if linalg.fills_in(system):
            return partial(_iterative_solve, system)
        return linalg.sparse_lu(system).solve
    system.flat[:: len(system) + 1] += 1
    return partial(linalg.cholesky_solve, linalg.cholesky(system))


def _iterative_solve(system: Any, right: Array) -> Array:
    unit = max_norm(right) or 1.0
    diagonal = system.diagonal()
    limit = JACOBI_PASSES * len(right)
    solution, converged = conjugate_gradients(
        system.dot, right / unit, PROX_TOL, lambda v: v / diagonal, limit
    )
    if not converged:
        warn_unconverged(
            f"A prox did not reach round-off in {limit} iterations of conjugate gradients. "
            "Take a shorter step."
        )
    return unit * solution


def damped_lsmr(A: Any, b: Array, x: Array, step: float) -> Array:
    """The prox of least squares, from products with A alone."""
    from scipy.sparse.linalg import lsmr

    limit = LSMR_PASSES * (min(A.shape) + 2)
    residual = b - A @ x
    unit = max_norm(residual) or 1.0
    move, reason, *_ = lsmr(A, residual / unit, 1 / math.sqrt(step), PROX_TOL, PROX_TOL, 0, limit)
    _checks.require_finite(move, "the product with A")
    if reason >= 6:  # too ill-conditioned, or out of iterations
        warn_unconverged(
            f"The prox of LeastSquares did not reach round-off in {limit} LSMR iterations. "
            "Take a shorter step, or pass A as a matrix."
        )
    return x + unit * move


def newton_solve(hessian: Any, step: float, residual: Array) -> Array:
    """``(I + step * hessian)^-1 residual``, as accurately as a Newton step needs."""
    if isinstance(hessian, np.ndarray):
        system = step * hessian
        system.flat[:: len(system) + 1] += 1 + DAMPING * system.diagonal()
        _checks.require_finite(system, "step times the Hessian")
        try:
            return linalg.cholesky_solve(linalg.cholesky(system), residual)
        except np.linalg.LinAlgError:
            raise ValueError("The Hessian is not positive semidefinite at x.") from None
    system = _hessians.add([step * hessian, _hessians.diagonal(1.0, residual.shape)])
    if _checks.is_sparse(system) and not linalg.fills_in(system):
        return linalg.sparse_lu(system, symmetric=False).solve(residual)
    limit = PLAIN_PASSES * len(residual)
    return conjugate_gradients(system.dot, residual, NEWTON_TOL, most_steps=limit)[0]
