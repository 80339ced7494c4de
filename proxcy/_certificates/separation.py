"""Recognises a fit that has no finite optimum."""

import numpy as np

from proxcy._datafits.base import Datafit, Point
from proxcy._numerics import linalg
from proxcy._terms.terms import Terms
from proxcy._typing import Array

# A direction is flat if it has less than this share of the curvature that its columns would have.
FLAT = 1e-7
# Beyond this many unpenalised coefficients, the search for flat directions is not worth its time.
MOST_FREE = 2000
# A coefficient with less than this share of the largest in a flat direction is there by round-off.
NAMED_SHARE = 1e-3
# Multiples of a point: one past every finite limit, and one at which any loss that can rise has.
FOR_EVER, FAR = 1e100, 30
# A flat direction is an eigenvector, and meets the rows only to about this share of their terms.
ROW_TOLERANCE = 1e-6


def is_separated(fit: Datafit, terms: Terms, coef: Array, point: Point) -> bool:
    """Whether scaling the feasible point up for ever lowers the loss and costs nothing."""
    if fit.quadratic or not coef.any():
        return False
    if terms.value(coef) > 0 or terms.has_ball:
        return False
    ray = FOR_EVER * coef
    if (terms.clip(ray) != ray).any() or not terms.admits(ray):
        return False
    return fit.separated(point)


def separating_columns(fit: Datafit, terms: Terms, alpha: float, coef: Array) -> list[int]:
    """The coefficients by which a loss, minimised to `tol` at `coef`, sends samples to infinity.

    The others keep the objective from zero, so the gap closes all the same. The separated samples
    leave no curvature along the part of `coef` that holds them out. Unlike a direction that merely
    cancels, that part cannot be taken away for nothing, but it can be multiplied for nothing.
    """
    free = (coef != 0) & (fit.norms > 0) & (np.where(coef > 0, terms.upper, -terms.lower) == np.inf)
    if alpha > 0:
        free &= terms.unpenalised & (terms.l2 == 0)
    columns = np.flatnonzero(free)
    if not 0 < len(columns) <= MOST_FREE or terms.has_ball:
        return []
    point = fit.evaluate(coef)
    norms = fit.norms[columns]
    hessian = fit.take(columns).hessian(point) / np.outer(norms, norms)
    curvatures, directions = linalg.eigh(hessian)
    flat = directions[:, curvatures <= FLAT * point.curvature]
    ray = np.zeros(len(coef))
    ray[columns] = flat @ (flat.T @ (coef[columns] * norms)) / norms
    if not ray.any():
        return []
    far = terms.clip(coef + FAR * ray)
    if terms.rows is not None:
        tolerances = ROW_TOLERANCE * terms.rows.sizes(np.abs(far) + np.abs(ray).max())
        if (terms.rows.violations(far) > tolerances).any():
            return []
    ceiling = point.value * (1 + FLAT)
    if not fit.evaluate(far, point).value <= ceiling < fit.evaluate(coef - ray, point).value:
        return []
    sizes = np.abs(ray) * fit.norms
    return np.flatnonzero(sizes > NAMED_SHARE * sizes.max()).tolist()
