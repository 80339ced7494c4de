"""Mehrotra's predictor-corrector method for a convex quadratic on a box.

Its iteration count hardly depends on conditioning, which is why stiff banded problems use it.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from proxcy._kernels import barrier
from proxcy._typing import Array


def dot(a: Array, b: Array) -> float:
    """Stays off BLAS, whose threads cost more to wake than these sums take."""
    return float(np.einsum("i,i", a, b))


class NewtonSystem(Protocol):
    """A quadratic, with the current point."""

    def factor(self, curvature: Array) -> bool:
        """Prepare to solve with the Hessian plus this diagonal; False if that fails."""

    def direction(self, force: Array | None) -> Array:
        """Solve for `force` minus the gradient."""

    def advance(self, length: float) -> None:
        """Move along the last direction."""


class CentralPath:
    """Starts from positive slacks and multipliers: row 0 for lower bounds, row 1 for upper.

    An absent bound has slack inf and multiplier 0.
    """

    def __init__(self, system: NewtonSystem, slack: Array, multiplier: Array) -> None:
        self.system, self.slack, self.multiplier = system, slack, multiplier
        self.curvature = np.empty(slack.shape[1])
        self.predicted = np.zeros(slack.shape[1])

    def binding(self) -> tuple[Array, Array]:
        """The lower and the upper bounds whose slack is falling faster than their multiplier."""
        return -2 * self.predicted > self.slack[0], 2 * self.predicted > self.slack[1]

    def follow(self, max_iter: int) -> Iterator[float]:
        """Yield sum(slack * multiplier) at each iterate, just after the predictor step."""
        system, slack, multiplier = self.system, self.slack, self.multiplier
        change, force = np.zeros_like(slack), np.empty_like(self.curvature)
        n_bounds = np.count_nonzero(multiplier)
        direction, length = self.predicted, 0.0
        for _ in range(max_iter):
            gap = barrier.advance(slack, multiplier, direction, change, length, self.curvature)
            if not (0 < gap < np.inf and system.factor(self.curvature)):
                return
            self.predicted = system.direction(None)
            yield gap
            limit, product = barrier.predict(slack, multiplier, self.predicted)
            reach = 1 / max(limit, 1.0)
            centring = min(max(1 - reach + reach**2 * product / gap, 0.0), 1.0) ** 3
            # The second-order term misleads when the predictor was blocked early.
            trust = min(1.0, 3 * reach)
            target = centring * gap / n_bounds
            barrier.correct(slack, multiplier, self.predicted, target, trust, change, force)
            direction = system.direction(force)
            length = 0.99 / max(barrier.complete(slack, multiplier, direction, change), 0.99)
            system.advance(length)
