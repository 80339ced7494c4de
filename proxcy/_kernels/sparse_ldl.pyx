"""LDL' without pivoting, for a sparse quasi-definite matrix (Vanderbei, 1995).

The factorisation looks right: each panel, once complete, updates the later ones. It can also run in
doubled precision, for matrices whose condition number is beyond float64.
"""
cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm

from .arrays cimport doubles
from .doubled cimport Doubled, exact_sum, product, reciprocal, subtract
from .interrupt cimport spend
from .supernodes cimport Supernodes
from .vector cimport axpy, dot

import numpy as np

cnp.import_array()

cdef enum:
    STRIP = 48  # the columns of an update that one matrix product forms; no panel is wider
    BLOCK = 8  # the columns of a panel that are factorised between two matrix products


cdef struct Panel:
    int first, width, height
    const int* rows
    Py_ssize_t origin


cdef inline Panel panel_of(Supernodes shape, int s) noexcept nogil:
    cdef Panel panel
    panel.first, panel.width = shape.first[s], shape.first[s + 1] - shape.first[s]
    panel.height = shape.row_starts[s + 1] - shape.row_starts[s]
    panel.rows, panel.origin = shape.rows + shape.row_starts[s], shape.origin[panel.first]
    return panel


cdef inline void multiply(
    int rows, int columns, int depth, double sign, double* left, double* right, int stride,
    double keep, double* out, int out_stride,
) noexcept nogil:
    """``out = keep * out + sign * left @ right'``, all stored by columns."""
    dgemm(
        "N", "T", &rows, &columns, &depth, &sign, left, &stride, right, &stride, &keep, out,
        &out_stride,
    )


@cython.final
cdef class Factor:
    """For the matrix with these `entries` on the edges of `shape`, and any diagonal.

    The first `positive` nodes have positive pivots, and the others negative ones. A node whose
    diagonal is infinite drops out, and its unknown is zero.
    """

    cdef Supernodes shape
    cdef int positive, repaired
    cdef bint doubled
    cdef double floors[2]
    cdef object arrays, tail_arrays
    cdef const double* diagonal
    cdef double* entries
    cdef double* values
    cdef double* inverses
    cdef double* vector
    cdef double* unscaled
    cdef double* update
    cdef double* tails
    cdef double* inverse_tails
    cdef double* vector_tails

    def __init__(self, Supernodes shape, cnp.ndarray entries, int positive):
        cdef Py_ssize_t e, k = 0, n = shape.size, edges = shape.starts[shape.size]
        cdef Py_ssize_t strip = <Py_ssize_t> STRIP * shape.tallest
        cdef const double* given = doubles(entries, edges)
        cdef int j
        self.shape, self.positive = shape, positive
        self.arrays = np.empty(shape.stored + 2 * n + 2 * strip + edges // 2 + 1)
        self.values = doubles(self.arrays, 0)
        self.inverses = self.values + shape.stored
        self.vector = self.inverses + n
        self.unscaled = self.vector + n
        self.update = self.unscaled + strip
        self.entries = self.update + strip
        with nogil:
            for j in range(n):
                for e in range(shape.starts[shape.order[j]], shape.starts[shape.order[j] + 1]):
                    self.entries[k] = given[e]
                    k += shape.column[shape.neighbours[e]] > j

    def factorise(self, cnp.ndarray diagonal, double above, double below, bint doubled):
        """Add `above` to the positive nodes' diagonal, and take `below` from the others'.

        No pivot can then be nearer to zero than that, but for round-off. Returns how many were, and
        had to be replaced.
        """
        cdef Supernodes shape = self.shape
        cdef const int* places = shape.places
        cdef Py_ssize_t e
        cdef double work = 0
        cdef Panel panel
        cdef int s
        self.diagonal = doubles(diagonal, shape.size)
        self.floors[0], self.floors[1], self.doubled, self.repaired = above, -below, doubled, 0
        if doubled and self.tails == NULL:
            self.tail_arrays = np.empty(shape.stored + 2 * <Py_ssize_t> shape.size)
            self.tails = doubles(self.tail_arrays, 0)
            self.inverse_tails = self.tails + shape.stored
            self.vector_tails = self.inverse_tails + shape.size
        with nogil:
            memset(self.values, 0, shape.stored * sizeof(double))
            if doubled:
                memset(self.tails, 0, shape.stored * sizeof(double))
            for e in range(shape.starts[shape.size] // 2):
                self.values[shape.slots[e]] = self.entries[e]
            for s in range(shape.count):
                panel = panel_of(shape, s)
                if doubled:
                    places = self._doubled_panel(panel, places, &work)
                elif panel.width == 1:
                    places = self._column(panel, places)
                else:
                    self._factorise_panel(panel)
                    places = self._update_later(panel, places, &work)
                spend(&work, 20 + <double> panel.height * panel.height)
        return self.repaired

    cdef inline double _pivot(self, int j, double updates) noexcept nogil:
        cdef int node = self.shape.order[j]
        cdef double floor = self.floors[node >= self.positive]
        return self._checked(updates + (self.diagonal[node] + floor), floor)

    cdef inline double _checked(self, double pivot, double floor) noexcept nogil:
        if pivot * floor > 0.1 * floor * floor:
            return pivot
        # Such a pivot is all round-off, and its size is the best guess at that of the errors.
        self.repaired += 1
        return floor * (1 + 10 * fabs(pivot / floor))

    cdef inline const int* _column(self, Panel panel, const int* places) noexcept nogil:
        """A panel of one column, whose update goes straight to its places."""
        cdef double* column = self.values + panel.origin
        cdef double* target
        cdef const int* run = places
        cdef double ratio, inverse = 1 / self._pivot(panel.first, column[0])
        cdef int a, b, later, owner = -1
        self.inverses[panel.first] = inverse
        for a in range(1, panel.height):
            later = self.shape.owner[panel.rows[a]]
            if later != owner:
                owner, run = later, places - a
                places += panel.height - a
            ratio = column[a] * inverse
            if ratio != 0:
                target = self.values + self.shape.origin[panel.rows[a]]
                for b in range(a, panel.height):
                    target[run[b]] -= ratio * column[b]
            column[a] = ratio
        return places

    cdef void _factorise_panel(self, Panel panel) noexcept nogil:
        """Leaves L in the panel, and L D in `unscaled`."""
        cdef double* values = self.values + panel.origin
        cdef double* column
        cdef double* copy
        cdef double inverse
        cdef Py_ssize_t i, k, start = 0, height = panel.height
        for k in range(panel.width):
            column, copy = values + k * height, self.unscaled + k * height
            if k == start + BLOCK:
                start = k
                multiply(
                    height - k, min(<Py_ssize_t> BLOCK, panel.width - k), k, -1, values + k,
                    self.unscaled + k, height, 1, column + k, height,
                )
            for i in range(start, k):
                axpy(
                    height - k, -self.unscaled[i * height + k], values + i * height + k, column + k
                )
            inverse = 1 / self._pivot(panel.first + k, column[k])
            self.inverses[panel.first + k] = inverse
            for i in range(k + 1, height):
                copy[i] = column[i]
                column[i] *= inverse

    cdef const int* _update_later(
        self, Panel panel, const int* places, double* work
    ) except NULL nogil:
        cdef const int* run = places
        cdef double* target
        cdef double* source
        cdef int a, b, later, start = panel.width - STRIP, owner = -1, height = panel.height
        for a in range(panel.width, height):
            if a == start + STRIP:
                start = a
                multiply(
                    height - a, min(<int> STRIP, height - a), panel.width, 1,
                    self.values + panel.origin + a, self.unscaled + a, height, 0, self.update + a,
                    height,
                )
                spend(work, <double> STRIP * panel.width * (height - a) / 8)
            later = self.shape.owner[panel.rows[a]]
            if later != owner:
                owner, run = later, places - a
                places += height - a
            target = self.values + self.shape.origin[panel.rows[a]]
            source = self.update + <Py_ssize_t> (a - start) * height
            if run[height - 1] - run[a] == height - 1 - a:
                axpy(height - a, -1, source + a, target + run[a])
            else:
                for b in range(a, height):
                    target[run[b]] -= source[b]
        return places

    cdef Doubled _doubled_inverse(self, int j, Py_ssize_t at) noexcept nogil:
        cdef int node = self.shape.order[j]
        cdef double checked, floor = self.floors[node >= self.positive]
        if fabs(self.diagonal[node]) == INFINITY:
            return Doubled(0, 0)
        subtract(self.values + at, self.tails + at, exact_sum(-self.diagonal[node], -floor))
        cdef Doubled pivot = exact_sum(self.values[at], self.tails[at])
        checked = self._checked(pivot.head, floor)
        return reciprocal(pivot if checked == pivot.head else Doubled(checked, 0))

    cdef const int* _doubled_panel(
        self, Panel panel, const int* start, double* work
    ) except NULL nogil:
        """One column at a time."""
        cdef const int* places = start
        cdef const int* run = start
        cdef double* heads
        cdef double* tails
        cdef Doubled inverse, ratio, entry
        cdef Py_ssize_t origin, at
        cdef int k, a, b, later, owner
        for k in range(panel.width):
            origin = self.shape.origin[panel.first + k]
            heads, tails, places, owner = self.values + origin, self.tails + origin, start, -1
            inverse = self._doubled_inverse(panel.first + k, origin + k)
            self.inverses[panel.first + k] = inverse.head
            self.inverse_tails[panel.first + k] = inverse.tail
            for a in range(k + 1, panel.height):
                entry = exact_sum(heads[a], tails[a])
                heads[a], tails[a] = entry.head, entry.tail
            for a in range(k + 1, panel.height):
                later = self.shape.owner[panel.rows[a]]
                if a >= panel.width and later != owner:
                    owner, run = later, places - a
                    places += panel.height - a
                ratio = product(Doubled(heads[a], tails[a]), inverse)
                origin = self.shape.origin[panel.rows[a]]
                if ratio.head != 0:
                    for b in range(a, panel.height):
                        at = origin + (b if a < panel.width else run[b])
                        entry = product(ratio, Doubled(heads[b], tails[b]))
                        subtract(self.values + at, self.tails + at, entry)
                heads[a], tails[a] = ratio.head, ratio.tail
            spend(work, 5.0 * panel.height * panel.height)
        return places

    def solve(self, cnp.ndarray right, cnp.ndarray out):
        """Write the solution for this `right` side to `out`, which may be the same array."""
        cdef int j, n = self.shape.size
        cdef const int* order = self.shape.order
        cdef const double* given = doubles(right, n)
        cdef double* result = doubles(out, n)
        with nogil:
            for j in range(n):
                self.vector[j] = given[order[j]]
            if self.doubled:
                self._doubled_solve()
            else:
                self._forward()
                self._backward()
            for j in range(n):
                result[order[j]] = self.vector[j]

    cdef void _forward(self) noexcept nogil:
        cdef double* x = self.vector
        cdef double* dense = self.update
        cdef const double* column
        cdef double value
        cdef Panel panel
        cdef int s, k, a
        for s in range(self.shape.count):
            panel = panel_of(self.shape, s)
            column = self.values + panel.origin
            if panel.width == 1:
                value = x[panel.first]
                for a in range(1, panel.height):
                    x[panel.rows[a]] -= value * column[a]
                continue
            for a in range(panel.height):
                dense[a] = x[panel.rows[a]]
            for k in range(1, panel.width + 1):
                axpy(panel.height - k, -dense[k - 1], column + k, dense + k)
                column += panel.height
            for a in range(panel.height):
                x[panel.rows[a]] = dense[a]

    cdef void _backward(self) noexcept nogil:
        cdef double* x = self.vector
        cdef double* dense = self.update
        cdef const double* column
        cdef double value
        cdef Panel panel
        cdef int s, k, a, j
        for s in range(self.shape.count - 1, -1, -1):
            panel = panel_of(self.shape, s)
            column = self.values + panel.origin
            if panel.width == 1:
                value = x[panel.first] * self.inverses[panel.first]
                for a in range(panel.height - 1, 0, -1):
                    value -= column[a] * x[panel.rows[a]]
                x[panel.first] = value
                continue
            for a in range(panel.width, panel.height):
                dense[a] = x[panel.rows[a]]
            for k in range(panel.width, 0, -1):
                j = panel.first + k - 1
                column = self.values + self.shape.origin[j]
                x[j] = x[j] * self.inverses[j] - dot(panel.height - k, column + k, dense + k)
                dense[k - 1] = x[j]

    cdef void _doubled_solve(self) noexcept nogil:
        cdef double* heads = self.vector
        cdef double* tails = self.vector_tails
        cdef Doubled value, entry
        cdef Py_ssize_t origin
        cdef Panel panel
        cdef int s, a, j, i
        memset(tails, 0, self.shape.size * sizeof(double))
        for s in range(self.shape.count):
            panel = panel_of(self.shape, s)
            for j in range(panel.first, panel.first + panel.width):
                value, origin = exact_sum(heads[j], tails[j]), self.shape.origin[j]
                for a in range(j - panel.first + 1, panel.height):
                    entry, i = Doubled(
                        self.values[origin + a], self.tails[origin + a]
                    ), panel.rows[a]
                    subtract(heads + i, tails + i, product(value, entry))
                value = product(value, Doubled(self.inverses[j], self.inverse_tails[j]))
                heads[j], tails[j] = value.head, value.tail
        for s in range(self.shape.count - 1, -1, -1):
            panel = panel_of(self.shape, s)
            for j in range(panel.first + panel.width - 1, panel.first - 1, -1):
                value, origin = Doubled(heads[j], tails[j]), self.shape.origin[j]
                for a in range(panel.height - 1, j - panel.first, -1):
                    entry, i = Doubled(
                        self.values[origin + a], self.tails[origin + a]
                    ), panel.rows[a]
                    subtract(&value.head, &value.tail, product(Doubled(heads[i], tails[i]), entry))
                value = exact_sum(value.head, value.tail)
                heads[j], tails[j] = value.head, value.tail
