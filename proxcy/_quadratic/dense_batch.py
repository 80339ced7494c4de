"""Many dense models that share their Hessian and their terms."""

from typing import NamedTuple

import numpy as np

from proxcy._kernels.block_pivoting import LARGEST, BlockPivoting
from proxcy._quadratic.dense import DenseModel
from proxcy._terms.terms import Terms
from proxcy._typing import Array

# On a support with a smaller relative pivot, a gradient at round-off may hide a real fall.
LEAST_PIVOT = 1e-6
# A variable that enters singly needs this many times the usual round-off, which a copy of a member
# does not have. The certificate forgives twice as much.
RELUCTANCE = 4
# The problems on which each method is tried, before the one that spent less takes the rest.
TRIAL = 32
# The same for block pivoting while it is gaining: its first problems pay for faces that it keeps.
LONGEST_TRIAL = 512


class _Batch(NamedTuple):
    """A row for each problem: its data, and what has been found."""

    linear: Array
    magnitudes: Array
    w: Array
    multipliers: Array
    pivots: Array
    steps: Array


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
        self._rival = np.nan  # what the active set spends on a problem
        self._tried = 0
        if sum(matrix.shape) <= LARGEST:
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
        count = len(linear)
        linear = self.lifting.covector(linear)
        batch = _Batch(
            linear,
            magnitudes,
            np.empty(linear.shape),
            np.zeros((count, len(self.lifting.targets))),
            np.zeros(count),
            np.zeros(count, int),
        )
        start = 0
        if self._pivoting is not None and np.isnan(self._rival):
            start = min(TRIAL, count)
            self._by_active_set(batch, np.arange(start))
            self._rival = self._lagrangian.spent / start
        while self._pivoting is not None and start < count:
            size = max(self._tried, TRIAL) if self._tried < LONGEST_TRIAL else count
            self._by_pivoting(
                self._pivoting, batch, slice(start, start := min(start + size, count))
            )
        self._by_active_set(batch, np.flatnonzero(batch.pivots == 0))
        self._by_active_set(batch, np.flatnonzero(batch.pivots <= LEAST_PIVOT), singly=True)
        multipliers = self.lifting.exact_multipliers(batch.multipliers, batch.w)
        return batch.w, multipliers, batch.pivots, batch.steps

    def _by_pivoting(self, pivoting: BlockPivoting, batch: _Batch, rows: slice) -> None:
        """Also gives the method up, once it spends more than its rival and is not gaining fast."""
        linear, magnitudes, w, multipliers, pivots, steps = (part[rows] for part in batch)
        before = pivoting.spent
        pivots[:], steps[:] = pivoting.solve(linear - self._shift, magnitudes, w, multipliers)
        self._tried += len(w)
        spent = (pivoting.spent - before) / (int(np.count_nonzero(pivots)) or 1)
        if spent > self._rival * max(LONGEST_TRIAL / self._tried, 1) ** 0.5:
            self._pivoting = None

    def _by_active_set(self, batch: _Batch, rows: Array, singly: bool = False) -> None:
        if len(rows) == 0:
            return
        w, gradients = np.tile(self._origin, (len(rows), 1)), batch.linear[rows] + self._gradient
        multipliers = np.zeros((len(rows), len(self.lifting.targets)))
        magnitudes = batch.magnitudes[rows] * (RELUCTANCE if singly else 1)
        pivots, steps = self._lagrangian.solve(w, gradients, multipliers, magnitudes, singly)
        batch.steps[rows] += steps
        better = pivots >= batch.pivots[rows]
        if not better.all():
            rows, w, multipliers, pivots = (part[better] for part in (rows, w, multipliers, pivots))
        batch.w[rows], batch.multipliers[rows], batch.pivots[rows] = w, multipliers, pivots
