"""One pass over a tile. Sums are taken in float64 and added to the output."""
cimport numpy as cnp
from cython cimport floating
from libc.stdint cimport int32_t, int64_t

from .arrays cimport doubles
from .interrupt cimport spend
from .matrix_view cimport index, line_at, sparse_add, sparse_dot
from .four_lines cimport PREFETCH, Four, four_adds, four_column_moments, four_dots, four_row_moments
from .matrix_block cimport MatrixBlock, column_of, reads_single, row_of

import numpy as np

cnp.import_array()

cdef enum:
    # Rows of a tall column that are visited together, so that the row vectors stay in cache.
    STRIP = 8192
    # Rows that are transposed together. Where the copy stays in cache, as it does up to
    # CACHED_COPY entries, fewer are faster: the processor then prefetches every one of them.
    TURNED = 32
    TURNED_IN_CACHE = 8
    CACHED_COPY = 65536
    # Scattered sparse columns are asked for this many columns before they are read.
    AHEAD = 4


def matvec(MatrixBlock tile not None, cnp.ndarray coef, cnp.ndarray out):
    """out += tile @ coef."""
    run(tile, MATVEC, NULL, doubles(coef, tile.width), doubles(out, tile.bottom))


def rmatvec(MatrixBlock tile not None, cnp.ndarray vector, cnp.ndarray out):
    """out += tile' @ vector."""
    run(tile, RMATVEC, NULL, doubles(vector, tile.bottom), doubles(out, tile.width))


def moments(MatrixBlock tile not None, cnp.ndarray weights, cnp.ndarray vector, cnp.ndarray out):
    """Add ``tile' weights``, ``(tile ** 2)' weights`` and ``tile' vector`` to out's three rows."""
    run(
        tile, MOMENTS, doubles(weights, tile.bottom), doubles(vector, tile.bottom),
        doubles(out, 3 * tile.width),
    )


cdef int run(MatrixBlock tile, Pass kind, const double* w, const double* v, double* out) except -1:
    cdef cnp.ndarray room = np.empty(4 * tile.width) if tile.by_rows else None
    cdef double* scratch = doubles(room, 0) if tile.by_rows else NULL
    with nogil:
        one_pass(tile, kind, w, v, out, scratch)
    return 0


cdef int one_pass(
    MatrixBlock tile, Pass kind, const double* w, const double* v, double* out, double* scratch
) except -1 nogil:
    """A tile that is stored by rows needs `scratch` for four of them."""
    if tile.sparse and tile.lines.wide:
        if tile.lines.single:
            return sparse_pass(tile, <float*> NULL, <int64_t*> NULL, kind, w, v, out)
        return sparse_pass(tile, <double*> NULL, <int64_t*> NULL, kind, w, v, out)
    if tile.sparse:
        if tile.lines.single:
            return sparse_pass(tile, <float*> NULL, <int32_t*> NULL, kind, w, v, out)
        return sparse_pass(tile, <double*> NULL, <int32_t*> NULL, kind, w, v, out)
    if tile.by_rows and reads_single(tile):
        return row_pass(tile, <float*> NULL, kind, w, v, out, scratch)
    if tile.by_rows:
        return row_pass(tile, <double*> NULL, kind, w, v, out, scratch)
    if reads_single(tile):
        return column_pass(tile, <float*> NULL, kind, w, v, out)
    return column_pass(tile, <double*> NULL, kind, w, v, out)


cdef int sparse_pass(
    MatrixBlock tile, floating* _type, index* _width, Pass kind, const double* w, const double* v,
    double* out,
) except -1 nogil:
    cdef Py_ssize_t i, j, k, start, size, p = tile.width
    cdef const Py_ssize_t* starts = tile.lines.starts
    cdef const Py_ssize_t* chosen = tile.chosen
    cdef const floating* values = <const floating*> tile.lines.values
    cdef const index* positions = <const index*> tile.lines.positions
    cdef double first, second, cross, value, work = 0
    for j in range(p):
        if chosen != NULL and j + 2 * AHEAD < p:
            PREFETCH(starts + chosen[j + 2 * AHEAD])
            PREFETCH(values + starts[chosen[j + AHEAD]])
            PREFETCH(positions + starts[chosen[j + AHEAD]])
        k = tile.left + j if chosen == NULL else chosen[j]
        start = starts[k]
        size = starts[k + 1] - start
        if kind == RMATVEC:
            out[j] += sparse_dot(size, values + start, positions + start, v)
        elif kind == MOMENTS:
            first = second = cross = 0
            for k in range(start, start + size):
                i, value = positions[k], values[k]
                first += w[i] * value
                second += w[i] * value * value
                cross += v[i] * value
            out[j] += first
            out[p + j] += second
            out[2 * p + j] += cross
        elif v[j] != 0:
            sparse_add(size, values + start, positions + start, v[j], NULL, out)
        work += 4 * size + 10
        if j % 64 == 0:
            spend(&work, 0)
    return 0


cdef int column_pass(
    MatrixBlock tile, floating* _type, Pass kind, const double* w, const double* v, double* out
) except -1 nogil:
    cdef Py_ssize_t j, k, count, end, top = tile.top, p = tile.width
    cdef Py_ssize_t quarter = (p + 3) // 4, first
    cdef Py_ssize_t picked[4]
    cdef double sums[12]
    cdef double work = 0
    cdef Four four
    while top < tile.bottom:
        end, first = min(top + STRIP, tile.bottom), 0
        while first < (p if kind == MATVEC else quarter):
            count = 0
            if kind == MATVEC:
                while count < 4 and first < p:
                    picked[count] = first
                    count += v[first] != 0
                    first += 1
            else:
                # Neighbouring short columns would be one stream.
                while count < 4 and first + count * quarter < p:
                    picked[count] = first + count * quarter
                    count += 1
                first += 1
            if count == 0:
                break
            for k in range(4):
                j = picked[k if k < count else 0]
                four.lines[k], four.own[k] = column_of(tile, j, top, end).values, tile.shift[j]
                sums[k] = v[j] if kind == MATVEC and k < count else 0
            if kind == MATVEC:
                four_adds(four, end - top, sums, out + top, floating is float, False)
            elif kind == RMATVEC:
                four_dots(four, end - top, v + top, sums, floating is float, False)
                for k in range(count):
                    out[picked[k]] += sums[k]
            else:
                four_column_moments(four, end - top, w + top, v + top, sums, floating is float)
                for k in range(count):
                    for j in range(3):
                        out[j * p + picked[k]] += sums[4 * j + k]
            spend(&work, 4 * (end - top))
        top = end
    return 0


cdef int row_pass(
    MatrixBlock tile, floating* _type, Pass kind, const double* w, const double* v, double* out,
    double* scratch,
) except -1 nogil:
    cdef Py_ssize_t first, i, k, p = tile.width, quarter = (tile.bottom - tile.top + 3) // 4
    cdef double weights[4]
    cdef double values[4]
    cdef double work = 0
    cdef Four four
    four.along = tile.shift
    for first in range(tile.top, tile.top + quarter):
        for k in range(4):
            i = first + k * quarter
            four.lines[k] = row_of(tile, i, scratch + k * p) if i < tile.bottom else four.lines[0]
            weights[k] = w[i] if kind == MOMENTS and i < tile.bottom else 0
            values[k] = v[i] if kind != MATVEC and i < tile.bottom else 0
        if kind == MATVEC:
            four_dots(four, p, v, values, floating is float, True)
            for k in range(4):
                if first + k * quarter < tile.bottom:
                    out[first + k * quarter] += values[k]
        elif kind == RMATVEC:
            four_adds(four, p, values, out, floating is float, True)
        else:
            four_row_moments(four, p, weights, values, out, floating is float)
        spend(&work, 4 * p + 20)
    return 0


cdef void copy_lines(MatrixBlock tile, floating* _type, double* out) noexcept nogil:
    cdef Py_ssize_t i, j, p = tile.width, n = tile.bottom - tile.top
    cdef const floating* x
    cdef double shift
    for i in range(n if tile.by_rows else 0):
        x = <const floating*> row_of(tile, tile.top + i, out + i * p)
        for j in range(p):
            out[i * p + j] = x[j] - tile.shift[j]
    for j in range(0 if tile.by_rows else p):
        x, shift = <const floating*> column_of(tile, j, tile.top, tile.bottom).values, tile.shift[j]
        for i in range(n):
            out[j * n + i] = x[i] - shift


def copy(MatrixBlock tile not None, cnp.ndarray out):
    """Copy a dense tile into `out`, in the matrix's own order."""
    cdef double* to = doubles(out, (tile.bottom - tile.top) * tile.width)
    if tile.sparse:
        raise TypeError("only dense tiles are copied")
    with nogil:
        if reads_single(tile):
            copy_lines(tile, <float*> NULL, to)
        else:
            copy_lines(tile, <double*> NULL, to)


cdef void turn_rows(
    MatrixBlock tile, floating* _type, double* out, Py_ssize_t stride
) noexcept nogil:
    """A few rows at a time, so that each cache line is read once and written whole."""
    cdef Py_ssize_t i, j, at, count, top = tile.top
    cdef const floating* rows[TURNED]
    cdef double* column
    cdef double shift
    cdef Py_ssize_t together = TURNED_IN_CACHE if tile.width * stride <= CACHED_COPY else TURNED
    while top < tile.bottom:
        count = min(together, tile.bottom - top)
        for i in range(count):
            rows[i] = <const floating*> line_at(tile.lines, top + i).values
        for j in range(tile.width):
            at = tile.left + j if tile.chosen == NULL else tile.chosen[j]
            column, shift = out + j * stride + top, tile.shift[j]
            for i in range(count):
                column[i] = rows[i][at] - shift
        top += count


cdef void turn_block(MatrixBlock tile, double* out) noexcept nogil:
    if tile.lines.single:
        turn_rows(tile, <float*> NULL, out, tile.lines.count)
    else:
        turn_rows(tile, <double*> NULL, out, tile.lines.count)


def turn(MatrixBlock tile not None, cnp.ndarray out):
    """Copy a tile that is stored by rows into its rows of `out`, which is stored by columns."""
    cdef Py_ssize_t n = tile.lines.count
    cdef double* to = doubles(out, n * tile.width)
    if not tile.by_rows:
        raise TypeError("the tile must be stored by rows")
    with nogil:
        turn_block(tile, to)
