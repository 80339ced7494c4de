"""Euclidean projections of each row of a C-contiguous array, and norms that cannot overflow."""
cimport numpy as cnp
from cython cimport floating
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, fabs, frexp, hypot, ldexp, sqrt
from libc.string cimport memcpy, memset

import numpy as np

from proxcy._kernels.arrays cimport data, doubles, indices, length
from proxcy._kernels.interrupt cimport spend
from proxcy._kernels.vector cimport LANES, total as lane_total

cnp.import_array()

cdef enum:
    # Long sums are added up a block at a time, which keeps their round-off small.
    BLOCK = 512
    # Lanes of a loop with a comparison, which GCC fails to vectorise once it has unrolled 16.
    WIDE = 32

cdef enum Shape:
    SIMPLEX
    L1_BALL
    L2_BALL

ctypedef struct Threshold:
    # The threshold is pivot + offset, never added up: beside 1e20 it would lose a total of 1.
    double pivot
    double offset

# As a variable: given the constant, GCC turns a minimum and a maximum into nine instructions.
cdef double infinity = INFINITY


cdef inline floating entry(floating x, bint absolute) noexcept nogil:
    return <floating> fabs(x) if absolute else x


cdef inline floating larger(floating a, floating b) noexcept nogil:
    return a if a > b else b


cdef inline floating key(floating x, bint absolute) noexcept nogil:
    x = entry(x, absolute)
    return x if x < <floating> infinity else <floating> infinity


cdef inline floating largest(Py_ssize_t n, const floating* x, bint absolute) noexcept nogil:
    """The largest entry or magnitude. NaN counts as +inf."""
    cdef floating lanes[WIDE]
    cdef floating result = -INFINITY
    cdef Py_ssize_t block, k
    if n < WIDE:
        for k in range(n):
            result = larger(result, key(x[k], absolute))
        return result
    # Starting from the last entries takes care of the ragged end.
    for k in range(WIDE):
        lanes[k] = key(x[n - WIDE + k], absolute)
    for block in range((n - 1) // WIDE):
        for k in range(WIDE):
            lanes[k] = larger(lanes[k], key(x[block * WIDE + k], absolute))
    for k in range(8):
        result = larger(
            result, larger(larger(lanes[k], lanes[k + 8]), larger(lanes[k + 16], lanes[k + 24]))
        )
    return result


cdef inline double power_sum(
    Py_ssize_t n, const floating* x, double scale, bint square
) noexcept nogil:
    """The sum of the magnitudes, or of the squares, of scale * x."""
    cdef double lanes[LANES]
    cdef double value, result = 0
    cdef Py_ssize_t _block, k, blocks
    while n >= LANES:
        blocks = min(n // LANES, BLOCK)
        for k in range(LANES):
            lanes[k] = 0
        for _block in range(blocks):
            for k in range(LANES):
                value = scale * x[k]
                lanes[k] += value * value if square else fabs(value)
            x += LANES
        n -= blocks * LANES
        result += lane_total(lanes)
    for k in range(n):
        value = scale * x[k]
        result += value * value if square else fabs(value)
    return result


cdef inline void move(Threshold* threshold, double offset) noexcept nogil:
    cdef double pivot = threshold.pivot + offset
    threshold.offset = offset - (pivot - threshold.pivot)
    threshold.pivot = pivot


cdef inline double tally(
    Py_ssize_t n, const double* x, Threshold threshold, Py_ssize_t* count
) noexcept nogil:
    """Count the entries above the threshold, and add up max(x, threshold) - threshold.pivot."""
    cdef double sums[WIDE]
    cdef double counts[WIDE]
    cdef double height, excess = 0, counted = 0
    cdef Py_ssize_t _block, k, blocks, found = 0
    while n >= WIDE:
        blocks = min(n // WIDE, BLOCK)
        for k in range(WIDE):
            sums[k] = counts[k] = 0
        for _block in range(blocks):
            for k in range(WIDE):
                height = x[k] - threshold.pivot
                sums[k] += larger(height, threshold.offset)
                counts[k] += 1.0 if height > threshold.offset else 0.0
            x += WIDE
        n -= blocks * WIDE
        excess += lane_total(sums) + lane_total(sums + LANES)
        counted += lane_total(counts) + lane_total(counts + LANES)
    for k in range(n):
        height = x[k] - threshold.pivot
        excess += larger(height, threshold.offset)
        found += height > threshold.offset
    count[0] = found + <Py_ssize_t> counted
    return excess


cdef inline Py_ssize_t gather(
    Py_ssize_t n, const floating* x, bint absolute, Threshold threshold, double* candidates
) noexcept nogil:
    """Copy the entries that reach the threshold, without a branch, and return their number."""
    cdef Py_ssize_t i, count = 0
    cdef double value, cut = threshold.pivot + threshold.offset
    for i in range(n):
        value = entry(x[i], absolute)
        candidates[count] = value
        count += value >= cut
    return count


cdef inline Py_ssize_t raise_threshold(
    Py_ssize_t count, double* candidates, double total, Threshold* threshold
) noexcept nogil:
    """Raise a lower bound to the root of sum(max(candidates - threshold, 0)) = total.

    This is Newton's method from the left (Michelot, 1986), which ends on the exact root. A step
    that keeps a share s of the candidates leaves at most 1 - s of the residual, so in fixed
    precision the work is linear, in any order. It returns how many candidates are still stored.
    """
    cdef Py_ssize_t above, before = count + 1
    cdef double excess
    cdef bint exact = False
    while True:
        excess = tally(count, candidates, threshold[0], &above)
        if above == 0:
            return count
        excess -= (count - above) * threshold.offset
        if exact and above >= before:
            move(threshold, (excess - total) / above)
            return count
        # A long step stops just short, or its round-off could carry it past the root.
        exact = not excess > 64 * total
        if count > WIDE and 3 * above < count:
            count = gather(count, candidates, False, threshold[0], candidates)
        move(threshold, ((excess if exact else excess * (1 - 1e-9)) - total) / above)
        before = above


cdef inline Threshold find_threshold(
    Py_ssize_t n, const floating* x, bint absolute, double top, double total, double* candidates
) noexcept nogil:
    """The simplex threshold of x or |x|, whose largest entry is `top`.

    The threshold of any subset is a lower bound (Condat, 2016), so most blocks are dismissed by
    their maximum, and the candidates are thinned whenever they have grown fourfold.
    """
    cdef Threshold threshold
    cdef Py_ssize_t size, start = 0, count = 0, crowded = 4 * BLOCK
    cdef double cut
    threshold.pivot = top
    move(&threshold, -total)
    while start < n:
        size = min(BLOCK, n - start)
        cut = threshold.pivot + threshold.offset
        if size < BLOCK or largest(BLOCK, x + start, absolute) >= cut:
            count += gather(size, x + start, absolute, threshold, candidates + count)
        start += size
        if count > crowded and start < n:
            count = thin(count, candidates, total, &threshold)
            crowded = 4 * count + 4 * BLOCK
    raise_threshold(count, candidates, total, &threshold)
    return threshold


cdef Py_ssize_t thin(
    Py_ssize_t count, double* candidates, double total, Threshold* threshold
) noexcept nogil:
    """Improve the bound by a subset, whose own root lies lower if it lacks the largest entry."""
    cdef Threshold root = threshold[0]
    count = raise_threshold(count, candidates, total, &root)
    if root.pivot - threshold.pivot > threshold.offset - root.offset:
        threshold[0] = root
    return count


cdef inline void copy(Py_ssize_t n, const floating* x, floating* out) noexcept nogil:
    if x != out:
        memcpy(out, x, n * sizeof(floating))


cdef bint simplex_row(
    Py_ssize_t n, const floating* x, double total, double* scratch, floating* out
) noexcept nogil:
    cdef double top = largest(n, x, False)
    cdef Threshold threshold
    cdef Py_ssize_t i
    if fabs(top) == INFINITY:
        return False
    if total == 0:
        memset(out, 0, n * sizeof(floating))
        return True
    threshold = find_threshold(n, x, False, top, total, scratch)
    for i in range(n):
        out[i] = <floating> larger((x[i] - threshold.pivot) - threshold.offset, 0.0)
    return True


cdef bint l1_ball_row(
    Py_ssize_t n, const floating* x, double radius, double* scratch, floating* out
) noexcept nogil:
    cdef double size, top = largest(n, x, True)
    cdef Threshold threshold
    cdef Py_ssize_t i
    if top == INFINITY:
        return False
    if radius == 0:
        memset(out, 0, n * sizeof(floating))
    elif top <= radius and power_sum(n, x, 1, False) <= radius:
        copy(n, x, out)
    else:
        threshold = find_threshold(n, x, True, top, radius, scratch)
        if threshold.pivot + threshold.offset < 0:  # Inside after all, by round-off.
            threshold.pivot = threshold.offset = 0
        for i in range(n):
            size = larger((fabs(x[i]) - threshold.pivot) - threshold.offset, 0.0)
            out[i] = <floating> (size if x[i] > 0 else 0 - size)
    return True


cdef inline bint safe_square(double square) noexcept nogil:
    return 1e-270 < square <= DBL_MAX


cdef double scaled_norm(Py_ssize_t n, const floating* x, double* scale) noexcept nogil:
    """The norm of scale * x, for a power of two that keeps it in range; inf if x is not finite."""
    cdef double top, square = power_sum(n, x, 1, True)
    cdef int exponent
    scale[0] = 1
    if safe_square(square):
        return sqrt(square)
    top = larger(<double> largest(n, x, True), 0.0)
    if top == 0 or top == INFINITY:
        return top
    frexp(top, &exponent)
    scale[0] = ldexp(1, min(-exponent, 1000))
    return sqrt(power_sum(n, x, scale[0], True))


cdef bint l2_ball_row(Py_ssize_t n, const floating* x, double radius, floating* out) noexcept nogil:
    cdef double scale
    cdef double size = scaled_norm(n, x, &scale)
    cdef Py_ssize_t i
    if size == INFINITY:
        return False
    if size <= radius * scale:
        copy(n, x, out)
    else:
        for i in range(n):
            out[i] = <floating> (x[i] * scale / size * radius + 0)
    return True


cdef int project_rows(
    Shape shape, Py_ssize_t rows, Py_ssize_t n, const floating* x, double size,
    double* scratch, floating* out,
) except -1 nogil:
    cdef Py_ssize_t row
    cdef double work = 0
    cdef bint valid
    if x == out and rows > 1:
        # Look first, so that a bad row does not leave x half overwritten.
        for row in range(rows):
            if fabs(largest(n, x + row * n, shape != SIMPLEX)) == INFINITY:
                return False
    for row in range(rows):
        if shape == SIMPLEX:
            valid = simplex_row(n, x + row * n, size, scratch, out + row * n)
        elif shape == L1_BALL:
            valid = l1_ball_row(n, x + row * n, size, scratch, out + row * n)
        else:
            valid = l2_ball_row(n, x + row * n, size, out + row * n)
        if not valid:
            return False
        spend(&work, 4 * n + 50)
    return True


cdef bint project(Shape shape, cnp.ndarray x, double size, cnp.ndarray out) except -1:
    """Project along the last axis. False means NaN, or an infinity that has no projection."""
    cdef Py_ssize_t count = length(x)
    if count == 0:
        return True
    cdef Py_ssize_t n = x.shape[x.ndim - 1] if x.ndim else 1
    cdef bint valid, single = cnp.PyArray_TYPE(x) == cnp.NPY_FLOAT32
    cdef int dtype = cnp.NPY_FLOAT32 if single else cnp.NPY_FLOAT64
    cdef void* source = data(x, dtype, count)
    cdef void* target = data(out, dtype, count)
    cdef double small[BLOCK]
    cdef double* scratch = small
    if shape != L2_BALL and n > BLOCK:
        large = np.empty(n)
        scratch = doubles(large, n)
    with nogil:
        if single:
            valid = project_rows(
                shape, count // n, n, <float*> source, size, scratch, <float*> target
            )
        else:
            valid = project_rows(
                shape, count // n, n, <double*> source, size, scratch, <double*> target
            )
    return valid


def simplex(cnp.ndarray x, double total, cnp.ndarray out):
    return project(SIMPLEX, x, total, out)


def l1_ball(cnp.ndarray x, double radius, cnp.ndarray out):
    return project(L1_BALL, x, radius, out)


def l2_ball(cnp.ndarray x, double radius, cnp.ndarray out):
    return project(L2_BALL, x, radius, out)


def max_norm(cnp.ndarray x):
    """The largest magnitude in x; inf if there is a NaN."""
    cdef Py_ssize_t n = length(x)
    cdef bint single = cnp.PyArray_TYPE(x) == cnp.NPY_FLOAT32
    cdef void* source = data(x, cnp.NPY_FLOAT32 if single else cnp.NPY_FLOAT64, n)
    cdef double top
    with nogil:
        if single:
            top = largest(n, <float*> source, True)
        else:
            top = largest(n, <double*> source, True)
    return larger(top, 0.0)


def norm(cnp.ndarray x):
    """The Euclidean norm of x; inf if there is a NaN."""
    cdef Py_ssize_t n = length(x)
    cdef bint single = cnp.PyArray_TYPE(x) == cnp.NPY_FLOAT32
    cdef void* source = data(x, cnp.NPY_FLOAT32 if single else cnp.NPY_FLOAT64, n)
    cdef double size, scale
    with nogil:
        if single:
            size = scaled_norm(n, <float*> source, &scale)
        else:
            size = scaled_norm(n, <double*> source, &scale)
    return size / scale


def group_norms(cnp.ndarray x, cnp.ndarray labels, Py_ssize_t groups):
    """The Euclidean norm of each group of float64 x. Every label is in range(groups)."""
    cdef Py_ssize_t i, n = length(x)
    cdef double* values = doubles(x, n)
    cdef Py_ssize_t* label = indices(labels, n)
    result, scratch = np.zeros(groups), np.zeros(groups)
    cdef double* norms = doubles(result, groups)
    cdef double* squares = doubles(scratch, groups)
    cdef bint safe = True
    with nogil:
        for i in range(n):
            squares[label[i]] += values[i] * values[i]
        for i in range(groups):
            if safe_square(squares[i]):
                norms[i] = sqrt(squares[i])
            else:
                safe = False
        if not safe:
            for i in range(n):
                if values[i] != 0 and not safe_square(squares[label[i]]):
                    norms[label[i]] = hypot(norms[label[i]], values[i])
    return result
