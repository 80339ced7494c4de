"""The answers to many related problems, as arrays."""

from dataclasses import dataclass, field

import numpy as np

from proxcy._solvers.driver import HISTORY_COLUMNS, Solution
from proxcy._terms.terms import Terms
from proxcy._typing import Array


@dataclass
class Solutions:
    """One row for each alpha of a path, or for each target."""

    method: str
    coefs: Array
    intercepts: Array
    objectives: Array
    gaps: Array
    n_iters: Array
    row_multipliers: Array
    ball_multipliers: Array  # the L1 ball's, then the L2 ball's
    gradients: Array | None = None  # kept only if this is set
    failures: dict[int, str] = field(default_factory=dict)  # the status of each that stopped short

    @classmethod
    def empty(
        cls, method: str, count: int, terms: Terms, intercept_shape: tuple[int, ...] = ()
    ) -> "Solutions":
        return cls(
            method,
            np.zeros((count, len(terms.l1))),
            np.zeros((count, *intercept_shape)),
            np.zeros(count),
            np.zeros(count),
            np.zeros(count, int),
            np.zeros((count, 0 if terms.rows is None else len(terms.rows))),
            np.zeros((count, 2)),
        )

    def last_records(self) -> np.recarray:
        """A history with the last line of each solve. Residuals are not kept."""
        columns = [self.n_iters, self.objectives, self.gaps, np.full(len(self.gaps), np.nan)]
        return np.rec.fromarrays(columns, HISTORY_COLUMNS)

    def store(self, k: int, solution: Solution) -> None:
        self.coefs[k], self.intercepts[k] = solution.coef, solution.intercept
        self.objectives[k], self.gaps[k] = solution.certificate.objective, solution.certificate.gap
        self.n_iters[k] = solution.n_iter
        self.row_multipliers[k] = solution.multipliers.rows
        self.ball_multipliers[k] = solution.multipliers.balls
        if self.gradients is not None:
            self.gradients[k] = solution.gradient
        if not solution.converged:
            self.failures[k] = solution.status
