"""Products of a tile's columns with each other, or with a few vectors.

The dense one is not left to BLAS because its columns must be gathered, centred, weighted and
widened to float64 first. Doing that straight into the layout that the inner loop reads saves the
second copy that BLAS would make, which is a third of the time for a few hundred columns.
"""
cimport cython
cimport numpy as cnp
from cython cimport floating
from libc.stdint cimport int32_t

from .arena cimport release, resize
from .arrays cimport doubles
from .interrupt cimport spend
from .matrix_view cimport Line, MatrixView, line_at, position_at, value_at
from .four_lines cimport PREFETCH, Four, panel_of_columns, panel_product, panels_of_row
from .matrix_block cimport MatrixBlock, column_of, reads_single, row_of
from .vector cimport fill

cnp.import_array()

cdef enum:
    # The rows in a panel. Three panels stay in the first-level cache while others stream past.
    HEIGHT = 192
    # One cache line more, so that the panels do not share cache sets.
    STRIDE = 4 * HEIGHT + 8
    # A sparse row is asked for this many rows before it is read, which hides the wait for memory.
    AHEAD = 4


cdef void pack_typed(
    MatrixBlock tile, floating* _type, Py_ssize_t top, Py_ssize_t end, const double* scale,
    double* panels, double* scratch,
) noexcept nogil:
    cdef Py_ssize_t i, j, k, p = tile.width
    cdef Four four
    if tile.by_rows:
        for i in range(end - top):
            panels_of_row(
                row_of(tile, top + i, scratch), tile.shift, p, scale[i], panels + 4 * i, STRIDE,
                floating is float,
            )
        return
    for i in range((p + 3) // 4):
        for k in range(4):
            j = min(4 * i + k, p - 1)
            four.lines[k], four.own[k] = column_of(tile, j, top, end).values, tile.shift[j]
        panel_of_columns(four, end - top, scale, panels + i * STRIDE, floating is float)


@cython.final
cdef class Panels:
    """Room for `HEIGHT` rows of a dense tile, in a multiple of three panels."""

    def __init__(self, MatrixBlock tile not None):
        if tile.sparse:
            raise TypeError("the tile must be dense")
        self.tile = tile
        self.lay_out()

    def __dealloc__(self):
        release(&self.arena)

    cdef int lay_out(self) except -1 nogil:
        """Make room for the tile at its present width, on a boundary of cache lines."""
        cdef Py_ssize_t last
        self.count = (self.tile.width + 11) // 12 * 3
        if self.count > self.capacity or self.room == NULL:
            self.capacity = self.count
            resize(&self.arena, &self.room, self.count * (STRIDE + 4) + 8)
        self.first = <double*> ((<size_t> self.room + 63) // 64 * 64)
        last = self.tile.width // 4
        fill((self.count - last) * STRIDE, 0, self.first + last * STRIDE)
        return 0

    cdef void pack(self, Py_ssize_t top, Py_ssize_t end, const double* scale) noexcept nogil:
        cdef double* scratch = self.first + self.count * STRIDE
        if reads_single(self.tile):
            pack_typed(self.tile, <float*> NULL, top, end, scale, self.first, scratch)
        else:
            pack_typed(self.tile, <double*> NULL, top, end, scale, self.first, scratch)

    cdef int add_gram(
        self, const double* roots, Py_ssize_t start, double* out, Py_ssize_t stride
    ) except -1 nogil:
        """`add_dense`, for an output whose columns lie `stride` apart."""
        cdef Py_ssize_t p = self.tile.width, top = self.tile.top, end, i, j, k, left, right, asked
        cdef double* column
        cdef double block[48]
        cdef double work = 0
        self.lay_out()
        while top < self.tile.bottom:
            end, asked = min(top + HEIGHT, self.tile.bottom), 0
            self.pack(top, end, roots + top)
            for left in range(0, self.count, 3):
                for right in range(max(left, start // 4), (p + 3) // 4):
                    prefetch(self.tile, end, asked)
                    asked += 1
                    for j in range(max(4 * right, start), min(4 * right + 4, p)):
                        PREFETCH(out + (j - start) * stride + 4 * left)
                        PREFETCH(out + (j - start) * stride + min(4 * left + 11, p - 1))
                    panel_product(
                        end - top, self.first + left * STRIDE, STRIDE, self.first + right * STRIDE,
                        block,
                    )
                    for j in range(max(4 * right, start), min(4 * right + 4, p)):
                        column, k = out + (j - start) * stride + 4 * left, 12 * (j - 4 * right)
                        for i in range(min(12, p - 4 * left)):
                            column[i] += block[k + i]
                spend(&work, HEIGHT * (p - start + 4))
            top = end
        return 0


cdef inline void prefetch(MatrixBlock tile, Py_ssize_t top, Py_ssize_t line) noexcept nogil:
    """Ask for one line of the next rows, so that memory is read while the products are taken."""
    cdef Py_ssize_t k, size, end = min(top + HEIGHT, tile.bottom)
    cdef const char* at
    if tile.by_rows:
        if top + line >= end or tile.lines.size > 1024:
            return
        at, size = <const char*> line_at(tile.lines, top + line).values, tile.lines.size
    elif line < tile.width and top < end:
        at, size = <const char*> column_of(tile, line, top, end).values, end - top
    else:
        return
    for k in range(size // (16 if tile.lines.single else 8)):
        PREFETCH(at + 64 * k)


def add_dense(MatrixBlock tile not None, cnp.ndarray roots, Py_ssize_t start, cnp.ndarray out):
    """Add ``Z' Z[:, start:]`` to Fortran-ordered `out`, but for what `mirror` fills.

    Z is the tile with each row times its entry of `roots`.
    """
    cdef Py_ssize_t p = tile.width
    cdef const double* scale = doubles(roots, tile.bottom)
    cdef double* total = doubles(out, p * (p - start))
    if not 0 <= start <= p:
        raise IndexError("start is not one of the tile's columns")
    cdef Panels packed = Panels(tile)
    with nogil:
        packed.add_gram(scale, start, total, p)


def add_cross(
    MatrixBlock vectors not None, MatrixBlock tile not None, cnp.ndarray weights, cnp.ndarray out
):
    """Add ``vectors' diag(weights) tile`` to C-ordered `out`. The two cover the same rows."""
    cdef Py_ssize_t m = vectors.width, p = tile.width, top = tile.top, end, i, j, left, right
    cdef double* total = doubles(out, m * p)
    cdef const double* scale = doubles(weights, tile.bottom)
    if (vectors.top, vectors.bottom) != (tile.top, tile.bottom):
        raise IndexError("the tiles cover different rows")
    cdef Panels few = Panels(vectors), many = Panels(tile)
    cdef double block[48]
    cdef double ones[HEIGHT]
    cdef double work = 0
    with nogil:
        fill(HEIGHT, 1, ones)
        while top < tile.bottom:
            end = min(top + HEIGHT, tile.bottom)
            few.pack(top, end, ones)
            many.pack(top, end, scale + top)
            for left in range(0, few.count, 3):
                for right in range((p + 3) // 4):
                    for j in range(4 * right, 4 * right + 4 if left == 0 else 0):
                        prefetch(tile, end, j)
                    panel_product(
                        end - top, few.first + left * STRIDE, STRIDE, many.first + right * STRIDE,
                        block,
                    )
                    for i in range(min(12, m - 4 * left)):
                        for j in range(min(4, p - 4 * right)):
                            total[(4 * left + i) * p + 4 * right + j] += block[12 * j + i]
                spend(&work, HEIGHT * p)
            top = end


def mirror(cnp.ndarray out not None, Py_ssize_t start):
    """Copy the upper triangle of ``out[start:]`` into the lower one."""
    cdef Py_ssize_t p = out.shape[0], count = p - start, i, j, top
    cdef double* corner = doubles(out, p * count) + start
    with nogil:
        for top in range(0, count, 16):
            for j in range(min(top + 16, count)):
                for i in range(max(top, j + 1), min(top + 16, count)):
                    corner[j * p + i] = corner[i * p + j]


def add_sparse(
    MatrixBlock tile not None, MatrixView rows not None, Py_ssize_t first, cnp.ndarray weights,
    cnp.ndarray out,
):
    """Add ``tile' diag(weights) Y`` to C-ordered `out`, but for what `mirror` fills.

    Y is given by its sorted `rows`, with 32-bit positions. The tile's first column is column
    `first` of Y, which is negative for one that comes before all of those.
    """
    cdef const double* w = doubles(weights, tile.bottom)
    cdef double* total = doubles(out, tile.width * rows.size)
    cdef Py_ssize_t j, last
    cdef double work = 0
    cdef Line x
    if rows.count != tile.bottom or not tile.sparse or rows.wide or rows.starts == NULL:
        raise TypeError("the tile must be sparse, with as many rows as the other matrix")
    with nogil:
        for j in range(tile.width):
            x = column_of(tile, j, 0, 0)
            last = first + j if first + j >= 0 else rows.size
            if rows.single:
                add_rows(x, w, rows, <const float*> rows.values, last, total + j * rows.size)
            else:
                add_rows(x, w, rows, <const double*> rows.values, last, total + j * rows.size)
            spend(&work, 100.0 * x.size)


cdef inline void add_rows(
    Line x, const double* weights, MatrixView rows, const floating* values, Py_ssize_t last,
    double* out,
) noexcept nogil:
    """Add up the rows' entries as far as position `last`, each row times its weight and x."""
    cdef const int32_t* positions = <const int32_t*> rows.positions
    cdef const Py_ssize_t* starts = rows.starts
    cdef Py_ssize_t i, k, at, end
    cdef double amount
    for k in range(x.size):
        if k + 2 * AHEAD < x.size:
            PREFETCH(starts + position_at(x, k + 2 * AHEAD))
            i = position_at(x, k + AHEAD)
            PREFETCH(weights + i)
            PREFETCH(positions + starts[i])
            PREFETCH(values + starts[i])
        i = position_at(x, k)
        at, end = starts[i], starts[i + 1]
        amount = weights[i] * value_at(x, k)
        while at < end and positions[at] <= last:
            out[positions[at]] += amount * values[at]
            at += 1
