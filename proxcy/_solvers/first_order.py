"""What proximal gradient and ADMM share: each round is a burst of iterations, and a polish."""

from abc import abstractmethod

import numpy as np

from proxcy._certificates.gap import Certificate
from proxcy._datafits.base import Datafit, Point
from proxcy._numerics.constants import EPS
from proxcy._numerics.costs import PYTHON_STEP
from proxcy._solvers.driver import Driver, Options, Solution
from proxcy._solvers.polish import Face, Schedule
from proxcy._solvers.rounds import Admission, Examined, Rounds
from proxcy._solvers.working_set import WorkingSet
from proxcy._terms.constraints import Multipliers
from proxcy._terms.prox import has_prox, with_finite_dual
from proxcy._terms.terms import Terms
from proxcy._typing import Array

# The work that a solve may do by default, in the unit of `costs`: about ten seconds.
BUDGET = 2e10
# What an iteration costs however small the problem, and for each variable beside its products.
ITERATION, VARIABLE = 1e3, 30
# Rounds at round-off, without a better gap, after which the solve gives up.
PATIENCE = 4
# A burst aims to cut the residual by a factor in this range; on a temporary set, by the last.
REDUCTIONS, TEMPORARY_REDUCTION = (1e-4, 0.3), 0.1
# A burst has at least the first number of iterations, and early on at most the second.
BURSTS = 10, 50
# The curvature by which the preconditioner scales the columns' norms is kept within this range.
CURVATURES = 1e-8, 1e8
# A polish may raise the objective by this share of it, which is the round-off of its own solve.
POLISH_RISE = 1e-10


def equilibration(fit: Datafit, point: Point) -> Array:
    """About the Hessian's diagonal. With this preconditioner the features' units do not matter."""
    squares = fit.norms**2
    curved = squares > 0
    if not curved.all():
        squares = np.where(curved, squares, squares[curved].min() if curved.any() else 1.0)
    curvature = point.curvature
    if curvature < CURVATURES[0] and point.value > 0:
        # The loss is straight at every sample. A parabola this curved would just reach zero.
        curvature = point.magnitude / point.value * point.magnitude / 2
    return squares * np.clip(curvature, *CURVATURES)


class FirstOrder(Rounds):
    """One solve. `sub`, `sub_terms`, `preconditioner` and `x` speak of the working set."""

    method: str
    # The default `max_iter` lies between these, by what an iteration costs.
    iteration_limits: tuple[int, int]

    def __init__(
        self,
        fit: Datafit,
        terms: Terms,
        coef: Array | None,
        multipliers: Multipliers | None,
        everything: bool,
    ) -> None:
        self.fit = self.sub = fit
        self.terms = self.sub_terms = terms
        self.multipliers = multipliers or terms.no_multipliers()
        self.move_to(terms.clip(np.zeros(fit.n_features) if coef is None else coef))
        self.working = WorkingSet(fit, terms, self.coef, everything)
        self.continuation = 0.0  # the multiple of the penalty that `sub_terms` has; none as yet
        self.lowest = np.inf  # of the objectives
        self.moving = True  # whether the last burst moved the point by more than round-off
        self.schedule = Schedule()

    @abstractmethod
    def begin(self, x: Array, gradient: Array, easing: float) -> None:
        """Start from x on a new working set, or under `easing` times the last penalty."""

    @abstractmethod
    def advance(self, x: Array, gradient: Array, reduction: float) -> tuple[Array, float]:
        """Iterate, aiming to cut the residual by `reduction`, and set `multipliers`.

        `x` and `gradient` are those of the point last judged. Returns the next point to judge, and
        the length of the last step in the preconditioner's norm.
        """

    def solve(self, options: Options) -> Solution:
        fit = self.fit
        cost = fit.pass_cost()
        cost = min(fit.n_features**2, cost) if fit.quadratic else cost + PYTHON_STEP
        default = int(np.clip(BUDGET / (cost + ITERATION), *self.iteration_limits))
        driver = Driver(self.method, options.max_iter or default, options.verbose, options.callback)
        return self.run(self.terms, driver, options.tol)

    def dual_estimate(self) -> Multipliers:
        return with_finite_dual(self.terms, self.gradient, self.multipliers)

    def improve(self, examined: Examined) -> bool:
        working, proof = self.working, examined.found.certificate
        # ADMM can stray. Features that violate only there would restart it from a bad point.
        astray = self.continuation == 1 and proof.objective > self.lowest + abs(self.lowest)
        self.lowest = min(self.lowest, proof.objective)
        admission = Admission() if astray else self.admit(examined)
        self.progress.record(proof.gap, self.moving or admission.violators > 0)
        if self.progress.idle >= PATIENCE:
            return False

        x, gradient = working.take(self.coef), working.take(self.gradient)
        if working.fit is not self.sub or admission.continuation != self.continuation:
            easing = admission.continuation / (self.continuation or admission.continuation)
            self.sub, self.continuation = working.fit, admission.continuation
            self.sub_terms = working.terms(self.terms).scaled(self.continuation)
            self.preconditioner = equilibration(self.sub, self.point)
            self.begin(x, gradient, easing)
        reduction = (
            TEMPORARY_REDUCTION if admission.is_temporary(len(x)) else self._reduction(proof)
        )
        x, stride = self.advance(x, gradient, reduction)
        self.move_to(working.spread(x), self.sub.evaluate(x, self.point))

        size = np.sqrt(self.preconditioner @ x**2)
        size += self.point.magnitude / np.sqrt(self.point.curvature or 1.0)
        self.moving = self.continuation > 1 or stride > 8 * EPS * size
        return True

    def _reduction(self, proof: Certificate) -> float:
        """The gap falls about as fast as the residual, so aim for half of what `tol` allows."""
        wanted = self.tol * abs(proof.objective) / 2 / proof.gap
        return min(max(REDUCTIONS[0], wanted), REDUCTIONS[1])

    def burst(self, cost: float) -> int:
        """The iterations of this `cost` to take before the next certificate.

        Judging then takes at most about a fifth of the time, and overshoots by at most a third.
        """
        driver = self.driver
        if driver.callback is not None:
            return 1
        judging = 2 * self.fit.pass_cost() + 10 * PYTHON_STEP
        count = max(np.clip(4 * judging / cost, *BURSTS), driver.n_iter // 3)
        return min(int(count), driver.remaining)

    def polished(
        self, x: Array, values: Array, gram: Array | None, insist: bool = False
    ) -> tuple[Array, Multipliers] | None:
        """The minimum on the face of x, tried once that face has nearly stopped changing."""
        terms = self.sub_terms
        if any(penalty.majorant(x) is None for penalty in terms.penalties):
            return None
        face = Face(self.sub, terms, self.preconditioner, x, values, self.multipliers, gram)
        if not self.schedule.is_due(face.signature(), self.driver.n_iter, insist):
            return None
        found = face.minimum(self.point)
        if found is None or not has_prox(terms):
            return found
        # With an exact prox x is feasible too, and the better of the two is kept.
        before, after = (self._objective(each) for each in (x, found[0]))
        return found if after <= before + POLISH_RISE * abs(before) else None

    def _objective(self, x: Array) -> float:
        return self.sub.evaluate(x, self.point).value + self.sub_terms.value(x)
