"""The weighted mean log-loss of a softmax over several classes."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import xlogy

from proxcy._datafits.base import Datafit, Point
from proxcy._datafits.class_descent import ClassSweeper
from proxcy._datafits.in_memory import unit_weights
from proxcy._designs.base import Design, shallow_copy
from proxcy._kernels import softmax
from proxcy._numerics import costs
from proxcy._numerics.threads import check_cancelled
from proxcy._quadratic.matrix_free import MatrixFreeModel
from proxcy._typing import Array

# The passes over the columns that forming a Hessian takes, besides its products.
COPIES = 8
# The rows that it takes at a time, at least: enough to repay the pass over the Hessian.
FEWEST_ROWS = 512


class _Softmax(NamedTuple):
    """Arrays have one row for each class."""

    value: float
    weighted_derivatives: Array
    probabilities: Array
    losses: Array
    couplings: Array  # minus the Hessian in the intercepts, without its diagonal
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
        self.design, self.n_classes = survey.design, n_classes
        self.labels = np.ascontiguousarray(labels, np.intp)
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
        return super().hessian_cost() + self.n_samples * self.n_features * COPIES

    def _members(self) -> list[Array]:
        return [np.flatnonzero(self.classes == k) for k in range(self.n_classes)]

    def matrix_free(self, point: Point, damping: float = 0.0) -> MatrixFreeModel:
        probabilities, members = point.state.probabilities, self._members()
        design = self.design.by_columns()
        designs = [design.take(self.features[own]) for own in members]
        inverse = self._level_inverse(point.state) if self.fit_intercept else None
        return ClassSweeper(members, designs, self.weights, probabilities, inverse).model()

    def _softmax(self, eta: Array, levels: Array) -> _Softmax:
        derivatives, probabilities, losses, couplings = softmax.evaluate(
            eta, levels, self.labels, self.weights
        )
        value = float(self.weights @ losses)
        return _Softmax(value, derivatives, probabilities, losses, couplings, levels)

    def _level_inverse(self, state: _Softmax) -> Array:
        """An inverse of the Hessian in the intercepts, on vectors that sum to zero."""
        hessian, diagonal = -state.couplings, state.couplings.sum(axis=1)
        if not diagonal.sum() > 1e-280:
            return np.zeros_like(hessian)
        hessian += np.outer(diagonal / diagonal.sum(), diagonal)
        return np.linalg.inv(hessian + np.diag(diagonal * (1 + 1e-14) + 1e-20 * diagonal.max()))

    def _best_levels(self, eta: Array, levels: Array) -> _Softmax:
        state, reach = self._softmax(eta, levels), 4.0
        for _ in range(200):
            derivatives = state.weighted_derivatives.sum(axis=1)
            step = -self._level_inverse(state) @ derivatives
            if not step.any():
                step = -reach * derivatives / max(np.abs(derivatives).max(), 1e-300)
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
        eta = self.design.matmat(table) if coef.any() else np.zeros((len(table), self.n_samples))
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
        return self.design.rmatmat(point.state.weighted_derivatives)[self.classes, self.features]

    def hessian(self, point: Point, start: int = 0, damping: float = 0.0) -> Array:
        probabilities, size = point.state.probabilities, self.n_features
        members = [own for own in self._members() if len(own)]
        hessian, within = np.zeros((size, size)), [np.zeros((len(own),) * 2) for own in members]
        mixed = np.zeros((size, self.n_classes))  # with the intercepts
        roots = np.sqrt(self.weights)
        # One less each probability, from the others, so that it keeps its digits.
        rest = (1 - np.eye(self.n_classes)) @ probabilities
        for rows, block in self.design.row_blocks(max(4 * costs.CACHED_BLOCK // size, FEWEST_ROWS)):
            check_cancelled()
            columns = block.T[self.features] * roots[rows]
            scaled = columns * probabilities[self.classes, rows]
            hessian -= scaled @ scaled.T
            mixed -= scaled @ (probabilities[:, rows] * roots[rows]).T
            for k, own in enumerate(members):
                within[k] += scaled[own] * rest[self.classes[own[0]], rows] @ columns[own].T
        for own, block in zip(members, within):
            hessian[own[:, None], own] = block
        mixed[np.arange(size), self.classes] = 0
        mixed[np.arange(size), self.classes] = -mixed.sum(axis=1)
        if self.fit_intercept:
            hessian -= mixed @ self._level_inverse(point.state) @ mixed.T
        return hessian[:, start:]

    def dual_gap(self, point: Point, scale: float) -> float:
        losses = point.state.losses
        wrong = -np.expm1(-losses)  # the probability of the classes not seen
        rest = 1 - scale * wrong
        gaps = xlogy(scale, scale) * wrong + xlogy(rest, rest) + rest * losses
        return max(float(self.weights @ gaps), 0.0)

    def separated(self, point: Point) -> bool:
        return bool(((point.state.losses < np.log(2)) | (self.weights == 0)).all())
