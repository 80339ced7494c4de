"""Solutions along a decreasing sequence of penalties."""

from collections.abc import Callable

import numpy as np

from proxcy._datafits.base import Datafit, round_off
from proxcy._datafits.least_squares import GramFit, LeastSquaresFit
from proxcy._errors import InfeasibleError
from proxcy._kernels import optimality
from proxcy._numerics.constants import EPS, NOISE
from proxcy._numerics.threads import check_cancelled, single_blas
from proxcy._solvers import proximal_newton, select
from proxcy._solvers.driver import Options
from proxcy._solvers.exact_structure import with_exact_structure
from proxcy._solvers.proximal_newton import ProximalNewton
from proxcy._solvers.solutions import Solutions
from proxcy._terms.terms import Terms
from proxcy._typing import Array

# A batch of alphas ends at this share of the last one solved.
SPAN = 0.6
Quadratic = LeastSquaresFit | GramFit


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
        if method == proximal_newton.METHOD:
            try:
                _Follower(fit, terms, alphas, options, path, coef).run(progress)
                if np.inf not in path.gaps:
                    return path
                path = Solutions.empty(method, len(alphas), terms, shape)
            except InfeasibleError:
                if select.terms_without_round_off(fit, terms) is None:
                    raise
            except MemoryError:
                if not select.may_retry_leaner(method, options):
                    raise
                path = Solutions.empty(method, len(alphas), terms, shape)
        multipliers = None
        for k, alpha in enumerate(alphas):
            last = select.solve(fit, terms.scaled(alpha), options, coef, multipliers)
            coef, multipliers = last.coef, last.multipliers
            path.store(k, last)
            path.method = last.method
            progress(1)
    return path


class _Follower:
    """One proximal Newton solver carried down the path.

    Least squares with a separable penalty goes in batches of alphas: compiled code follows the path
    on the Gram block, and the proofs for a whole batch take about one pass over X.
    """

    def __init__(
        self,
        fit: Datafit,
        terms: Terms,
        alphas: Array,
        options: Options,
        path: Solutions,
        coef: Array | None,
    ) -> None:
        self.terms, self.alphas, self.options, self.path = terms, alphas, options, path
        self.fit = self.rows = fit
        if isinstance(fit, LeastSquaresFit) and fit.n_samples >= 2 * fit.n_features:
            # One Gram matrix of every column then costs less than the passes that it replaces.
            if fit.hessian_cost() < min(len(alphas), 40) * fit.pass_cost():
                self.fit = fit.reduced()
        self.solver = ProximalNewton(self.fit, terms, coef, everything=self.fit is not fit)
        self.trend = np.zeros(fit.n_features)  # of the gradient, per unit of alpha
        # The features that the last batch checked, and the most slope over alpha that each had.
        self.missed: tuple[Array, Array] | None = None
        # An unpenalised feature has no finite gap, unless it is pinned or has a ridge.
        finite = (terms.l1 > 0) | (terms.l2 > 0) | (terms.lower == terms.upper)
        self.batches = terms.separable and finite.all()

    def run(self, progress: Callable[[int], object]) -> None:
        k, stuck = 0, 0
        while k < len(self.alphas):
            check_cancelled()
            done = self._batch(k) if k and stuck < 3 else None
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
        path.store(k, with_exact_structure(self.fit, terms, found, self.options.tol))

    def _batch(self, k: int) -> int | None:
        """Solve from alpha k on. Returns how many were proved, or None if batches do not apply."""
        solver, terms, fit, tol = self.solver, self.terms, self.fit, self.options.tol
        working, previous = solver.working, self.alphas[k - 1]
        if not (self.batches and isinstance(fit, Quadratic)):
            return None
        most = max(1, int(2e6 / max(fit.n_features, fit.n_samples * fit.local)))
        count = np.count_nonzero(self.alphas[k : k + most] >= SPAN * previous)
        alphas = self.alphas[k : k + (most if working.complete else count)]
        if len(alphas) == 0 or alphas[-1] == 0:
            return None
        if not working.complete:
            self._admit(previous, alphas[-1])
        sub, unit = working.fit, working.terms(terms)
        assert isinstance(sub, Quadratic)
        if not solver.model.prefers_block(sub, terms, solves=len(alphas)):
            return None
        x, gradient = working.take(solver.coef), working.take(solver.gradient)
        coefs, steps = solver.model.block(sub, terms, solver.point).follow(
            unit, alphas, x, gradient, 0.3 * min(tol, 1e-2), solver.point.magnitude
        )
        used = np.flatnonzero(coefs.any(axis=0) | (np.arange(sub.n_features) == 0))
        values, states = sub.take(used).evaluate_many(coefs.take(used, axis=1))
        last = fit.gradients(states[-1:])[0]
        columns, gradients, gaps = self._prove(previous, alphas, coefs, values, states, last)
        objectives = values + alphas * (np.abs(coefs) @ unit.l1 + coefs**2 @ unit.l2 / 2)
        magnitudes = fit.y_norm + np.abs(coefs) @ sub.norms
        proved = gaps <= np.maximum(tol * objectives, round_off(values, magnitudes))
        proved &= self._trusted(objectives, magnitudes)
        proved &= steps <= (self.options.max_iter or np.inf)
        done = len(alphas) if proved.all() else int(proved.argmin())

        self.missed = None
        if done < len(alphas):
            ratios = np.abs(gradients[done:] / alphas[done:, None])
            self.missed = columns, ratios.max(axis=0)
        if done:
            rows, alpha = slice(k, k + done), alphas[done - 1]
            self.path.coefs[rows, working.columns[used]] = coefs[:done, used]
            self.path.intercepts[rows] = fit.y_mean - coefs[:done] @ sub.means
            self.path.objectives[rows], self.path.gaps[rows] = objectives[:done], gaps[:done]
            self.path.n_iters[rows] = steps[:done]
            last = last if done == len(alphas) else fit.gradients(states[done - 1 : done])[0]
            if alpha < previous:
                self.trend = (solver.gradient - last) / (previous - alpha)
            solver.coef, solver.gradient = working.spread(coefs[done - 1]), last
            solver.point = sub.evaluate(coefs[done - 1])
        return done if done or not working.complete else None

    def _admit(self, previous: float, alpha: float) -> None:
        """Grow the working set by the features that the gradient's trend says `alpha` will need."""
        solver, working = self.solver, self.solver.working
        pressures = working.scores(self.terms, solver.gradient + (alpha - previous) * self.trend)
        if self.missed is None:
            solver.model.prune(working, solver.coef != 0)
        else:
            checked, ratios = self.missed
            pressures[checked] = np.maximum(pressures[checked], alpha * ratios)
        working.grow(alpha * self.terms.l1, pressures, int(np.count_nonzero(solver.coef)))

    def _prove(
        self,
        previous: float,
        alphas: Array,
        coefs: Array,
        values: Array,
        states: Array,
        last: Array,
    ) -> tuple[Array, Array, Array]:
        """The features that had to be checked, their gradients, and the gap at each alpha."""
        fit = self.fit
        assert isinstance(fit, Quadratic)
        suspects = self._suspects(np.append(previous, alphas), states, last)
        columns = np.concatenate([self.solver.working.columns, suspects])
        if 2 * len(columns) > fit.n_features:
            gradients = fit.gradients(states).take(columns, axis=1)
        else:
            gradients = fit.take(columns).gradients(states)
        padded = np.hstack([coefs, np.zeros((len(alphas), len(suspects)))])
        checked = self.terms.take(columns)
        plain, scales, scaled = optimality.gaps(padded, gradients, *checked.arrays, alphas)
        return columns, gradients, np.minimum(plain, scaled + (1 - scales) ** 2 * values)

    def _suspects(self, alphas: Array, states: Array, last: Array) -> Array:
        """The features outside the working set that could violate optimality within a batch.

        `alphas` starts with the last one solved. Every slope is known there and at the batch's end.
        In between, the residual stays close to the straight line that joins those two, and by
        Cauchy-Schwarz each slope stays as close, times its column's norm, to its own line.
        """
        solver, fit = self.solver, self.fit
        outside = ~solver.working.in_set
        if isinstance(fit, LeastSquaresFit) and alphas[0] > alphas[-1] and outside.any():
            first = solver.point.state.weighted_slopes
            shares = (alphas[0] - alphas[1:]) / (alphas[0] - alphas[-1])
            bends = states - first - shares[:, None] * (states[-1] - first)
            distances = np.sqrt(bends**2 @ (1 / np.maximum(fit.weights, 1e-300)))
            distances += NOISE * solver.point.magnitude
            ends = np.maximum(np.abs(solver.gradient) / alphas[0], np.abs(last) / alphas[-1])
            outside &= ends + (distances / alphas[1:]).max() * fit.norms > self.terms.l1
        return np.flatnonzero(outside)
