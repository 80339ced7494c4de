"""A Newton model that reads the columns of X, for working sets where a Gram matrix would not pay.

Coordinate descent finds the signs, and conjugate gradients on the support finish when it is slow.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxcy._numerics.constants import EPS
from proxcy._numerics.threads import check_cancelled
from proxcy._quadratic.dense import Minimum
from proxcy._terms.terms import Multipliers, Terms
from proxcy._typing import Array


@dataclass
class MatrixFreeModel:
    """Minimises ``gradient' d + d' H d / 2 + terms(x + d)`` for separable terms.

    H is known through ``H d = pull_back(push(d))``, where ``push(d)`` is the sweeper's image of d.
    """

    sweeper: Any  # with the `sweep` of `_kernels.column_descent.Sweeper`
    diagonal: Array
    n_samples: int
    push: Callable[[Array], Array]
    pull_back: Callable[[Array], Array]
    sweeps: float = 0  # the work so far

    def solve(
        self,
        terms: Terms,
        x: Array,
        gradient: Array,
        accuracy: float,
        magnitude: float,
        objective: float,
        budget: float,
        guess: Array | None = None,
    ) -> Minimum:
        """As `DenseModel.solve`, giving up after `budget` sweeps, or once that is sure to come."""
        tolerance = accuracy * terms.l1 + 2 * EPS * magnitude * np.sqrt(self.diagonal)
        if terms.l2.any():
            # Under a ridge, a slope that is left adds its square over twice the ridge to the gap.
            tolerance += np.sqrt(accuracy * terms.l2 * (objective / len(x)))
        w = (x if guess is None else guess).copy()
        image = np.zeros(self.n_samples) if guess is None else self.push(w - x)
        stop, support_only, previous, streak = self.sweeps + budget, False, np.inf, 0
        while self.sweeps < stop:
            violations, changes, decrease = self.sweeper.sweep(
                *terms.arrays, tolerance, gradient, w, image, support_only
            )
            self.sweeps += 1
            if violations == 0 and not support_only:
                return Minimum(w, Multipliers(), True)
            if decrease == 0 and not support_only:
                break
            settled = changes <= 0.01 * np.count_nonzero(w)
            streak = streak + 1 if decrease > 0.4 * previous else 0
            previous, support_only = decrease, violations > 0 and not support_only or streak == 0
            support_only = support_only and violations > 0
            if streak >= (3 if settled else 12):
                self._conjugate_gradients(terms, w, gradient, image, tolerance, stop)
                support_only, previous, streak = False, np.inf, 0
        return Minimum(w, Multipliers(), False)

    def _conjugate_gradients(
        self, terms: Terms, w: Array, gradient: Array, image: Array, tolerance: Array, stop: float
    ) -> None:
        """Move `w` and `image` towards the minimum on the support, keeping the signs."""
        l1, l2, lower, upper = terms.arrays
        free = (lower < w) & (w < upper) & ((w != 0) | (l1 == 0)) & (self.diagonal + l2 > 0)
        low = np.where((l1 > 0) & (w > 0), np.maximum(lower, 0), lower)
        high = np.where((l1 > 0) & (w < 0), np.minimum(upper, 0), upper)
        # Past the rank, the ridge alone leaves the identity plus a low rank, which ends in n steps.
        wide = np.count_nonzero(free) > 2 * self.n_samples and l2[free].all()
        inverse = np.divide(1, l2 if wide else self.diagonal + l2, out=np.zeros(len(w)), where=free)
        slopes = (gradient + self.pull_back(image) + l2 * w + l1 * np.sign(w)) * free
        residual, step = -slopes, np.zeros(len(w))
        direction = inverse * residual
        energy = first = residual @ direction
        while self.sweeps < stop and (np.abs(residual) > tolerance / 2).any():
            check_cancelled()
            product = (self.pull_back(self.push(direction)) + l2 * direction) * free
            self.sweeps += 1
            # A flat direction gets a long step, which the bounds then cut short.
            length = energy / max(direction @ product, 1e-12 * (self.diagonal @ direction**2))
            step += length * direction
            residual -= length * product
            energy, before = residual @ (inverse * residual), energy
            direction = inverse * residual + energy / before * direction
            crossing = np.count_nonzero((w + step < low) | (w + step > high))
            if crossing > 0.05 * np.count_nonzero(free) or (crossing and energy < 1e-3 * first):
                break
            if not EPS**2 * first < energy < 1e6 * first:
                break
        for _ in range(12):
            trial = np.clip(w + step, low, high)
            move = trial - w
            pushed = self.push(move)
            self.sweeps += 1
            if slopes @ move + move @ (self.pull_back(pushed) + l2 * move) / 2 < 0:
                w[:] = trial
                image += pushed
                return
            step /= 4
