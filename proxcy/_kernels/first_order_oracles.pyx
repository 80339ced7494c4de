"""Smooth functions and proxes behind one interface, so that one loop serves every problem."""
cimport cython
cimport numpy as cnp
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dtrsv

from proxcy._kernels.diagonal cimport (
    SCRATCH_PER_ENTRY,
    Separable,
    each,
    prox_groups,
    prox_l1_ball,
    prox_l2_ball,
    prox_separable,
    prox_sum,
    separable,
)

from .arrays cimport doubles, indices, length
from .vector cimport axpy, dot

import numpy as np

cnp.import_array()

# Ctrl-C is looked for after about this many operations, so after every call to Python.
cdef double CALLBACK_COST = 1e8
# The operations for each entry in a prox that searches for a multiplier.
cdef double ENTRY_COST = 30


cdef cnp.ndarray copy_of(Py_ssize_t size, const double* x):
    cdef cnp.ndarray array = np.empty(size)
    memcpy(cnp.PyArray_DATA(array), x, size * sizeof(double))
    return array


cdef class SmoothOracle:
    """``function(x)`` returns the value and the gradient, or infinity and None."""

    def __init__(self, Py_ssize_t size, function, bint quadratic=False):
        self.size, self.function, self.quadratic = size, function, quadratic
        self.cost = CALLBACK_COST

    cdef int evaluate(self, const double* x, double* value, double* gradient) except -1 nogil:
        with gil:
            value[0], found = self.function(copy_of(self.size, x))
            if found is not None:
                memcpy(gradient, doubles(found, self.size), self.size * sizeof(double))
        return 0


@cython.final
cdef class Gram(SmoothOracle):
    """``gradient' d + d' hessian d / 2`` at ``d = x - centre``. Its rows are contiguous."""

    cdef const double* hessian
    cdef const double* centre
    cdef const double* gradient
    cdef Py_ssize_t stride
    cdef object owners

    def __init__(self, cnp.ndarray hessian, cnp.ndarray centre, cnp.ndarray gradient):
        cdef Py_ssize_t n = length(centre)
        if (<object> hessian).shape != (n, n):
            raise TypeError("the Hessian does not match the centre")
        self.size, self.quadratic, self.cost = n, True, <double> n * n
        self.hessian, self.stride = doubles(hessian[0], n), hessian.strides[0] // 8
        self.centre, self.gradient = doubles(centre, n), doubles(gradient, n)
        self.owners = hessian, centre, gradient

    cdef int evaluate(self, const double* x, double* value, double* gradient) except -1 nogil:
        cdef Py_ssize_t i, j, n = self.size, held = 0
        cdef double moves[4]
        cdef const double* rows[4]
        cdef double total = 0
        memcpy(gradient, self.gradient, n * sizeof(double))
        # Only the entries that have moved cost anything; four of them share a pass.
        for j in range(n):
            if x[j] != self.centre[j]:
                moves[held], rows[held] = x[j] - self.centre[j], self.hessian + j * self.stride
                held += 1
                if held == 4:
                    add_four(n, moves, rows[0], rows[1], rows[2], rows[3], gradient)
                    held = 0
        for i in range(held):
            axpy(n, moves[i], rows[i], gradient)
        for j in range(n):
            total += (x[j] - self.centre[j]) * (gradient[j] + self.gradient[j])
        value[0] = total / 2
        return 0


cdef inline void add_four(
    Py_ssize_t n, const double* scales, const double* p, const double* q, const double* r,
    const double* s, double* out,
) noexcept nogil:
    cdef double a = scales[0], b = scales[1], c = scales[2], d = scales[3]
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += (a * p[i] + b * q[i]) + (c * r[i] + d * s[i])


cdef class Prox:
    """``function(x, step)`` returns the prox."""

    def __init__(self, Py_ssize_t size, function):
        self.size, self.function, self.cost = size, function, CALLBACK_COST

    def __call__(self, cnp.ndarray x, double step):
        z = np.empty(self.size)
        self.apply(doubles(x, self.size), step, doubles(z, 0))
        return z

    cdef int apply(self, const double* x, double step, double* z) except -1 nogil:
        with gil:
            result = self.function(copy_of(self.size, x), step)
            memcpy(z, doubles(result, self.size), self.size * sizeof(double))
        return 0


cdef enum Coupling:
    NOTHING, TOTAL, L1_BALL, L2_BALL, GROUPS


@cython.final
cdef class DiagonalProx(Prox):
    """A separable term and at most one more in the metric ``diag(metric)``: see diagonal.pxd.

    `groups` is (starts, members, weights, scale). The separable term then speaks of ``scale * x``.
    The metric is read anew at each call.
    """

    cdef readonly double multiplier  # of the constraint, in the last call
    cdef Coupling coupling
    cdef Separable terms
    cdef double level
    cdef const double* metric
    cdef double* stiffness
    cdef double* scratch
    cdef Py_ssize_t n_groups
    cdef const Py_ssize_t* starts
    cdef const Py_ssize_t* members
    cdef const double* weights
    cdef const double* scale
    cdef object owners

    def __init__(
        self, cnp.ndarray metric, cnp.ndarray l1, cnp.ndarray l2, cnp.ndarray lower,
        cnp.ndarray upper, *, total=None, l1_radius=None, l2_radius=None, groups=None,
    ):
        cdef Py_ssize_t n = length(metric)
        self.size, self.cost = n, ENTRY_COST * n
        self.metric = doubles(metric, n)
        if total is not None:
            self.coupling, self.level = TOTAL, total
        elif l1_radius is not None:
            self.coupling, self.level = L1_BALL, l1_radius
        elif l2_radius is not None:
            self.coupling, self.level = L2_BALL, l2_radius
        elif groups is not None:
            self.coupling, self.n_groups = GROUPS, length(groups[0]) - 1
            self.starts = indices(groups[0], 1)
            self.members = indices(groups[1], self.starts[self.n_groups])
            self.weights, self.scale = doubles(groups[2], self.n_groups), doubles(groups[3], n)
        room = np.empty(n * (1 + SCRATCH_PER_ENTRY if self.coupling in (TOTAL, L1_BALL) else 2))
        self.stiffness = doubles(room, 0)
        self.scratch = self.stiffness + n
        self.terms = separable(
            self.stiffness, doubles(l1, n), doubles(l2, n), doubles(lower, n), doubles(upper, n)
        )
        self.owners = metric, l1, l2, lower, upper, groups, room

    cdef int apply(self, const double* x, double step, double* z) except -1 nogil:
        cdef Py_ssize_t i, n = self.size
        cdef double rate = 1 / step, guess = self.multiplier
        for i in range(n):
            self.stiffness[i] = rate * self.metric[i]
        if self.coupling == NOTHING:
            prox_separable(n, x, &self.terms, z)
        elif self.coupling == TOTAL:
            self.multiplier = prox_sum(n, x, &self.terms, self.level, guess, z, self.scratch)
        elif self.coupling == L1_BALL:
            self.multiplier = prox_l1_ball(n, x, &self.terms, self.level, guess, z, self.scratch)
        elif self.coupling == L2_BALL:
            self.multiplier = prox_l2_ball(n, x, &self.terms, self.level, guess, z, self.scratch)
        else:
            for i in range(n):
                self.scratch[i] = self.scale[i] * x[i]
                self.stiffness[i] /= self.scale[i] * self.scale[i]
            prox_groups(
                n, self.scratch, &self.terms, self.n_groups, self.starts, self.members,
                each(self.weights, 0), z,
            )
            for i in range(n):
                z[i] /= self.scale[i]
        return 0


@cython.final
cdef class Stack(Prox):
    """One prox on the first entries, and another on the rest."""

    cdef Prox first, rest

    def __init__(self, Prox first not None, Prox rest not None):
        self.first, self.rest = first, rest
        self.size, self.cost = first.size + rest.size, first.cost + rest.cost

    cdef int apply(self, const double* x, double step, double* z) except -1 nogil:
        self.first.apply(x, step, z)
        return self.rest.apply(x + self.first.size, step, z + self.first.size)


@cython.final
cdef class CholeskyStep(Prox):
    """K w for the w that minimises a quadratic plus ``norm(K w - x, metric)**2 / (2 step)``.

    K is `copies` identity matrices above `rows`, which is in C order or CSR. The quadratic has
    `gradient` at a centre that K maps to `image`. `factor` is the lower Cholesky factor, in Fortran
    order, of the whole Hessian at the one step that will be used.
    """

    cdef int n
    cdef Py_ssize_t copies, m
    cdef double* factor
    cdef double* move
    cdef const double* metric
    cdef const double* image
    cdef const double* gradient
    cdef const double* entries
    cdef const Py_ssize_t* columns  # NULL for dense rows
    cdef const Py_ssize_t* starts
    cdef object owners

    def __init__(
        self, cnp.ndarray factor, Py_ssize_t copies, rows, cnp.ndarray metric, cnp.ndarray image,
        cnp.ndarray gradient,
    ):
        cdef Py_ssize_t n = length(gradient), m = rows.shape[0]
        self.n, self.m, self.copies, self.size = n, m, copies, copies * n + m
        move = np.empty(n)
        self.factor, self.move = doubles(factor, n * n), doubles(move, n)
        self.metric, self.image = doubles(metric, self.size), doubles(image, self.size)
        self.gradient, self.cost = doubles(gradient, n), <double> n * n + 2.0 * rows.size
        if isinstance(rows, np.ndarray):
            rows = np.ascontiguousarray(rows)
            self.entries = doubles(rows, m * n)
        else:
            rows = rows.indptr.astype(np.intp), rows.indices.astype(np.intp), rows.data.copy()
            self.starts = indices(rows[0], m + 1)
            self.columns = indices(rows[1], self.starts[m])
            self.entries = doubles(rows[2], self.starts[m])
        self.owners = factor, rows, metric, image, gradient, move

    cdef int apply(self, const double* x, double step, double* z) except -1 nogil:
        cdef Py_ssize_t i, j, k, n = self.n, top = self.copies * n
        cdef double rho = 1 / step, total
        cdef double* move = self.move
        cdef int one = 1
        for i in range(self.size):
            z[i] = rho * self.metric[i] * (x[i] - self.image[i])
        for j in range(n):
            move[j] = -self.gradient[j]
        for k in range(self.copies):
            axpy(n, 1.0, z + k * n, move)
        for i in range(self.m):
            if self.starts == NULL:
                axpy(n, z[top + i], self.entries + i * n, move)
            else:
                for k in range(self.starts[i], self.starts[i + 1]):
                    move[self.columns[k]] += z[top + i] * self.entries[k]
        if n:  # BLAS refuses a stride of zero.
            dtrsv("L", "N", "N", &self.n, self.factor, &self.n, move, &one)
            dtrsv("L", "T", "N", &self.n, self.factor, &self.n, move, &one)
        memcpy(z, self.image, self.size * sizeof(double))
        for k in range(self.copies):
            axpy(n, 1.0, move, z + k * n)
        for i in range(self.m):
            if self.starts == NULL:
                total = dot(n, self.entries + i * n, move)
            else:
                total = 0
                for k in range(self.starts[i], self.starts[i + 1]):
                    total += self.entries[k] * move[self.columns[k]]
            z[top + i] += total
        return 0
