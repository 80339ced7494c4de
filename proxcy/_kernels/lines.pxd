"""The function on each line of a sparse program, and the places where a line can be.

A line without a kink has equal slopes, and its `kink` is its upper limit. A variable's `linear` is
its entry of the linear term. A row whose limits are equal may miss them by `linear` times its
multiplier, which makes it a squared residual.
"""
cimport numpy as cnp

from .arrays cimport doubles

cdef extern from *:
    # The data are scaled to about 1, so a solution has at least this size unless it is zero.
    const double FAINT "1e-4"


cdef enum:
    AT_LOWER = 0
    LEFT = 1
    AT_KINK = 2
    RIGHT = 3
    AT_UPPER = 4


cdef struct Lines:
    const double* lower
    const double* kink
    const double* upper
    const double* left
    const double* right
    const double* linear


cdef inline Lines lines_of(cnp.ndarray array, Py_ssize_t size) except *:
    cdef Lines f
    f.lower = doubles(array, 6 * size)
    f.kink, f.upper, f.left = f.lower + size, f.lower + 2 * size, f.lower + 3 * size
    f.right, f.linear = f.lower + 4 * size, f.lower + 5 * size
    return f
