"""Recognises a fit that has no finite optimum."""

import numpy as np

from proxcy._metrics.terms import Terms
from proxcy._problems.certificate import Certificate
from proxcy._problems.datafit import Datafit, Point
from proxcy._typing import Array


def is_separated(fit: Datafit, terms: Terms, coef: Array, point: Point, proof: Certificate) -> bool:
    """Whether scaling the point up for ever lowers the loss and costs nothing."""
    if fit.quadratic or proof.gap == np.inf or not coef.any():
        return False
    if terms.penalty(coef) > 0 or min(terms.l1_radius, terms.l2_radius) < np.inf:
        return False
    ray = 1e100 * coef
    if (terms.clip(ray) != ray).any() or not terms.admits(ray):
        return False
    return fit.separated(point)
