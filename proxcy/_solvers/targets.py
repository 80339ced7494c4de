"""Many targets against one design."""

from dataclasses import replace

import numpy as np

from proxcy import _memory
from proxcy._metrics.dense import DenseModel, workspace
from proxcy._metrics.dense_lifting import row_stiffness
from proxcy._metrics.terms import Terms
from proxcy._problems.certificate import certify_lifted
from proxcy._problems.least_squares import LeastSquaresFit, centre
from proxcy._problems.start import vetted
from proxcy._solvers import proximal_newton, select
from proxcy._solvers.batch import Solutions
from proxcy._solvers.driver import Options
from proxcy._threads import parallel_map, single_blas, split
from proxcy._typing import Array

# A support with a smaller relative pivot is solved again on the rows, with refinement.
LEAST_PIVOT = 1e-6


def solve_targets(
    fit: LeastSquaresFit, Y: Array, terms: Terms, options: Options, coefs: Array | None = None
) -> Solutions:
    """Solve for each column of the finite float array `Y`; `fit` is that of its first column.

    The caller does the warning.
    """
    count = Y.shape[1]
    with single_blas:
        start = None if coefs is None else vetted(fit, terms, coefs[0])
        first = select.solve(fit, terms, options, start)
        found = Solutions.empty(first.method, count, terms)
        left = np.ones(count, bool)
        if first.method == proximal_newton.METHOD and _gram_pays(fit, terms, count, options):
            left = ~_solve_on_gram(fit, Y, terms, options.tol, found)
        found.store(0, first)
        left[0] = False

        def run(k: int) -> None:
            target = fit.with_target(np.ascontiguousarray(Y[:, k], float))
            start = None if coefs is None else vetted(target, terms, coefs[k])
            found.store(k, select.solve(target, terms, replace(options, verbose=False), start))

        parallel_map(run, np.flatnonzero(left).tolist())
    return found


def _gram_pays(fit: LeastSquaresFit, terms: Terms, count: int, options: Options) -> bool:
    """Whether one Gram matrix of every column beats a working set for each target."""
    p, rows = fit.n_features, 0 if terms.rows is None else len(terms.rows)
    return (
        terms.l2_radius == np.inf
        and terms.groups is None
        and count > 2
        and rows <= max(4 * p, 128)
        and fit.hessian_cost() + 40 * p * p < count * (6 * fit.pass_cost() + 1e6)
        and _memory.fits(4 * workspace(p, terms))
    )


def _solve_on_gram(
    fit: LeastSquaresFit, Y: Array, terms: Terms, tol: float, found: Solutions
) -> Array:
    """Fill in `found` on all cores. Returns which targets were proved."""
    n, count = Y.shape
    gram = fit.design.gram(fit.weights)
    model, origin = DenseModel(gram), terms.clip(np.zeros(fit.n_features))
    proved = np.zeros(count, bool)
    # A stiff row saves rounds of its multiplier, and slows only sweeps, which small problems skip.
    one_row = terms.rows is not None and len(terms.rows) == 1
    stiffness = 300.0 if one_row and fit.n_features <= 16 else 1.0

    def moments(targets: slice) -> tuple[Array, Array, Array]:
        y = np.asarray(Y[:, targets].T, float)
        y, means = centre(y, fit.weights) if fit.fit_intercept else (y, np.zeros(len(y)))
        weighted = y * fit.weights
        with np.errstate(over="ignore"):
            return fit.design.rmatmat(weighted), np.einsum("ij,ij->i", weighted, y), means

    def run(piece: tuple[int, int]) -> None:
        lifting, solver = model.lagrangian(terms, stiffness)
        width, norms = max(2**16 // n, 16), np.abs(lifting.covector(fit.norms))
        entries = lifting.matrix**2
        norms = np.sqrt(norms**2 + row_stiffness(entries, norms**2) @ entries)
        span = width * max(1, 2**15 // (width * len(norms)))
        for start in range(*piece, span):
            rows = slice(start, stop := min(start + span, piece[1]))
            parts = [moments(slice(k, min(k + width, stop))) for k in range(start, stop, width)]
            cross, squares, means = (np.concatenate(part) for part in zip(*parts))
            if not squares.max() < 1e290:
                continue
            variables = np.tile(lifting.variables(origin), (len(cross), 1))
            prices = np.zeros((len(cross), len(lifting.targets)))
            slopes = lifting.covector(gram @ origin - cross)
            pivots = solver.solve(variables, slopes, prices, np.sqrt(squares))
            coefs, prices = lifting.point(variables), lifting.exact_prices(prices, variables)
            slopes = coefs @ gram - cross
            values = np.maximum(squares + np.einsum("ij,ij->i", coefs, slopes - cross), 0) / 2
            sizes = np.sqrt(squares) + np.abs(coefs) @ fit.norms
            objectives, gaps, converged = certify_lifted(
                lifting, variables, prices, values, lifting.covector(slopes), norms, sizes, tol
            )
            proved[rows] = (
                converged
                & (stiffness * pivots > LEAST_PIVOT)
                & ((squares > 1e-290) | (squares == 0))
            )
            found.coefs[rows], found.intercepts[rows] = coefs, means - coefs @ fit.means
            found.objectives[rows], found.gaps[rows] = objectives, gaps
            found.row_multipliers[rows] = prices[:, : found.row_multipliers.shape[1]]
            if lifting.ball:
                found.ball_multipliers[rows, 0] = prices[:, -1]

    work = count * (fit.pass_cost() / 8 + 1e4 + 30 * fit.n_features**2)
    parallel_map(run, split(count, work, grain=2e6 + 100 * fit.n_features**2, most=32))
    return proved
