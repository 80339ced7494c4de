"""How far a point is from optimal for a separable term: the duality gap, and each slope."""
cimport numpy as cnp
from libc.math cimport INFINITY, fabs

from .arrays cimport data, doubles, doubles_or_null, indices, length
from .coordinate cimport Separable, descent
from .gaps cimport Gaps, RoundOff, forgiving_gap, separable_gaps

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
    cdef Py_ssize_t k, p = length(l1), count = length(alphas)
    cdef const double* w = doubles(coef, count * p)
    cdef const double* v = doubles(slopes, count * p)
    cdef const double* scales = doubles(alphas, count)
    cdef Separable h
    h.l1, h.l2 = doubles(l1, p), doubles(l2, p)
    h.lower, h.upper = doubles(lower, p), doubles(upper, p)
    result, room = np.empty((3, count)), np.empty(p, np.intp)
    cdef double* out = doubles(result, 0)
    cdef Py_ssize_t* unsettled = <Py_ssize_t*> cnp.PyArray_DATA(room)
    cdef Gaps found
    with nogil:
        for k in range(count):
            found = separable_gaps(&h, scales[k], p, w, v, 1, unsettled)
            out[k], out[count + k], out[2 * count + k] = found.plain, found.scale, found.scaled
            w += p
            v += p
    return result


def rounded_gap(
    cnp.ndarray coef, cnp.ndarray slopes, cnp.ndarray l1, cnp.ndarray l2, cnp.ndarray lower,
    cnp.ndarray upper, cnp.ndarray norms, cnp.ndarray priced, double magnitude, double noise,
    double stiffness, double scale, double limit,
):
    """The gap at `scale` times the dual point, forgiving round-off; infinite if past `limit`.

    Each slope first moves towards optimality by `noise` times the terms that are summed in it:
    `magnitude` times its norm, its penalty's, and what is `priced` (or None). What is left of it
    meets at least the curvature `stiffness` times the squared norm, so the result is finite.
    """
    cdef Py_ssize_t p = length(l1)
    cdef const double* w = doubles(coef, p)
    cdef const double* v = doubles(slopes, p)
    cdef const double* unit = doubles(norms, p)
    cdef const double* extra = doubles_or_null(priced, p)
    cdef Separable h
    h.l1, h.l2 = doubles(l1, p), doubles(l2, p)
    h.lower, h.upper = doubles(lower, p), doubles(upper, p)
    cdef RoundOff round_off = RoundOff(unit, extra, magnitude, noise, stiffness)
    cdef double gap
    with nogil:
        gap = forgiving_gap(&h, p, w, v, scale, round_off, limit)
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
            # At zero no descent is steeper than the slope's excess over its weight.
            if (w[j] != 0 or fabs(v[j]) - h.l1[j] > worst * unit[j]) and unit[j] > 0:
                worst = max(worst, fabs(descent(&h, j, w[j], v[j])) / unit[j])
    return worst


def scores(cnp.ndarray slopes, cnp.ndarray lower, cnp.ndarray upper):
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


def outsiders(cnp.ndarray scores, cnp.ndarray weights, double share, cnp.ndarray held):
    """The variables that are not `held` and whose score is over `share` times their weight.

    Returns their positions, their scores and their weights.
    """
    cdef Py_ssize_t i, j, count = 0, p = length(scores)
    cdef const double* score = doubles(scores, p)
    cdef const double* weight = doubles(weights, p)
    cdef const cnp.npy_bool* inside = <cnp.npy_bool*> data(held, cnp.NPY_BOOL, p)
    positions = np.empty(p, np.intp)
    cdef Py_ssize_t* at = indices(positions, p)
    for j in range(p):
        at[count] = j
        count += (score[j] > share * weight[j]) & (inside[j] == 0)
    chosen = np.empty((2, count))
    cdef double* out = doubles(chosen, 0)
    for i in range(count):
        out[i], out[count + i] = score[at[i]], weight[at[i]]
    return positions[:count], chosen[0], chosen[1]
