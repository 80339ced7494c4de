"""ADMM on a regression problem under any terms, after OSQP (Stellato and others, 2020).

The split is ``z = K w``, where K stacks one identity matrix for each prox that the terms need, and
the general rows. The metric on z equilibrates the columns of X and the rows.
"""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from proxcy._certificates.feasibility import raise_if_infeasible
from proxcy._datafits.base import Datafit, Point
from proxcy._kernels.first_order_oracles import CholeskyStep, Prox, Stack
from proxcy._numerics import memory
from proxcy._numerics.constants import NOISE
from proxcy._quadratic.admm_state import AdmmState
from proxcy._quadratic.dense import DenseModel, workspace
from proxcy._solvers.driver import Options, Solution
from proxcy._solvers.first_order import CALL, FirstOrder
from proxcy._solvers.systems import SMALL, Hessian, damped_system, hessian_of, row_weights
from proxcy._terms.prox import exact_metric, has_prox, split, term_prox, with_multiplier
from proxcy._terms.terms import Multipliers, Terms
from proxcy._typing import Array

METHOD = "admm"
FIRST_RHO, LEAST_RHO, MOST_RHO = 0.3, 1e-7, 1e7
# Weights in the metric: an equality always binds, and a variable that no term touches never does.
BINDING, LOOSE = 1e2, 1e-4
# The curvature that the x-step's model gives to the flat parts of a loss.
DAMPING = 1e-2


class Admm(FirstOrder):
    method, iteration_limits = METHOD, (5_000, 50_000)
    rho = FIRST_RHO
    hessian: Hessian | None = None
    loop: AdmmState | None = None
    least_primal = np.inf
    feasibility_checked = False

    def begin(self, x: Array, gradient: Array) -> None:
        terms, metric = self.sub_terms, self.metric
        # The ridge is smooth, so the x-step takes it.
        self.parts = split(replace(terms, l2=np.zeros(len(x))))
        first, rows = self.parts[0], terms.rows
        self.copies, self.top = len(self.parts), len(self.parts) * len(x)
        weights = [exact_metric(part, metric + terms.l2) for part in self.parts]
        if first.separable:
            touched = (first.l1 > 0) | (first.lower > -np.inf) | (first.upper < np.inf)
            weights[0] = weights[0] * np.where(touched, 1.0, LOOSE)
        self.rows: Any = np.zeros((0, len(x)))
        if rows is not None and first.rows is None:
            self.rows, stiffness = rows.matrix, row_weights(rows.matrix, metric + terms.l2)
            stiffness[stiffness == 0] = stiffness.max() or 1.0
            weights.append(stiffness * np.where(rows.lower == rows.upper, BINDING, 1.0))
            self.parts.append(Terms(rows.l1, np.zeros(len(rows)), rows.lower, rows.upper))
        self.weights = np.concatenate(weights)
        self.transposed, self.sizes = self.rows.T, abs(self.rows)
        views = np.split(self.weights, len(x) * np.arange(1, len(self.parts)))
        self.proxes = [*map(term_prox, self.parts, views)]
        self.prox = reduce(lambda top, rest: Stack(top, rest), list[Prox](self.proxes))

        # The multipliers of a warm start are what balances its gradient.
        z, forces = self._image(x), np.zeros(len(self.weights))
        if self.rows.shape[0]:
            forces[self.top :] = self.multipliers.rows
        forces[: len(x)] = -gradient - terms.l2 * x - self.transposed @ forces[self.top :]
        pushed = z + forces / (self.rho * self.weights)
        u = pushed - self.prox(pushed, 1 / self.rho)
        if self.loop is not None:
            # The working set has grown at its end. The gradient at z is a poorer guide than u.
            old = self.loop
            z[: len(old.z)] = old.z
            u[: len(old.z)] = old.u * old.metric / self.weights[: len(old.z)] * self.easing
        reweigh = all(penalty.any_diagonal for penalty in terms.penalties)
        self.loop = AdmmState(z, u, self.weights, self.rho, (LEAST_RHO, MOST_RHO), reweigh=reweigh)
        self.w, self.w_point, self.w_gradient = x, self.point, gradient
        known = None if self.hessian is None else self.hessian.matrix
        if known is None or len(known) != len(x):
            self.hessian = hessian_of(self.sub, self.point, DAMPING)
        self._factorise()

    def advance(self, x: Array, gradient: Array, reduction: float) -> tuple[Array, float]:
        loop, terms = self.loop, self.sub_terms
        assert loop is not None and self.hessian is not None
        gram = self.hessian.matrix if self.sub.quadratic else None
        cost = 2 * self.sub.pass_cost() + CALL if gram is None else gram.size + 30 * len(x)
        left = self.burst(cost + 2 * self.rows.size)
        step, goal = None, 0.0
        while left > 0:
            if loop.adapt():
                self.rho, step = loop.rho, None
                self._factorise()
            step = step or self._x_step(x, gradient)
            count = loop.run(step, self.prox, left if goal else 1)
            left -= count
            self.driver.n_iter += count
            residual = max(loop.primal, loop.dual)
            if residual <= goal:
                break
            goal = goal or reduction * residual

        copies, values = loop.z[: self.top].reshape(self.copies, -1), loop.z[self.top :].copy()
        x = copies[0].copy()
        duals = (self.rho * self.weights * loop.u)[: self.top].reshape(self.copies, -1)
        for part, prox, copy, dual in zip(self.parts, self.proxes, copies, duals):
            if part.penalties and part is not self.parts[0]:
                face = self.parts[0].face(x)
                x = np.where(face.lower == face.upper, x, terms.clip(copy))
                self.multipliers = self.multipliers._replace(penalty=dual)
            self.multipliers = with_multiplier(self.multipliers, part, prox)
            if part.l1_radius < np.inf:
                x = terms.clip(np.where(copy == 0, 0, x))
        if len(values):
            prices = (self.rho * self.weights * loop.u)[self.top :]
            self.multipliers = self.multipliers._replace(rows=prices)
        elif terms.rows is not None:
            values = terms.rows.lower
        # A polish is the last chance of a feasible point, if a projection is out of reach.
        insist = self.driver.remaining <= 0 and not has_prox(terms) and not self._small()
        if self.relaxation == 1 and (polished := self.polished(x, values, gram, insist)):
            x, self.multipliers = polished
        self._suspect_infeasibility(loop.primal)
        return x, residual * min(np.sqrt(self.rho), 1.0)

    def _suspect_infeasibility(self, primal: float) -> None:
        """Under contradictory constraints the primal residual tends to a constant."""
        best = self.driver.best
        stuck = primal > 0.9 * self.least_primal and self.driver.n_iter >= 100
        self.least_primal = min(self.least_primal, primal)
        if stuck and not self.feasibility_checked and best and not best.certificate.feasible:
            self.feasibility_checked = True
            raise_if_infeasible(self.terms)

    def _image(self, w: Array) -> Array:
        return np.concatenate([w] * self.copies + [self.rows @ w])

    def _pull_back(self, z: Array) -> Array:
        return z[: self.top].reshape(self.copies, -1).sum(axis=0) + self.transposed @ z[self.top :]

    def _factorise(self) -> None:
        assert self.hessian is not None
        weights = self.rho * self.weights
        diagonal = self.sub_terms.l2 + weights[: self.top].reshape(self.copies, -1).sum(axis=0)
        # The damping only shortens the x-step, and keeps round-off from swamping a tiny diagonal.
        self.system = damped_system(
            self.hessian, self.metric, diagonal, self.rows, weights[self.top :]
        )

    def _x_step(self, x: Array, gradient: Array) -> Prox:
        factor = self.system.cholesky
        if factor is None or not self.sub.quadratic:
            return Prox(len(self.weights), self._newton_steps)
        slopes = gradient + self.sub_terms.l2 * x
        return CholeskyStep(factor, self.copies, self.rows, self.weights, self._image(x), slopes)

    def _newton_steps(self, target: Array, step: float) -> Array:
        """The x-step from the rows of X. The factor is renewed only when it stops serving."""
        sub, ridge, weights = self.sub, self.sub_terms.l2, self.weights / step

        def total(w: Array, point: Point) -> float:
            return point.value + ((ridge * w) @ w + weights @ (self._image(w) - target) ** 2) / 2

        first = previous = np.inf
        for _ in range(1 if sub.quadratic else 50):
            w, point = self.w, self.w_point
            pulls = weights * (self._image(w) - target)
            slopes = self.w_gradient + ridge * w + self._pull_back(pulls)
            move = -self.system.solve(slopes)
            fall, before = -float(slopes @ move), total(w, point)
            # Under a stiff penalty, the round-off of K w outweighs that of the loss.
            noise = NOISE * (
                abs(before)
                + point.magnitude * np.sqrt(abs(point.value) / (point.curvature or 1.0))
                + np.abs(pulls) @ np.append(np.tile(np.abs(w), self.copies), self.sizes @ np.abs(w))
            )
            if first < np.inf and not fall > max(0.02 * first, NOISE**2 * before):
                break
            if fall > 0.3 * previous and fall > noise:
                self.hessian, previous = hessian_of(sub, point, DAMPING), np.inf
                self._factorise()
                continue
            first, previous = first if first < np.inf else fall, fall
            for length in 0.25 ** np.arange(30):
                trial = w + length * move
                moved = sub.evaluate(trial, point)
                if sub.quadratic or total(trial, moved) <= before - 1e-4 * length * fall + noise:
                    self.w, self.w_point, self.w_gradient = trial, moved, sub.gradient(moved)
                    break
            if self.w is w or not fall > noise:
                break
        return self._image(self.w)

    def _small(self) -> bool:
        size = self.fit.n_features
        return size <= SMALL and memory.fits(workspace(size, self.terms))

    def solve(self) -> Solution:
        found = super().solve()
        size = self.fit.n_features
        if found.certificate.feasible or not self._small():
            return found
        # ADMM is feasible only in the limit, so a point that stops short is projected.
        constraints = self.terms.only_constraints()
        self.coef = DenseModel(np.diag(self.metric)).solve(constraints, self.coef, np.zeros(size)).x
        self.point = self.fit.evaluate(self.coef)
        self.driver.offer(self.examine()[0])
        return self.driver.solution()


def solve(
    fit: Datafit,
    terms: Terms,
    options: Options,
    coef: Array | None = None,
    multipliers: Multipliers | None = None,
) -> Solution:
    # Each new working set costs a factorisation, which pays only if X is wide.
    everything = not has_prox(terms) or terms.coupled or fit.n_features <= min(fit.n_samples, SMALL)
    return Admm(fit, terms, options, coef, multipliers, everything).solve()
