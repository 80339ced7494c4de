"""The scaled prox of any function in any metric, from its ordinary prox.

Douglas-Rachford splitting, which is ADMM between the quadratic and h, with Anderson acceleration.
Every ordinary prox ``z = prox[h / rho](s)`` comes with the subgradient ``rho (s - z) = rho u``, so
it gives a subgradient e of the whole model, and strong convexity bounds the error:
``norm(z - solution, H) <= norm(e, inverse of H)``.
"""

from collections.abc import Callable

import numpy as np

from proxcy._kernels.first_order_oracles import Prox
from proxcy._numerics.anderson import Anderson
from proxcy._numerics.constants import EPS
from proxcy._numerics.threads import check_cancelled
from proxcy._quadratic.admm_state import AdmmState, weighted_norm
from proxcy._quadratic.metric import Metric
from proxcy._typing import Array
from proxcy.functions._base import norm

# The eigenvalues set only rho and the round-off, for which their order of magnitude is enough.
POWER_STEPS = 6
# The roundings that a term of the error bound goes through.
ROUNDINGS = 8


def _largest_eigenvalue(apply: Callable[[Array], Array], n: int) -> float:
    v = np.random.default_rng(0).standard_normal(n)
    for _ in range(POWER_STEPS):
        v = apply(v / np.abs(v).max())
    return float(np.abs(v).max())


def solve_by_splitting(
    prox: Callable[[Array, float], Array],
    metric: Metric,
    x: Array,
    g: Array,
    start: Array,
    tol: float,
    max_iter: int,
) -> tuple[Array, float, bool]:
    """Return z, a bound on its error in the H-norm, and whether that is within tol of z - x's."""
    inverse, n = metric._inverse, len(x)
    assert inverse is not None
    largest = _largest_eigenvalue(metric._multiply, n)
    smallest = 1 / _largest_eigenvalue(inverse, n)
    rho = np.sqrt(largest) * np.sqrt(smallest)
    u = -(g + metric._multiply(start - x)) / rho
    state = AdmmState(start, u, np.ones(n), rho, (smallest, largest))
    anderson, shifted = Anderson(n), metric._shifted(rho)
    s, residual = start + u, np.zeros(n)

    def x_step(target: Array, step: float) -> Array:
        """The quadratic's prox at ``z - u``, as a correction to z, which loses fewer digits."""
        assert shifted._inverse is not None
        return state.z - shifted._inverse(residual)

    def z_step(plain: Array, step: float) -> Array:
        nonlocal s
        if state.count > 0:  # The start is no prox, so the step from it tells nothing.
            # The penalty must not adapt to an extrapolation that may yet be undone.
            s = anderson.next(s, plain - s, extrapolate=state.until_adaptation > 1)
        return prox(s, step)

    steps = Prox(n, x_step), Prox(n, z_step)
    best, best_error = start, np.inf
    while state.count < max_iter:
        check_cancelled()
        state.run(*steps, 1)
        z = state.z
        np.subtract(s, z, out=state.u)
        move = z - x
        image = metric._multiply(move)
        residual = g + image + state.rho * state.u
        error = weighted_norm(residual, inverse(residual))
        if not error < np.inf:
            raise ValueError("The prox of h returned NaN or infinity, or H (z - x) overflowed.")
        if error < best_error:
            best, best_error = z.copy(), error
        magnitude = state.rho * norm(s) + largest * norm(move) + norm(g)
        round_off = EPS * (np.sqrt(largest) * norm(z) + magnitude / np.sqrt(smallest))
        if error <= tol * weighted_norm(move, image) + ROUNDINGS * round_off:
            return z, error, True
        if state.adapt():
            anderson.forget()
            shifted = metric._shifted(state.rho)
            s = z + state.u
    return best, best_error, False
