"""A gap for least-squares points whose support is too ill-conditioned to forgive round-off on.

By convexity the objective falls by at most its steepest rate times the distance to an optimum.
Both are in the units of the columns' norms, and the distance is their L1 norm. That distance is
limited by the constraints, the penalty, or the shape of X.
"""

from functools import cached_property

import numpy as np

from proxcy._datafits.least_squares import LeastSquaresFit
from proxcy._numerics import linalg
from proxcy._numerics.constants import NOISE
from proxcy._terms.terms import Terms
from proxcy._typing import Array


class DistanceBound:
    """Serves every target of `fit`, whose Gram matrix is `gram`."""

    def __init__(self, fit: LeastSquaresFit, gram: Array, terms: Terms) -> None:
        self.fit, self.gram, self.terms = fit, gram, terms
        self.norms = np.where(fit.norms > 0, fit.norms, fit.norms.max() or 1.0)

    @cached_property
    def confined(self) -> float:
        """The largest ``norms @ abs(w)`` that the constraints allow."""
        terms, norms, rows = self.terms, self.norms, self.terms.rows
        limits = [norms @ np.maximum(-terms.lower, terms.upper), norms.max() * terms.l1_radius]
        if rows is not None and terms.lower.min() >= 0:
            matrix = rows.dense()
            caps = matrix.min(axis=1) > 0
            limits += list(rows.upper[caps] * (norms / matrix[caps]).max(axis=1))
        return float(min(limits))

    @cached_property
    def acute(self) -> bool:
        """Whether no columns can cancel each other, so that ``X w`` is as long as its terms."""
        return bool(self.terms.lower.min() >= 0 and self.gram.min() >= 0 and self.fit.norms.all())

    @cached_property
    def curvature(self) -> float:
        """The least along any direction, from the rows of X."""
        fit = self.fit
        if fit.n_samples < fit.n_features:
            return 0.0
        root = fit.square_root(fit.evaluate(np.zeros(fit.n_features)))[0]
        least = linalg.singular_values(root / self.norms)[-1]
        return float(max(least - NOISE * np.sqrt(fit.n_features), 0.0) ** 2)

    def gaps(
        self, coefs: Array, gradients: Array, multipliers: Array, lengths: Array, objectives: Array
    ) -> Array:
        """For feasible points, a row each, of targets with these `lengths`.

        `multipliers` are the rows' and then any L1 ball's, and zero where one does not bind.
        """
        terms, norms, sizes = self.terms, self.norms, np.abs(coefs)
        own, l1 = sizes @ norms, terms.l1 + (multipliers[:, -1:] if terms.l1_radius < np.inf else 0)
        gradient = gradients + terms.l2 * coefs
        summed = (lengths + own)[:, None] * self.fit.norms + l1 + terms.l2 * sizes
        if terms.rows is not None:
            multipliers = multipliers[:, : len(terms.rows)]
            gradient = gradient + multipliers @ terms.rows.matrix
            summed += np.abs(multipliers) @ terms.rows.entries
        up = np.where(coefs < terms.upper, -gradient - np.where(coefs >= 0, l1, -l1), -np.inf)
        down = np.where(coefs > terms.lower, gradient - np.where(coefs <= 0, l1, -l1), -np.inf)
        steepest = ((np.maximum(up, down) + NOISE * summed) / norms).max(axis=1, initial=0)
        with np.errstate(all="ignore"):
            distance = np.fmin(self.confined, objectives * (norms / terms.l1).max())
            if self.acute:
                distance = np.minimum(
                    distance, np.sqrt(len(norms)) * (lengths + np.sqrt(2 * objectives))
                )
            return np.fmin(
                steepest * (own + distance), len(norms) * steepest**2 / (2 * self.curvature)
            )
