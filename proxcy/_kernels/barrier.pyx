"""The vector work of a predictor-corrector interior method on a box (Mehrotra, 1992).

`slack`, `multiplier` and `change` have one row for the lower bounds and one for the upper. An
absent bound has slack inf and multiplier 0. `direction` is the step of the variables.
"""
cimport numpy as cnp

from proxcy._kernels.arrays cimport doubles, length
from proxcy._kernels.vector cimport fill

cnp.import_array()

# Reductions keep a lane for each position in a block, which lets their loops vectorise.
cdef enum:
    BLOCK = 128


cdef inline double larger(double candidate, double best) noexcept nogil:
    """Ignores a candidate that is NaN."""
    return candidate if candidate > best else best


cdef double lane_sum(const double* lanes) noexcept nogil:
    cdef double result = 0
    cdef int k
    for k in range(BLOCK):
        result += lanes[k]
    return result


cdef double lane_max(const double* lanes) noexcept nogil:
    cdef double result = 0
    cdef int k
    for k in range(BLOCK):
        result = larger(lanes[k], result)
    return result


cdef inline Py_ssize_t blocks(Py_ssize_t n) noexcept nogil:
    return (n + BLOCK - 1) // BLOCK


def predict(cnp.ndarray slack, cnp.ndarray multiplier, cnp.ndarray direction):
    """For the step aimed at a zero gap: 1 / its longest length, and its second-order gap."""
    cdef Py_ssize_t n = length(direction), block, row, start, k
    cdef const double* s = doubles(slack, 2 * n)
    cdef const double* m = doubles(multiplier, 2 * n)
    cdef const double* step = doubles(direction, n)
    cdef double limits[BLOCK]
    cdef double products[BLOCK]
    cdef double move, ratio
    with nogil:
        fill(BLOCK, 0, limits)
        fill(BLOCK, 0, products)
        for block in range(blocks(n)):
            start = block * BLOCK
            for row in range(2):
                for k in range(min(<Py_ssize_t> BLOCK, n - start)):
                    move = (1 - 2 * row) * step[start + k]
                    ratio = move / s[row * n + start + k]
                    limits[k] = larger(larger(-ratio, 1 + ratio), limits[k])
                    products[k] -= m[row * n + start + k] * move * (1 + ratio)
    return lane_max(limits), lane_sum(products)


def correct(
    cnp.ndarray slack, cnp.ndarray multiplier, cnp.ndarray direction, double target, double trust,
    cnp.ndarray change, cnp.ndarray correction,
):
    """Write each multiplier's `change` towards slack * multiplier = target, and their net sum.

    The change allows for `trust` times the second-order term of the predicted `direction`.
    """
    cdef Py_ssize_t n = length(direction), block, row, start, stop, i
    cdef const double* s = doubles(slack, 2 * n)
    cdef const double* m = doubles(multiplier, 2 * n)
    cdef const double* step = doubles(direction, n)
    cdef double* dm = doubles(change, 2 * n)
    cdef double* net = doubles(correction, n)
    cdef double inverse, ratio
    with nogil:
        for block in range(blocks(n)):
            start, stop = block * BLOCK, min(n, (block + 1) * BLOCK)
            for row in range(2):
                for i in range(start, stop):
                    inverse = 1 / s[row * n + i]
                    ratio = (1 - 2 * row) * step[i] * inverse
                    dm[row * n + i] = (
                        target * inverse + trust * m[row * n + i] * ratio * (1 + ratio)
                    )
            for i in range(start, stop):
                net[i] = dm[i] - dm[n + i]


def complete(cnp.ndarray slack, cnp.ndarray multiplier, cnp.ndarray direction, cnp.ndarray change):
    """Turn the pushes in `change` into the multipliers' step; return 1 / the longest length."""
    cdef Py_ssize_t n = length(direction), block, row, start, i, k
    cdef const double* s = doubles(slack, 2 * n)
    cdef const double* m = doubles(multiplier, 2 * n)
    cdef const double* step = doubles(direction, n)
    cdef double* dm = doubles(change, 2 * n)
    cdef double limits[BLOCK]
    cdef double ratio
    with nogil:
        fill(BLOCK, 0, limits)
        for block in range(blocks(n)):
            start = block * BLOCK
            for row in range(2):
                for k in range(min(<Py_ssize_t> BLOCK, n - start)):
                    i = row * n + start + k
                    ratio = (1 - 2 * row) * step[start + k] / s[i]
                    dm[i] -= m[i] * (1 + ratio)
                    limits[k] = larger(-dm[i] / m[i], larger(-ratio, limits[k]))
    return lane_max(limits)


def advance(
    cnp.ndarray slack, cnp.ndarray multiplier, cnp.ndarray direction, cnp.ndarray change,
    double step_length, cnp.ndarray curvature,
):
    """Take the step, write the barrier's `curvature`, and return sum(slack * multiplier)."""
    cdef Py_ssize_t n = length(direction), block, row, start, size, i, k
    cdef double* s = doubles(slack, 2 * n)
    cdef double* m = doubles(multiplier, 2 * n)
    cdef const double* step = doubles(direction, n)
    cdef const double* dm = doubles(change, 2 * n)
    cdef double* theta = doubles(curvature, n)
    cdef double products[BLOCK]
    with nogil:
        fill(BLOCK, 0, products)
        for block in range(blocks(n)):
            start = block * BLOCK
            size = min(<Py_ssize_t> BLOCK, n - start)
            for row in range(2):
                for k in range(size):
                    i = row * n + start + k
                    s[i] += (1 - 2 * row) * step_length * step[start + k]
                    m[i] += step_length * dm[i]
                    products[k] += larger(s[i] * m[i], 0)
            for i in range(start, start + size):
                theta[i] = m[i] / s[i] + m[n + i] / s[n + i]
    return lane_sum(products)
