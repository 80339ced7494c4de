"""Passes over a tile of a matrix: rows ``top:bottom`` of chosen columns, each less its shift.

Everything is accumulated in float64. Outputs are added to, so that tiles can share them.
"""
cimport cython
cimport numpy as cnp
from cython cimport floating

from .arrays cimport doubles, doubles_or_null, indices, length
from .interrupt cimport spend
from .lines cimport Line, Lines, line_add, line_at, line_dot, position_at, segment, value_at
from .vector cimport LANES, total

import numpy as np

cnp.import_array()

cdef enum:
    # Rows of a tall column that are visited together, so that the row vectors stay in cache.
    STRIP = 8192


cdef inline double row_dot(
    Py_ssize_t p, const floating* x, const double* shift, const double* w
) noexcept nogil:
    cdef double lanes[LANES]
    cdef double result
    cdef Py_ssize_t _block, j, k
    for k in range(LANES):
        lanes[k] = 0
    for _block in range(p // LANES):
        for k in range(LANES):
            lanes[k] += (x[k] - shift[k]) * w[k]
        x += LANES
        shift += LANES
        w += LANES
    result = total(lanes)
    for j in range(p % LANES):
        result += (x[j] - shift[j]) * w[j]
    return result


cdef inline void rows_add(
    Py_ssize_t p, const floating* a, const floating* b, const floating* c, const floating* d,
    const double* shift, const double* r, double* out,
) noexcept nogil:
    """Four rows at once, which quarters the traffic on `out`."""
    cdef double ra = r[0], rb = r[1], rc = r[2], rd = r[3], m
    cdef Py_ssize_t j
    for j in range(p):
        m = shift[j]
        out[j] += (ra * (a[j] - m) + rb * (b[j] - m)) + (rc * (c[j] - m) + rd * (d[j] - m))


cdef inline void rows_moments(
    Py_ssize_t p, const floating* a, const floating* b, const floating* c, const floating* d,
    const double* shift, const double* w, const double* r, double* out,
) noexcept nogil:
    cdef double wa = w[0], wb = w[1], wc = w[2], wd = w[3]
    cdef double ra = r[0], rb = r[1], rc = r[2], rd = r[3], xa, xb, xc, xd
    cdef Py_ssize_t j, k, _block
    # Copied through local lanes, the three outputs are known not to overlap the inputs.
    cdef double first[LANES]
    cdef double second[LANES]
    cdef double cross[LANES]
    j = 0
    for _block in range(p // LANES):
        for k in range(LANES):
            xa, xb = a[j + k] - shift[j + k], b[j + k] - shift[j + k]
            xc, xd = c[j + k] - shift[j + k], d[j + k] - shift[j + k]
            first[k] = wa * xa + wb * xb + wc * xc + wd * xd
            second[k] = wa * xa * xa + wb * xb * xb + wc * xc * xc + wd * xd * xd
            cross[k] = ra * xa + rb * xb + rc * xc + rd * xd
        for k in range(LANES):
            out[j + k] += first[k]
        for k in range(LANES):
            out[p + j + k] += second[k]
        for k in range(LANES):
            out[2 * p + j + k] += cross[k]
        j += LANES
    for k in range(j, p):
        xa, xb, xc, xd = a[k] - shift[k], b[k] - shift[k], c[k] - shift[k], d[k] - shift[k]
        out[k] += wa * xa + wb * xb + wc * xc + wd * xd
        out[p + k] += wa * xa * xa + wb * xb * xb + wc * xc * xc + wd * xd * xd
        out[2 * p + k] += ra * xa + rb * xb + rc * xc + rd * xd


cdef inline void column_moments(
    Py_ssize_t n, const floating* x, double shift, const double* w, const double* r,
    double* out, Py_ssize_t p,
) noexcept nogil:
    cdef double first[LANES]
    cdef double second[LANES]
    cdef double cross[LANES]
    cdef double value
    cdef Py_ssize_t _block, k
    for k in range(LANES):
        first[k] = second[k] = cross[k] = 0
    for _block in range(n // LANES):
        for k in range(LANES):
            value = x[k] - shift
            first[k] += w[k] * value
            second[k] += w[k] * value * value
            cross[k] += r[k] * value
        x += LANES
        w += LANES
        r += LANES
    out[0] += total(first)
    out[p] += total(second)
    out[2 * p] += total(cross)
    for k in range(n % LANES):
        value = x[k] - shift
        out[0] += w[k] * value
        out[p] += w[k] * value * value
        out[2 * p] += r[k] * value


cdef inline void sparse_moments(
    Line line, const double* w, const double* r, double* out, Py_ssize_t p
) noexcept nogil:
    cdef double first = 0, second = 0, cross = 0, value
    cdef Py_ssize_t i, k
    for k in range(line.size):
        i, value = position_at(line, k), value_at(line, k)
        first += w[i] * value
        second += w[i] * value * value
        cross += r[i] * value
    out[0] += first
    out[p] += second
    out[2 * p] += cross


cdef inline void pack_column(
    Py_ssize_t n, const floating* x, double shift, const double* scale, double* out
) noexcept nogil:
    cdef Py_ssize_t i
    if scale == NULL:
        for i in range(n):
            out[i] = x[i] - shift
    else:
        for i in range(n):
            out[i] = (x[i] - shift) * scale[i]


@cython.final
cdef class Tile:
    """`columns` holds the chosen columns, or is None for the run that starts at `left`.

    `shift` has an entry for each chosen column. Sparse lines are columns, whole and unshifted.
    Row vectors are indexed by the matrix's rows, and column vectors by the tile's columns.
    """

    cdef Lines lines
    cdef bint by_rows, sparse
    cdef const Py_ssize_t* chosen
    cdef const double* shift
    cdef Py_ssize_t left, width, top, bottom
    cdef object owners

    def __cinit__(
        self, Lines lines not None, bint by_rows, cnp.ndarray columns, Py_ssize_t left,
        cnp.ndarray shift, Py_ssize_t top, Py_ssize_t bottom,
    ):
        cdef Py_ssize_t j, n = lines.count if by_rows else lines.size
        cdef Py_ssize_t p = lines.size if by_rows else lines.count
        self.lines, self.by_rows, self.sparse = lines, by_rows, lines.starts != NULL
        self.owners = columns, shift
        self.left, self.width, self.top, self.bottom = left, length(shift), top, bottom
        self.shift = doubles(shift, self.width)
        if columns is not None:
            self.chosen = indices(columns, self.width)
            for j in range(self.width):
                if not 0 <= self.chosen[j] < p:
                    raise IndexError("a column lies outside the matrix")
        elif not 0 <= left <= p - self.width:
            raise IndexError("a column lies outside the matrix")
        if not 0 <= top <= bottom <= n or self.sparse and (by_rows or bottom - top != n):
            raise IndexError("the rows do not fit the matrix")

    cdef inline Py_ssize_t column(self, Py_ssize_t j) noexcept nogil:
        return self.left + j if self.chosen == NULL else self.chosen[j]

    cdef inline Line part(self, Py_ssize_t j, Py_ssize_t top, Py_ssize_t bottom) noexcept nogil:
        cdef Line line = line_at(self.lines, self.column(j))
        return line if self.sparse else segment(line, top, bottom)

    cdef inline Py_ssize_t strip_end(self, Py_ssize_t top) noexcept nogil:
        return self.bottom if self.sparse else min(top + STRIP, self.bottom)

    cdef inline const void* row(self, Py_ssize_t i, double* scratch) noexcept nogil:
        """Row i: in place for a run of columns, else gathered into `scratch` as float64."""
        cdef Line line = line_at(self.lines, i)
        cdef Py_ssize_t j
        if self.chosen == NULL:
            return segment(line, self.left, self.left).values
        for j in range(self.width):
            scratch[j] = value_at(line, self.chosen[j])
        return scratch

    cdef inline bint single_rows(self) noexcept nogil:
        return self.lines.single and self.chosen == NULL

    def matvec(self, cnp.ndarray coef, cnp.ndarray out):
        """out += tile @ coef."""
        cdef const double* w = doubles(coef, self.width)
        cdef double* y = doubles(out, self.bottom)
        cdef cnp.ndarray room = np.empty(self.width if self.by_rows else 0)
        cdef double* scratch = doubles(room, 0)
        cdef const void* x
        cdef Py_ssize_t i, j, top = self.top, end
        cdef double work = 0
        with nogil:
            while top < self.bottom:
                end = self.strip_end(top)
                if self.by_rows:
                    for i in range(top, end):
                        x = self.row(i, scratch)
                        if self.single_rows():
                            y[i] += row_dot(self.width, <const float*> x, self.shift, w)
                        else:
                            y[i] += row_dot(self.width, <const double*> x, self.shift, w)
                else:
                    for j in range(self.width):
                        if w[j] != 0:
                            line_add(self.part(j, top, end), self.shift[j], w[j], NULL, y + top)
                spend(&work, <double> (end - top) * self.width)
                top = end

    def rmatvec(self, cnp.ndarray vector, cnp.ndarray out):
        """out += tile' @ vector."""
        self.reduce(NULL, doubles(vector, self.bottom), doubles(out, self.width))

    def moments(self, cnp.ndarray weights, cnp.ndarray vector, cnp.ndarray out):
        """Add ``tile' weights``, ``(tile ** 2)' weights`` and ``tile' vector`` to out's rows."""
        self.reduce(
            doubles(weights, self.bottom), doubles(vector, self.bottom),
            doubles(out, 3 * self.width),
        )

    cdef int reduce(self, const double* w, const double* r, double* out) except -1:
        cdef cnp.ndarray room = np.empty(4 * self.width if self.by_rows else 0)
        cdef double* scratch = doubles(room, 0)
        with nogil:
            if not self.by_rows:
                self.reduce_columns(w, r, out)
            elif self.single_rows():
                reduce_rows(self, <float*> NULL, w, r, out, scratch)
            else:
                reduce_rows(self, <double*> NULL, w, r, out, scratch)
        return 0

    cdef int reduce_columns(self, const double* w, const double* r, double* out) except -1 nogil:
        cdef Py_ssize_t j, top = self.top, end, p = self.width
        cdef double work = 0
        cdef Line x
        while top < self.bottom:
            end = self.strip_end(top)
            for j in range(p):
                x = self.part(j, top, end)
                if w == NULL:
                    out[j] += line_dot(x, self.shift[j], r + top)
                elif self.sparse:
                    sparse_moments(x, w, r, out + j, p)
                elif x.single:
                    column_moments(
                        x.size, <const float*> x.values, self.shift[j], w + top, r + top, out + j, p
                    )
                else:
                    column_moments(
                        x.size, <const double*> x.values, self.shift[j], w + top, r + top, out + j,
                        p,
                    )
                spend(&work, x.size)
            top = end
        return 0

    def pack(self, cnp.ndarray scale, cnp.ndarray out):
        """Copy a dense tile, rows times `scale` (or None), into `out` in the matrix's own order."""
        cdef Py_ssize_t i, j, p = self.width, n = self.bottom - self.top
        cdef const double* s = doubles_or_null(scale, self.bottom)
        cdef double* z = doubles(out, n * p)
        cdef const void* row
        cdef double factor
        cdef Line x
        if self.sparse:
            raise TypeError("only dense tiles are packed")
        with nogil:
            if self.by_rows:
                for i in range(self.top, self.bottom):
                    row, factor = self.row(i, z), 1 if s == NULL else s[i]
                    if self.single_rows():
                        for j in range(p):
                            z[j] = ((<const float*> row)[j] - self.shift[j]) * factor
                    else:
                        for j in range(p):
                            z[j] = ((<const double*> row)[j] - self.shift[j]) * factor
                    z += p
            else:
                if s != NULL:
                    s += self.top
                for j in range(p):
                    x = self.part(j, self.top, self.bottom)
                    if x.single:
                        pack_column(n, <const float*> x.values, self.shift[j], s, z + j * n)
                    else:
                        pack_column(n, <const double*> x.values, self.shift[j], s, z + j * n)

    def cross(self, Lines rows not None, cnp.ndarray weights, cnp.ndarray out):
        """Add ``tile' diag(weights) B`` to C-ordered `out`; the tile and B's `rows` are sparse."""
        cdef const double* w = doubles(weights, self.bottom)
        cdef double* z = doubles(out, self.width * rows.size)
        cdef Py_ssize_t i, j, k
        cdef double work = 0
        cdef Line x
        if rows.count != self.bottom or not self.sparse:
            raise TypeError("the two matrices must be sparse, with equal numbers of rows")
        with nogil:
            for j in range(self.width):
                x = self.part(j, 0, 0)
                for k in range(x.size):
                    i = position_at(x, k)
                    line_add(line_at(rows, i), 0, w[i] * value_at(x, k), NULL, z + j * rows.size)
                spend(&work, 100.0 * x.size)


cdef int reduce_rows(
    Tile tile, floating* _type, const double* w, const double* r, double* out, double* scratch
) except -1 nogil:
    cdef const floating* x[4]
    cdef double weights[4]
    cdef double vector[4]
    cdef double work = 0
    cdef Py_ssize_t i = tile.top, k, p = tile.width
    while i < tile.bottom:
        for k in range(4):
            if i + k < tile.bottom:
                x[k] = <const floating*> tile.row(i + k, scratch + k * p)
                weights[k], vector[k] = 0 if w == NULL else w[i + k], r[i + k]
            else:
                x[k], weights[k], vector[k] = x[0], 0, 0
        if w == NULL:
            rows_add(p, x[0], x[1], x[2], x[3], tile.shift, vector, out)
        else:
            rows_moments(p, x[0], x[1], x[2], x[3], tile.shift, weights, vector, out)
        spend(&work, 4 * p)
        i += 4
    return 0
