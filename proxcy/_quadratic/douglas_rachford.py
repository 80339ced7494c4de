"""The scaled prox of any function in any metric, from its ordinary prox.

Douglas-Rachford splitting with Anderson acceleration. Every ordinary prox ``z = prox[h / rho](s)``
comes with the subgradient ``rho (s - z)``, so it gives a subgradient e of the whole model, and
strong convexity bounds the error: ``norm(z - solution, H) <= norm(e, inverse of H)``.
"""

from collections.abc import Callable

import numpy as np

from proxcy._numerics.constants import EPS
from proxcy._numerics.threads import check_cancelled
from proxcy._quadratic.interior import dot
from proxcy._quadratic.metric import Metric
from proxcy._typing import Array
from proxcy.functions._base import norm

RELAXATION = 1.6


def _length(v: Array, image: Array) -> float:
    """The root of ``v' image``, for an image under a definite matrix, even if that underflows."""
    if 1e-280 < (square := dot(v, image)) < np.inf:
        return np.sqrt(square)
    first, second = norm(v) or 1.0, norm(image) or 1.0
    return np.sqrt(max(dot(v / first, image / second), 0.0)) * np.sqrt(first) * np.sqrt(second)


def _stretch(apply: Callable[[Array], Array], n: int) -> float:
    """A rough largest eigenvalue, by the power method."""
    v = np.random.default_rng(0).standard_normal(n)
    for _ in range(6):
        v = apply(v / np.abs(v).max())
    return float(np.abs(v).max())


class Anderson:
    """Extrapolates the iteration ``s += step`` from its last few steps (Walker and Ni, 2011)."""

    def __init__(self, n: int) -> None:
        memory = min(n, 20 if n < 100_000 else 5)
        self.moves, self.changes = np.empty((2, memory, n))
        self.gram = np.empty((memory, memory))
        self.forget()

    def forget(self) -> None:
        self.count = 0
        self.last: tuple[Array, Array] | None = None

    def next(self, s: Array, step: Array) -> Array:
        last, self.last = self.last, (s + step, step)
        if last is None or not (size := norm(change := step - last[1])) > 1e-9 * norm(step):
            return s + step
        slot, self.count = self.count % len(self.gram), self.count + 1
        used = min(self.count, len(self.gram))
        self.moves[slot], self.changes[slot] = (s + step - last[0]) / size, change / size
        self.gram[slot, :used] = self.gram[:used, slot] = self.changes[:used] @ self.changes[slot]
        self.gram[slot, slot] += 1e-12
        mix = np.linalg.solve(self.gram[:used, :used], self.changes[:used] @ step)
        return s + step - mix @ self.moves[:used]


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
    largest, smallest = _stretch(metric._multiply, n), 1 / _stretch(inverse, n)
    rho = np.sqrt(largest) * np.sqrt(smallest)
    z, subgradient = start, -g - metric._multiply(start - x)
    best, best_error, anderson = start, np.inf, Anderson(n)
    iteration, epoch, damped, factored = 0, 25, None, 0.0
    while iteration < max_iter:
        if rho != factored:
            damped, factored = metric._shifted(rho)._inverse, rho
            anderson.forget()
        assert damped is not None
        z_before, subgradient_before = z, subgradient
        s, plain, shortest = z + subgradient / rho, None, np.inf
        for _ in range(min(epoch, max_iter - iteration)):
            check_cancelled()
            iteration += 1
            trial = prox(s, 1 / rho)
            pull = metric._multiply(trial - x)
            residual = g + pull + rho * (s - trial)
            error = _length(residual, inverse(residual))
            if not error < np.inf:
                raise ValueError("The prox of h returned NaN or infinity, or H (z - x) overflowed.")
            if error < best_error:
                best, best_error = trial, error
            forces = rho * norm(s) + largest * norm(trial - x) + norm(g)
            noise = EPS * (np.sqrt(largest) * norm(trial) + forces / np.sqrt(smallest))
            if error <= tol * _length(trial - x, pull) + 8 * noise:
                return trial, error, True
            step = -RELAXATION * damped(residual)
            # A plain step never lengthens the next one, so an extrapolation that does is undone.
            if plain is not None and norm(step) > shortest:
                s, plain = plain, None
                anderson.forget()
                continue
            z, subgradient, shortest = trial, rho * (s - trial), min(shortest, norm(step))
            plain = s + step if anderson.last is not None else None
            s = anderson.next(s, step)
        # Balance the distances that the point and its subgradient have travelled.
        travel = norm(z - z_before)
        balance = norm(subgradient - subgradient_before) / travel if travel else largest
        balance = min(max(balance, smallest), largest)
        if not rho / 4 < balance < 4 * rho:
            rho = np.sqrt(rho) * np.sqrt(balance)
        epoch += epoch // 4
    return best, best_error, False
