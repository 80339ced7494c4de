"""A matrix as lines (its columns or its rows), whatever its storage.

The branch on storage is taken once a line, here, so that every algorithm above is written once.
"""
from cython cimport floating
from libc.stdint cimport int32_t, int64_t

from .vector cimport LANES, total

ctypedef fused index:
    int32_t
    int64_t


cdef struct Line:
    const void* values
    const void* positions  # NULL when dense
    Py_ssize_t size
    bint single  # float32 values
    bint wide  # int64 positions


cdef class MatrixView:
    cdef readonly Py_ssize_t count, size
    cdef const char* values
    cdef const char* positions
    cdef const Py_ssize_t* starts
    cdef Py_ssize_t stride
    cdef bint single, wide
    cdef object owners


cdef inline Line line_at(MatrixView lines, Py_ssize_t j) noexcept nogil:
    cdef Line line
    line.single = lines.single
    line.wide = lines.wide
    if lines.starts == NULL:
        line.values = lines.values + j * lines.stride
        line.positions = NULL
        line.size = lines.size
    else:
        line.values = lines.values + lines.starts[j] * (4 if lines.single else 8)
        line.positions = lines.positions + lines.starts[j] * (8 if lines.wide else 4)
        line.size = lines.starts[j + 1] - lines.starts[j]
    return line


cdef inline double value_at(Line line, Py_ssize_t k) noexcept nogil:
    return (<const float*> line.values)[k] if line.single else (<const double*> line.values)[k]


cdef inline Py_ssize_t position_at(Line line, Py_ssize_t k) noexcept nogil:
    if line.positions == NULL:
        return k
    if line.wide:
        return (<const int64_t*> line.positions)[k]
    return (<const int32_t*> line.positions)[k]


cdef inline double dense_dot(
    Py_ssize_t n, const floating* x, double shift, const double* y
) noexcept nogil:
    cdef double lanes[LANES]
    cdef double result
    cdef Py_ssize_t _block, i, k
    for k in range(LANES):
        lanes[k] = 0
    for _block in range(n // LANES):
        for k in range(LANES):
            lanes[k] += (x[k] - shift) * y[k]
        x += LANES
        y += LANES
    result = total(lanes)
    for i in range(n % LANES):
        result += (x[i] - shift) * y[i]
    return result


cdef inline double sparse_dot(
    Py_ssize_t n, const floating* x, const index* at, const double* y
) noexcept nogil:
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef Py_ssize_t k = 0
    while k + 8 <= n:  # a short line takes one loop, whose end is the only branch mispredicted
        a += x[k] * y[at[k]] + x[k + 4] * y[at[k + 4]]
        b += x[k + 1] * y[at[k + 1]] + x[k + 5] * y[at[k + 5]]
        c += x[k + 2] * y[at[k + 2]] + x[k + 6] * y[at[k + 6]]
        d += x[k + 3] * y[at[k + 3]] + x[k + 7] * y[at[k + 7]]
        k += 8
    while k < n:
        a += x[k] * y[at[k]]
        k += 1
    return (a + b) + (c + d)


cdef inline double typed_dot(
    Line line, const floating* x, double shift, const double* y
) noexcept nogil:
    if line.positions == NULL:
        return dense_dot(line.size, x, shift, y)
    if line.wide:
        return sparse_dot(line.size, x, <const int64_t*> line.positions, y)
    return sparse_dot(line.size, x, <const int32_t*> line.positions, y)


cdef inline double line_dot(Line line, double shift, const double* y) noexcept nogil:
    """(line - shift)' y. A sparse line takes no shift."""
    if line.single:
        return typed_dot(line, <const float*> line.values, shift, y)
    return typed_dot(line, <const double*> line.values, shift, y)


cdef inline void sparse_add(
    Py_ssize_t n, const floating* x, const index* at, double a, const double* weights, double* y
) noexcept nogil:
    cdef Py_ssize_t k = 0
    if weights != NULL:
        for k in range(n):
            y[at[k]] += a * x[k] * weights[at[k]]
        return
    while k + 4 <= n:
        y[at[k]] += a * x[k]
        y[at[k + 1]] += a * x[k + 1]
        y[at[k + 2]] += a * x[k + 2]
        y[at[k + 3]] += a * x[k + 3]
        k += 4
    while k < n:
        y[at[k]] += a * x[k]
        k += 1


cdef inline void typed_add(
    Line line, const floating* x, double shift, double a, const double* weights, double* y
) noexcept nogil:
    cdef Py_ssize_t k
    if line.positions != NULL and line.wide:
        sparse_add(line.size, x, <const int64_t*> line.positions, a, weights, y)
    elif line.positions != NULL:
        sparse_add(line.size, x, <const int32_t*> line.positions, a, weights, y)
    elif weights == NULL:
        for k in range(line.size):
            y[k] += a * (x[k] - shift)
    else:
        for k in range(line.size):
            y[k] += a * (x[k] - shift) * weights[k]


cdef inline void line_add(
    Line line, double shift, double a, const double* weights, double* y
) noexcept nogil:
    """y += a weights (line - shift). A sparse line takes no shift; NULL weights are ones."""
    if line.single:
        typed_add(line, <const float*> line.values, shift, a, weights, y)
    else:
        typed_add(line, <const double*> line.values, shift, a, weights, y)


cdef inline double dense_add_dot(
    Py_ssize_t n, const floating* added, double added_shift, double a, const floating* x,
    double shift, double* y,
) noexcept nogil:
    cdef double lanes[LANES]
    cdef double sums[LANES]
    cdef double result
    cdef Py_ssize_t _block, i, k
    for k in range(LANES):
        lanes[k] = 0
    for _block in range(n // LANES):
        for k in range(LANES):
            sums[k] = y[k] + a * (added[k] - added_shift)
            lanes[k] += (x[k] - shift) * sums[k]
        for k in range(LANES):
            y[k] = sums[k]
        added += LANES
        x += LANES
        y += LANES
    result = total(lanes)
    for i in range(n % LANES):
        y[i] += a * (added[i] - added_shift)
        result += (x[i] - shift) * y[i]
    return result


cdef inline double line_add_dot(
    Line added, double added_shift, double a, const double* weights, Line line, double shift,
    double* y,
) noexcept nogil:
    """`line_add`, then `line_dot` of another line. In one loop the wait for it hides the sum."""
    if a == 0:
        return line_dot(line, shift, y)
    if weights != NULL or line.positions != NULL:
        line_add(added, added_shift, a, weights, y)
        return line_dot(line, shift, y)
    if line.single:
        return dense_add_dot(
            line.size, <const float*> added.values, added_shift, a, <const float*> line.values,
            shift, y,
        )
    return dense_add_dot(
        line.size, <const double*> added.values, added_shift, a, <const double*> line.values,
        shift, y,
    )


cdef inline Line segment(Line line, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """Part of a dense line."""
    line.values = <const char*> line.values + start * (4 if line.single else 8)
    line.size = stop - start
    return line
