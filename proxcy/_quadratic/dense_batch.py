"""Many dense models that share their Hessian and their terms."""

import numpy as np

from proxcy._kernels.block_pivoting import BlockPivoting
from proxcy._quadratic.dense import DenseModel
from proxcy._terms.terms import Terms
from proxcy._typing import Array

# With more lifted variables and rows than this, updating one factor beats a tableau for each face.
FEW = 24


class BatchModel:
    """Minimises ``w' H w / 2 + linear' w + terms(w)`` for many linear terms. For one thread only.

    Variables and prices are those of `lifting`. `typical` is the minimum for one linear term.
    """

    def __init__(self, hessian: Array, terms: Terms, typical: Array) -> None:
        self.lifting, self._lagrangian = DenseModel(hessian).lagrangian(terms)
        origin, lifting = terms.clip(np.zeros(len(hessian))), self.lifting
        self._origin, self._slopes = lifting.variables(origin), lifting.covector(hessian @ origin)
        matrix, (l1, l2, lower, upper) = lifting.matrix, lifting.terms.arrays
        self._faces = None
        if sum(matrix.shape) <= FEW:
            # The rows' squared residuals change no minimum, and give the slacks a curvature.
            hessian = lifting.hessian(hessian)
            weighted = lifting.penalties(hessian.diagonal())[:, None] * matrix
            hessian += np.diag(l2) + matrix.T @ weighted
            system = np.block([[hessian, matrix.T], [matrix, np.zeros(2 * matrix.shape[:1])]])
            self._pull, start = lifting.targets @ weighted, lifting.variables(typical)
            self._faces = BlockPivoting(system, l1, lower, upper, lifting.targets, start)

    def solve(self, linear: Array, magnitudes: Array) -> tuple[Array, Array, Array, Array]:
        """For each row of `linear`: the variables, the prices, the least relative pivot of
        their support, which is 0 where no minimum was found, and the number of steps.
        """
        linear, count = self.lifting.covector(linear), len(linear)
        variables, prices = np.empty(linear.shape), np.zeros((count, len(self.lifting.targets)))
        pivots, steps = np.zeros(count), np.zeros(count, int)
        if self._faces is not None:
            pivots, steps = self._faces.solve(linear - self._pull, magnitudes, variables, prices)
        if len(left := np.flatnonzero(pivots == 0)):
            points, duals = np.tile(self._origin, (len(left), 1)), prices[left]
            slopes = linear[left] + self._slopes
            pivots[left], more = self._lagrangian.solve(points, slopes, duals, magnitudes[left])
            steps[left] += more
            variables[left], prices[left] = points, duals
        return variables, self.lifting.exact_prices(prices, variables), pivots, steps
