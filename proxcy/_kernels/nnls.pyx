"""Non-negative least squares by orthogonal updates (Lawson and Hanson, 1974, chapter 23).

SciPy's ``nnls`` holds the GIL and cannot see Ctrl-C, and before 1.15 failed on dependent columns.
"""
cimport cython
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemv, dnrm2, drot, dswap, dtrsv
from scipy.linalg.cython_lapack cimport dlarf, dlarfg, dlartg

from .arrays cimport doubles, indices
from .interrupt cimport spend
from .vector cimport axpy, dot

import numpy as np

cnp.import_array()

cdef int ONE = 1


@cython.final
cdef class Tableau:
    """``Q' [system, target]`` by columns. The first `free` of them form a triangle."""

    cdef int m, n, free
    cdef double* entries
    cdef double* x
    cdef double* scratch
    cdef double* reflector
    cdef Py_ssize_t* order

    cdef inline double* at(self, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
        return self.entries + column * self.m + row

    cdef void swap(self, int i, int j) noexcept nogil:
        dswap(&self.m, self.at(0, i), &ONE, self.at(0, j), &ONE)
        self.x[i], self.x[j] = self.x[j], self.x[i]
        self.order[i], self.order[j] = self.order[j], self.order[i]

    cdef double residual(self) noexcept nogil:
        """Its norm at the minimum over the free variables."""
        cdef int rows = self.m - self.free
        return dnrm2(&rows, self.at(self.free, self.n), &ONE)

    cdef bint admit(self) noexcept nogil:
        """Free the steepest variable that is independent of the others and would rise, if any."""
        cdef int j, best, k = self.free, rows = self.m - k, held = self.n - k
        cdef double one = 1, zero = 0, pivot, tau, aim
        cdef double* rates = self.scratch
        cdef double* v = self.reflector
        cdef double* residual = self.at(k, self.n)
        if rows == 0 or held == 0:
            return False
        dgemv("T", &rows, &held, &one, self.at(k, k), &self.m, residual, &ONE, &zero, rates, &ONE)
        while True:
            best = 0
            for j in range(held):
                if rates[j] > rates[best]:
                    best = j
            if not rates[best] > 0:
                return False
            memcpy(v, self.at(k, k + best), rows * sizeof(double))
            dlarfg(&rows, v, v + 1, &ONE, &tau)
            pivot, v[0] = v[0], 1
            aim = residual[0] - tau * dot(rows, v, residual)
            if fabs(pivot) > 64 * DBL_EPSILON * dnrm2(&k, self.at(0, k + best), &ONE):
                if aim / pivot > 0:
                    break
            rates[best] = 0
        self.swap(k, k + best)
        dlarf("L", &rows, &held, v, &ONE, &tau, self.at(k, k + 1), &self.m, self.scratch)
        memset(self.at(k, k), 0, rows * sizeof(double))
        self.at(k, k)[0] = pivot
        self.free += 1
        return True

    cdef void hold(self, int position) noexcept nogil:
        """Put a variable at zero, and restore the triangle by rotations."""
        cdef int i, rest
        cdef double c, s, pivot
        self.x[position] = 0
        self.free -= 1
        for i in range(position, self.free):
            self.swap(i, i + 1)
            dlartg(self.at(i, i), self.at(i + 1, i), &c, &s, &pivot)
            self.at(i, i)[0], self.at(i + 1, i)[0], rest = pivot, 0, self.n - i
            drot(&rest, self.at(i, i + 1), &self.m, self.at(i + 1, i + 1), &self.m, &c, &s)

    cdef bint advance(self) noexcept nogil:
        """Move towards the minimum over the free variables. Returns whether nothing blocked it."""
        cdef int i, blocker = -1
        cdef double length = 2
        cdef double* x = self.x
        cdef double* z = self.scratch
        memcpy(z, self.at(0, self.n), self.free * sizeof(double))
        dtrsv("U", "N", "N", &self.free, self.entries, &self.m, z, &ONE)
        for i in range(self.free):
            if z[i] < 0 and x[i] / (x[i] - z[i]) < length:
                blocker, length = i, x[i] / (x[i] - z[i])
        if blocker < 0:
            memcpy(x, z, self.free * sizeof(double))
            return True
        axpy(self.free, -1.0, x, z)
        axpy(self.free, length, z, x)
        x[blocker] = 0
        for i in range(self.free - 1, -1, -1):
            if x[i] <= 0:
                self.hold(i)
        return False


def solve(system, target):
    """The x >= 0 that minimises ``norm(system @ x - target)``."""
    cdef Tableau tableau = Tableau()
    cdef Py_ssize_t m = len(target), n = system.shape[1]
    cdef Py_ssize_t idle = 0
    cdef double residual, least = INFINITY, work = 0
    cdef bint settled = True
    tableau.m, tableau.n = system.shape
    entries, x, order = np.empty((m, n + 1), order="F"), np.zeros(n), np.arange(n, dtype=np.intp)
    entries[:, :n], entries[:, n] = system, target
    room = np.empty(n + m + 1)
    tableau.entries, tableau.x = doubles(entries, m * n + m), doubles(x, n)
    tableau.order = indices(order, n)
    tableau.scratch, tableau.reflector = doubles(room, n), doubles(room, n + m) + n
    with nogil:
        # Each minimum is below the last, so a long run without a new low is a cycle on round-off.
        while not settled or (idle <= n and tableau.admit()):
            spend(&work, 6.0 * m * n)
            settled = tableau.advance()
            if settled:
                residual = tableau.residual()
                idle = 0 if residual < least * (1 - 4 * DBL_EPSILON) else idle + 1
                least = min(least, residual)
    return x[np.argsort(order)]
