"""How far a point is from optimal for a separable term: the duality gap, and each slope."""
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

from .arrays cimport doubles, length
from .coordinate cimport Separable, descent, rounded_young, young

import numpy as np

cnp.import_array()


def penalty(coef, cnp.ndarray l1, cnp.ndarray l2):
    """``sum(l1 * abs(coef) + l2 * coef**2 / 2)``."""
    cdef Py_ssize_t j, p = length(l1)
    coef = np.ascontiguousarray(coef, float)
    cdef const double* w = doubles(coef, p)
    cdef const double* first = doubles(l1, p)
    cdef const double* second = doubles(l2, p)
    cdef double value = 0
    with nogil:
        for j in range(p):
            if w[j] != 0:
                value += first[j] * fabs(w[j]) + second[j] * w[j] * w[j] / 2
    return value


def gaps(
    cnp.ndarray coef, cnp.ndarray slopes, cnp.ndarray l1, cnp.ndarray l2, cnp.ndarray lower,
    cnp.ndarray upper, cnp.ndarray alphas,
):
    """The separable part of the duality gap, for each row of `coef` and `slopes`.

    Row k's penalty is ``alphas[k]`` times the given one. Returns three arrays: the gap at the dual
    point as it is, a scale s that brings it within the L1 weights, and the gap at s times it.
    """
    cdef Py_ssize_t j, k, p = length(l1), count = length(alphas)
    cdef const double* w = doubles(coef, count * p)
    cdef const double* v = doubles(slopes, count * p)
    cdef const double* scales = doubles(alphas, count)
    cdef Separable h
    h.l1, h.l2 = doubles(l1, p), doubles(l2, p)
    h.lower, h.upper = doubles(lower, p), doubles(upper, p)
    result, room = np.empty((3, count)), np.empty(p, np.intp)
    cdef double* out = doubles(result, 0)
    cdef Py_ssize_t* unsettled = <Py_ssize_t*> cnp.PyArray_DATA(room)
    cdef Py_ssize_t i, found
    cdef double alpha, weight, ridge, scale, plain, scaled
    with nogil:
        for k in range(count):
            alpha, scale, plain, scaled, found = scales[k], 1, 0, 0, 0
            for j in range(p):
                weight = alpha * h.l1[j]
                if w[j] != 0 or not fabs(v[j]) <= weight:
                    unsettled[found] = j
                    found += 1
                    if weight > 0 and scale * fabs(v[j]) > weight and (
                        w[j] < h.upper[j] if v[j] < 0 else w[j] > h.lower[j]
                    ):
                        scale = weight / fabs(v[j]) * (1 - 2 * DBL_EPSILON)
            for i in range(found):
                j = unsettled[i]
                weight, ridge = alpha * h.l1[j], alpha * h.l2[j]
                plain += young(w[j], v[j], weight, ridge, h.lower[j], h.upper[j], 0)
                scaled += young(w[j], scale * v[j], weight, ridge, h.lower[j], h.upper[j], 0)
                if v[j] != v[j]:
                    plain = scaled = INFINITY
            out[k], out[count + k], out[2 * count + k] = plain, scale, scaled
            w += p
            v += p
    return result


def rounded_gap(
    cnp.ndarray coef, cnp.ndarray slopes, cnp.ndarray l1, cnp.ndarray l2, cnp.ndarray lower,
    cnp.ndarray upper, cnp.ndarray noise, cnp.ndarray stiffness, double scale, double limit,
):
    """The gap at `scale` times the dual point, forgiving round-off; infinite if past `limit`.

    Each slope first moves towards optimality by up to its `noise`. What is left of it meets at
    least the curvature `stiffness`, so the result is finite.
    """
    cdef Py_ssize_t j, p = length(l1)
    cdef const double* w = doubles(coef, p)
    cdef const double* v = doubles(slopes, p)
    cdef const double* slack = doubles(noise, p)
    cdef const double* least = doubles(stiffness, p)
    cdef Separable h
    h.l1, h.l2 = doubles(l1, p), doubles(l2, p)
    h.lower, h.upper = doubles(lower, p), doubles(upper, p)
    cdef double gap = 0
    with nogil:
        for j in range(p):
            gap += rounded_young(&h, j, w[j], scale * v[j], slack[j], least[j])
            if gap > limit:
                gap = INFINITY
                break
    return gap


def steepest(
    cnp.ndarray coef, cnp.ndarray slopes, cnp.ndarray l1, cnp.ndarray l2, cnp.ndarray lower,
    cnp.ndarray upper, cnp.ndarray norms,
):
    """The steepest feasible descent along any coordinate, per unit of its column's norm."""
    cdef Py_ssize_t j, p = length(l1)
    cdef const double* w = doubles(coef, p)
    cdef const double* v = doubles(slopes, p)
    cdef const double* unit = doubles(norms, p)
    cdef Separable h
    h.l1, h.l2 = doubles(l1, p), doubles(l2, p)
    h.lower, h.upper = doubles(lower, p), doubles(upper, p)
    cdef double worst = 0
    with nogil:
        for j in range(p):
            if unit[j] > 0 and (w[j] != 0 or fabs(v[j]) > h.l1[j]):
                worst = max(worst, fabs(descent(&h, j, w[j], v[j])) / unit[j])
    return worst


def pressures(cnp.ndarray slopes, cnp.ndarray lower, cnp.ndarray upper):
    """How hard each slope pushes a variable away from zero in a direction that its bounds allow."""
    cdef Py_ssize_t j, p = length(slopes)
    cdef const double* v = doubles(slopes, p)
    cdef const double* low = doubles(lower, p)
    cdef const double* high = doubles(upper, p)
    result = np.empty(p)
    cdef double* out = doubles(result, 0)
    cdef double up, down
    with nogil:
        for j in range(p):
            up, down = -v[j], v[j]
            up = up if high[j] > 0 else -INFINITY
            down = down if low[j] < 0 else -INFINITY
            out[j] = up if up > down else down
    return result
