"""Recognises a quadratic program whose objective falls without bound."""

import numpy as np

from proxcy._datafits.base import Datafit
from proxcy._terms.terms import Terms
from proxcy._typing import Array

# The share of its terms up to which a curvature, or a row's value, counts as zero along a ray.
NEGLIGIBLE = 1e-13
# A point is the ray plus a part of ordinary size, which blurs the ray by this share of its length.
BLUR = 1e-9


def is_unbounded(fit: Datafit, terms: Terms, coef: Array) -> bool:
    """Whether the feasible `coef` points along a ray that is flat, unblocked and downhill.

    Solvers damp a singular Hessian, so a few steps along such a ray make it nearly all of `coef`.
    """
    if fit.least > -np.inf or terms.has_ball or not terms.has_blocks:
        return False
    open_ended = np.where(coef > 0, terms.upper, -terms.lower) == np.inf
    ray = np.where(open_ended & (terms.l2 == 0), coef, 0.0)
    if not ray.any():
        return False
    largest = np.abs(ray).max()
    if _falls_along(fit, terms, ray, np.full(len(ray), largest)):
        return True
    # If the ray's own variables have no curvature, any that the ordinary part has looks large.
    bare = np.where(np.abs(ray) > BLUR * largest, ray, 0.0)
    return not np.array_equal(bare, ray) and _falls_along(fit, terms, bare, bare)


def _falls_along(fit: Datafit, terms: Terms, ray: Array, sizes: Array) -> bool:
    """Each entry of the ray is blurred in proportion to its entry of `sizes`."""
    if (rows := terms.rows) is not None:
        values, blur = rows.matrix @ ray, BLUR * rows.sizes(sizes)
        rises, falls = values > blur, values < -blur
        if (rises & (rows.upper < np.inf)).any() or (falls & (rows.lower > -np.inf)).any():
            return False
    at_origin = fit.gradient(fit.evaluate(np.zeros(len(ray))))
    curvature = (fit.gradient(fit.evaluate(ray)) - at_origin) @ ray
    if curvature > NEGLIGIBLE * fit.magnitude(ray, 0.0) ** 2:
        return False
    # With no ridge along the ray, the penalty grows in proportion to the distance.
    fall = -at_origin @ ray - terms.value(ray)
    return bool(fall > np.sqrt(BLUR) * (np.abs(at_origin) @ np.abs(ray)))
