"""Vector primitives.

A compiler may not reorder a floating-point sum, so each reduction keeps explicit lanes, which it
then maps to vector registers. Sums are accumulated in float64 for both float types.
"""
from cython cimport floating

cdef enum:
    LANES = 16


cdef inline double total(const double* lanes) noexcept nogil:
    cdef double quarter[4]
    cdef int k
    for k in range(4):
        quarter[k] = (lanes[k] + lanes[k + 4]) + (lanes[k + 8] + lanes[k + 12])
    return (quarter[0] + quarter[2]) + (quarter[1] + quarter[3])


cdef inline double dot(Py_ssize_t n, const floating* x, const double* y) noexcept nogil:
    cdef double lanes[LANES]
    cdef double result = 0
    cdef Py_ssize_t _block, i, k, blocks = n // LANES
    if blocks:
        for k in range(LANES):
            lanes[k] = 0
        for _block in range(blocks):
            for k in range(LANES):
                lanes[k] += x[k] * y[k]
            x += LANES
            y += LANES
        result = total(lanes)
    for i in range(n - blocks * LANES):
        result += x[i] * y[i]
    return result


cdef inline double add_up(Py_ssize_t n, const double* x) noexcept nogil:
    cdef double lanes[LANES]
    cdef double result
    cdef Py_ssize_t _block, i, k
    for k in range(LANES):
        lanes[k] = 0
    for _block in range(n // LANES):
        for k in range(LANES):
            lanes[k] += x[k]
        x += LANES
    result = total(lanes)
    for i in range(n % LANES):
        result += x[i]
    return result


cdef inline void axpy(Py_ssize_t n, double a, const floating* x, double* y) noexcept nogil:
    """y += a x."""
    cdef Py_ssize_t i
    for i in range(n):
        y[i] += a * x[i]


cdef inline void fill(Py_ssize_t n, double value, double* x) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        x[i] = value


cdef inline floating clip(floating x, floating lower, floating upper) noexcept nogil:
    """NaN in x passes through."""
    x = lower if x < lower else x
    return upper if x > upper else x


cdef inline floating shrink(floating x, floating threshold) noexcept nogil:
    """Soft-thresholding."""
    return x - clip(x, -threshold, threshold)
