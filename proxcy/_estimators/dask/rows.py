"""Dask data behind the interface of `Data`. Neither X nor y is brought to this process."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from proxcy._datafits.base import Datafit
from proxcy._datafits.dask.block_loss import Block
from proxcy._datafits.dask.fits import ChunkedGLM, ChunkedLeastSquares
from proxcy._datafits.losses import Loss
from proxcy._datafits.moments import resolves
from proxcy._designs.dask_blocks import Chunks, gathered, is_dask, merged
from proxcy._estimators.dask.inputs import (
    CelledBlock,
    Census,
    Labels,
    Source,
    by_row,
    example_of,
)
from proxcy._estimators.inputs import arrays
from proxcy._estimators.inputs.data import Data, RowLosses
from proxcy._typing import Array

# Up to this many columns, one Gram matrix costs less than the passes of a working set.
MODERATE = 1024
SAMPLE = 1024  # rows


def unsupported(what: str, fix: str) -> ValueError:
    return ValueError(f"With Dask input, {what} is not supported. {fix}")


@dataclass(frozen=True, slots=True)
class ChunkedData(Data):
    """The rows of the `Source` X that lie in some `cells`, or in any.

    `y` and `weights` are a few weighted values that stand for all: each class with its total, or
    else the extremes with no weight and the mean. Least squares reads neither.
    """

    cells: tuple[int, ...] | None = None
    tol: float = 0.0

    def census(self) -> Census:
        found = self.X.census()
        return merged(Census.__add__, *map(found.get, self.cells or sorted(found)))

    def summarised(self) -> "ChunkedData":
        census = self.census()
        if census.totals is not None:
            y = census.values if self.X.labels is True else census.values.astype(int)
            return replace(self, y=y, weights=census.totals)
        y = np.append(census.values, census.moments.means[-1])
        return replace(self, y=y, weights=np.array([0, 0, census.moments.weight]))

    def blocks(self) -> Chunks:
        cells = self.cells or tuple(self.X.census())
        return self.X.rows().map(partial(CelledBlock.within, cells=cells))

    def take(self, rows: Array) -> "ChunkedData":
        """Here `rows` are cells."""
        return replace(self, cells=tuple(rows)).summarised()

    def sample(self) -> Data:
        step = -(-self.census().moments.count // SAMPLE)
        parts = self.blocks().reduce(partial(_spaced_rows, step), list.__add__)
        X, y, weights = map(np.concatenate, zip(*parts))
        return Data(X, self.names, y, weights)

    def least_squares(self, fit_intercept: bool) -> Datafit:
        return ChunkedLeastSquares(self.blocks(), self.census().moments, fit_intercept, self.tol)

    def glm(self, loss: Loss, fit_intercept: bool) -> Datafit:
        census, level = self.census(), 0.0
        offset, size = census.offsets / census.moments.weight
        if fit_intercept and self.weights is not None:
            shares = self.weights / self.weights.sum()
            level = loss.first_intercept(np.full(len(shares), offset), shares)
        return ChunkedGLM(self.blocks(), census.moments, loss, fit_intercept, level, size)

    def multinomial(self, n_classes: int, fit_intercept: bool) -> Datafit:
        raise unsupported(f"a y of {n_classes} classes", "Fit each against the rest, as y == k.")

    def mean_losses(self, losses: RowLosses, coefs: Array, intercepts: Array) -> Array:
        moments = self.census().moments
        if moments.gram is not None:  # which only least squares asks for
            fit = moments.least_squares(True)
            errors = 2 * np.array([fit.evaluate(coef).value for coef in coefs])
            errors += (coefs @ fit.means + intercepts - fit.y_mean) ** 2
            if resolves(fit.y_norm + np.abs(coefs) @ fit.norms, errors, self.tol):
                return errors
        task = partial(_total_losses, losses, coefs, intercepts)
        return self.blocks().reduce(task, np.add) / moments.weight


def _spaced_rows(step: int, block: Block) -> list[tuple[Array, Array, Array]]:
    data = Data(block.X, (), block.y, block.weights)
    rows = data.counted()[::step]
    return [(data.block(rows, np.arange(block.X.shape[1])), block.y[rows], block.weights[rows])]


def _total_losses(losses: RowLosses, coefs: Array, intercepts: Array, block: Block) -> Array:
    data = Data(block.X, (), *block[1:])
    return data.mean_losses(losses, coefs, intercepts) * block.weights.sum()


def read(model: Any, X: Any, vectors: dict[str, Any]) -> ChunkedData:
    """`LinearModel._read` for a Dask X. Least squares puts off its pass, to wait for folds."""
    example, names = arrays.read_features(model, example_of(X), reset=True)
    arrays.require_target(vectors["y"])
    if vectors["offset"] is not None:
        model._read_offset(0.0, 1)  # raises if the model takes none
    vectors = dict(zip(vectors, by_row(X, **vectors)))
    for name, values in vectors.items():
        _require_vector(values, name)
    with_gram = model._quadratic and len(names) <= MODERATE
    source = Source(Chunks.of(X), vectors, names, example.dtype, is_classifier(model), with_gram)
    data = ChunkedData(source, names, np.zeros(1), tol=model._options().tol)
    if model._quadratic:
        return data
    data = data.summarised()
    y, weights = data.y, data.weights
    if isinstance(getattr(model, "delta", None), str):  # a median, which does not come from sums
        y, weights = gathered(vectors["y"], vectors["sample_weight"])
        weights = arrays.read_weights(weights, len(y))
    positions, totals = model._read_target(y, weights, len(y))
    if not source.labels:
        return data
    assert weights is not None
    factors = np.divide(totals, weights, out=np.ones(len(y)), where=weights > 0)
    return replace(data, X=source.labelled(Labels(y, positions, factors))).summarised()


def _require_vector(values: Any, name: str) -> None:
    trailing: Sequence[int] = values.shape[1:] if is_dask(values) else np.shape(values)[1:]
    if trailing not in [(), (1,) if name == "y" else ()]:
        raise unsupported(f"a {name} of several columns", "Pass one value for each row.")
