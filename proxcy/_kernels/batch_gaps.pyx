"""The values, gaps and bounds' multipliers of many least-squares points, a row each."""
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

from .arrays cimport data, doubles, length
from .coordinate cimport Separable, rounded_young
from .interrupt cimport spend
from .vector cimport axpy, clip, dot

import numpy as np

cnp.import_array()


def evaluate(
    cnp.ndarray points, cnp.ndarray gram, cnp.ndarray cross, cnp.ndarray lengths, cnp.ndarray norms,
    cnp.ndarray gradients,
):
    """Each point's value and magnitude, from its target's `cross` products and length.

    Also fills in its gradient. The work follows the nonzeros.
    """
    cdef Py_ssize_t j, k, p = length(norms), count = length(lengths)
    cdef const double* w = doubles(points, count * p)
    cdef const double* products = doubles(cross, count * p)
    cdef const double* rows = doubles(gram, p * p)
    cdef const double* target = doubles(lengths, count)
    cdef const double* unit = doubles(norms, p)
    cdef double* gradient = doubles(gradients, count * p)
    result = np.empty((2, count))
    cdef double* out = doubles(result, 0)
    cdef double size, work = 0
    with nogil:
        for k in range(count):
            size = target[k]
            for j in range(p):
                gradient[j] = -products[j]
            for j in range(p):
                if w[j] != 0:
                    axpy(p, w[j], rows + j * p, gradient)
                    size += unit[j] * fabs(w[j])
            out[k] = max(target[k] * target[k] + dot(p, w, gradient) - dot(p, w, products), 0.0) / 2
            out[count + k] = size
            w += p
            products += p
            gradient += p
            spend(&work, p * p)
    return result


def certify(
    cnp.ndarray points, cnp.ndarray gradients, cnp.ndarray multipliers, cnp.ndarray magnitudes,
    cnp.ndarray l1, cnp.ndarray l2, cnp.ndarray lower, cnp.ndarray upper, cnp.ndarray rows,
    cnp.ndarray targets, cnp.ndarray norms, double noise, double slack,
):
    """Each point's penalty and duality gap, under a separable term and ``rows @ w = targets``.

    The gap forgives `noise` times the terms that are summed in a slope. It is infinite if a row
    is missed by more than `slack` times its terms.
    """
    cdef Py_ssize_t i, j, k, n = length(l1), m = length(targets), count = length(magnitudes)
    cdef const double* w = doubles(points, count * n)
    cdef const double* gradient = doubles(gradients, count * n)
    cdef const double* multiplier = doubles(multipliers, count * m)
    cdef const double* sizes = doubles(magnitudes, count)
    cdef const double* matrix = doubles(rows, m * n)
    cdef const double* sides = doubles(targets, m)
    cdef const double* unit = doubles(norms, n)
    cdef Separable h
    h.l1, h.l2 = doubles(l1, n), doubles(l2, n)
    h.lower, h.upper = doubles(lower, n), doubles(upper, n)
    result = np.empty((2, count))
    cdef double* out = doubles(result, 0)
    cdef double value, size, penalty, gap, work = 0
    with nogil:
        for k in range(count):
            penalty = gap = 0
            for i in range(m):
                value, size = -sides[i], 0
                for j in range(n):
                    value += matrix[i * n + j] * w[j]
                    size += fabs(matrix[i * n + j] * w[j])
                if not fabs(value) <= slack * size:
                    gap = INFINITY
            for j in range(n):
                value, size = gradient[j], sizes[k] * unit[j] + h.l1[j] + h.l2[j] * fabs(w[j])
                for i in range(m):
                    value += multiplier[i] * matrix[i * n + j]
                    size += fabs(multiplier[i] * matrix[i * n + j])
                if w[j] == 0 and fabs(value) <= h.l1[j]:
                    continue
                penalty += h.l1[j] * fabs(w[j]) + h.l2[j] * w[j] * w[j] / 2
                gap += rounded_young(
                    &h, j, w[j], value, noise * size, DBL_EPSILON * unit[j] * unit[j]
                )
            out[k], out[count + k] = penalty, gap
            w += n
            gradient += n
            multiplier += m
            spend(&work, 4 * n * (m + 4))
    return result


def bound_multipliers(
    cnp.ndarray points, cnp.ndarray gradients, cnp.ndarray balls, cnp.ndarray l1, cnp.ndarray l2,
    cnp.ndarray lower, cnp.ndarray upper, cnp.ndarray binding,
):
    """Turn `gradients` into the force that the penalties leave for a bound, and mark `binding`.

    Each row of `balls` holds what an L1 ball and an L2 ball add to that point's weights.
    """
    cdef Py_ssize_t j, k, p = length(l1), count = length(balls) // 2
    cdef const double* w = doubles(points, count * p)
    cdef double* force = doubles(gradients, count * p)
    cdef const double* extra = doubles(balls, 0)
    cdef cnp.npy_bool* binds = <cnp.npy_bool*> data(binding, cnp.NPY_BOOL, count * p)
    cdef Separable h
    h.l1, h.l2 = doubles(l1, p), doubles(l2, p)
    h.lower, h.upper = doubles(lower, p), doubles(upper, p)
    cdef double push, weight, ridge, least, most
    cdef int low, high
    with nogil:
        for k in range(count):
            ridge = extra[2 * k + 1]
            for j in range(p):
                push = -force[j] - (h.l2[j] + ridge) * w[j]
                weight = h.l1[j] + extra[2 * k]
                if weight > 0:
                    least, most = weight if w[j] > 0 else -weight, -weight if w[j] < 0 else weight
                    push -= clip(push, least, most)
                low, high = w[j] == h.lower[j], w[j] == h.upper[j]
                force[j] = push * ((low & (push < 0)) | (high & (push > 0))) + 0.0
                binds[j] = low | high
            w += p
            force += p
            binds += p
