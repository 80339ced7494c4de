"""A first guess at the support, where a Gram matrix of every column would be most of the work."""

import numpy as np

from proxcy._metrics.terms import Terms
from proxcy._problems.datafit import Datafit
from proxcy._typing import Array

# Every fifth sweep visits all columns, and the others only the support.
SWEEPS = 16
# Up to this many entries X stays in cache, so that a sweep costs little beside a Gram product.
CACHED = 3e6
# The cost of that Gram product, in passes, between which the guess pays.
WORTHWHILE = 8, 50


def pays(fit: Datafit, terms: Terms) -> bool:
    """Without a penalty to ease down, the first gradient says little of which bounds will hold."""
    if not (fit.quadratic and fit.local) or terms.groups is not None or terms.l1.any():
        return False
    cost = fit.pass_cost()
    if cost > CACHED or not WORTHWHILE[0] < fit.hessian_cost() / cost < WORTHWHILE[1]:
        return False
    bounded = np.count_nonzero((terms.lower == 0) | (terms.upper == 0))
    return bool(fit.n_samples >= fit.n_features and 2 * bounded >= fit.n_features)


def guess(fit: Datafit, terms: Terms) -> Array:
    """A few descent sweeps over all columns, under the bounds alone."""
    coef = terms.clip(np.zeros(fit.n_features))
    point = fit.evaluate(coef)
    gradient, image = fit.gradient(point), np.zeros(fit.n_samples)
    sweeper, tolerance = fit.matrix_free(point).sweeper, np.zeros(fit.n_features)
    for sweep in range(SWEEPS):
        sweeper.sweep(*terms.arrays, tolerance, gradient, coef, image, sweep % 5 != 0)
    return coef
