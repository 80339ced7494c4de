"""A dense X in either order and either precision, read in place."""

from collections.abc import Callable, Iterator

import numpy as np

from proxcy._designs.base import (
    LARGEST_SQUARE,
    MOST_PARTS,
    Design,
    Part,
    Survey,
    require_finite_moments,
)
from proxcy._kernels import blas, gram, products
from proxcy._kernels.matrix_view import MatrixView
from proxcy._numerics import costs, memory
from proxcy._numerics.threads import check_cancelled, parallel_map, split
from proxcy._typing import Array

BLOCK = costs.CACHED_BLOCK
# A Fortran-ordered X is cut across its columns from this many samples on, so that each thread's
# share of a vector stays in its cache. A C-ordered one is, if it has enough rows to share out.
TALL, FEWEST_ROWS = 16384, 64
# Each piece of rows sums into an output of its own, so it needs this many rows to pay for that.
ROWS_A_PIECE = 384
# From this many columns on, that output no longer fits the first-level cache.
WIDE = 2048
# The outputs of the pieces of a Gram matrix have about this many entries together, if over two.
GRAM_OUTPUTS = 4e5
# Columns that a product with several vectors takes at a time, by rows and by columns.
ROW_RUN, COLUMN_RUN = 512, 192
# The same where the columns of a Fortran-ordered X are copied for BLAS.
PANEL = 64
# Picking columns out of rows beats reading whole rows below this share of the columns.
PICKED_SHARE = 1 / 4
# Up to this many entries X stays in cache, where the order of its entries hardly matters.
TINY_DESIGN = 1e4


class DenseDesign(Design):
    array: Array

    @classmethod
    def wrap(cls, X: Array) -> "DenseDesign":
        if not X.flags.aligned or X.itemsize not in X.strides:
            X = np.array(X, order="C" if X.flags.c_contiguous else "F")
        by_rows = X.strides[0] != X.itemsize or X.flags.c_contiguous and not X.flags.f_contiguous
        design = cls(MatrixView(X if by_rows else X.T), by_rows, None, np.zeros(X.shape[1]), None)
        design.array = X
        return design

    @property
    def entries(self) -> float:
        return self.n_samples * self.n_features

    def gram_cost(self, start: int) -> float:
        return costs.dense_gram(self.n_samples, self.n_features, start)

    def parts(self, across: bool) -> list[Part]:
        n, p = self.n_samples, self.n_features
        gathered = self.by_rows and self.columns is not None
        work = n * min(costs.GATHERED * p, self.lines.size) if gathered else n * p
        if work < 2 * costs.THREAD_GRAIN:
            return [(0, n, 0, p)]
        if n < TALL and not (self.by_rows and n >= FEWEST_ROWS):
            return self._column_parts()
        most = MOST_PARTS if across or p < WIDE else min(max(n // ROWS_A_PIECE, 2), MOST_PARTS // 2)
        return [(top, bottom, 0, p) for top, bottom in split(n, work, costs.THREAD_GRAIN, most)]

    def _whole_rows(self) -> "DenseDesign | None":
        """The view with every column, if picking these out of each row would be slower."""
        few = self.n_features < PICKED_SHARE * self.lines.size
        if self.columns is None or not self.by_rows or few:
            return None
        shift = np.zeros(self.lines.size)
        shift[self.columns] = self.shift
        return self._with(None, shift, None)

    def matvec(self, coef: Array) -> Array:
        if (whole := self._whole_rows()) is None or self.columns is None:
            return super().matvec(coef)
        return whole.matvec(np.bincount(self.columns, coef, whole.n_features))

    def rmatvec(self, vector: Array) -> Array:
        whole = self._whole_rows()
        return super().rmatvec(vector) if whole is None else whole.rmatvec(vector)[self.columns]

    def survey(self, weights: Array, vector: Array, centre: bool) -> Survey:
        # Sums about one of a column's own values keep their digits, and are 0 for a constant.
        anchor = self.array[weights.argmax()].astype(float)
        sums, squares, cross = self._with(None, anchor, None).stored_moments(weights, vector)
        require_finite_moments(sums, squares)
        means = anchor + sums
        deviations = np.sqrt(np.maximum(squares - sums * sums, 0))
        if centre:
            return Survey(self._with(None, means, None), means, deviations, deviations, cross)
        norms = np.hypot(deviations, means)
        require_finite_moments(norms, norms * np.minimum(norms, 10 * LARGEST_SQUARE**0.5))
        return Survey(self, means, deviations, norms, cross + anchor * vector.sum())

    def _blocks(self, part: Part, height: int, width: int) -> Iterator[tuple[slice, slice, Array]]:
        """Copies of the blocks of a part of Z, each valid until the next."""
        top, bottom, left, right = part
        room = np.empty(min(height, bottom - top) * min(width, right - left))
        for j in range(left, right, width):
            for i in range(top, bottom, height):
                check_cancelled()
                piece = (i, min(i + height, bottom), j, min(j + width, right))
                products.copy(self.tile(*piece), room)
                shape = piece[1] - i, piece[3] - j
                block = room[: shape[0] * shape[1]].reshape(
                    shape, order="C" if self.by_rows else "F"
                )
                yield slice(*piece[:2]), slice(*piece[2:]), block

    def row_blocks(self, height: int | None = None) -> Iterator[tuple[slice, Array]]:
        n, p = self.n_samples, self.n_features
        for rows, _, block in self._blocks((0, n, 0, p), height or max(4 * BLOCK // p, 2 * p), p):
            yield rows, block

    def gram(self, weights: Array, start: int = 0) -> Array:
        n, p = self.n_samples, self.n_features
        roots = np.sqrt(weights)

        def run(rows: tuple[int, int]) -> Array:
            out = np.zeros((p, p - start), order="F")
            gram.add_dense(self.tile(*rows, 0, p), roots, start, out)
            return out

        most = min(max(int(GRAM_OUTPUTS / (p * (p - start))), 2), 2 * MOST_PARTS)
        most = min(most, max(n // (2 * FEWEST_ROWS), 1))
        total, *others = parallel_map(
            run, split(n, self.gram_cost(start), costs.THREAD_GRAIN, most)
        )
        for other in others:
            total += other
        gram.mirror(total, start)
        return total

    def matmat(self, coefs: Array) -> Array:
        if len(coefs) == 1:
            return super().matmat(coefs)
        n, p = self.n_samples, self.n_features
        out = np.zeros((len(coefs), n))
        width = min(p, ROW_RUN if self.by_rows else PANEL)

        def run(piece: tuple[int, int]) -> None:
            for rows, columns, block in self._blocks((*piece, 0, p), BLOCK // width, width):
                blas.add_product(coefs[:, columns], block.T, out[:, rows])

        work = self.entries * (1 + len(coefs) * costs.BLOCK_PRODUCT)
        parallel_map(run, split(n, work, most=MOST_PARTS if n > p else 2))
        return out

    def rmatmat(self, vectors: Array) -> Array:
        if len(vectors) == 1:
            return super().rmatmat(vectors)
        return self.cross(DenseDesign.wrap(vectors.T), np.ones(self.n_samples))

    def cross(self, others: Design, weights: Array) -> Array:
        n, p, count = self.n_samples, self.n_features, others.n_features
        tall = n > 4 * p
        width = ROW_RUN if self.by_rows else COLUMN_RUN

        def run(piece: tuple[int, int]) -> Array:
            top, bottom, start, stop = (*piece, 0, p) if tall else (0, n, *piece)
            outs = []
            for left in range(start, stop, width):
                tile = self.tile(top, bottom, left, right := min(left + width, stop))
                outs.append(np.zeros((count, right - left)))
                for k in range(0, count, COLUMN_RUN):
                    some = others.tile(top, bottom, k, min(k + COLUMN_RUN, count))
                    gram.add_cross(some, tile, weights, outs[-1][k:])
            return outs[0] if len(outs) == 1 else np.hstack(outs)

        most = min(max(n // ROWS_A_PIECE, 1), MOST_PARTS) if tall else MOST_PARTS
        work = self.entries * (1 + count * costs.BLOCK_PRODUCT)
        pieces = parallel_map(run, split(n if tall else p, work, most=most))
        return pieces[0] if len(pieces) == 1 else np.sum(pieces, 0) if tall else np.hstack(pieces)

    def copy_columns(self, out: Array) -> None:
        """Write Z, which is stored by rows, into the Fortran-ordered `out`."""
        pieces = split(self.n_samples, costs.DENSE_TRANSPOSE * self.entries, most=MOST_PARTS)
        parallel_map(lambda rows: products.turn(self.tile(*rows, 0, self.n_features), out), pieces)

    def column_room(self) -> int:
        """How many columns may be copied to float64: an eighth of X, or a small copy if more."""
        eighth = min(self.array.nbytes, memory.limit()) / 8  # X itself may be on disk
        return int(max(memory.SMALL_COPY, eighth) / (8 * self.n_samples))

    def sweep_cost(self) -> float:
        turned = self.by_rows and self.n_features > self.column_room()
        return super().sweep_cost() + turned * costs.DENSE_TRANSPOSE * self.entries

    def by_columns(self) -> Design:
        if not self.by_rows or self.n_features > self.column_room():
            return self
        copy = np.empty((self.n_samples, self.n_features), order="F")
        self.copy_columns(copy)
        return DenseDesign.wrap(copy)

    def selector(self) -> Callable[[Array], Design]:
        return _ColumnCache(self) if self.by_rows and self.entries > TINY_DESIGN else self.take


class _ColumnCache:
    """Copies the columns of a C-ordered X that are asked for, while the copy stays small.

    One column of such a matrix costs a cache line for each entry, so a working set that is read in
    place costs nearly a whole pass each time.
    """

    def __init__(self, design: DenseDesign) -> None:
        self.design = design
        self.room = min(design.n_features, design.column_room())
        self._clear()

    def _clear(self) -> None:
        self.store = np.empty((0, 0))
        self.slots = np.full(self.design.n_features, -1, np.intp)
        self.size = 0

    def __call__(self, columns: Array) -> Design:
        missing = columns[self.slots[columns] < 0]
        size = self.size + len(missing)
        # A first set that nearly fills the room would soon outgrow it, and waste its copy.
        crowded = self.size == 0 and 3 * size > 2 * self.room and self.room < len(self.slots)
        if size > self.room or size == 0 or crowded:
            if self.size:
                self._clear()  # `by_columns` may need the room
            return self.design.take(columns)
        if self.size == 0:  # Pages cost nothing until they are written.
            self.store = np.empty((self.design.n_samples, self.room), order="F")
        if len(missing):
            missing.sort()
            self.design.take(missing).copy_columns(self.store[:, self.size : size])
            self.slots[missing] = np.arange(self.size, size)
            self.size = size
        return DenseDesign.wrap(self.store[:, :size]).take(self.slots[columns])
