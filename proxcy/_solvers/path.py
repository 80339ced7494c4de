"""Solutions along a decreasing sequence of penalties."""

from collections.abc import Callable

import numpy as np

from proxcy._kernels import optimality
from proxcy._metrics.dense import EPS
from proxcy._metrics.terms import Terms
from proxcy._problems.certificate import round_off
from proxcy._problems.datafit import Datafit
from proxcy._problems.least_squares import GramFit, LeastSquaresFit
from proxcy._solvers import proximal_newton, select
from proxcy._solvers.batch import Solutions
from proxcy._solvers.driver import Options, Solution
from proxcy._solvers.proximal_newton import ProximalNewton
from proxcy._threads import check_cancelled, single_blas
from proxcy._typing import Array

# A batch of alphas ends at this share of the last one solved.
SPAN = 0.6


def solve_path(
    fit: Datafit,
    terms: Terms,
    alphas: Array,
    options: Options,
    coef: Array | None = None,
    progress: Callable[[int], object] = lambda count: None,
) -> Solutions:
    """Solve with ``terms.scaled(alpha)`` for each alpha, largest first.

    `progress` is told how many more are done. The caller does the warning.
    """
    alphas = np.ascontiguousarray(alphas, float)
    with single_blas:
        method = select.choose(fit, terms.scaled(alphas[-1]), options.method)
        shape = np.shape(fit.evaluate(np.zeros(fit.n_features)).intercept)
        path = Solutions.empty(method, len(alphas), terms, shape)
        last = select.solve(fit, terms.scaled(alphas[0]), options, coef)
        path.store(0, last)
        progress(1)
        if method == proximal_newton.METHOD and len(alphas) > 1:
            _Follower(fit, terms, alphas, options, path, last).run(progress)
            return path
        for k in range(1, len(alphas)):
            last = select.solve(fit, terms.scaled(alphas[k]), options, last.coef, last.multipliers)
            path.store(k, last)
            progress(1)
    return path


class _Follower:
    """One proximal Newton solver carried down the path.

    Least squares with a separable penalty goes in batches of alphas: compiled code follows the path
    on the Gram block, and one matrix product gives every gradient that the proofs need.
    """

    def __init__(
        self,
        fit: Datafit,
        terms: Terms,
        alphas: Array,
        options: Options,
        path: Solutions,
        first: Solution,
    ) -> None:
        self.terms, self.alphas, self.options, self.path = terms, alphas, options, path
        self.fit = self.rows = fit
        if isinstance(fit, LeastSquaresFit) and fit.n_samples >= 2 * fit.n_features:
            # One Gram matrix of every column then costs less than the passes that it replaces.
            if fit.hessian_cost() < min(len(alphas), 40) * fit.pass_cost():
                self.fit = fit.reduced()
        self.solver = ProximalNewton(self.fit, terms, first.coef, first.multipliers)
        self.trend = np.zeros(fit.n_features)  # of the gradient, per unit of alpha
        self.missed: Array | None = None  # the pressures, over alpha, that failed the last batch

    def run(self, progress: Callable[[int], object]) -> None:
        k, stuck = 1, 0
        while k < len(self.alphas):
            check_cancelled()
            done = self._batch(k) if stuck < 3 else None
            stuck = stuck + 1 if done == 0 else 0
            if done is None:
                self._single(k)
                done = 1
            progress(done)
            k += done

    def _trusted(self, objectives: Array | float, magnitudes: Array | float) -> Array:
        """Whether the round-off of a Gram matrix, which is in squares, is small beside `tol`."""
        noise = 0 if self.fit is self.rows else 100 * EPS * np.square(magnitudes)
        return np.less_equal(noise, max(self.options.tol, 1e-9) * objectives)

    def _single(self, k: int) -> None:
        solver, path, alphas = self.solver, self.path, self.alphas
        terms, guess = self.terms.scaled(alphas[k]), None
        if k > 1 and terms.separable and alphas[k - 2] > alphas[k - 1]:
            # The path is piecewise linear in alpha, or nearly so.
            ratio = min((alphas[k - 1] - alphas[k]) / (alphas[k - 2] - alphas[k - 1]), 1)
            guess = solver.coef + ratio * (solver.coef - path.coefs[k - 2])
            guess = terms.clip(np.where(guess * solver.coef > 0, guess, 0))
        found = solver.solve(terms, self.options, guess)
        proof = found.certificate
        if self.fit is not self.rows and not (
            proof.converged
            and proof.strict
            and self._trusted(proof.objective, solver.point.magnitude)
        ):
            self.fit = self.rows
            self.solver = ProximalNewton(self.fit, self.terms, found.coef, found.multipliers)
            found = self.solver.solve(terms, self.options)
        path.store(k, found)

    def _batch(self, k: int) -> int | None:
        """Solve from alpha k on. Returns how many were proved, or None if batches do not apply."""
        solver, terms, fit, tol = self.solver, self.terms, self.fit, self.options.tol
        working, previous = solver.working, self.alphas[k - 1]
        if not (isinstance(fit, LeastSquaresFit | GramFit) and terms.separable and terms.l1.all()):
            return None
        if not solver.model.prefers_block(working.fit, terms) and working.fit is not fit:
            return None
        most = max(1, int(2e6 / max(fit.n_features, fit.n_samples * fit.local)))
        count = np.count_nonzero(self.alphas[k : k + most] >= SPAN * previous)
        alphas = self.alphas[k : k + (most if working.complete else count)]
        if len(alphas) == 0 or alphas[-1] == 0 or self.options.max_iter is not None:
            return None
        if not working.complete:
            ahead = solver.gradient + (alphas[-1] - previous) * self.trend
            pressures = working.pressures(terms, ahead)
            if self.missed is not None:
                pressures = np.maximum(pressures, alphas[-1] * self.missed)
            working.grow(alphas[-1] * terms.l1, pressures, int(np.count_nonzero(solver.coef)))
        sub, point = working.fit, solver.point
        assert isinstance(sub, LeastSquaresFit | GramFit)
        if not solver.model.prefers_block(sub, terms):
            return None
        block = solver.model.block(sub, terms, point)
        x, gradient = working.take(solver.coef), working.take(solver.gradient)
        unit = working.terms(terms)
        local = block.follow(unit, alphas, x, gradient, 0.3 * min(tol, 1e-2), point.magnitude)
        coefs = self.path.coefs[k : k + len(alphas)]
        coefs[:, working.columns] = local
        values, states = sub.evaluate_many(local)
        gradients = fit.gradients(states)
        plain, scales, scaled = optimality.gaps(coefs, gradients, *terms.arrays, alphas)
        gaps = np.minimum(plain, scaled + (1 - scales) ** 2 * values)
        objectives = values + alphas * (np.abs(local) @ unit.l1 + local**2 @ unit.l2 / 2)
        magnitudes = fit.y_norm + np.abs(local) @ sub.norms
        proved = gaps <= np.maximum(tol * objectives, round_off(values, magnitudes))
        proved &= self._trusted(objectives, magnitudes)
        done = len(alphas) if proved.all() else int(proved.argmin())

        rows = slice(k, k + done)
        self.path.intercepts[rows] = fit.y_mean - local[:done] @ sub.means
        self.path.objectives[rows], self.path.gaps[rows] = objectives[:done], gaps[:done]
        if done:
            alpha, before = (
                (alphas[done - 2], gradients[done - 2]) if done > 1 else (previous, solver.gradient)
            )
            if alpha > alphas[done - 1]:
                self.trend = (before - gradients[done - 1]) / (alpha - alphas[done - 1])
            solver.coef, solver.gradient = coefs[done - 1].copy(), gradients[done - 1]
            solver.point = sub.evaluate(local[done - 1])
        self.missed = None
        if done < len(alphas) and not working.complete:
            failed = zip(gradients[done:], alphas[done:])
            self.missed = np.max([working.pressures(terms, g) / a for g, a in failed], axis=0)
        return done if done or not working.complete else None
