"""Data fits over blocks of rows that are held elsewhere, where passes over X are the whole cost.

So one pass brings back all that a round of proximal Newton will ask for: the value, the gradient of
every feature, and the Hessian of those that the next working set is likely to hold.
"""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import qr

from proxcy._datafits.base import Datafit, Point
from proxcy._datafits.dask.block_loss import PROBE, BlockLoss, Sums, level_sums
from proxcy._datafits.losses import HuberLoss, Loss
from proxcy._datafits.moments import Moments, resolves
from proxcy._designs.dask_blocks import ChangedBlocks, Chunks
from proxcy._kernels.samples import find_level
from proxcy._typing import Array

# A Hessian on this many columns costs about as much as reading them, so it is formed on spec.
SPARE = 256
# A Newton step of the intercept this short, in the loss's unit, leaves round-off in the value.
SETTLED = 1e-5
NO_COLUMNS = np.arange(0)


class _Hessian(NamedTuple):
    columns: Array  # sorted
    damping: float
    matrix: Array


class _State(NamedTuple):
    """Arrays run over every feature."""

    coef: Array
    level: float  # the intercept of the centred design
    gradient: Array
    drift: Array  # the columns' means under the Hessian's weights
    hessian: _Hessian | None = None
    sums: Sums | None = None


@dataclass(slots=True)
class _Recent:
    """What a fit and its restrictions share: the last pass, and the last Hessian asked for."""

    moments: Moments | None = None  # what every pass must find again
    point: Point | None = None
    columns: Array = field(default_factory=NO_COLUMNS.copy)
    damping: float = 10.0


class ChunkedFit(Datafit):
    """`chunks` yields `Block`s, and `moments` are theirs. `loss` is a pattern for each block's."""

    factorable = True

    def __init__(self, chunks: Chunks, moments: Moments, loss: Loss, fit_intercept: bool) -> None:
        self.chunks, self.fit_intercept, self.recent = chunks, fit_intercept, _Recent()
        centres = moments.centres(fit_intercept)
        self.means, self.y_mean = centres[:-1], float(centres[-1]) if self.quadratic else 0.0
        self.n_samples, self.n_features = moments.count, len(self.means)
        self.norms = self.all_norms = moments.norms(fit_intercept)[:-1]
        self.deviations = np.sqrt(moments.variances[:-1])
        self.columns = np.arange(self.n_features)
        self.origin = BlockLoss(
            loss, self.means, self.y_mean, fit_intercept, moments.weight, np.zeros(self.n_features)
        )

    def take(self, columns: Array) -> Self:
        other = copy(self)
        other.columns, other.n_features = self.columns[columns], len(columns)
        other.norms, other.deviations = self.norms[columns], self.deviations[columns]
        other.means = self.means[columns]
        return other

    def pass_cost(self) -> float:
        """Blocks are read whole, however few columns are used."""
        return self.n_samples * len(self.all_norms)

    def _spread(self, coef: Array) -> Array:
        whole = np.zeros(len(self.all_norms))
        whole[self.columns] = coef
        return whole

    def _likely_columns(self) -> Array:
        """The working set, and the steepest features outside it."""
        recent, p = self.recent, len(self.all_norms)
        if p <= SPARE + len(recent.columns):
            return np.arange(p)
        if recent.point is None:
            return NO_COLUMNS
        slopes = np.abs(recent.point.state.gradient)
        slopes[recent.columns] = -1
        return np.union1d(recent.columns, np.argpartition(slopes, -SPARE)[-SPARE:])

    def _pass(
        self, coef: Array, level: float, columns: Array, damping: float
    ) -> tuple[Sums, _Hessian]:
        task = partial(replace(self.origin, coef=coef).sums, level, columns, damping)
        sums = self.chunks.reduce(task, Sums.plus)
        if sums is None or not (self.recent.moments or sums.moments).agrees_with(sums.moments):
            raise ChangedBlocks
        self.recent.moments = self.recent.moments or sums.moments
        matrix, mixed, stiffness = (
            sums.hessian[:-1, :-1],
            sums.hessian[-1, :-1],
            sums.hessian[-1, -1],
        )
        if self.fit_intercept and stiffness > 0:
            matrix = matrix - np.outer(mixed / stiffness, mixed)
            np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
        return sums, _Hessian(columns, damping, matrix)

    def gradient(self, point: Point) -> Array:
        return point.state.gradient[self.columns]

    def _known_hessian(self, point: Point, damping: float) -> _Hessian | None:
        known = point.state.hessian
        return known if known.damping >= damping else None

    def hessian(self, point: Point, start: int = 0, damping: float = 0.0) -> Array:
        self.recent.columns, self.recent.damping = np.sort(self.columns), damping
        known, state = self._known_hessian(point, damping), point.state
        if known is None or not np.isin(self.columns, known.columns).all():
            known = self._pass(state.coef, state.level, self.recent.columns, damping)[1]
        places = known.columns.searchsorted(self.columns)
        return known.matrix[np.ix_(places[start:], places)].T

    def square_root(self, point: Point) -> tuple[Array, Array]:
        state = point.state
        factor = replace(self.origin, coef=state.coef).triangle
        task = partial(factor, state.level, self.columns, state.drift[self.columns])
        triangle = self.chunks.reduce(task, _stacked_triangle)
        return triangle[:, :-1], triangle[:, -1]


def _stacked_triangle(upper: Array, lower: Array) -> Array:
    return qr(np.vstack([upper, lower]), mode="raw", check_finite=False)[1]


class ChunkedLeastSquares(ChunkedFit):
    """With a Gram matrix in `moments`, rows are read again only where it cannot resolve `tol`.

    The fit is expanded about the last point at which they were read, at first zero. Round-off then
    grows with the distance from that point, so one more pass near a close fit restores its digits.
    """

    quadratic = True

    def __init__(self, chunks: Chunks, moments: Moments, fit_intercept: bool, tol: float) -> None:
        squares = HuberLoss(np.zeros(0), delta=np.inf)
        super().__init__(chunks, moments, squares, fit_intercept)
        self.tol, self.y_norm, self.gram = tol, float(moments.norms(fit_intercept)[-1]), None
        if moments.gram is not None:
            self.gram = _Hessian(self.columns, 0.0, moments.least_squares(fit_intercept).gram)
        self.recent.moments = moments
        gradient = -moments.products(fit_intercept)
        self.recent.point = self._point(self.origin.coef, self.y_norm**2 / 2, gradient, self.gram)

    def _point(self, coef: Array, value: float, gradient: Array, gram: _Hessian | None) -> Point:
        return Point(
            value,
            self.y_mean - float(self.origin.means @ coef),
            self.y_norm + float(self.all_norms @ np.abs(coef)),
            1.0,
            _State(coef, 0.0, gradient, self.origin.coef, gram),
        )

    def evaluate(self, coef: Array, near: Point | None = None) -> Point:
        coef, anchor = self._spread(coef), self.recent.point
        assert anchor is not None
        step = coef - anchor.state.coef
        moved = np.flatnonzero(step)
        if len(moved) == 0:
            return anchor
        if self.gram is not None:
            gradient = anchor.state.gradient + step[moved] @ self.gram.matrix[moved]
            value = anchor.value + float(step @ (anchor.state.gradient + gradient)) / 2
            if resolves(np.sqrt(2 * anchor.value) + self.all_norms @ np.abs(step), value, self.tol):
                return self._point(coef, value, gradient, self.gram)
        columns = self._likely_columns() if self.gram is None else NO_COLUMNS
        sums, hessian = self._pass(coef, 0.0, columns, 0.0)
        # The means are rounded, which leaves the residuals a mean for the intercept to take.
        slope = sums.slope if self.fit_intercept else 0.0
        value, gradient = max(sums.value - slope**2 / 2, 0.0), sums.gradient - slope * sums.coupling
        self.recent.point = self._point(coef, value, gradient, self.gram or hessian)
        return self.recent.point

    def _known_hessian(self, point: Point, damping: float) -> _Hessian | None:
        assert self.recent.point is not None
        return self.recent.point.state.hessian

    def dual_gap(self, point: Point, scale: float) -> float:
        return (1 - scale) ** 2 * point.value

    def hessian_cost(self, start: int = 0) -> float:
        return 0.0 if self.gram is not None else super().hessian_cost(start)


class ChunkedGLM(ChunkedFit):
    """`level` is a guess at the intercept at zero, and `offset_size` the mean size of the offset.

    Searching for the intercept at each point would cost a second pass. Instead it is predicted from
    the last point and corrected by one Newton step, which makes this Newton's method on the
    coefficients and the intercept together. Until that step is negligible a point is provisional.
    """

    def __init__(
        self,
        chunks: Chunks,
        moments: Moments,
        loss: Loss,
        fit_intercept: bool,
        level: float,
        offset_size: float,
    ) -> None:
        super().__init__(chunks, moments, loss, fit_intercept)
        self.first_level = level if fit_intercept else 0.0
        self.unit, self.base = loss.unit, loss.unit + offset_size

    def evaluate(self, coef: Array, near: Point | None = None) -> Point:
        coef, last, level = self._spread(coef), self.recent.point, self.first_level
        if last is not None:
            if not last.provisional and np.array_equal(coef, last.state.coef):
                return last
            before = (near or last).state
            level = before.level - float(before.drift @ (coef - before.coef))
        point = self._at(coef, level, searched=False)
        if point.provisional:
            trusted = abs(point.state.level - level) < self.unit
            if not (trusted and near is not None and point.value < near.value):
                point = self._at(coef, self._search(coef, level), searched=True)
        self.recent.point = point
        return point

    def _search(self, coef: Array, level: float) -> float:
        """The best intercept, from linear predictors that stay on the workers meanwhile."""
        kept = self.chunks.map(replace(self.origin, coef=coef).predictors).kept()

        def sums(level: float) -> tuple[float, float]:
            return kept.reduce(partial(level_sums, self.origin.loss, level), np.add)

        return find_level(sums, level, self.unit)

    def _at(self, coef: Array, level: float, searched: bool) -> Point:
        # Proximal Newton divides its damping by ten after each full step.
        damping = max(self.recent.damping / 10, 1e-9)
        sums, hessian = self._pass(coef, level, self._likely_columns(), damping)
        step, drift = 0.0, self.origin.coef
        if self.fit_intercept and sums.slope and not searched:
            step = -sums.slope / max(sums.curvature, abs(sums.slope) / (2 * self.unit))
        if self.fit_intercept and sums.curvature > 1e-300:
            drift = sums.coupling / sums.curvature
        provisional, level = abs(step) > SETTLED * self.unit, level + step
        size = self.base + abs(level) + self.all_norms @ np.abs(coef)
        return Point(
            sums.value if provisional else max(sums.value + step * sums.slope / 2, 0.0),
            level - float(self.origin.means @ coef),
            float(np.sqrt(sums.slope_square) + np.sqrt(sums.curvature_square) * size),
            sums.curvature,
            _State(coef, level, sums.gradient + step * sums.coupling, drift, hessian, sums),
            provisional,
        )

    def dual_gap(self, point: Point, scale: float) -> float:
        """A bound, by convexity in the scale, which saves a pass."""
        probed = max(point.state.sums.probed_gap, 0.0)
        return float(np.interp(1 - scale, [0, PROBE, 1], [0, probed, point.value]))

    def separated(self, point: Point) -> bool:
        return not point.state.sums.overlapping
