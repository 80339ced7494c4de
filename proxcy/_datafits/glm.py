"""The weighted mean of any row-wise loss of ``X w + b + offset``."""

from typing import NamedTuple, Self

import numpy as np

from proxcy._datafits.base import Point
from proxcy._datafits.in_memory import SampleFit, unit_weights
from proxcy._datafits.losses import Loss
from proxcy._designs.base import Design
from proxcy._kernels.samples import Samples
from proxcy._typing import Array


class _State(NamedTuple):
    """The rows of `samples.table`, by name."""

    eta: Array
    values: Array
    derivatives: Array
    curvatures: Array
    weighted_derivatives: Array
    samples: Samples


class GLMFit(SampleFit):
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
        self.loss, self.fit_intercept, self._kernel = loss, fit_intercept, loss.kernel()
        self.offset = None if offset is None else np.require(offset, float, ["C", "A"])
        self.base = loss.unit + (0 if offset is None else float(weights @ np.abs(offset)))
        # The first pass over X also gives the gradient where every coefficient is zero.
        self._null = self._samples_at(np.zeros(len(weights)), None)
        survey = design.survey(weights, self._null.table[-1], fit_intercept)
        super().__init__(survey, weights, fit_intercept)
        self._null_gradient = survey.cross

    def _restricted(self, design: Design, columns: Array) -> Self:
        other = super()._restricted(design, columns)
        other._null_gradient = self._null_gradient[columns]
        return other

    def new_samples(self) -> Samples:
        unit = self.loss.unit
        return Samples(self._kernel, self.weights, self.offset, self.fit_intercept, unit, self.base)

    def _samples_at(self, image: Array, near: Point | None) -> Samples:
        if not self.fit_intercept:
            level = 0.0
        elif near is None or near.curvature == 0:
            eta = image if self.offset is None else image + self.offset
            level = self.loss.first_intercept(eta, self.weights)
        else:
            level = near.state.samples.level_near(image)
        samples = self.new_samples()
        samples.evaluate(image, level)
        return samples

    def evaluate(self, coef: Array, near: Point | None = None) -> Point:
        samples = self._samples_at(self.design.matvec(coef), near) if coef.any() else self._null
        return self.point_of(coef, samples)

    def point_of(self, coef: Array, samples: Samples) -> Point:
        eta, values, derivatives, curvatures, weighted = samples.table
        return Point(
            samples.value,
            samples.level - float(self.means @ coef),
            samples.magnitude_at(self.magnitude(coef, 0.0)),
            samples.curvature,
            _State(eta, values, derivatives, curvatures, weighted, samples),
        )

    def gradient(self, point: Point) -> Array:
        return self._null_gradient if point.state.samples is self._null else super().gradient(point)

    def row_curvatures(self, point: Point, damping: float) -> Array:
        return point.state.samples.model_weights(damping)

    def dual_gap(self, point: Point, scale: float) -> float:
        gaps = self.loss.gaps(point.state.eta, point.state.derivatives, scale)
        return max(float(self.weights @ gaps), 0.0)

    def separated(self, point: Point) -> bool:
        eta = point.state.eta
        return self.loss.separated(eta if self.offset is None else eta - self.offset, self.weights)
