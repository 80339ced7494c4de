"""The Cholesky factor of a principal submatrix, kept up to date as its members change.

``R' R = H[members, members] + DAMPING diag(H)``, with R upper triangular and stored by rows (to
LAPACK, a lower factor stored by columns). The damping makes a singular H ordinary: a Newton step
through R is a proximal point step, which always descends and runs along a flat direction until
something blocks it.
"""
cimport cython
cimport numpy as cnp
from libc.math cimport sqrt
from libc.string cimport memcpy, memmove
from scipy.linalg.cython_blas cimport dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dlacn2

from .arrays cimport data, doubles, indices
from .interrupt cimport spend
from .vector cimport axpy, dot

import numpy as np

cnp.import_array()

# Well above the round-off in a Gram matrix and its factor, relative to the diagonal.
cdef double DAMPING = 1e-12
cdef Py_ssize_t BLOCK = 96
# With fewer new members, or a smaller factor, a BLAS call costs more than it saves.
cdef Py_ssize_t FEWEST = 4, SMALLEST = 32


cdef inline double pivot(double remainder, double diagonal) noexcept nogil:
    return sqrt(max(remainder, DAMPING / 2 * diagonal))


@cython.final
cdef class Factor:
    cdef int reserve(self, Py_ssize_t capacity) except -1:
        """Make room for `capacity` members, keeping the present ones."""
        if capacity <= self.capacity:
            return 0
        # An odd number of cache lines a row keeps a column from landing in one cache set.
        cdef Py_ssize_t i, stride = capacity if capacity < 16 else (capacity + 7) // 8 * 8 | 8
        owners = np.empty(capacity * stride), np.empty(capacity, np.intp), np.empty(capacity)
        cdef double* rows = doubles(owners[0], 0)
        cdef Py_ssize_t* members = indices(owners[1], 0)
        for i in range(self.size):
            members[i] = self.members[i]
            memcpy(
                rows + i * stride + i, self.rows + i * self.stride + i,
                (self.size - i) * sizeof(double),
            )
        self.rows, self.members, self.scratch = rows, members, doubles(owners[2], 0)
        self.capacity, self.stride, self.owners = capacity, stride, owners
        return 0

    cdef int append(
        self, Matrix matrix, const double* diagonal, const Py_ssize_t* new, Py_ssize_t count
    ) except -1 nogil:
        """Add members. `diagonal`, which is positive, stands in for the matrix's own."""
        cdef Py_ssize_t i, k, block, size
        cdef const double* source
        cdef double* column = self.scratch
        cdef double* row
        if self.size + count > self.capacity:
            with gil:
                self.reserve(max(self.size + count, 2 * self.capacity))
            column = self.scratch
        while count:
            size = self.size
            block = min(count, BLOCK) if count >= FEWEST and size + count >= SMALLEST else 1
            memcpy(self.members + size, new, block * sizeof(Py_ssize_t))
            if block == 1:
                source = matrix.entries + new[0] * matrix.stride
                for i in range(size):
                    column[i] = source[self.members[i]]
                self.forward(column)
                for i in range(size):
                    self.rows[i * self.stride + size] = column[i]
                self.rows[size * self.stride + size] = pivot(
                    diagonal[new[0]] * (1 + DAMPING) - dot(size, column, column), diagonal[new[0]]
                )
            else:
                for k in range(block):
                    source = matrix.entries + new[k] * matrix.stride
                    row = self.rows + size + k
                    for i in range(size + k):
                        row[i * self.stride] = source[self.members[i]]
                    row[(size + k) * self.stride] = diagonal[new[k]] * (1 + DAMPING)
                self.append_block(block, diagonal)
            self.size += block
            new += block
            count -= block
            spend(&self.work, 0.2 * block * size * size)
        return 0

    cdef void append_block(self, Py_ssize_t count, const double* diagonal) noexcept nogil:
        """Factor `count` new columns that hold the matrix's entries."""
        cdef int m = count, n = self.size, stride = self.stride
        cdef double one = 1, minus_one = -1, root
        cdef double* border = self.rows + self.size
        cdef double* corner = border + self.size * self.stride
        cdef double* row
        cdef Py_ssize_t i, k
        if n:
            dtrsm("R", "L", "T", "N", &m, &n, &one, self.rows, &stride, border, &stride)
            dsyrk("L", "N", &m, &n, &minus_one, border, &stride, &one, corner, &stride)
        for i in range(count):
            row = corner + i * self.stride
            root = row[i] = pivot(row[i], diagonal[self.members[self.size + i]])
            for k in range(i + 1, count):
                row[k] *= 1 / root
            for k in range(i + 1, count):
                axpy(count - k, -row[k], row + k, corner + k * self.stride + k)

    cdef void remove(self, Py_ssize_t position, double* forward) noexcept nogil:
        """Drop a member by Givens rotations. `forward` (or NULL) is R^-T b and stays so."""
        cdef Py_ssize_t i, k, last = self.size - 1
        cdef double* spike = self.scratch
        cdef double* above
        cdef const double* below
        cdef double radius, cosine, sine, value, carried = 0
        for i in range(position):
            above = self.rows + i * self.stride + position
            memmove(above, above + 1, (last - position) * sizeof(double))
        memcpy(
            spike + position, self.rows + position * self.stride + position + 1,
            (last - position) * sizeof(double),
        )
        if forward != NULL:
            carried = forward[position]
        for i in range(position, last):
            above = self.rows + i * self.stride
            below = above + self.stride + 1
            radius = sqrt(below[i] * below[i] + spike[i] * spike[i])
            cosine, sine = below[i] / radius, spike[i] / radius
            above[i] = radius
            for k in range(i + 1, last):
                value = below[k]
                above[k] = cosine * value + sine * spike[k]
                spike[k] = cosine * spike[k] - sine * value
            if forward != NULL:
                forward[i] = cosine * forward[i + 1] + sine * carried
                carried = cosine * carried - sine * forward[i + 1]
            self.members[i] = self.members[i + 1]
        self.size = last

    cdef void forward(self, double* x) noexcept nogil:
        """x = R^-T x."""
        cdef Py_ssize_t i
        cdef const double* row
        for i in range(self.size):
            if x[i] != 0:
                row = self.rows + i * self.stride + i
                x[i] /= row[0]
                axpy(self.size - i - 1, -x[i], row + 1, x + i + 1)

    cdef void backward(self, double* x) noexcept nogil:
        """x = R^-1 x."""
        cdef Py_ssize_t i
        cdef const double* row
        for i in range(self.size - 1, -1, -1):
            row = self.rows + i * self.stride + i
            x[i] = (x[i] - dot(self.size - i - 1, row + 1, x + i + 1)) / row[0]

    cdef void multiply(self, const double* x, double* out) noexcept nogil:
        """out = R x."""
        cdef Py_ssize_t i
        for i in range(self.size):
            out[i] = dot(self.size - i, self.rows + i * self.stride + i, x + i)

    cdef double least_pivot(self, const double* diagonal) noexcept nogil:
        cdef Py_ssize_t i
        cdef double least = 1, root
        for i in range(self.size):
            root = self.rows[i * self.stride + i]
            least = min(least, root * root / diagonal[self.members[i]])
        return least

    def condition(self):
        """An estimate of the condition number of the submatrix, scaled to a unit diagonal."""
        cdef int n = self.size, wanted = 0
        cdef int state[3]
        cdef double estimate = 0
        cdef Py_ssize_t i, k
        if n == 0:
            return 1.0
        room, integers = np.zeros(3 * n), np.empty(n, np.intc)
        cdef int* signs = <int*> data(integers, cnp.NPY_INT, 0)
        cdef double* x = doubles(room, 0)
        cdef double* norms = x + n
        with nogil:
            for i in range(n):
                for k in range(i, n):
                    norms[k] += self.rows[i * self.stride + k] * self.rows[i * self.stride + k]
                norms[i] = sqrt(norms[i])
            # LAPACK estimates the 1-norm of the inverse from a few products. The matrix's own is
            # taken as 1: it is round-off relative to the diagonal that the inverse magnifies.
            dlacn2(&n, x + 2 * n, x, signs, &estimate, &wanted, state)
            while wanted:
                for i in range(n):
                    x[i] *= norms[i]
                self.forward(x)
                self.backward(x)
                for i in range(n):
                    x[i] *= norms[i]
                dlacn2(&n, x + 2 * n, x, signs, &estimate, &wanted, state)
        return estimate if estimate > 0 else np.inf
