"""Many dense models that share their Hessian and their terms."""

import numpy as np

from proxcy._kernels.block_pivoting import BlockPivoting
from proxcy._quadratic.dense import DenseModel
from proxcy._terms.terms import Terms
from proxcy._typing import Array

# With more lifted variables and rows than this, updating one factor beats block pivoting.
MAX_TABLEAU = 24


class BatchModel:
    """Minimises ``w' H w / 2 + linear' w + terms(w)`` for many linear terms. For one thread only.

    Variables and multipliers are those of `lifting`. `typical` is the minimum for one linear term.
    """

    def __init__(self, hessian: Array, terms: Terms, typical: Array) -> None:
        lifting, self._lagrangian = DenseModel(hessian).lagrangian(terms)
        self.lifting = lifting
        origin = terms.clip(np.zeros(len(hessian)))
        self._origin, self._gradient = lifting.variables(origin), lifting.covector(hessian @ origin)
        matrix = lifting.matrix
        l1, l2, lower, upper = lifting.terms.arrays
        self._pivoting = None
        if sum(matrix.shape) <= MAX_TABLEAU:
            # The rows' squared residuals change no minimum, and give the slacks a curvature.
            hessian = lifting.hessian(hessian)
            weighted = lifting.penalties(hessian.diagonal())[:, None] * matrix
            hessian += np.diag(l2) + matrix.T @ weighted
            system = np.block([[hessian, matrix.T], [matrix, np.zeros(2 * matrix.shape[:1])]])
            self._shift = lifting.targets @ weighted
            start = lifting.variables(typical)
            self._pivoting = BlockPivoting(system, l1, lower, upper, lifting.targets, start)

    def solve(self, linear: Array, magnitudes: Array) -> tuple[Array, Array, Array, Array]:
        """For each row of `linear`: the variables, the multipliers, the least relative pivot of
        their support, which is 0 where no minimum was found, and the number of steps.
        """
        linear = self.lifting.covector(linear)
        w = np.empty(linear.shape)
        multipliers = np.zeros((len(w), len(self.lifting.targets)))
        pivots, steps = np.zeros(len(w)), np.zeros(len(w), int)
        if self._pivoting is not None:
            pivots, steps = self._pivoting.solve(linear - self._shift, magnitudes, w, multipliers)
        if len(left := np.flatnonzero(pivots == 0)):
            points, duals = np.tile(self._origin, (len(left), 1)), multipliers[left]
            gradients = linear[left] + self._gradient
            pivots[left], more = self._lagrangian.solve(points, gradients, duals, magnitudes[left])
            steps[left] += more
            w[left], multipliers[left] = points, duals
        return w, self.lifting.exact_multipliers(multipliers, w), pivots, steps
