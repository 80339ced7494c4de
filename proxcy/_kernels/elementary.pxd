"""exp and log without branches or calls, so that a loop over them vectorises.

The C library's take one number at a time, which would cost more than the pass over X. These series
are accurate to a few units in the last place.
"""
from libc.math cimport fabs
from libc.stdint cimport uint64_t
from libc.string cimport memcpy


cdef inline double reduced_exp(double x, double* power) noexcept nogil:
    """The e and the power of two with ``exp(x) = (1 + e) * power``, for x held to [-700, 700]."""
    # Adding 1.5 * 2^52 rounds to an integer k and leaves it in the low bits.
    cdef double rounder = 6755399441055744.0
    x = 700 if x > 700 else x
    x = -700 if x < -700 else x
    cdef double shifted = rounder + x * 1.4426950408889634
    cdef double k = shifted - rounder
    cdef double r = (x - k * 6.93147180369123816490e-01) - k * 1.90821492927058770002e-10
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
    memcpy(power, &bits, 8)
    return r + s * (even + r * odd)


cdef inline double exponential(double x) noexcept nogil:
    cdef double power
    cdef double excess = reduced_exp(x, &power)
    return (1 + excess) * power


cdef inline double exponential_less_one(double x) noexcept nogil:
    cdef double power
    cdef double excess = reduced_exp(x, &power)
    return excess * power + (power - 1)


cdef inline double log_one_plus(double t) noexcept nogil:
    """log(1 + t) for t in [0, 1], as 2 atanh(u) with |u| below 0.18."""
    cdef double halve = 1 if t > 0.41421356 else 0
    cdef double u = (t - halve) / (t + 2 + halve)
    cdef double s = 0 if fabs(u) < 1e-9 else u  # a smaller square could be subnormal, and slow
    s *= s
    cdef double q = s * s
    cdef double even = 1 / 3.0 + q * (1 / 7.0 + q * (1 / 11.0 + q * (1 / 15.0 + q * (1 / 19.0))))
    cdef double odd = 1 / 5.0 + q * (1 / 9.0 + q * (1 / 13.0 + q * (1 / 17.0 + q * (1 / 21.0))))
    return halve * 0.6931471805599453 + 2 * (u + u * s * (even + s * odd))


cdef inline double logarithm(double x) noexcept nogil:
    """log(x) to a few eps times ``1 + |log(x)|``. At zero it is finite, so ``x log(x)`` is zero."""
    cdef uint64_t bits, field
    cdef double exponent, mantissa
    memcpy(&bits, &x, 8)
    # The exponent's field becomes the low bits of 2^52, and the mantissa's those of 1.
    field = (bits >> 52) | (<uint64_t> 1075 << 52)
    memcpy(&exponent, &field, 8)
    field = (bits << 12 >> 12) | (<uint64_t> 1023 << 52)
    memcpy(&mantissa, &field, 8)
    return (
        (exponent - (4503599627370496.0 + 1023)) * 0.6931471805599453 + log_one_plus(mantissa - 1)
    )
