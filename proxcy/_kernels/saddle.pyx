"""The symmetric matrix ``[[P, A'], [A, 0]]`` of a program's optimality conditions.

It has a *line* for each variable and then for each row. It acts on the variables followed by the
rows' multipliers.
"""
cimport cython
cimport numpy as cnp
from libc.math cimport fabs, frexp, ldexp, sqrt

from .arrays cimport data, doubles, indices, length

import numpy as np

cnp.import_array()


cdef inline double power_of_two(double value) noexcept nogil:
    """The nearest one, by which scaling is exact."""
    cdef int exponent
    frexp(value * sqrt(0.5), &exponent)
    return ldexp(1, exponent)


@cython.final
cdef class Saddle:
    """From P above A, compressed by rows and without repeats. P's upper triangle is not read.

    `starts`, `neighbours` and `entries` hold what is off the diagonal, and `own` the diagonal.
    """

    def __init__(self, cnp.ndarray starts, cnp.ndarray columns, cnp.ndarray entries, int variables):
        cdef int i, j, size = length(starts) - 1
        cdef const Py_ssize_t* at = indices(starts, size + 1)
        cdef const int* column = <int*> data(columns, cnp.NPY_INT32, at[size])
        cdef const double* given = doubles(entries, at[size])
        cdef Py_ssize_t e
        self.variables, self.size = variables, size
        ends, self.own = np.zeros(size + 2, np.intp), np.zeros(size)
        self.at, self.diagonal = indices(ends, 0), doubles(self.own, 0)
        cdef Py_ssize_t* cursor = self.at + 1
        with nogil:
            for i in range(size):
                for e in range(at[i], at[i + 1]):
                    if column[e] < i and given[e] != 0:
                        cursor[i + 1] += 1
                        cursor[column[e] + 1] += 1
            for i in range(size):
                cursor[i + 1] += cursor[i]
        self.starts = ends[:size + 1]
        self.neighbours, self.entries = np.empty(cursor[size], np.int32), np.empty(cursor[size])
        self.others = <int*> cnp.PyArray_DATA(self.neighbours)
        self.values = doubles(self.entries, 0)
        with nogil:
            for i in range(size):
                for e in range(at[i], at[i + 1]):
                    j = column[e]
                    if j == i:
                        self.diagonal[i] = given[e]
                    elif j < i and given[e] != 0:
                        self.others[cursor[i]], self.values[cursor[i]] = j, given[e]
                        self.others[cursor[j]], self.values[cursor[j]] = i, given[e]
                        cursor[i] += 1
                        cursor[j] += 1

    def equilibrate(self, cnp.ndarray scales, cnp.ndarray settled, int passes):
        """Change the `scales` that are not `settled`, so that those lines' largest entries near 1.

        Rows and variables take turns, and only the entries of A count.
        """
        cdef double* scale = doubles(scales, self.size)
        cdef const cnp.npy_bool* fixed = <cnp.npy_bool*> data(settled, cnp.NPY_BOOL, self.size)
        cdef int i, k, turn, n = self.variables
        cdef Py_ssize_t e
        cdef double largest
        with nogil:
            for turn in range(2 * passes + 1):
                for i in range(0 if turn % 2 else n, n if turn % 2 else self.size):
                    if fixed[i]:
                        continue
                    largest = 0
                    for e in range(self.at[i], self.at[i + 1]):
                        k = self.others[e]
                        largest = max(largest, fabs(self.values[e]) * scale[k])
                    if largest > 0:
                        scale[i] = 1 / largest

    def rescale(self, cnp.ndarray scales):
        """Round `scales` to powers of two, and multiply both sides of the matrix by them."""
        cdef double* scale = doubles(scales, self.size)
        cdef Py_ssize_t e
        cdef int i
        with nogil:
            for i in range(self.size):
                scale[i] = power_of_two(scale[i])
            for i in range(self.size):
                self.diagonal[i] = self.diagonal[i] * scale[i] * scale[i]
                for e in range(self.at[i], self.at[i + 1]):
                    self.values[e] = self.values[e] * scale[i] * scale[self.others[e]]

    cdef void multiply(self, const double* u, double* out, double* sizes) noexcept nogil:
        """The product with what is off the diagonal, and unless NULL the `sizes` of its terms."""
        cdef const int* others = self.others
        cdef const double* values = self.values
        cdef double total, size, term, second, third, fourth
        cdef Py_ssize_t e, end
        cdef int i
        for i in range(self.size):
            total, size, e, end = 0, 0, self.at[i], self.at[i + 1]
            while e + 4 <= end:
                term, second = values[e] * u[others[e]], values[e + 1] * u[others[e + 1]]
                third, fourth = values[e + 2] * u[others[e + 2]], values[e + 3] * u[others[e + 3]]
                total += (term + second) + (third + fourth)
                if sizes:
                    size += (fabs(term) + fabs(second)) + (fabs(third) + fabs(fourth))
                e += 4
            while e < end:
                term = values[e] * u[others[e]]
                total += term
                size += fabs(term)
                e += 1
            out[i] = total
            if sizes:
                sizes[i] = size
