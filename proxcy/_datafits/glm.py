"""The weighted mean of any row-wise loss of ``X w + b + offset``."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from proxcy._datafits.base import Point
from proxcy._datafits.in_memory import RowFit, unit_weights
from proxcy._datafits.losses import Loss
from proxcy._designs.base import Design
from proxcy._numerics.constants import EPS
from proxcy._typing import Array


class _State(NamedTuple):
    weighted_slopes: Array
    slopes: Array
    curvatures: Array
    values: Array
    eta: Array
    level: float  # the intercept of the centred design


class GLMFit(RowFit):
    """With an intercept, the loss must have a finite minimum over it: both classes, a count > 0."""

    def __init__(
        self,
        design: Design,
        loss: Loss,
        weights: Array | None = None,
        fit_intercept: bool = True,
        offset: Array | None = None,
    ) -> None:
        self.weights = weights = unit_weights(weights, design.n_samples)
        self.loss, self.offset, self.fit_intercept = loss, offset, fit_intercept
        self.base = loss.unit + (0 if offset is None else float(weights @ np.abs(offset)))
        # The first pass over X also gives the gradient where every coefficient is zero.
        self._null = self._rows(np.zeros(len(weights)), None)
        survey = design.survey(weights, self._null.weighted_slopes, fit_intercept)
        super().__init__(survey, weights, fit_intercept)
        self._null_gradient = survey.cross

    def _restricted(self, design: Design, columns: Array) -> Self:
        other = super()._restricted(design, columns)
        other._null_gradient = self._null_gradient[columns]
        return other

    def _rows(self, eta: Array, near: Point | None) -> _State:
        if self.offset is not None:
            eta += self.offset
        level = 0.0
        if self.fit_intercept:
            level, slopes, curvatures = self._best_level(eta, near)
            eta += level
        else:
            slopes, curvatures = self.loss.derivatives(eta)
        return _State(self.weights * slopes, slopes, curvatures, self.loss.values(eta), eta, level)

    def evaluate(self, coef: Array, near: Point | None = None) -> Point:
        rows = self._rows(self.design.matvec(coef), near) if coef.any() else self._null
        stiff, size = (
            self.weights * rows.curvatures,
            self.magnitude(coef, self.base + abs(rows.level)),
        )
        magnitude = np.sqrt(rows.weighted_slopes @ rows.slopes)
        magnitude += np.sqrt(stiff @ rows.curvatures) * size
        return Point(
            float(self.weights @ rows.values),
            rows.level - float(self.means @ coef),
            float(magnitude),
            float(stiff.sum()),
            rows,
        )

    def gradient(self, point: Point) -> Array:
        return self._null_gradient if point.state is self._null else super().gradient(point)

    def _best_level(self, eta: Array, near: Point | None) -> tuple[float, Array, Array]:
        """The best intercept for `eta`, and the rows' derivatives there."""
        weights, unit = self.weights, self.loss.unit
        if near is None or near.curvature == 0:
            level = self.loss.first_intercept(eta, weights)
        else:
            before = near.state
            level = float((weights * before.curvatures) @ (before.eta - eta)) / near.curvature
        slopes = curvatures = eta

        def sums(level: float) -> tuple[float, float]:
            nonlocal slopes, curvatures
            slopes, curvatures = self.loss.derivatives(eta + level)
            return float(weights @ slopes), float(weights @ curvatures)

        level, step = find_level(sums, level, unit)
        return level + step, slopes + step * curvatures, curvatures

    def row_curvatures(self, point: Point, damping: float) -> Array:
        state = point.state
        curvatures = damped_curvatures(
            self.loss, state.values, state.slopes, state.curvatures, damping
        )
        # A column whose rows are all saturated would be too soft for constraints to hold it.
        return self.weights * np.maximum(curvatures, 1e-8 * damping * point.curvature)

    def dual_gap(self, point: Point, scale: float) -> float:
        gaps = self.loss.gaps(point.state.eta, point.state.slopes, scale)
        return max(float(self.weights @ gaps), 0.0)

    def separated(self, point: Point) -> bool:
        eta = point.state.eta
        return self.loss.separated(eta if self.offset is None else eta - self.offset, self.weights)


def find_level(
    sums: Callable[[float], tuple[float, float]], level: float, unit: float
) -> tuple[float, float]:
    """Newton's method on the intercept, within a bracket, from the slope and curvature `sums`.

    Returns the last level tried, and a last step so short that its first-order effect is exact.
    """
    low, high, reach = -np.inf, np.inf, 2 * unit
    for _ in range(300):
        slope, curvature = sums(level)
        if slope == 0:
            break
        if abs(slope) <= max(1e-9 * unit, 2 * EPS * abs(level)) * curvature:
            return level, -slope / curvature
        low, high = (low, level) if slope > 0 else (level, high)
        step = -slope / max(curvature, abs(slope) / reach)
        if high - low < np.inf and not abs(step) < 0.9 * (high - low):
            step = (low + high) / 2 - level
        elif abs(step) > unit / 2 and high - low == np.inf:
            step, reach = np.copysign(max(abs(step), reach / 4), step), 3 * reach
        if level + step == level:
            break
        level += float(step)
    return level, 0.0


def damped_curvatures(
    loss: Loss, values: Array, slopes: Array, curvatures: Array, damping: float
) -> Array:
    # On a straight stretch of its loss a row has slope but no curvature, and Newton's step is
    # unbounded. A parabola with this curvature would just reach a loss of zero.
    room = values + 1e-8 * loss.unit**2 * curvatures + 1e-300
    return np.maximum(curvatures, damping / 2 * slopes * (slopes / room))
