"""Coordinate descent on a quadratic model, reading the columns of X instead of a Gram matrix."""
cimport cython
cimport numpy as cnp
from libc.math cimport fabs

from .arrays cimport doubles, doubles_or_null, indices, length
from .coordinate cimport Separable, descent, is_free, minimiser
from .interrupt cimport spend
from .matrix_view cimport Line, MatrixView, line_add, line_add_dot, line_at
from .vector cimport clip, dot

cnp.import_array()


@cython.final
cdef class RowPenalty:
    """``sum(weights * d**2) / 2``, where d is how far `values` lie outside their intervals.

    `values` move with ``A w``, and `columns` is A' in C order. `prices` is kept at ``weights * d``.
    """

    cdef Py_ssize_t p, m
    cdef const double* columns
    cdef const double* weights
    cdef const double* lower
    cdef const double* upper
    cdef const double* curvatures
    cdef double* values
    cdef double* prices
    cdef object owners

    def __cinit__(
        self, cnp.ndarray columns not None, cnp.ndarray weights, cnp.ndarray lower,
        cnp.ndarray upper, cnp.ndarray values, cnp.ndarray prices,
    ):
        curvatures = columns**2 @ weights
        cdef Py_ssize_t p = length(curvatures), m = length(weights)
        self.p, self.m, self.columns = p, m, doubles(columns, p * m)
        self.weights, self.curvatures = doubles(weights, m), doubles(curvatures, p)
        self.lower, self.upper = doubles(lower, m), doubles(upper, m)
        self.values, self.prices = doubles(values, m), doubles(prices, m)
        self.owners = columns, weights, lower, upper, curvatures, values, prices

    cdef void move(self, Py_ssize_t j, double amount) noexcept nogil:
        cdef Py_ssize_t i
        cdef double value
        for i in range(self.m):
            self.values[i] += amount * self.columns[j * self.m + i]
        for i in range(self.m):
            value = self.values[i]
            self.prices[i] = self.weights[i] * (value - clip(value, self.lower[i], self.upper[i]))


@cython.final
cdef class Sweeper:
    """The model's Hessian is ``Z' diag(weights) Z``, where Z is X less `means`.

    X is the chosen `columns` of `lines`, each less its `shift`. The `means` are zero, or X's own
    under these weights. Equal weights may be given as `weight` alone, with `weights` None.
    """

    cdef MatrixView lines
    cdef Py_ssize_t p
    cdef const Py_ssize_t* columns
    cdef const double* shift
    cdef const double* means
    cdef const double* diagonal
    cdef const double* weights
    cdef double weight, total_weight, work
    cdef object owners

    def __cinit__(
        self, MatrixView lines not None, cnp.ndarray columns, cnp.ndarray shift, cnp.ndarray means,
        cnp.ndarray diagonal, cnp.ndarray weights, double weight,
    ):
        cdef Py_ssize_t j, p = length(columns)
        self.lines, self.p, self.columns = lines, p, indices(columns, p)
        self.shift, self.means = doubles(shift, p), doubles(means, p)
        self.diagonal, self.weights = doubles(diagonal, p), doubles_or_null(weights, lines.size)
        self.weight = weight if weights is None else 1
        self.total_weight = weight * lines.size if weights is None else weights.sum()
        self.owners = columns, shift, means, diagonal, weights
        for j in range(p):
            if not 0 <= self.columns[j] < lines.count:
                raise IndexError("a column lies outside the matrix")

    def sweep(
        self, cnp.ndarray l1, cnp.ndarray l2, cnp.ndarray lower, cnp.ndarray upper,
        cnp.ndarray tolerance, cnp.ndarray gradient, cnp.ndarray w, cnp.ndarray image,
        bint support_only, RowPenalty rows=None,
    ):
        """Update each coordinate of `w` once, or each free one, for the model plus `rows`.

        `gradient` is the model's at its centre, and `image` is ``weights * (X @ (w - centre))``,
        which is kept so. Returns the number of coordinates whose slope exceeded `tolerance`, the
        number that entered or left the support, and the model's decrease (at least).
        """
        cdef Py_ssize_t j, p = self.p, violations = 0, changes = 0
        cdef Separable terms
        terms.l1, terms.l2 = doubles(l1, p), doubles(l2, p)
        terms.lower, terms.upper = doubles(lower, p), doubles(upper, p)
        cdef const double* allowed = doubles(tolerance, p)
        cdef const double* g = doubles(gradient, p)
        cdef double* x = doubles(w, p)
        cdef double* q = doubles(image, self.lines.size)
        cdef double slope, curvature, z, decrease = 0, total = image.sum()
        cdef double owed = 0, owed_shift = 0  # the last move, which `image` does not have yet
        cdef Line line, moved
        if rows is not None:
            if rows.p != p or p == 0:
                raise TypeError("the rows have other columns than the model")
            rows.move(0, 0)
        with nogil:
            for j in range(p):
                if support_only and not is_free(&terms, j, x[j]):
                    continue
                line = line_at(self.lines, self.columns[j])
                slope = line_add_dot(moved, owed_shift, owed, self.weights, line, self.shift[j], q)
                slope, owed = g[j] + slope - self.means[j] * total, 0
                curvature = self.diagonal[j]
                if rows is not None:
                    slope += dot(rows.m, rows.columns + j * rows.m, rows.prices)
                    curvature += rows.curvatures[j]
                violations += fabs(descent(&terms, j, x[j], slope)) > allowed[j]
                z = minimiser(&terms, j, x[j], slope, curvature)
                if z != x[j]:
                    changes += is_free(&terms, j, x[j]) != is_free(&terms, j, z)
                    moved, owed_shift, owed = line, self.shift[j], (z - x[j]) * self.weight
                    total += (z - x[j]) * self.means[j] * self.total_weight
                    decrease += (curvature + terms.l2[j]) * (z - x[j]) * (z - x[j]) / 2
                    if rows is not None:
                        rows.move(j, z - x[j])
                    x[j] = z
                spend(&self.work, 2 * line.size + 20)
            if owed != 0:
                line_add(moved, owed_shift, owed, self.weights, q)
        return violations, changes, decrease
