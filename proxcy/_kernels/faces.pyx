"""The vector work of an active-set method on a sparse program.

On a face each line is either held at a limit or its kink, or free between two of those. A held
variable and a free row's multiplier are then known, and the rest solves a linear system.
"""
cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, frexp, ldexp

from .arrays cimport data, doubles, length
from .lines cimport AT_KINK, AT_LOWER, AT_UPPER, FAINT, LEFT, RIGHT, Lines, lines_of
from .saddle cimport Saddle

import numpy as np

cnp.import_array()

# The share of the largest terms on any line whose round-off reaches every other line.
cdef double SPREAD = 1e-3


def scaled_lines(
    cnp.ndarray lower, cnp.ndarray upper, cnp.ndarray l1, cnp.ndarray linear, cnp.ndarray units,
    Py_ssize_t variables,
):
    """The table of `lines.pxd`, for ``l1 * abs(t)`` between the limits, with t in these units.

    It is divided by the power of two, also returned, that brings what pulls it from zero near 1.
    """
    cdef Py_ssize_t i, size = length(units)
    cdef const double* unit = doubles(units, size)
    cdef const double* low = doubles(lower, size)
    cdef const double* high = doubles(upper, size)
    cdef const double* weight = doubles(l1, size)
    cdef const double* own = doubles(linear, size)
    table = np.empty((6, size))
    cdef double* out = doubles(table, 0)
    cdef bint kinked
    cdef double pull = 0
    cdef int exponent
    with nogil:
        for i in range(size):
            kinked = weight[i] > 0 and low[i] < 0 < high[i]
            out[i] = low[i] / unit[i]
            out[2 * size + i] = high[i] / unit[i]
            out[size + i] = 0 if kinked else out[2 * size + i]
            out[3 * size + i] = (-weight[i] if low[i] < 0 else weight[i]) * unit[i]
            out[4 * size + i] = weight[i] * unit[i] if kinked else out[3 * size + i]
            out[5 * size + i] = own[i] * unit[i] if i < variables else own[i] / unit[i] / unit[i]
            pull = max(pull, out[i], -out[2 * size + i])
            if i < variables:
                pull = max(pull, fabs(out[5 * size + i]))
        frexp(pull, &exponent)
        pull = ldexp(1, min(max(exponent, -1000), 1000))
        for i in range(5 * size + variables):
            out[i] *= 1 / pull
    return table, pull


@cython.final
cdef class Face:
    """`point` holds the variables and the rows' multipliers, and `places` where each line is.

    `diagonal` and `right` state the system for a correction to the point. `largest` is the largest
    entry of `right`. At first no line is held that can move, but for those with a kink.
    """

    cdef Saddle matrix
    cdef Lines f
    cdef object arrays
    cdef readonly cnp.ndarray point, diagonal, right, places
    cdef readonly double largest
    cdef signed char* place
    cdef double* u
    cdef double* image
    cdef double* sizes
    cdef double primal, dual  # the least sizes of a value and of a multiplier

    def __init__(self, Saddle matrix, cnp.ndarray lines):
        self.matrix, self.f = matrix, lines_of(lines, matrix.size)
        by_line, self.places = np.zeros((5, matrix.size)), np.zeros(matrix.size, np.int8)
        self.arrays = lines, by_line
        self.point, self.diagonal, self.right = by_line[:3]
        self.place = <signed char*> data(self.places, cnp.NPY_INT8, 0)
        self.u = doubles(by_line, 0)
        self.image = self.u + 3 * <Py_ssize_t> matrix.size
        self.sizes = self.image + matrix.size
        cdef int i
        for i in range(matrix.size):
            if self.f.lower[i] < self.f.upper[i]:
                self.place[i] = AT_KINK if self.f.left[i] < self.f.right[i] else LEFT

    cdef inline double _known(self, int i) noexcept nogil:
        """The value of a line that is held, and the slope of one that is free."""
        cdef int place = self.place[i]
        if place & 1:
            return self.f.left[i] if place == LEFT else self.f.right[i]
        if place == AT_LOWER:
            return self.f.lower[i]
        return self.f.kink[i] if place == AT_KINK else self.f.upper[i]

    def locate(self, double noise):
        """Set `places` from the point: a variable by its value, a row by any multiplier too."""
        cdef Lines f = self.f
        cdef double t, y, room
        cdef int i
        with nogil:
            self.matrix.multiply(self.u, self.image, self.sizes)
            for i in range(self.matrix.size):
                t, y, room = self.u[i], self.u[i], 0
                if i >= self.matrix.variables:
                    t, room = self.image[i], noise * self.sizes[i]
                    t = f.lower[i] if y < f.left[i] and f.lower[i] > -INFINITY else t
                    t = f.upper[i] if y > f.right[i] and f.upper[i] < INFINITY else t
                    t = f.kink[i] if f.left[i] < y < f.right[i] and y != 0 else t
                if t <= f.lower[i] + room or f.lower[i] == f.upper[i]:
                    self.place[i] = AT_LOWER
                elif t >= f.upper[i] - room:
                    self.place[i] = AT_UPPER
                elif fabs(t - f.kink[i]) <= room:
                    self.place[i] = AT_KINK
                else:
                    self.place[i] = LEFT if t < f.kink[i] else RIGHT

    def enter(self):
        """Put what the face determines into the point, and set `diagonal`."""
        cdef double* diagonal = doubles(self.diagonal, 0)
        cdef int i, n = self.matrix.variables
        with nogil:
            for i in range(n):
                if self.place[i] & 1:
                    diagonal[i] = self.matrix.diagonal[i]
                else:
                    diagonal[i], self.u[i] = INFINITY, self._known(i)
            for i in range(n, self.matrix.size):
                if self.place[i] & 1:
                    diagonal[i], self.u[i] = -INFINITY, self._known(i)
                else:
                    diagonal[i] = -self.f.linear[i]

    def measure(self):
        """Set `right`. Returns the largest residual, relative to its terms."""
        cdef double* right = doubles(self.right, 0)
        cdef double* image = self.image
        cdef double* sizes = self.sizes
        cdef double term, error = 0, largest = 0, primal = FAINT, dual = FAINT
        cdef int i, n = self.matrix.variables
        with nogil:
            self.matrix.multiply(self.u, image, sizes)
            for i in range(n):
                term = self.matrix.diagonal[i] * self.u[i]
                image[i] += term + self.f.linear[i]
                sizes[i] += fabs(term) + fabs(self.f.linear[i])
                right[i] = -image[i] - self._known(i) if self.place[i] & 1 else 0
                primal, dual = max(primal, fabs(self.u[i])), max(dual, sizes[i])
            for i in range(n, self.matrix.size):
                term = self.f.linear[i] * self.u[i]
                sizes[i] += fabs(term)
                right[i] = 0 if self.place[i] & 1 else self._known(i) + term - image[i]
            self.primal, self.dual = SPREAD * primal, SPREAD * dual
            for i in range(self.matrix.size):
                sizes[i] += self.dual if i < n else self.primal
                largest = max(largest, fabs(right[i]))
                term = fabs(right[i]) / sizes[i]
                error = error if term <= error else term if term == term else INFINITY
        self.largest = largest
        return error

    def worth(self):
        """What the residual of the last `measure` may do to the objective, beside its terms."""
        cdef const double* right = doubles(self.right, 0)
        cdef double change = 0, terms = FAINT * FAINT
        cdef int i
        for i in range(self.matrix.size):
            change += fabs(self.u[i] * right[i])
        for i in range(self.matrix.variables):
            terms += fabs(self.u[i] * self.f.linear[i]) + self.matrix.diagonal[i] * self.u[i] ** 2
        for i in range(self.matrix.variables, self.matrix.size):
            terms += fabs(self.image[i] * self.f.right[i]) + self.f.linear[i] * self.u[i] ** 2
        return change / terms

    def exchange(self, double noise):
        """Hold the free lines that have left their piece, and free the held ones whose multiplier
        is out of range, by over `noise` times their terms at the last `measure`. Counts them.
        """
        cdef Lines f = self.f
        cdef double t, y, low, high, room
        cdef int i, place, n = self.matrix.variables
        cdef Py_ssize_t wrong = 0
        cdef bint kinked
        with nogil:
            for i in range(self.matrix.size):
                place, kinked = self.place[i], f.left[i] < f.right[i]
                if place & 1:
                    low = f.lower[i] if place == LEFT else f.kink[i]
                    high = f.kink[i] if place == LEFT else f.upper[i]
                    t = self.u[i] if i < n else self.image[i]
                    room = noise * (self.primal + fabs(t) if i < n else self.sizes[i])
                    if t < low - room or t > high + room:
                        wrong += 1
                        self.place[i] = place - 1 if t < low else place + 1 if kinked else AT_UPPER
                elif f.lower[i] < f.upper[i]:
                    if place == AT_KINK:
                        low, high = f.left[i], f.right[i]
                    elif place == AT_LOWER:
                        low, high = -INFINITY, f.left[i]
                    else:
                        low, high = f.right[i], INFINITY
                    y = -self.image[i] if i < n else self.u[i]
                    room = noise * (self.sizes[i] if i < n else self.dual + fabs(y))
                    if y < low - room or y > high + room:
                        wrong += 1
                        self.place[i] = place + 1 if y > high else place - 1 if kinked else LEFT
        return wrong
