"""What one block of rows adds to a mean loss and to its derivatives. This runs on the workers."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from proxcy._datafits.in_memory import ROOT_DAMPING, triangle_of
from proxcy._datafits.least_squares import LeastSquaresFit
from proxcy._datafits.losses import Loss
from proxcy._datafits.moments import Moments
from proxcy._designs import Design, make_design
from proxcy._kernels.samples import damped_curvatures
from proxcy._typing import Array

# The loss's duality gap is measured this far below a scale of 1. Convexity bounds it in between.
PROBE = 1e-3


class Block(NamedTuple):
    X: Any
    y: Array
    weights: Array
    offset: Array | None


class Sums(NamedTuple):
    """Weighted sums over rows. Those with X in them are of its centred columns."""

    value: float
    slope: float
    curvature: float
    slope_square: float
    curvature_square: float
    probed_gap: float
    overlapping: int  # blocks whose classes the point does not separate
    gradient: Array
    coupling: Array  # the gradient's derivative along the intercept
    hessian: Array  # on the columns asked for and then the intercept, with damped curvatures
    moments: Moments  # of X and of y plus the offset, by which to tell that the rows are the same

    def plus(self, other: "Sums") -> "Sums":
        return Sums._make(a + b for a, b in zip(self, other))  # type: ignore[operator]


@dataclass(frozen=True, slots=True)
class BlockLoss:
    """`loss` of ``(X - means) w + level + offset`` against ``y - y_mean``, at w = `coef`."""

    loss: Loss
    means: Array
    y_mean: float
    centred: bool
    weight: float  # of all blocks
    coef: Array

    def _read(self, block: Block) -> tuple[Design, Loss, Array, Array, Moments]:
        design = make_design(block.X)
        target = block.y if block.offset is None else block.y + block.offset
        surveyed = LeastSquaresFit(design, target.astype(float), block.weights)
        moments = Moments.of_fit(surveyed, float(block.weights.sum()))
        if self.centred:
            # By way of the block's own means, which every storage can take out without loss.
            design = surveyed.design.less(self.means - surveyed.means)
        # An array that came over the network may be misaligned; its copy is not.
        eta = design.matvec(self.coef.copy())
        if block.offset is not None:
            eta += block.offset
        loss = self.loss.against(block.y - self.y_mean)
        return design, loss, eta, block.weights / self.weight, moments

    def predictors(self, block: Block) -> Array:
        """All that `level_sums` needs, which is nothing of X."""
        _, loss, eta, weights, _ = self._read(block)
        return np.array([loss.y, eta, weights])

    def sums(self, level: float, columns: Array, damping: float, block: Block) -> Sums:
        design, loss, eta, weights, moments = self._read(block)
        eta += level
        values, (slopes, curvatures) = loss.values(eta), loss.derivatives(eta)
        weighted, stiff = weights * slopes, weights * curvatures
        damped = weights * damped_curvatures(values, slopes, curvatures, damping, loss.unit)
        hessian = np.full((len(columns) + 1,) * 2, damped.sum())
        if len(columns):
            chosen = design if len(columns) == design.n_features else design.take(columns.copy())
            hessian[:-1, :-1] = chosen.gram(damped)
            hessian[-1, :-1] = hessian[:-1, -1] = chosen.rmatvec(damped)
        return Sums(
            float(weights @ values),
            float(weighted.sum()),
            float(stiff.sum()),
            float(weighted @ slopes),
            float(stiff @ curvatures),
            float(weights @ loss.gaps(eta, slopes, 1 - PROBE)),
            not loss.separated(eta if block.offset is None else eta - block.offset, weights),
            design.rmatvec(weighted),
            design.rmatvec(stiff),
            hessian,
            moments,
        )

    def triangle(self, level: float, columns: Array, drift: Array, block: Block) -> Array:
        """The QR factor of the weighted columns, less `drift`, with the slopes beside them."""
        design, loss, eta, weights, _ = self._read(block)
        slopes, curvatures = loss.derivatives(eta + level)
        values = loss.values(eta + level)
        damped = damped_curvatures(values, slopes, curvatures, ROOT_DAMPING, loss.unit)
        design = design.take(columns.copy()).less(drift if self.centred else None)
        return triangle_of(design, weights * damped, weights * slopes)


def level_sums(loss: Loss, level: float, predictors: Array) -> Array:
    """The slope and the curvature along the intercept."""
    y, eta, weights = predictors.copy()
    return np.array([weights @ part for part in loss.against(y).derivatives(eta + level)])
