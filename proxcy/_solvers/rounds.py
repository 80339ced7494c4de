"""The outer loop that all three methods share on a regression problem.

Each round takes one gradient over all features and judges the point by its duality gap. If that
does not end the solve, the features that violate optimality join the working set, and the method
improves the point on that set alone.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from proxcy._certificates.gap import certify, prox_residual
from proxcy._certificates.separation import is_separated
from proxcy._certificates.unboundedness import is_unbounded
from proxcy._datafits.base import Datafit, Point
from proxcy._kernels import optimality
from proxcy._numerics.constants import NOISE
from proxcy._solvers.driver import SEPARATED, UNBOUNDED, Driver, Solution
from proxcy._solvers.working_set import WorkingSet
from proxcy._terms.constraints import Multipliers
from proxcy._terms.terms import Terms
from proxcy._typing import Array

# With more violators than this share of the working set, the next round is sure to change the set.
UNSETTLED = 0.05


def value_round_off(point: Point, objective: float) -> float:
    """The change in an objective that a line search cannot tell from round-off."""
    residual = np.sqrt(abs(point.value) / (point.curvature or 1.0))
    return float(NOISE * (abs(objective) + point.magnitude * residual))


class Examined(NamedTuple):
    """A certified point, with the terms and the gradient of its Lagrangian."""

    found: Solution
    terms: Terms
    gradient: Array


class Admission(NamedTuple):
    """What a round has done to the working set.

    Far from the solution too many features violate optimality to choose among. The round then
    solves for a stronger penalty, `continuation` times the real one.
    """

    violators: int = 0
    continuation: float = 1.0

    def is_temporary(self, size: int) -> bool:
        """Whether a working set of this size is only a step on the way, not worth solving well."""
        return self.continuation > 1 or self.violators > UNSETTLED * size


class Progress:
    """Counts the rounds in a row that got nowhere."""

    def __init__(self) -> None:
        self.idle = 0
        self.least_gap = np.inf

    def record(self, gap: float, advanced: bool) -> None:
        """A round counts if the method says that it `advanced`, or if it halved the best gap."""
        self.idle = 0 if advanced or gap < self.least_gap / 2 else self.idle + 1
        self.least_gap = min(self.least_gap, gap)


class Rounds(ABC):
    """A method is its `improve`. `point` and `gradient` are the fit's at `coef`.

    A subclass sets the three attributes below, calls `move_to` with its start, and then `run`. Its
    `improve` adds the iterations that it takes to ``driver.n_iter``. `FirstOrder` does all that for
    methods that take many cheap iterations.
    """

    fit: Datafit
    working: WorkingSet
    multipliers: Multipliers

    def move_to(self, coef: Array, point: Point | None = None) -> None:
        self.coef, self.point = coef, point or self.fit.evaluate(coef)
        self.gradient = self.fit.gradient(self.point)

    def run(self, terms: Terms, driver: Driver, tol: float) -> Solution:
        self.terms, self.driver, self.tol = terms, driver, tol
        self.progress = Progress()
        self.last_continuation = np.inf if terms.separable else 1.0
        while True:
            examined = self.examine()
            residual = self._residual(examined)
            if status := self._why_no_optimum(examined.found):
                driver.abandon(examined.found.unproved(self.fit, terms), residual, status)
                break
            found, final = self.review(examined.found)
            if not (driver.judge(found, residual, final) and self.improve(examined)):
                break
        return driver.solution()

    def examine(self) -> Examined:
        coef, point, gradient = self.coef, self.point, self.gradient
        multipliers = self.dual_estimate()
        proof = certify(self.fit, self.terms, coef, point, gradient, multipliers, self.tol)
        found = Solution(coef, point.intercept, gradient, multipliers, proof)
        return Examined(found, *self.terms.lagrangian(gradient, multipliers))

    def _residual(self, examined: Examined) -> float:
        """How far the point is from stationary, per unit of a column's norm."""
        found, terms, gradient = examined
        if (penalty := terms.penalty) is None:
            return optimality.steepest(self.coef, gradient, *terms.arrays, self.fit.norms)
        if terms.has_blocks:
            return np.nan  # on a working set, a prox of every block would slow each round
        at = self.coef, self.point, gradient
        return prox_residual(self.fit, terms, penalty, *at, found.multipliers)

    def _why_no_optimum(self, found: Solution) -> str | None:
        """The status to end on, if the objective falls for ever along the ray through the point."""
        if not found.certificate.feasible:
            return None
        if is_separated(self.fit, self.terms, found.coef, self.point):
            return SEPARATED
        return UNBOUNDED if is_unbounded(self.fit, self.terms, found.coef) else None

    def admit(self, examined: Examined) -> Admission:
        """Let the worst violators into the working set."""
        working = self.working
        if working.complete:
            return Admission()
        scores = working.scores(examined.terms, examined.gradient)
        continuation = working.continuation(self.terms, scores, self.last_continuation)
        self.last_continuation = continuation
        self.before_growth(examined.terms.l1, scores, continuation)
        if working.complete:
            return Admission()
        support = int(np.count_nonzero(self.coef))
        violators = working.grow(continuation * examined.terms.l1, scores, support)
        return Admission(violators, continuation)

    @abstractmethod
    def improve(self, examined: Examined) -> bool:
        """`admit` features, take some iterations and `move_to` the result. False gives up."""

    def dual_estimate(self) -> Multipliers:
        """The multipliers to certify with."""
        return self.multipliers

    def review(self, found: Solution) -> tuple[Solution, bool]:
        """The point to report, and whether the solve may end on it if it has converged."""
        return found, True

    def before_growth(self, weights: Array, scores: Array, continuation: float) -> None:  # noqa: B027
        """A chance to prune the working set, or to complete it."""
