"""The BFGS estimate of a Hessian (Nocedal and Wright, Numerical Optimization, 6.1 and 7.2)."""

from collections import deque

import numpy as np

from proxcy._kernels.projections import norm
from proxcy._numerics.conjugate_gradients import Product
from proxcy._typing import Array

# Below this cosine between a move and its change of gradient, the curvature is round-off.
LEAST_COSINE = 1e-12


def _update(move: Array, change: Array, image: Array) -> tuple[Array, Array]:
    """The a and r in the update ``B + a a' - r r'``, where `image` is ``B @ move``."""
    return change / np.sqrt(move @ change), image / np.sqrt(move @ image)


class Bfgs:
    """``curvature * I``, updated by the last `pairs` moves, or by all of them in a `matrix`."""

    def __init__(self, curvature: float, pairs: int | None) -> None:
        self.curvature = curvature
        self.matrix: Array | None = None
        self.pairs: deque[tuple[Array, Array]] = deque(maxlen=pairs)

    def learn(self, move: Array, change: Array) -> bool:
        """Take in a move and its change of gradient. Returns whether they showed curvature."""
        if not move @ change > LEAST_COSINE * norm(move) * norm(change):
            return False
        self.curvature = change @ change / (move @ change)
        if self.pairs.maxlen is not None:
            self.pairs.append((move, change))
            return True
        matrix = self.curvature * np.eye(len(move)) if self.matrix is None else self.matrix
        added, removed = _update(move, change, matrix @ move)
        matrix = matrix + np.outer(added, added) - np.outer(removed, removed)
        self.matrix = matrix if np.isfinite(removed).all() else None
        return True

    def restart(self, curvature: float) -> None:
        self.curvature = curvature
        self.matrix = None
        self.pairs.clear()

    def product(self, size: int) -> Product:
        """Multiplies by the estimate from the pairs."""
        curvature = self.curvature
        added, removed = np.zeros((2, len(self.pairs), size))

        def product(v: Array) -> Array:
            return curvature * v + (added @ v) @ added - (removed @ v) @ removed

        for k, (move, change) in enumerate(self.pairs):
            if move @ (image := product(move)) > 0:
                added[k], removed[k] = _update(move, change, image)
        return product

    def solve(self, right: Array) -> Array:
        """Solves with the estimate from the pairs."""
        from scipy.optimize import LbfgsInvHessProduct

        if self.pairs:
            moves, changes = (np.array(part) for part in zip(*self.pairs))
            right = LbfgsInvHessProduct(moves, changes / self.curvature).matvec(right)
        return right / self.curvature
