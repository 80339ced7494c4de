"""The logistic loss and its derivatives, in loops that vectorise.

The C library's exp and log1p take one number at a time, which would cost more than the pass over X.
These series are accurate to a few units in the last place over the range that they are used on.
"""
cimport numpy as cnp
from libc.math cimport fabs
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from .arrays cimport doubles, length

import numpy as np

cnp.import_array()


cdef inline double decay(double x) noexcept nogil:
    """exp(-x) for x >= 0, and no less than exp(-700)."""
    # Adding 1.5 * 2^52 rounds to an integer k and leaves it in the low bits.
    cdef double rounder = 6755399441055744.0, power
    x = 700 if x > 700 else x
    cdef double shifted = rounder - x * 1.4426950408889634
    cdef double k = shifted - rounder
    cdef double r = (-x - k * 6.93147180369123816490e-01) - k * 1.90821492927058770002e-10
    cdef double s = r * r
    cdef double even = 1 / 2.0 + s * (1 / 24.0 + s * (1 / 720.0 + s * (
        1 / 40320.0 + s * (1 / 3628800.0 + s * (1 / 479001600.0))
    )))
    cdef double odd = 1 / 6.0 + s * (1 / 120.0 + s * (1 / 5040.0 + s * (
        1 / 362880.0 + s * (1 / 39916800.0 + s * (1 / 6227020800.0))
    )))
    cdef uint64_t bits
    memcpy(&bits, &shifted, 8)
    bits = (bits + 1023) << 52
    memcpy(&power, &bits, 8)
    return (1 + (r + s * (even + r * odd))) * power


cdef inline double log_one_plus(double t) noexcept nogil:
    """log(1 + t) for t in [0, 1], as 2 atanh(u) with |u| below 0.18."""
    cdef double halve = 1 if t > 0.41421356 else 0
    cdef double u = (t - halve) / (t + 2 + halve)
    cdef double s = 0 if fabs(u) < 1e-9 else u
    s *= s
    cdef double q = s * s
    cdef double even = 1 / 3.0 + q * (1 / 7.0 + q * (1 / 11.0 + q * (1 / 15.0 + q * (1 / 19.0))))
    cdef double odd = 1 / 5.0 + q * (1 / 9.0 + q * (1 / 13.0 + q * (1 / 17.0 + q * (1 / 21.0))))
    return halve * 0.6931471805599453 + 2 * (u + u * s * (even + s * odd))


def values(cnp.ndarray eta, cnp.ndarray signs):
    """``log(1 + exp(signs * eta))``."""
    cdef Py_ssize_t i, n = length(eta)
    cdef const double* x = doubles(eta, n)
    cdef const double* sign = doubles(signs, n)
    result = np.empty(n)
    cdef double* out = doubles(result, n)
    cdef double margin
    with nogil:
        for i in range(n):
            margin = sign[i] * x[i]
            out[i] = (0 if margin < 0 else margin) + log_one_plus(decay(fabs(margin)))
    return result


def derivatives(cnp.ndarray eta, cnp.ndarray signs):
    """The first and second derivatives of `values`."""
    cdef Py_ssize_t i, n = length(eta)
    cdef const double* x = doubles(eta, n)
    cdef const double* sign = doubles(signs, n)
    slopes, curvatures = np.empty(n), np.empty(n)
    cdef double* first = doubles(slopes, n)
    cdef double* second = doubles(curvatures, n)
    cdef double margin, odds, likelier
    with nogil:
        for i in range(n):
            margin = sign[i] * x[i]
            odds = decay(fabs(margin))
            likelier = 1 / (1 + odds)
            first[i] = sign[i] * (odds if margin < 0 else 1) * likelier
            second[i] = odds * likelier * likelier
    return slopes, curvatures
