"""Chooses how proximal Newton's quadratic model is held and solved."""

import numpy as np

from proxcy import _memory
from proxcy._metrics.dense import EPS, DenseModel, Minimum, workspace
from proxcy._metrics.dense_qr import solve_by_qr
from proxcy._metrics.grouped import solve_grouped
from proxcy._metrics.terms import Multipliers, Terms
from proxcy._problems.datafit import Datafit, Point
from proxcy._typing import Array

# Descent on the columns seldom ends in fewer sweeps than this.
FEWEST_SWEEPS = 12
# The work, in sweeps, after which descent hands back to the outer loop if there is no other way.
MOST_SWEEPS = 2000
LARGEST_QR = 3000


class NewtonModel:
    """The model on a working set, as a Gram block, as columns of X, or as a QR factor.

    A Gram block is exact but costs n k^2 to form. Descent on the columns costs n k a sweep, and how
    many sweeps it needs is not known in advance. So descent runs until it has cost as much as the
    block would, and the block is formed then: never worse than twice the better choice.
    """

    def __init__(self) -> None:
        self.dense: DenseModel | None = None
        self.use_qr = False
        self.caution = 1.0
        self.sweeps = 0.0  # spent on descent since the last block
        self.descent_failed = False
        self._formed_at: tuple[Point, float] | None = None

    def forget(self) -> None:
        """The Hessian has changed, or the working set has lost features."""
        self.dense, self.sweeps = None, 0.0

    def block_cost(self, fit: Datafit) -> float:
        """The time to complete and factor the Gram block, in sweeps."""
        start = 0 if self.dense is None else self.dense.size
        k = fit.n_features
        solve = (k**3 - start**3) / 100 + 30 * k**2
        return (fit.hessian_cost(start) + solve) / (fit.pass_cost() + 3e4)

    def prefers_block(self, fit: Datafit, terms: Terms) -> bool:
        if not (fit.local and terms.separable):
            return True
        if not _memory.fits(workspace(fit.n_features, terms)):
            return False
        cost = self.block_cost(fit)
        return cost <= (self.sweeps + FEWEST_SWEEPS) * (1 + 3 * self.descent_failed)

    def block(self, fit: Datafit, terms: Terms, point: Point) -> DenseModel:
        """The Gram block of the whole working set, keeping the part that is already there."""
        if self.dense is None or self.dense.size < fit.n_features:
            _memory.require(
                workspace(fit.n_features, terms),
                f"Newton's method on {fit.n_features} features",
                'Use solver="proximal_gradient" or "admm", or a penalty that keeps fewer features.',
            )
        if self.dense is None or self._formed_at is None:
            self._formed_at = point, self.caution
            self.dense = DenseModel(fit.hessian(point, 0, self.caution))
        elif self.dense.size < fit.n_features:
            point, caution = self._formed_at
            self.dense.extend(fit.hessian(point, self.dense.size, caution))
        return self.dense

    def can_use_qr(self, fit: Datafit, terms: Terms) -> bool:
        size = fit.n_features + (0 if terms.rows is None else len(terms.rows))
        rank = min(size, fit.n_samples) if not (terms.coupled or terms.l2.any()) else size
        return (
            fit.local
            and terms.groups is None
            and rank * size <= LARGEST_QR**2
            and _memory.fits(100 * rank * size)
        )

    def solve(
        self,
        fit: Datafit,
        terms: Terms,
        point: Point,
        x: Array,
        gradient: Array,
        multipliers: Multipliers,
        accuracy: float,
        slack: float,
        guess: Array | None = None,
    ) -> Minimum:
        """Minimise the model at `point`, until each slope is within `accuracy` times its L1 weight
        plus `slack` times its column's norm.
        """
        if self.use_qr and self.can_use_qr(fit, terms):
            return solve_by_qr(*fit.square_root(point), terms, x, multipliers)
        size = slack / (2 * EPS * np.sqrt(point.curvature or 1.0))
        if terms.groups is not None:
            hessian = self.block(fit, terms, point).hessian
            return solve_grouped(hessian, terms, x, gradient, accuracy, size)
        if self.prefers_block(fit, terms):
            return self.block(fit, terms, point).solve(
                terms, x, gradient, multipliers, accuracy, size
            )
        columns = fit.matrix_free(point, self.caution)
        affordable = _memory.fits(workspace(fit.n_features, terms))
        budget = self.block_cost(fit) - self.sweeps if affordable else np.inf
        found = columns.solve(terms, x, gradient, accuracy, size, min(budget, MOST_SWEEPS), guess)
        self.sweeps += columns.sweeps
        if found.solved or columns.sweeps < budget:
            return found
        self.descent_failed = True
        block = self.block(fit, terms, point)
        slopes = gradient + block.hessian @ (found.x - x)
        return block.solve(terms, found.x, slopes, multipliers, accuracy, size)
