"""The ADMM iteration on ``f(x) + g(z)`` with ``x = z`` (Boyd and others, 2011), over-relaxed:

    x = prox[f / rho](z - u),   s = a x + (1 - a) z + u,   z = prox[g / rho](s),   u = s - z.

With a matrix between the two, x is the image of the variables and the first prox is the x-step.
"""
cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, sqrt

from .arrays cimport doubles, length
from .interrupt cimport spend
from .oracles cimport Prox

import numpy as np

cnp.import_array()

cdef double LEAST_MOVE = 5


@cython.final
cdef class AdmmLoop:
    """Both proxes are in the metric ``diag(metric)``, and so are the residuals.

    `x`, `z` and `u` change in place; `target` is what the x-step was last given.
    """

    cdef readonly cnp.ndarray x, z, u, target, metric
    cdef readonly double rho, primal, dual
    cdef readonly Py_ssize_t count
    cdef double relaxation, work, least, most
    cdef Py_ssize_t due, moves
    cdef cnp.ndarray old_z, old_u

    def __cinit__(
        self, cnp.ndarray z, cnp.ndarray u, cnp.ndarray metric, double rho, double least,
        double most, double relaxation=1.6,
    ):
        self.x, self.z, self.u, self.target = z.copy(), z.copy(), u.copy(), z.copy()
        self.old_z, self.old_u, self.metric = z.copy(), u.copy(), metric
        self.rho, self.least, self.most, self.relaxation = rho, least, most, relaxation
        self.primal, self.dual, self.due = INFINITY, INFINITY, 10

    def run(self, Prox first not None, Prox second not None, Py_ssize_t count):
        """Iterate up to `count` times, ending early if rho changes. Says how often."""
        cdef Py_ssize_t i, done = 0, n = length(self.z)
        if first.size != n or second.size != n:
            raise TypeError("the proxes do not match z")
        cdef double* x = doubles(self.x, n)
        cdef double* z = doubles(self.z, n)
        cdef double* u = doubles(self.u, n)
        cdef double* target = doubles(self.target, n)
        cdef const double* metric = doubles(self.metric, n)
        cdef double step = 1 / self.rho, a = self.relaxation, before
        if count > 0 and self.count >= self.due and self.balance():
            return 0
        count = min(count, self.due - self.count)
        last = np.empty(n)
        cdef double* last_z = doubles(last, n)
        with nogil:
            while done < count:
                spend(&self.work, first.cost + second.cost + 100)
                for i in range(n):
                    target[i] = z[i] - u[i]
                first.apply(target, step, x)
                for i in range(n):
                    last_z[i] = z[i]
                    u[i] += z[i] + a * (x[i] - z[i])
                second.apply(u, step, z)
                for i in range(n):
                    u[i] -= z[i]
                done += 1
            self.primal, self.dual = 0, 0
            for i in range(n):
                before = last_z[i] if done else z[i]
                self.primal += metric[i] * (x[i] - z[i]) ** 2
                self.dual += metric[i] * (z[i] - before) ** 2
            self.primal, self.dual = sqrt(self.primal), sqrt(self.dual)
        self.count += done
        return done

    cdef double norm(self, v) except? -1:
        return sqrt((self.metric * v) @ v)

    cdef bint balance(self) except -1:
        """Move rho to where z and the multipliers travel equally far, if that is a large move.

        The checks come by count and ever more seldom, so rho settles and ADMM's theory applies.
        """
        cdef double primal = self.norm(self.z - self.old_z), dual = self.norm(self.u - self.old_u)
        cdef double size = self.norm(self.z) + self.norm(self.u), factor = 1
        if max(primal, dual) > 1e-13 * size:
            factor = min(max(dual / max(primal, 1e-300), 1e-4), 1e4)
        rho = min(max(self.rho * sqrt(factor), self.least), self.most)
        cdef bint moved = not 1 / LEAST_MOVE < rho / self.rho < LEAST_MOVE
        if moved:
            self.u *= self.rho / rho
            self.rho, self.moves = rho, self.moves + 1
        self.old_z, self.old_u = self.z.copy(), self.u.copy()
        self.due = self.count + 10 + self.count // 4
        return moved
