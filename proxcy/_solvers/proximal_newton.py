"""Proximal Newton on a working set (Lee, Sun and Saunders, 2014).

Each round takes one gradient over all features, judges the point by its duality gap, admits the
features that violate optimality, and minimises the quadratic model on the working set. Least
squares is its own model, so further rounds on the same set are iterative refinement.
"""

from dataclasses import replace

import numpy as np

from proxcy._certificates.feasibility import raise_if_infeasible, sparse_point
from proxcy._certificates.gap import Certificate, certify
from proxcy._datafits.base import Datafit, Point
from proxcy._kernels import optimality
from proxcy._numerics.constants import ILL_CONDITIONED, NOISE
from proxcy._solvers import support_guess
from proxcy._solvers.driver import Driver, Options, Solution, why_no_optimum
from proxcy._solvers.newton_model import NewtonModel, can_use_qr
from proxcy._solvers.starts import fill_one_row
from proxcy._solvers.working_set import FEW, NEAR, WorkingSet
from proxcy._terms.terms import Multipliers, Terms
from proxcy._typing import Array

METHOD = "proximal_newton"
MAX_ITER = 500
# With more features than this, a linear program to find a first working set saves time.
MANY = 1500
# The share of the optimality residual that a step may leave when more rounds are sure to follow.
FORCING = 0.03


class ProximalNewton:
    """Keeps its working set, Gram block and factor between calls of `solve`, as a path needs.

    Those calls' terms may differ in the strength of the penalty only.
    """

    def __init__(
        self,
        fit: Datafit,
        terms: Terms,
        coef: Array | None = None,
        multipliers: Multipliers | None = None,
        everything: bool = False,
    ) -> None:
        self.fit, self.model, self._refined = fit, NewtonModel(), False
        self._doubted: Solution | None = None
        self.multipliers = multipliers or terms.no_multipliers()
        self.move_to(terms.clip(np.zeros(fit.n_features) if coef is None else coef))
        self.feasible = not terms.coupled or terms.admits(self.coef)
        # A start with many features to each row is likely to leave room for a feasible point.
        roomy = terms.rows is None or np.count_nonzero(self.coef) > 2 * len(terms.rows) + 20
        if not (self.feasible or (roomy and terms.rows is not None)):
            filled = fill_one_row(terms, terms.clip(np.zeros(fit.n_features)), self.gradient)
            if filled is not None:
                point = fit.evaluate(filled)
                # On a vertex an exponential loss can be too large for Newton's steps to come down.
                if fit.quadratic or point.value <= 1e3 * self.point.value:
                    self.move_to(filled, point)
                    self.feasible = True
        # Holding features at zero needs a feasible point, and gains nothing if rows chain them.
        seed: Array | None = self.coef
        if not (terms.chained or self.feasible or roomy):
            seed = sparse_point(terms) if fit.n_features > MANY else None
        support = self.coef if seed is None else (seed != 0) | (self.coef != 0)
        self.working = WorkingSet(fit, terms, support, everything or terms.chained or seed is None)

    def move_to(self, coef: Array, point: Point | None = None) -> None:
        self.coef, self.point = coef, point or self.fit.evaluate(coef)
        self.gradient = self.fit.gradient(self.point)

    def solve(self, terms: Terms, options: Options, guess: Array | None = None) -> Solution:
        """`guess` is a better start for the first model than the present point, if one is known."""
        driver = Driver(METHOD, options.max_iter or MAX_ITER, options.verbose, options.callback)
        tol, model = options.tol, self.model
        accuracy, idle, least = 0.3 * min(tol, 1e-2), 0, np.inf
        model.use_qr, self._refined, self._doubted = False, False, None
        while True:
            coef, point, gradient, prices = self.coef, self.point, self.gradient, self.multipliers
            proof = certify(self.fit, terms, coef, point, gradient, prices, tol)
            priced, slopes = terms.lagrangian(gradient, prices)
            residual = optimality.steepest(coef, slopes, *priced.arrays, self.fit.norms)
            found = Solution(coef, point.intercept, gradient, prices, proof)
            if status := why_no_optimum(self.fit, terms, found, point):
                driver.abandon(found.unproved(self.fit, terms), residual, status)
                break
            found, refine = self._second_look(terms, found, tol)
            if not driver.judge(found, residual, finish=not refine):
                break
            driver.n_iter += 1
            if refine and not model.use_qr:
                self._refine(terms)
                self._refined = True
                continue
            violators = self._round(terms, priced, slopes, accuracy, guess)
            guess, self._refined = None, model.use_qr
            fall = proof.objective - self.point.value - terms.value(self.coef)
            fell = fall > 1e-9 * abs(proof.objective)
            progress = violators or (fell and self.feasible) or proof.gap < least / 2
            idle, least = 0 if progress else idle + 1, min(least, proof.gap)
            if not violators and (self.fit.quadratic or idle):
                accuracy /= 30
            # A cautious model takes short steps, and needs a few rounds to lose its damping.
            if idle >= (3 if self.fit.quadratic or model.damping <= 2e-9 else 12):
                if model.use_qr or not (self.feasible and can_use_qr(self.working.fit, terms)):
                    break
                model.use_qr, idle = True, 0
        found = driver.solution()
        if found.coef is self.coef and self.fit.quadratic and model.dense is not None:
            if terms.coupled or not (found.certificate.strict and terms.l1.any()):
                free = (terms.lower < self.coef) & (self.coef < terms.upper)
                found.condition = model.dense.condition(int((free & (self.coef != 0)).sum()))
        return found

    def _second_look(self, terms: Terms, found: Solution, tol: float) -> tuple[Solution, bool]:
        """The point to report, and whether to refine it although it has converged.

        On an ill-conditioned support the refinement is by QR, and a gap that forgave round-off
        is in doubt until then: it rests on a curvature that the Gram block cannot vouch for.
        """
        proof, dense, doubted = found.certificate, self.model.dense, self._doubted
        found.audited = self._refined
        if doubted is not None and not proof.converged:
            # If QR found nothing better that confirms it, with a poorer dual point to show.
            self._doubted, level = None, doubted.certificate.objective * (1 - max(tol, 1e-12))
            return doubted if proof.objective >= level or not proof.feasible else found, False
        if self._refined or not (proof.converged and self._needs_refinement(terms, proof)):
            return found, False
        assert dense is not None
        condition = dense.condition()
        if condition < 1e4 and dense.size > FEW:
            # Refinement would move only the last few digits, at the price of a round.
            return replace(found, audited=True), False
        if condition > ILL_CONDITIONED and can_use_qr(self.working.fit, terms):
            self.model.use_qr = True
            if not proof.strict:
                self._doubted = replace(found, audited=True)
                return found.unproved(self.fit, terms), True
        return found, True

    def _needs_refinement(self, terms: Terms, proof: Certificate) -> bool:
        """Without an L1 penalty the coefficients themselves are wanted, to QR's accuracy."""
        dense = self.model.dense
        wanted = not proof.strict or (self.fit.quadratic and not terms.l1.any())
        wanted &= not terms.penalties
        return wanted and dense is not None and dense.size == len(self.working.columns)

    def _refine(self, terms: Terms) -> None:
        """One more Newton step on the support, however small the gradient."""
        working, dense = self.working, self.model.dense
        assert dense is not None
        x = working.take(self.coef)
        face = working.terms(terms).face(x) if terms.separable else working.terms(terms)
        size = self.point.magnitude * (1e-3 if terms.separable else 0.1)
        found = dense.solve(face, x, working.take(self.gradient), self.multipliers, 0.0, size)
        self.multipliers = found.multipliers
        x = self._snapped(face, found.x)
        self.move_to(working.spread(x), working.fit.evaluate(x, self.point))

    def _snapped(self, terms: Terms, x: Array) -> Array:
        """Put a variable on its bound if no fitted value can tell the difference."""
        if not terms.separable:
            return x
        norms, near = self.working.fit.norms, NOISE * self.point.magnitude
        for end in (terms.lower, terms.upper):
            distance = np.minimum(np.abs(x - end), 1e150) * norms
            x = np.where((distance < near) & (distance > 0) & (terms.l2 == 0), end, x)
        return x

    def _round(
        self,
        terms: Terms,
        priced: Terms,
        slopes: Array,
        accuracy: float,
        guess: Array | None,
    ) -> int:
        """Grow the working set and improve the point on it. Returns the number of violators."""
        working, fit, violators, relaxation = self.working, self.fit, 0, 1.0
        if not working.complete:
            pressures = working.pressures(priced, slopes)
            if terms.separable:
                relaxation = working.relaxation(terms, pressures)
            support = int(np.count_nonzero(self.coef))
            if guess is None and self.feasible:
                # At the final penalty, a feature that nearly violates would only come back.
                near = relaxation == 1 and working.held & (pressures > NEAR * priced.l1)
                self.model.prune(working, (self.coef != 0) | near)
            if fit.quadratic and support < FEW and working.take_all_if_cheap(priced.l1, pressures):
                self.model.block(fit, terms, self.point)
                relaxation = 1.0
            violators = working.grow(relaxation * priced.l1, pressures, support)
        sub, sub_terms = working.fit, working.terms(terms)
        if relaxation > 1:
            sub_terms = sub_terms.scaled(relaxation)
        x, gradient, point = working.take(self.coef), working.take(self.gradient), self.point
        guess = None if guess is None else working.take(guess)
        if not self.feasible:
            x, point = self._restore_feasibility(sub_terms, x, gradient, point)
            if not self.feasible:
                raise_if_infeasible(terms)
                self.move_to(working.spread(x), point)
                if not working.complete:
                    self.working, self.model = WorkingSet(fit, terms, x, True), NewtonModel()
                return 0
            if not fit.quadratic:
                x, point = self._descend(sub_terms, x, sub.gradient(point), point, accuracy, 1)
        elif fit.quadratic:
            # Exactness is wasted on a set that the next round is sure to change.
            passing = relaxation > 1 or (
                guess is None
                and 20 * violators > len(x)
                and not self.model.prefers_block(sub, sub_terms)
            )
            forcing = FORCING if passing else 0.0
            x, self.multipliers, _ = self.model.solve(
                sub, sub_terms, point, x, gradient, self.multipliers, accuracy, forcing, guess
            )
            point = sub.evaluate(x)
        else:
            settled = relaxation == 1 and 20 * violators <= len(x)
            several = settled and fit.pass_cost() > 3 * sub.pass_cost()
            x, point = self._descend(sub_terms, x, gradient, point, accuracy, 10 if several else 1)
        self.move_to(working.spread(x), point)
        return violators

    def _restore_feasibility(
        self, terms: Terms, x: Array, gradient: Array, point: Point
    ) -> tuple[Array, Point]:
        """Step onto the constraints, where no line search applies.

        A model that is not the fit itself is trusted only for the shortest such step.
        """
        sub = self.working.fit
        if not sub.quadratic:
            terms, gradient = terms.scaled(0.0), np.zeros(len(x))
        x, multipliers, _ = self.model.solve(
            sub, terms, point, x, gradient, self.multipliers, 0.0, 0.0
        )
        self.feasible = terms.admits(x)
        if sub.quadratic and self.feasible:
            self.multipliers = multipliers
        if not sub.quadratic:
            self.model.forget()
        return x, sub.evaluate(x, point)

    def _descend(
        self, terms: Terms, x: Array, gradient: Array, point: Point, accuracy: float, steps: int
    ) -> tuple[Array, Point]:
        """Up to `steps` damped Newton steps on the working set."""
        sub, model = self.working.fit, self.model
        for step in range(steps):
            if step:
                gradient = sub.gradient(point)
                if certify(sub, terms, x, point, gradient, self.multipliers, accuracy).converged:
                    break
            z, multipliers, _ = model.solve(
                sub, terms, point, x, gradient, self.multipliers, accuracy / 3, FORCING
            )
            model.forget()
            if terms.coupled and not terms.admits(z):
                model.damping = 1.0
                break
            self.multipliers = multipliers
            x, point, length = _backtrack(sub, terms, x, z, point, gradient)
            model.damping = (
                max(model.damping / 10, 1e-9)
                if length == 1
                else min(model.damping / max(length, 1e-3), 1.0)
            )
        return x, point


def _backtrack(
    fit: Datafit, terms: Terms, x: Array, z: Array, point: Point, gradient: Array
) -> tuple[Array, Point, float]:
    """Armijo's rule from x towards the model's minimum z. Also returns the step length."""
    penalty, length, trial = terms.value(x), 1.0, z
    objective = point.value + penalty
    predicted = min(float(gradient @ (z - x)) + terms.value(z) - penalty, 0.0)
    # A change that round-off in the objective could hide is taken on trust.
    noise = NOISE * (objective + point.magnitude * np.sqrt(point.value / (point.curvature or 1.0)))
    for _ in range(60):
        moved = fit.evaluate(trial, point)
        rise = moved.value + terms.value(trial) - objective
        if rise <= 1e-4 * length * predicted + noise:
            return trial, moved, length
        length /= 2 if rise < objective else 8
        trial = terms.clip(x + length * (z - x))
    return x, point, 0.0


def solve(
    fit: Datafit,
    terms: Terms,
    options: Options,
    coef: Array | None = None,
    multipliers: Multipliers | None = None,
) -> Solution:
    if coef is None and support_guess.pays(fit, terms):
        fit = fit.by_columns()
        coef, multipliers = support_guess.guess(fit, terms)
    return ProximalNewton(fit, terms, coef, multipliers).solve(terms, options)
