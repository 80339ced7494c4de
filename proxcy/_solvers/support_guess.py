"""A first guess at the support, where a Gram matrix of every column would be most of the work."""

import numpy as np

from proxcy._datafits.base import Datafit
from proxcy._kernels.column_descent import RowPenalty
from proxcy._terms.lifting import row_stiffness
from proxcy._terms.terms import Multipliers, Terms
from proxcy._typing import Array

# Every fifth sweep visits all columns, and the others only the support.
SWEEPS = 16
# Of a row's penalty, as a multiple of that of the variables in it.
STIFFNESS = 3
# The guess costs about this many whole sweeps, since most visit a fraction of the columns.
COST = 10


def pays(fit: Datafit, terms: Terms) -> bool:
    """Without a penalty to ease down, the first gradient says little of which bounds will hold."""
    if not (fit.quadratic and fit.local) or fit.sparse:
        return False
    if terms.chained or terms.penalties or terms.l1.any():
        return False
    if fit.hessian_cost() < COST * fit.sweep_cost():
        return False
    bounded = np.count_nonzero((terms.lower == 0) | (terms.upper == 0))
    return bool(fit.n_samples >= fit.n_features and 2 * bounded >= fit.n_features)


def guess(fit: Datafit, terms: Terms) -> tuple[Array, Multipliers]:
    """A few descent sweeps over all columns, with a step of the method of multipliers after each.

    The rows are met only roughly, and the balls not at all.
    """
    coef, rows, penalty = terms.clip(np.zeros(fit.n_features)), terms.rows, None
    point, multipliers = fit.evaluate(coef), terms.no_multipliers()
    gradient, image = fit.gradient(point), np.zeros(fit.n_samples)
    sweeper, tolerance = fit.matrix_free(point).sweeper, np.zeros(fit.n_features)
    if rows is not None and not rows.l1.any():
        weights = STIFFNESS * row_stiffness(rows.squares, fit.norms**2 + terms.l2)
        values, pulls, shifts = rows.matrix @ coef, multipliers.rows, np.zeros(len(rows))
        columns = np.ascontiguousarray(rows.dense().T)
        penalty = RowPenalty(columns, weights, rows.lower, rows.upper, values, pulls)
    for sweep in range(SWEEPS):
        sweeper.sweep(*terms.arrays, tolerance, gradient, coef, image, sweep % 5 != 0, penalty)
        if penalty is not None:
            # Half a step, because one sweep is far from a minimum.
            step = (pulls / weights - shifts) / 2
            shifts += step
            values += step
    return coef, multipliers
