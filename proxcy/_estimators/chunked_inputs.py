"""Dask input as users bring it, turned into checked blocks of rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from proxcy import _checks
from proxcy._designs import make_design
from proxcy._designs.base import NonFiniteError
from proxcy._designs.chunked import Chunks, is_dask
from proxcy._estimators import inputs
from proxcy._estimators.outliers import read_offset
from proxcy._problems.block_loss import Block
from proxcy._problems.moments import Moments
from proxcy._typing import Array


class Misaligned(ValueError):
    """Blocks that were paired without knowing their sizes turned out to differ in size."""


def example_of(X: Any) -> Any:
    """One row in memory with the columns and types of a Dask X, which is not computed."""
    if X.ndim != 2:
        raise ValueError(f"X must be 2-D, got a {X.ndim}-D Dask collection.")
    if hasattr(X, "columns"):
        from dask.dataframe.utils import make_meta, meta_nonempty

        return meta_nonempty(make_meta(X)).iloc[:1]
    if np.isnan(X.shape[1]):
        raise ValueError("X has an unknown number of columns. Call X.compute_chunk_sizes() first.")
    return np.zeros((1, X.shape[1]), X.dtype)


def block_matrix(block: Any) -> Any:
    """A block of X as the in-memory estimators take it."""
    return block.to_scipy_sparse() if hasattr(block, "to_scipy_sparse") else block


def chunks_of_vector(values: Any, name: str, sizes: tuple[int, ...]) -> Chunks:
    """A value for each row, lazy or in memory, in blocks that can be cut to `sizes`."""
    import dask.array

    if not is_dask(values):
        _checks.require_unmasked(values, name)
        values = np.asarray(values)
        if values.ndim == 0:
            values = dask.array.full(sum(sizes), values, chunks=(sizes,))
        else:
            inputs.require_rows(values, sum(sizes), name)
            # Persisted, so that it goes to the workers once rather than with every pass.
            lazy = dask.array.from_array(values, (sizes, *values.shape[1:]), name=False)
            values = lazy.persist()
    chunks = Chunks.of(values).counted()
    inputs.require_rows(range(sum(chunks.sizes or ())), sum(sizes), name)
    return chunks


class Labels(NamedTuple):
    """How the labels in y become positions in ``classes_``, and weigh on their rows."""

    seen: Array
    positions: Array
    factors: Array


class CelledBlock(NamedTuple):
    block: Block
    cells: Array | None  # which part of the rows, for cross-validation, each is in

    def within(self, cells: Sequence[int]) -> Block | None:
        """The rows in some cells, or None if none of them has weight."""
        block = self.block
        if self.cells is not None and not (chosen := np.isin(self.cells, cells)).all():
            rows = np.flatnonzero(chosen)
            block = Block._make(None if part is None else part[rows] for part in block)
        return block if block.weights.any() else None


def _load(labels: Labels | bool, X: Any, *vectors: Any) -> CelledBlock | None:
    """`labels` is False for a numeric y, and True for labels that are not yet known."""
    n, (y, weights, offset, cells) = X.shape[0], vectors
    if any(vector is not None and len(vector) != n for vector in vectors):
        raise Misaligned
    if n == 0:
        return None
    weights = inputs.read_row_values(1.0 if weights is None else weights, n, "sample_weight")
    assert weights is not None
    if _checks.weights(weights, "sample_weight").max() > 1e280:
        raise ValueError("sample_weight is too large to add up over blocks. Rescale it.")
    _checks.require_unmasked(y, "y")
    y = np.asarray(y).reshape(n)
    if labels is False:
        y = inputs.read_target(y, n)
    elif labels is not True:
        # A label that was not seen is in a block with no weight, so any place will do.
        places = labels.seen[:-1].searchsorted(y)
        y, weights = labels.positions[places], weights * labels.factors[places]
    X, offset = inputs.read_matrix(block_matrix(X))[0], read_offset(offset, n)
    return CelledBlock(Block(X, y, weights, offset), cells)


@dataclass(frozen=True, slots=True)
class Census:
    """What the first pass learns of some rows."""

    moments: Moments
    offsets: Array  # the weighted sums of the offset and of its size
    # For classes, the labels seen and the weight of each. Otherwise, the least and greatest y.
    values: Array
    totals: Array | None

    def __add__(self, other: "Census") -> "Census":
        values, totals = np.concatenate([self.values, other.values]), None
        if self.totals is None or other.totals is None:
            values = np.array([values.min(), values.max()])
        else:
            values, places = inputs.read_labels(values, len(values))
            totals = np.bincount(places, np.concatenate([self.totals, other.totals]))
        return Census(self.moments + other.moments, self.offsets + other.offsets, values, totals)


def _census(
    names: Sequence[Any], classes: bool, with_gram: bool, rows: CelledBlock
) -> dict[int, Census]:
    found = {}
    for cell in [0] if rows.cells is None else np.unique(rows.cells).tolist():
        if (block := rows.within([cell])) is None:
            inputs.require_finite_matrix(rows.block.X, names)
            continue
        X, y, weights, offset = block
        if classes:
            values, places = inputs.read_labels(y, len(y))
            y, totals = np.zeros(len(y)), np.bincount(places, weights)
        else:
            values, totals = np.array([y.min(), y.max()]), None
        try:
            moments = Moments.of(make_design(X), y, weights, with_gram)
        except NonFiniteError as error:
            raise inputs.non_finite_column(names[error.column]) from None
        offsets = np.zeros(2) if offset is None else np.array([offset, np.abs(offset)]) @ weights
        found[cell] = Census(moments, offsets, values, totals)
    return found


def _merge_cells(left: dict[int, Census], right: dict[int, Census]) -> dict[int, Census]:
    return left | right | {cell: left[cell] + right[cell] for cell in left.keys() & right.keys()}


@dataclass(eq=False)
class Source:
    """X and the `vectors` beside it: y, sample_weight and offset, and the cells of the folds."""

    X: Chunks
    vectors: dict[str, Any]
    names: Sequence[Any]
    dtype: np.dtype
    labels: Labels | bool
    with_gram: bool
    _rows: Chunks | None = None
    _census: dict[int, Census] | None = None

    def changed(self, **changes: Any) -> Self:
        return replace(self, _rows=None, _census=None, **changes)

    def sizes(self) -> tuple[int, ...]:
        self.X = self.X.counted()
        return self.X.sizes or ()

    def rows(self) -> Chunks:
        """Of `CelledBlock`s."""
        if self._rows is None:
            given = {name: values for name, values in self.vectors.items() if values is not None}
            # Columns of one frame are cut alike, and pairing them in order saves a counting pass.
            paired = self.X.sizes is None and all(
                is_dask(values) and values.npartitions == len(self.X.inputs)
                for values in given.values()
            )
            chunks = {
                name: Chunks.of(values) if paired else chunks_of_vector(values, name, self.sizes())
                for name, values in given.items()
            }
            others = [chunks.get(name) for name in ("y", "sample_weight", "offset", "cells")]
            self._rows = self.X.beside(others, partial(_load, self.labels))
        return self._rows

    def census(self) -> dict[int, Census]:
        """Of each cell that has weight. The first call makes the first pass."""
        if self._census is None:
            task = partial(_census, self.names, self.labels is not False, self.with_gram)
            try:
                self._census = self.rows().reduce(task, _merge_cells)
            except Misaligned:
                self.X, self._rows = self.X.counted(), None
                self._census = self.rows().reduce(task, _merge_cells)
            if self._census is None:
                raise ValueError("X has no rows, but at least one is required.")
            if not self._census:
                raise ValueError("Every sample_weight is zero; at least one must be non-zero.")
        return self._census

    def labelled(self, labels: Labels) -> Self:
        """With y as positions in ``classes_``. Unless weights change, the census carries over."""
        other = self.changed(labels=labels)
        if (labels.factors == 1).all():
            other._census = {
                cell: replace(
                    census, values=labels.positions[labels.seen.searchsorted(census.values)]
                )
                for cell, census in self.census().items()
            }
        return other
