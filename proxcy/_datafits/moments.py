"""Weighted means and centred products of some rows, which merge without losing digits."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from proxcy._datafits.least_squares import GramFit, LeastSquaresFit
from proxcy._designs.base import Design
from proxcy._typing import Array

# Between passes a moment may move by this share of its spread, and by ROUNDING of its mean. Sums in
# another order stay well within both.
DRIFT = 1e-9
ROUNDING = 1e-12


@dataclass(frozen=True, slots=True)
class Moments:
    """Of the columns of X and then y, as weighted means. `gram`, of X alone, may be left out."""

    count: int
    weight: float
    means: Array
    variances: Array
    cross: Array  # the covariances with y
    gram: Array | None

    @classmethod
    def of(cls, design: Design, y: Array, weights: Array, with_gram: bool) -> Self:
        return cls.of_fit(LeastSquaresFit(design, y, weights), float(weights.sum()), with_gram)

    @classmethod
    def of_fit(cls, fit: LeastSquaresFit, weight: float, with_gram: bool = False) -> Self:
        """From a fit with an intercept, whose rows have this total weight."""
        return cls(
            fit.n_samples,
            weight,
            np.append(fit.means, fit.y_mean),
            np.append(fit.deviations, fit.y_norm) ** 2,
            fit.cross,
            fit.design.gram(fit.weights) if with_gram else None,
        )

    def __add__(self, other: "Moments") -> "Moments":
        """The pairwise update of Chan, Golub and LeVeque, in which no large terms cancel."""
        weight = self.weight + other.weight
        mine, theirs, apart = self.weight / weight, other.weight / weight, other.means - self.means
        between, gram = np.sqrt(mine * theirs) * apart, None
        if self.gram is not None and other.gram is not None:
            gram = mine * self.gram + theirs * other.gram + np.outer(between[:-1], between[:-1])
        return Moments(
            self.count + other.count,
            weight,
            self.means + theirs * apart if mine > theirs else other.means - mine * apart,
            mine * self.variances + theirs * other.variances + between**2,
            mine * self.cross + theirs * other.cross + between[:-1] * between[-1],
            gram,
        )

    def agrees_with(self, other: "Moments") -> bool:
        """Whether both may be of the same rows, in any order."""
        deviations = np.sqrt(self.variances)
        slack = DRIFT * deviations + ROUNDING * np.abs(self.means)
        cross_slack = slack[:-1] * (deviations[-1] + slack[-1]) + deviations[:-1] * slack[-1]
        return bool(
            abs(other.weight - self.weight) <= DRIFT * self.weight
            and (np.abs(other.means - self.means) <= slack).all()
            and (np.abs(np.sqrt(other.variances) - deviations) <= slack).all()
            and (np.abs(other.cross - self.cross) <= cross_slack).all()
        )

    def centres(self, fit_intercept: bool) -> Array:
        """What a fit takes out of each column."""
        return self.means if fit_intercept else np.zeros(len(self.means))

    def norms(self, fit_intercept: bool) -> Array:
        return np.hypot(np.sqrt(self.variances), self.means - self.centres(fit_intercept))

    def products(self, fit_intercept: bool) -> Array:
        """The mean product of each column of X with y, about the `centres`."""
        return self.cross if fit_intercept else self.cross + self.means[:-1] * self.means[-1]

    def least_squares(self, fit_intercept: bool) -> GramFit:
        assert self.gram is not None
        centres, means = self.centres(fit_intercept), self.means[:-1]
        return GramFit(
            self.gram if fit_intercept else self.gram + np.outer(means, means),
            self.products(fit_intercept),
            float(self.norms(fit_intercept)[-1] ** 2),
            self.count,
            centres[:-1],
            float(centres[-1]),
            np.sqrt(self.variances[:-1]),
        )


def resolves(magnitudes: Array | float, values: Array | float, tol: float) -> bool:
    """Whether values found from sums of products, of terms of these magnitudes, are good to tol."""
    noise = 100 * np.finfo(float).eps * np.square(magnitudes)
    return bool(np.all(noise <= max(tol, 1e-9) * values))
