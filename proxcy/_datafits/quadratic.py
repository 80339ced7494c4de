"""A convex quadratic that need not be a sum of squares, such as risk less expected return."""

from typing import Any

import numpy as np

from proxcy._datafits.base import Point
from proxcy._datafits.least_squares import GramFit
from proxcy._numerics.constants import NOISE
from proxcy._typing import Array


class QuadraticFit(GramFit):
    """``w' gram w / 2 - cross' w``, which is zero at the origin and may be negative.

    If `cross` is outside the range of `gram` there is no lower bound, and `least` is ``-inf``.
    """

    def __init__(
        self,
        gram: Any,
        cross: Array,
        least: float = -np.inf,
        means: Array | None = None,
        y_mean: float = 0.0,
        deviations: Array | None = None,
    ) -> None:
        zeros = np.zeros(len(cross))
        means, deviations = (zeros if part is None else part for part in (means, deviations))
        super().__init__(gram, cross, 0.0, len(cross), means, y_mean, deviations)
        self.least = least
        # The size of a target that would give these products, which sets the gradient's round-off.
        self.y_norm = float(np.linalg.norm(cross) / (np.linalg.norm(self.norms) or 1.0))

    def _value(self, change: float) -> float:
        return change

    def dual_gap(self, point: Point, scale: float) -> float:
        return (1 - scale) ** 2 * (point.value - self.least)

    def round_off(self, coef: Array, point: Point) -> float:
        return NOISE * (self.magnitude(coef, 0.0) ** 2 + abs(point.value))
