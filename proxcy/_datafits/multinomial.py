"""The weighted mean log-loss of a softmax over several classes."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import xlogy

from proxcy._datafits.base import Datafit, Point
from proxcy._datafits.class_descent import ClassSweeper
from proxcy._datafits.in_memory import unit_weights
from proxcy._designs.base import Design, shallow_copy
from proxcy._numerics import costs
from proxcy._quadratic.matrix_free import MatrixFreeModel
from proxcy._typing import Array


class _Softmax(NamedTuple):
    """Arrays have one row for each class."""

    value: float
    weighted_slopes: Array
    probabilities: Array
    losses: Array
    levels: Array  # the intercepts of the centred design


class MultinomialFit(Datafit):
    """Variable ``k * p + j`` is the coefficient of feature j for class k.

    `labels` lie in ``range(n_classes)``, and with an intercept every class has some weight. The
    intercepts sum to zero.
    """

    sweepable = True

    def __init__(
        self,
        design: Design,
        labels: Array,
        n_classes: int,
        weights: Array | None = None,
        fit_intercept: bool = True,
    ) -> None:
        n, p = design.n_samples, design.n_features
        self.weights, self.fit_intercept = unit_weights(weights, n), fit_intercept
        survey = design.survey(self.weights, np.zeros(n), fit_intercept)
        self.design, self.labels, self.n_classes = survey.design, labels, n_classes
        self.n_samples, self.n_features = n, n_classes * p
        self.classes, self.features = np.divmod(np.arange(self.n_features), p)
        self.means = survey.means if fit_intercept else np.zeros(p)
        self.norms, self.deviations = survey.norms[self.features], survey.deviations[self.features]

    def take(self, columns: Array) -> Self:
        other = shallow_copy(self)
        used, other.features = np.unique(self.features[columns], return_inverse=True)
        other.design, other.means = self.design.take(used), self.means[used]
        other.classes, other.n_features = self.classes[columns], len(columns)
        other.norms, other.deviations = self.norms[columns], self.deviations[columns]
        return other

    def pass_cost(self) -> float:
        share = self.n_features / self.design.n_features
        return share * self.design.entries + self.n_classes * (costs.PYTHON_STEP + self.n_samples)

    def hessian_cost(self, start: int = 0) -> float:
        """Each pair of classes takes a product of its own."""
        pair = self.design.take(self.features[:: max(self.n_classes // 2, 1)])
        return self.n_classes**2 / 2 * (pair.gram_cost(pair.n_features // 2) + costs.PYTHON_STEP)

    def _members(self) -> list[Array]:
        return [np.flatnonzero(self.classes == k) for k in range(self.n_classes)]

    def matrix_free(self, point: Point, damping: float = 0.0) -> MatrixFreeModel:
        probabilities, members = point.state.probabilities, self._members()
        design = self.design.by_columns()
        designs = [design.take(self.features[own]) for own in members]
        inverse = self._level_inverse(probabilities) if self.fit_intercept else None
        return ClassSweeper(members, designs, self.weights, probabilities, inverse).model()

    def _softmax(self, eta: Array, levels: Array) -> _Softmax:
        seen = self.labels, np.arange(self.n_samples)
        margins = eta + levels[:, None]
        margins -= margins[seen]
        top = margins.max(axis=0)
        probabilities = np.exp(margins - top)
        own = probabilities[seen]
        probabilities[seen] = 0
        others = probabilities.sum(axis=0)  # kept apart, so that a tiny loss keeps its digits
        losses = top + np.log1p(own - 1 + others)
        probabilities[seen] = own
        probabilities /= own + others
        slopes = probabilities.copy()
        slopes[seen] = -others / (own + others)
        slopes *= self.weights
        return _Softmax(float(self.weights @ losses), slopes, probabilities, losses, levels)

    def _level_inverse(self, probabilities: Array) -> Array:
        """An inverse of the Hessian in the intercepts, on vectors that sum to zero."""
        hessian = -(probabilities * self.weights) @ probabilities.T
        np.fill_diagonal(hessian, 0)
        diagonal = -hessian.sum(axis=1)
        if not diagonal.sum() > 1e-280:
            return np.zeros_like(hessian)
        hessian += np.outer(diagonal / diagonal.sum(), diagonal)
        return np.linalg.inv(hessian + np.diag(diagonal * (1 + 1e-14) + 1e-20 * diagonal.max()))

    def _best_levels(self, eta: Array, levels: Array) -> _Softmax:
        state, reach = self._softmax(eta, levels), 4.0
        for _ in range(200):
            slopes = state.weighted_slopes.sum(axis=1)
            step = -self._level_inverse(state.probabilities) @ slopes
            if not step.any():
                step = -reach * slopes / max(np.abs(slopes).max(), 1e-300)
            size = np.abs(step).max()
            trial = self._softmax(eta, state.levels + step * min(1, reach / max(size, 1e-300)))
            if size < 1e-8:
                return trial
            if trial.value <= state.value * (1 + 1e-13):
                state, reach = trial, 2 * reach
            elif (reach := min(reach, size) / 4) < 1e-12:
                break
        return state

    def evaluate(self, coef: Array, near: Point | None = None) -> Point:
        table = np.zeros((self.n_classes, self.design.n_features))
        table[self.classes, self.features] = coef
        eta = self.design.matmat(table)
        if not self.fit_intercept:
            state = self._softmax(eta, np.zeros(self.n_classes))
        elif near is None:
            state = self._best_levels(eta, np.log(np.bincount(self.labels, self.weights)))
        else:
            state = self._best_levels(eta, near.state.levels)
        intercept = state.levels - table @ self.means
        wrong = -np.expm1(-state.losses)
        curvature = float(self.weights @ (wrong * (1 - wrong)))
        size = self.magnitude(coef, 1 + np.abs(state.levels).max())
        magnitude = np.sqrt(self.weights @ wrong**2) + np.sqrt(curvature) * size
        return Point(state.value, intercept - intercept.mean(), float(magnitude), curvature, state)

    def gradient(self, point: Point) -> Array:
        return self.design.rmatmat(point.state.weighted_slopes)[self.classes, self.features]

    def hessian(self, point: Point, start: int = 0, damping: float = 0.0) -> Array:
        probabilities = point.state.probabilities
        members = self._members()
        hessian = np.empty((self.n_features, self.n_features))
        mixed = np.zeros((self.n_features, self.n_classes))  # with the intercepts
        for k, own in enumerate(members):
            if len(own) == 0:
                continue
            design = self.design.take(self.features[own])
            couplings = self.weights * probabilities[k] * probabilities
            couplings[k] = 0
            total = couplings.sum(axis=0)
            hessian[np.ix_(own, own)] = design.gram(total)
            mixed[own] = -design.rmatmat(couplings).T
            mixed[own, k] = -mixed[own].sum(axis=1)
            for earlier, other in enumerate(members[:k]):
                if len(other):
                    both = self.design.take(self.features[np.concatenate([other, own])])
                    block = -both.gram(couplings[earlier], len(other))[: len(other)]
                    hessian[np.ix_(other, own)], hessian[np.ix_(own, other)] = block, block.T
        if self.fit_intercept:
            hessian -= mixed @ self._level_inverse(probabilities) @ mixed.T
        return hessian[:, start:]

    def dual_gap(self, point: Point, scale: float) -> float:
        losses = point.state.losses
        wrong = -np.expm1(-losses)  # the probability of the classes not seen
        rest = 1 - scale * wrong
        gaps = xlogy(scale, scale) * wrong + xlogy(rest, rest) + rest * losses
        return max(float(self.weights @ gaps), 0.0)

    def separated(self, point: Point) -> bool:
        return bool(((point.state.losses < np.log(2)) | (self.weights == 0)).all())
