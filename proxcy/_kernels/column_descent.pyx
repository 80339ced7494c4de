"""Coordinate descent on a quadratic model, reading the columns of X instead of a Gram matrix."""
cimport cython
cimport numpy as cnp
from libc.math cimport fabs

from .arena cimport release, resize
from .arrays cimport doubles, indices, length
from .coordinate cimport Separable, descent, is_free, minimiser
from .four_lines cimport PREFETCH
from .interrupt cimport spend
from .matrix_block cimport MatrixBlock, column_of
from .matrix_view cimport Line, line_add, line_add_dot
from .products cimport turn_block
from .vector cimport add_up, clip, dot

import numpy as np

from proxcy._numerics import costs, memory

cnp.import_array()

# Columns of a C-ordered X that are copied at a time, at least: several cache lines of each row.
cdef Py_ssize_t PANEL = 64
# A column's start is asked for this many columns before it is read.
cdef Py_ssize_t AHEAD = 3


cdef class RowPenalty:
    """``sum(weights * d**2) / 2``, where d is how far `values` lie outside their intervals.

    `values` move with ``A w``, and `columns` is A' in C order.
    `multipliers` is kept at ``weights * d``.
    """

    def __cinit__(
        self, cnp.ndarray columns not None, cnp.ndarray weights, cnp.ndarray lower,
        cnp.ndarray upper, cnp.ndarray values, cnp.ndarray multipliers,
    ):
        curvatures = columns**2 @ weights
        cdef Py_ssize_t p = length(curvatures), m = length(weights)
        self.p, self.m, self.columns = p, m, doubles(columns, p * m)
        self.weights, self.curvatures = doubles(weights, m), doubles(curvatures, p)
        self.lower, self.upper = doubles(lower, m), doubles(upper, m)
        self.values, self.multipliers = doubles(values, m), doubles(multipliers, m)
        self.owners = columns, weights, lower, upper, curvatures, values, multipliers

    cdef void move(self, Py_ssize_t j, double amount) noexcept nogil:
        cdef Py_ssize_t i
        cdef double value
        for i in range(self.m):
            self.values[i] += amount * self.columns[j * self.m + i]
        for i in range(self.m):
            value = self.values[i]
            self.multipliers[i] = (
                self.weights[i] * (value - clip(value, self.lower[i], self.upper[i]))
            )


@cython.final
cdef class Sweeper:
    """The model's Hessian is ``Z' diag(weights) Z``, where Z is the `block` less `means`.

    The `means` are zero, or the block's own under these weights. The model's gradient at w is read
    from its `gradient` at the centre and the `image`, ``weights * (block @ (w - centre))``.
    """

    def __init__(
        self, MatrixBlock block not None, cnp.ndarray means, cnp.ndarray diagonal,
        cnp.ndarray weights,
    ):
        self.read(block)
        self.weigh(doubles(weights, block.bottom))
        self.means = doubles(means, block.width)
        self.diagonal = doubles(diagonal, block.width)
        self.owners = means, diagonal, weights

    def __dealloc__(self):
        release(&self.arena)

    cdef int read(self, MatrixBlock block) except -1:
        cdef Py_ssize_t n = block.bottom
        self.block = block
        if block.by_rows:
            widest = max(int(memory.SMALL_COPY / (8 * n)), block.lines.size // 16, 1)
            self.panel_width = min(max(costs.CACHED_BLOCK // n, PANEL), widest, block.lines.size)
            self.panel = MatrixBlock(block.lines, True, None, 0, np.empty(0), 0, n)
            resize(&self.arena, &self.panel_chosen, self.panel_width)
            resize(&self.arena, &self.panel_shift, self.panel_width)
            resize(&self.arena, &self.panel_entries, n * self.panel_width)
            self.panel.chosen = self.panel_chosen
            self.panel.shift = self.panel_shift
        return 0

    cdef void weigh(self, const double* weights) noexcept nogil:
        """Equal weights are kept as one number, which spares the sweeps a vector."""
        cdef Py_ssize_t i = 1, n = self.block.bottom
        while i < n and weights[i] == weights[0]:
            i += 1
        self.weights = weights
        self.weight = 1
        if i >= n:
            self.weights = NULL
            self.weight = weights[0]
        self.total_weight = add_up(n, weights)

    cdef Line column(
        self, const Py_ssize_t* order, Py_ssize_t at, Py_ssize_t count, double* shift
    ) noexcept nogil:
        """Column ``order[at]`` and its shift. The columns must be asked for in that order."""
        cdef Py_ssize_t j, k, n = self.block.bottom
        cdef Line later
        if not self.block.by_rows:
            if at + AHEAD < count:
                later = column_of(self.block, order[at + AHEAD], 0, n)
                PREFETCH(later.values)
                PREFETCH(later.positions)
            shift[0] = self.block.shift[order[at]]
            return column_of(self.block, order[at], 0, n)
        if at % self.panel_width == 0:
            self.panel.width = min(self.panel_width, count - at)
            for k in range(self.panel.width):
                j = order[at + k]
                self.panel_chosen[k] = j if self.block.chosen == NULL else self.block.chosen[j]
                self.panel_shift[k] = self.block.shift[j]
            turn_block(self.panel, self.panel_entries)
        shift[0] = 0
        return Line(self.panel_entries + at % self.panel_width * n, NULL, n, False, False)

    cdef double sweep_over(
        self, Separable* terms, const Py_ssize_t* order, Py_ssize_t count, const double* gradient,
        double* w, double* image, double* seen,
    ) except -1 nogil:
        """Minimise along each coordinate in `order`, and keep `image` up to date.

        `seen` gets the gradient that each coordinate met. Returns the model's decrease, at least.
        """
        cdef Py_ssize_t at, j
        cdef double derivative, curvature, z, shift, decrease = 0
        cdef double total = add_up(self.block.bottom, image)
        cdef double owed = 0, owed_shift = 0  # the last move, which `image` does not have yet
        cdef Line line, moved
        for at in range(count):
            j = order[at]
            if owed != 0 and self.block.by_rows and at % self.panel_width == 0:
                line_add(moved, owed_shift, owed, self.weights, image)  # before it is overwritten
                owed = 0
            line = self.column(order, at, count, &shift)
            derivative = line_add_dot(moved, owed_shift, owed, self.weights, line, shift, image)
            derivative += gradient[j] - self.means[j] * total
            curvature = self.diagonal[j]
            owed = 0
            if self.rows is not None:
                derivative += dot(
                    self.rows.m, self.rows.columns + j * self.rows.m, self.rows.multipliers
                )
                curvature += self.rows.curvatures[j]
            seen[j] = derivative
            z = minimiser(terms, j, w[j], derivative, curvature)
            if z != w[j]:
                moved = line
                owed_shift = shift
                owed = (z - w[j]) * self.weight
                total += (z - w[j]) * self.means[j] * self.total_weight
                decrease += (curvature + terms.l2[j]) * (z - w[j]) * (z - w[j]) / 2
                if self.rows is not None:
                    self.rows.move(j, z - w[j])
                w[j] = z
            spend(&self.work, 2 * line.size + 20)
        if owed != 0:
            line_add(moved, owed_shift, owed, self.weights, image)
        return decrease

    cdef int push(
        self, const Py_ssize_t* order, Py_ssize_t count, const double* step, double* out
    ) except -1 nogil:
        """out += block @ step, over the coordinates in `order`."""
        cdef Py_ssize_t at
        cdef double shift
        cdef Line line
        for at in range(count):
            line = self.column(order, at, count, &shift)
            if step[order[at]] != 0:
                line_add(line, shift, step[order[at]], NULL, out)
            spend(&self.work, line.size + 20)
        return 0

    def sweep(
        self, cnp.ndarray l1, cnp.ndarray l2, cnp.ndarray lower, cnp.ndarray upper,
        cnp.ndarray tolerance, cnp.ndarray gradient, cnp.ndarray w, cnp.ndarray image,
        bint support_only, RowPenalty rows=None,
    ):
        """Update each coordinate of `w` once, or each free one, for the model plus `rows`.

        Returns the number of coordinates whose score exceeded `tolerance`, the number that entered
        or left the support, and the model's decrease (at least).
        """
        cdef Py_ssize_t at, j, p = self.block.width, count = 0, violations = 0, changes = 0
        cdef Separable terms = Separable(
            doubles(l1, p), doubles(l2, p), doubles(lower, p), doubles(upper, p)
        )
        cdef const double* allowed = doubles(tolerance, p)
        cdef const double* g = doubles(gradient, p)
        cdef double* x = doubles(w, p)
        cdef double* q = doubles(image, self.block.bottom)
        room = w.copy(), np.empty(p), np.empty(p, np.intp)
        cdef const double* before = doubles(room[0], p)
        cdef double* seen = doubles(room[1], p)
        cdef Py_ssize_t* order = indices(room[2], p)
        cdef double decrease
        self.rows = rows
        if rows is not None:
            if rows.p != p or p == 0:
                raise TypeError("the rows have other columns than the model")
            rows.move(0, 0)
        with nogil:
            for j in range(p):
                order[count] = j
                count += not support_only or is_free(&terms, j, x[j])
            decrease = self.sweep_over(&terms, order, count, g, x, q, seen)
            for at in range(count):
                j = order[at]
                violations += fabs(descent(&terms, j, before[j], seen[j])) > allowed[j]
                changes += is_free(&terms, j, before[j]) != is_free(&terms, j, x[j])
        return violations, changes, decrease
