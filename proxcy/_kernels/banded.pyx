"""Symmetric banded matrices, held as ``band[k, i] = H[i + k, i]`` in C order."""
import numpy as np

cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from proxcy._kernels.arrays cimport doubles, doubles_or_null, indices, length
from proxcy._kernels.diagonal cimport Values, at, read_values
from proxcy._kernels.interrupt cimport spend
from proxcy._kernels.vector cimport fill
from proxcy._kernels.widths cimport Any, Four, One, Three, Two, Width

cnp.import_array()

cdef enum:
    BLOCK = 512


cdef Py_ssize_t bandwidth(cnp.ndarray band, Py_ssize_t n) except -1:
    """The number of diagonals below the main one."""
    if n == 0 or length(band) < n or not cnp.PyArray_IS_C_CONTIGUOUS(band):
        raise TypeError("a kernel was given a band of the wrong layout or size")
    return length(band) // n - 1


cdef inline Py_ssize_t unrolled(Width* tag, Py_ssize_t b) noexcept nogil:
    return b if Width is Any else sizeof(Width) // sizeof(double)


cdef int eliminate(
    Width* tag, Py_ssize_t b, Py_ssize_t n, const double* band, const double* extra, double* columns
) except -1 nogil:
    """Column i of the factor is 1 / pivot, then the b entries under the pivot, undivided."""
    cdef Py_ssize_t i, j, k
    cdef double pivot, ratio, inverse = 0, work = 0
    cdef double* column
    cdef const double* earlier
    b = unrolled(tag, b)
    fill(b * (b + 1), 0, columns)
    for i in range(n):
        column = columns + (i + b) * (b + 1)
        pivot = band[i] + extra[i]
        for k in range(1, b + 1):
            column[k] = band[k * n + i]
        # The nearest column comes last, and its pivot from a register: it is the critical path.
        for j in range(b, 0, -1):
            earlier = column - j * (b + 1)
            ratio = earlier[j] * (inverse if j == 1 else earlier[0])
            pivot -= ratio * earlier[j]
            for k in range(1, b + 1 - j):
                column[k] -= ratio * earlier[j + k]
        if not pivot > 2 * (b + 1) * DBL_EPSILON * fabs(band[i]):
            return 0
        column[0] = inverse = 1 / pivot
        if Width is Any:
            spend(&work, b * b)
    return 1


cdef void substitute(
    Width* tag, Py_ssize_t b, Py_ssize_t n, const double* columns, const double* rhs, double* x
) noexcept nogil:
    cdef Py_ssize_t i, j
    # The two nearest unknowns come from registers: they are the critical path.
    cdef double value, last = 0, second = 0
    cdef const double* column
    b = unrolled(tag, b)
    for i in range(n):
        column = columns + (i + b) * (b + 1)
        value = rhs[i]
        for j in range(b, 2, -1):
            if j <= i:
                value -= column[-j * b] * x[i - j]
        value *= column[0]
        if b > 1:
            value -= (column[-2 * b] * column[0]) * second
        if b > 0:
            value -= (column[-b] * column[0]) * last
        x[i], last, second = value, value, last
    last = second = 0
    for i in range(n - 1, -1, -1):
        column = columns + (i + b) * (b + 1)
        value = x[i]
        for j in range(b, 2, -1):
            if i + j < n:
                value -= (column[j] * column[0]) * x[i + j]
        if b > 1:
            value -= (column[2] * column[0]) * second
        if b > 0:
            value -= (column[1] * column[0]) * last
        x[i], last, second = value, value, last


def factor(cnp.ndarray band, cnp.ndarray extra, cnp.ndarray out):
    """Write L D L' = H + diag(extra) to `out`, of shape (n + b, b + 1); False if not definite.

    An infinite entry of `extra` removes its row and column: `solve` then returns 0 there.
    """
    cdef Py_ssize_t n = length(extra), b = bandwidth(band, n)
    cdef const double* matrix = doubles(band, n)
    cdef const double* shift = doubles(extra, n)
    cdef double* columns = doubles(out, (n + b) * (b + 1))
    cdef bint definite
    with nogil:
        if b == 1:
            definite = eliminate(<One*> NULL, b, n, matrix, shift, columns)
        elif b == 2:
            definite = eliminate(<Two*> NULL, b, n, matrix, shift, columns)
        elif b == 3:
            definite = eliminate(<Three*> NULL, b, n, matrix, shift, columns)
        elif b == 4:
            definite = eliminate(<Four*> NULL, b, n, matrix, shift, columns)
        else:
            definite = eliminate(<Any*> NULL, b, n, matrix, shift, columns)
    return definite


def solve(cnp.ndarray factors, cnp.ndarray rhs, cnp.ndarray out):
    """Solve with what `factor` wrote. `out` may be `rhs`."""
    cdef Py_ssize_t n = length(rhs), b = factors.shape[1] - 1
    cdef const double* columns = doubles(factors, (n + b) * (b + 1))
    cdef const double* right = doubles(rhs, n)
    cdef double* x = doubles(out, n)
    with nogil:
        if b == 1:
            substitute(<One*> NULL, b, n, columns, right, x)
        elif b == 2:
            substitute(<Two*> NULL, b, n, columns, right, x)
        elif b == 3:
            substitute(<Three*> NULL, b, n, columns, right, x)
        elif b == 4:
            substitute(<Four*> NULL, b, n, columns, right, x)
        else:
            substitute(<Any*> NULL, b, n, columns, right, x)
    return out


def descent(cnp.ndarray band, cnp.ndarray x, cnp.ndarray g, cnp.ndarray z, cnp.ndarray out):
    """out = H (x - z) - g, minus the gradient of the model at z. `g` may be None."""
    cdef Py_ssize_t n = length(x), b = bandwidth(band, n), block, start, stop, i, k
    cdef const double* matrix = doubles(band, n)
    cdef const double* centre = doubles(x, n)
    cdef const double* gradient = doubles_or_null(g, n)
    cdef const double* point = doubles(z, n)
    cdef const double* row
    cdef double* result = doubles(out, n)
    with nogil:
        for block in range((n + BLOCK - 1) // BLOCK):
            start, stop = block * BLOCK, min(n, (block + 1) * BLOCK)
            for i in range(start, stop):
                result[i] = matrix[i] * (centre[i] - point[i])
            for k in range(1, b + 1):
                row = matrix + k * n
                for i in range(start, min(stop, n - k)):
                    result[i] += row[i] * (centre[i + k] - point[i + k])
                for i in range(max(start, k), stop):
                    result[i] += row[i - k] * (centre[i - k] - point[i - k])
            if gradient != NULL:
                for i in range(start, stop):
                    result[i] -= gradient[i]
    return out


cdef double descent_round_off(
    Py_ssize_t b, Py_ssize_t n, const double* band, const double* x, const double* z, Py_ssize_t i
) noexcept nogil:
    """The round-off in entry i of H (x - z)."""
    cdef double size = 0
    cdef Py_ssize_t j
    for j in range(max(0, i - b), min(n, i + b + 1)):
        size += fabs(band[(max(i, j) - min(i, j)) * n + min(i, j)]) * (fabs(x[j]) + fabs(z[j]))
    return 2 * DBL_EPSILON * size


def revise_face(
    cnp.ndarray band, cnp.ndarray x, l1, lower, upper,
    cnp.ndarray downhill, cnp.ndarray z, cnp.ndarray side, cnp.ndarray extra, double tolerance,
):
    """One exchange of an active-set method for L1 + box; return the number of entries moved.

    `side` is 0 for an entry held at a bound or at the kink, else the sign of the piece that it is
    free in. A free entry that has left its piece is put back on the edge and held. A held entry
    whose gradient, minus `downhill`, beats the L1 weight is freed. `extra` is inf where held, or 0.
    Violations below `tolerance`, in the units that make H's diagonal 1, do not count.
    """
    cdef Py_ssize_t n = length(x), b = bandwidth(band, n), i, moved = 0
    cdef Values weights = read_values(l1, n, 0)
    cdef Values floors = read_values(lower, n, -INFINITY)
    cdef Values ceilings = read_values(upper, n, INFINITY)
    cdef const double* matrix = doubles(band, n)
    cdef const double* centre = doubles(x, n)
    cdef const double* rate = doubles(downhill, n)
    cdef double* point = doubles(z, n)
    cdef double* sides = doubles(side, n)
    cdef double* held = doubles(extra, n)
    cdef double weight, low, high, up, down, excess
    with nogil:
        for i in range(n):
            weight, low, high = at(weights, i), at(floors, i), at(ceilings, i)
            if sides[i] != 0:
                if weight > 0:
                    low = max(low, 0.0) if sides[i] > 0 else low
                    high = min(high, 0.0) if sides[i] < 0 else high
                if point[i] < low or point[i] > high:
                    excess = max(low - point[i], point[i] - high)
                    point[i] = low if point[i] < low else high
                    sides[i] = 0
                    moved += tolerance == 0 or excess * sqrt(matrix[i]) > tolerance
            else:
                up = rate[i] - (weight if point[i] >= 0 else -weight) if point[i] < high else 0
                down = -rate[i] - (weight if point[i] <= 0 else -weight) if point[i] > low else 0
                excess = max(up, down) - 4 * DBL_EPSILON * weight
                if excess > 0 and excess > (
                    descent_round_off(b, n, matrix, centre, point, i) + tolerance * sqrt(matrix[i])
                ):
                    sides[i] = 1 if point[i] > 0 or (point[i] == 0 and up > 0) else -1
                    moved += 1
            held[i] = INFINITY if sides[i] == 0 else 0
    return moved


def sparse_bandwidth(cnp.ndarray indptr, cnp.ndarray columns, cnp.ndarray values):
    """The bandwidth of a checked CSR or CSC matrix."""
    cdef Py_ssize_t n = length(indptr) - 1, i, k, widest = 0
    cdef const Py_ssize_t* starts = indices(indptr, 1)
    cdef const Py_ssize_t* others = indices(columns, starts[n])
    cdef const double* entries = doubles(values, starts[n])
    with nogil:
        for i in range(n):
            for k in range(starts[i], starts[i + 1]):
                if entries[k] != 0:
                    widest = max(widest, others[k] - i, i - others[k])
    return widest


def sparse_bands(cnp.ndarray indptr, cnp.ndarray columns, cnp.ndarray values, Py_ssize_t b):
    """The two triangles of that matrix, each as a band with b off-diagonals."""
    cdef Py_ssize_t n = length(indptr) - 1, i, j, k
    cdef const Py_ssize_t* starts = indices(indptr, 1)
    cdef const Py_ssize_t* others = indices(columns, starts[n])
    cdef const double* entries = doubles(values, starts[n])
    first, second = np.zeros((b + 1, n)), np.zeros((b + 1, n))
    cdef double* below = doubles(first, n)
    cdef double* above = doubles(second, n)
    with nogil:
        for i in range(n):
            for k in range(starts[i], starts[i + 1]):
                j = others[k]
                if 0 <= i - j <= b and j >= 0:
                    below[(i - j) * n + j] += entries[k]
                if 0 <= j - i <= b:
                    above[(j - i) * n + i] += entries[k]
    return first, second
