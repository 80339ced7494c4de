"""The prox of weight * sum(|z[i + 1] - z[i]|), by direct methods.

z is optimal when the running sum of x - z stays within +-weight, ends at 0, and is +weight where
z falls and -weight where it rises. A scan for the longest constant pieces (as in Condat, 2013) is
fastest on noisy data, but reads smooth data again and again. It gets a linear budget, and dynamic
programming (Johnson, 2013), linear on all input, does whatever is left.
"""
cimport numpy as cnp
from cython cimport floating
from libc.math cimport INFINITY

import numpy as np

from proxcy._kernels.arrays cimport data, doubles, length
from proxcy._kernels.interrupt cimport spend
from proxcy._kernels.vector cimport clip

cnp.import_array()


cdef Py_ssize_t scan(
    Py_ssize_t n, const floating* x, double weight, double* carry, floating* out
) except -1 nogil:
    """Write pieces until the budget ends; return how far it got, with x - z so far in `carry`."""
    cdef Py_ssize_t i, end, low_end, high_end, start = 0, steps = 0
    cdef double base, running, count, share, floor, ceiling, low, high, level, work = 0
    while start < n and steps <= 8 * start + n:
        # A piece that reaches i needs a level in [low, high]. Levels are measured from the
        # first entry, so that a large mean costs no digits.
        base, running, count = x[start], carry[0], 0
        low, high = -INFINITY, INFINITY
        low_end = high_end = i = start
        while True:
            running += x[i] - base
            count += 1
            share = 1 / count
            i += 1
            if i == n:
                floor = ceiling = running / count
                break
            floor, ceiling = (running - weight) * share, (running + weight) * share
            if ceiling < low or floor > high:
                break
            # Masks, because a branch here is a coin toss.
            low_end += (i - low_end) & -<Py_ssize_t> (floor >= low)
            high_end += (i - high_end) & -<Py_ssize_t> (ceiling <= high)
            low = low if low > floor else floor
            high = high if high < ceiling else ceiling
        if ceiling < low:
            end, level, carry[0] = low_end, low, weight
        elif floor > high:
            end, level, carry[0] = high_end, high, -weight
        else:
            end, level = n, floor
        steps += i - start
        spend(&work, 4 * (i - start))
        for i in range(start, end):
            out[i] = <floating> (base + level)
        start = end
    return start


cdef inline double walk(
    const double* knots, const double* bends, Py_ssize_t* end, Py_ssize_t stop,
    Py_ssize_t direction, double root, double* slope,
) noexcept nogil:
    """Pass and drop knots from one end, up to the root of the function that starts as z - root."""
    cdef Py_ssize_t k = end[0]
    cdef double rate = 1, position = root, value = 0, ahead
    while k != stop:
        ahead = value + rate * (knots[k] - position)
        if ahead * direction >= 0:
            break
        position, value = knots[k], ahead
        rate += direction * bends[k]
        k += direction
    end[0], slope[0] = k, rate
    return position - value / rate


cdef int program(
    Py_ssize_t n, const floating* x, double weight, double carry, double* scratch, floating* out
) except -1 nogil:
    """Dynamic programming on the derivative of the best cost up to i, as a function of z[i].

    That derivative is piecewise linear: its slope changes by `bends` at `knots`. Each entry
    clips it to +-weight, which adds two knots and drops those beyond them.
    """
    cdef double* knots = scratch
    cdef double* bends = scratch + 2 * n
    cdef double* lows = scratch + 4 * n
    cdef double* highs = scratch + 5 * n
    cdef Py_ssize_t i, left = n, right = n - 1
    cdef double low_slope = 1, high_slope = 1, level = carry, base = x[0], work = 0
    lows[0], highs[0] = carry - weight, carry + weight
    for i in range(1, n):
        left -= 1
        right += 1
        knots[left], bends[left] = lows[i - 1], low_slope
        knots[right], bends[right] = highs[i - 1], -high_slope
        if i == n - 1:
            level = walk(knots, bends, &left, right + 1, 1, x[i] - base + weight, &low_slope)
        else:
            lows[i] = walk(knots, bends, &left, right + 1, 1, x[i] - base, &low_slope)
            highs[i] = walk(knots, bends, &right, left - 1, -1, x[i] - base, &high_slope)
        spend(&work, 20)
    out[n - 1] = <floating> (base + level)
    for i in range(n - 2, -1, -1):
        level = clip(level, lows[i], highs[i])
        out[i] = <floating> (base + level)
    return 0


cdef Py_ssize_t denoise(Py_ssize_t n, const floating* x, double weight, floating* out) except -1:
    cdef double carry = 0
    cdef Py_ssize_t done
    cdef double* scratch
    with nogil:
        done = scan(n, x, weight, &carry, out)
    if done < n:
        memory = np.empty(6 * (n - done))
        scratch = doubles(memory, 6 * (n - done))
        with nogil:
            program(n - done, x + done, weight, carry, scratch, out + done)
    return done


def prox(cnp.ndarray x, double weight, cnp.ndarray out):
    """Denoise finite x into `out`, which may be x. Return how many entries the scan settled."""
    cdef Py_ssize_t n = length(x)
    if cnp.PyArray_TYPE(x) == cnp.NPY_FLOAT32:
        return denoise(
            n, <float*> data(x, cnp.NPY_FLOAT32, n), weight, <float*> data(out, cnp.NPY_FLOAT32, n)
        )
    return denoise(n, doubles(x, n), weight, doubles(out, n))
