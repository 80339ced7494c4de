"""What proximal gradient and ADMM share on a regression problem: the rounds between certificates.

Each round judges the point on the whole problem, admits the features that violate optimality, and
hands the working set to the method for a burst of compiled iterations.
"""

from abc import ABC, abstractmethod

import numpy as np

from proxcy._certificates.gap import Certificate, certify
from proxcy._datafits.base import Datafit, Point
from proxcy._kernels import optimality
from proxcy._numerics.constants import EPS
from proxcy._solvers.driver import Driver, Options, Solution, why_no_optimum
from proxcy._solvers.polish import Face
from proxcy._solvers.working_set import WorkingSet
from proxcy._terms.prox import has_prox, with_finite_dual
from proxcy._terms.terms import Multipliers, Terms
from proxcy._typing import Array

# The cost of a call into Python, in entries of a dense X.
CALL = 1e5
# The work, in the same unit, that a solve may do by default.
BUDGET = 2e10
# Rounds at round-off, without a better gap, after which the solve gives up.
PATIENCE = 4


def equilibration(fit: Datafit, point: Point) -> Array:
    """About the Hessian's diagonal. In this metric the units of the features do not matter."""
    squares = fit.norms**2
    curved = squares > 0
    if not curved.all():
        squares = np.where(curved, squares, squares[curved].min() if curved.any() else 1.0)
    curvature = point.curvature
    if curvature < 1e-8 and point.value > 0:
        # All rows are on straight stretches. A parabola with this curvature would just reach zero.
        curvature = point.magnitude / point.value * point.magnitude / 2
    return squares * min(max(curvature, 1e-8), 1e8)


class FirstOrder(ABC):
    """One solve. `sub`, `sub_terms`, `metric` and `x` speak of the working set."""

    method: str
    # The default `max_iter` lies between these, by what an iteration costs.
    iteration_limits: tuple[int, int]

    def __init__(
        self,
        fit: Datafit,
        terms: Terms,
        options: Options,
        coef: Array | None,
        multipliers: Multipliers | None,
        everything: bool,
    ) -> None:
        self.fit, self.terms, self.tol = fit, terms, options.tol
        cost = min(fit.n_features**2, fit.pass_cost()) if fit.quadratic else fit.pass_cost() + CALL
        limit = options.max_iter or int(np.clip(BUDGET / (cost + 1e3), *self.iteration_limits))
        self.driver = Driver(self.method, limit, options.verbose, options.callback)
        self.coef = terms.clip(np.zeros(fit.n_features) if coef is None else coef)
        self.multipliers = multipliers or terms.no_multipliers()
        self.point = fit.evaluate(self.coef)
        self.working = WorkingSet(fit, terms, self.coef, everything)
        # The multiple of the penalty that is being solved for, and its last change.
        self.sub_terms, self.relaxation, self.easing = terms, 0.0, 1.0
        self.sub: Datafit = fit
        self._signature = self._polished = np.zeros(0)
        self._polished_at = 0

    @abstractmethod
    def begin(self, x: Array, gradient: Array) -> None:
        """Start from x on a new working set, or under a new penalty."""

    @abstractmethod
    def advance(self, x: Array, gradient: Array, reduction: float) -> tuple[Array, float]:
        """Iterate, aiming to cut the residual by `reduction`, and set `multipliers`.

        `x` and `gradient` are those of the point last judged. Returns the next point to judge, and
        the length of the last step in `metric`.
        """

    def preconditioner(self) -> Array:
        return equilibration(self.sub, self.point)

    def solve(self) -> Solution:
        driver, working, idle, settled = self.driver, self.working, 0, False
        least = lowest = np.inf  # of the gaps and of the objectives
        while True:
            found, gradient, priced, slopes = self.examine()
            proof = found.certificate
            residual = optimality.steepest(self.coef, slopes, *priced.arrays, self.fit.norms)
            if status := why_no_optimum(self.fit, self.terms, found, self.point):
                driver.abandon(found.unproved(self.fit, self.terms), residual, status)
                break
            if not driver.judge(found, residual):
                break
            violators, relaxation = 0, 1.0
            # ADMM can stray. Features that violate only there would restart it from a bad point.
            astray = self.relaxation == 1 and proof.objective > lowest + abs(lowest)
            lowest = min(lowest, proof.objective)
            if not (working.complete or astray):
                pressures = working.pressures(priced, slopes)
                if self.terms.separable:
                    relaxation = working.relaxation(self.terms, pressures)
                support = int(np.count_nonzero(self.coef))
                violators = working.grow(relaxation * priced.l1, pressures, support)
            idle = idle + 1 if settled and not violators and not proof.gap < least / 2 else 0
            least = min(least, proof.gap)
            if idle >= PATIENCE:
                break
            x, gradient = working.take(self.coef), working.take(gradient)
            if working.fit is not self.sub or relaxation != self.relaxation:
                self.easing = relaxation / (self.relaxation or relaxation)
                self.sub, self.relaxation = working.fit, relaxation
                self.sub_terms = working.terms(self.terms).scaled(relaxation)
                self.metric = self.preconditioner()
                self.begin(x, gradient)
            passing = relaxation > 1 or 20 * violators > len(x)
            x, stride = self.advance(x, gradient, 0.1 if passing else self._reduction(proof))
            self.coef, self.point = working.spread(x), self.sub.evaluate(x, self.point)
            size = np.sqrt(self.metric @ x**2) + self.point.magnitude / np.sqrt(
                self.point.curvature or 1.0
            )
            settled = relaxation == 1 and not stride > 8 * EPS * size
        return driver.solution()

    def examine(self) -> tuple[Solution, Array, Terms, Array]:
        """Certify the point. Also returns its gradient, and the Lagrangian's terms and slopes."""
        terms, gradient = self.terms, self.fit.gradient(self.point)
        prices = with_finite_dual(terms, gradient, self.multipliers)
        proof = certify(self.fit, terms, self.coef, self.point, gradient, prices, self.tol)
        found = Solution(self.coef, self.point.intercept, gradient, prices, proof)
        return found, gradient, *terms.lagrangian(gradient, prices)

    def _reduction(self, proof: Certificate) -> float:
        """The gap falls about as fast as the residual."""
        return min(max(1e-4, 0.5 * self.tol * abs(proof.objective) / proof.gap), 0.3)

    def burst(self, cost: float) -> int:
        """The iterations of this `cost` to take before the next certificate."""
        driver = self.driver
        if driver.callback is not None:
            return 1
        # Judging takes at most about a fifth of the time, and overshoots by at most a third.
        judging = (2 * self.fit.pass_cost() + 10 * CALL) / cost
        count = max(min(4 * judging, 50), driver.n_iter // 3, 10)
        return min(int(count), driver.remaining)

    def polished(
        self, x: Array, values: Array, gram: Array | None, insist: bool = False
    ) -> tuple[Array, Multipliers] | None:
        """The minimum on the face of x, tried once that face has nearly stopped changing."""
        if any(penalty.majorant(x) is None for penalty in self.sub_terms.penalties):
            return None
        face = Face(self.sub, self.sub_terms, self.metric, x, values, self.multipliers, gram)
        signature, before, count = face.signature(), self._signature, self.driver.n_iter
        self._signature = signature
        steady = len(before) == len(signature)
        steady = steady and int(np.sum(before != signature)) <= 0.02 * len(signature)
        fresh = not np.array_equal(signature, self._polished)
        overdue = count >= 2 * self._polished_at + 100
        due = steady and count >= max((1.2 if fresh else 1.5) * self._polished_at, 10)
        if not (due or overdue or insist):
            return None
        self._polished, self._polished_at = signature, count
        found = face.minimum(self.point)
        if found is not None and has_prox(self.sub_terms):  # and so x is feasible too
            level = self._total(x)
            if not self._total(found[0]) <= level + 1e-10 * abs(level):
                return None
        return found

    def _total(self, x: Array) -> float:
        return self.sub.evaluate(x, self.point).value + self.sub_terms.value(x)
