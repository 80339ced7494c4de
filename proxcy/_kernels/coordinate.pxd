"""One coordinate's term: ``l1 |w| + l2 w^2 / 2`` on ``lower <= w <= upper``."""
from libc.math cimport INFINITY

from .vector cimport clip, shrink


cdef struct Separable:
    const double* l1
    const double* l2
    const double* lower
    const double* upper


cdef inline double minimiser(
    Separable* h, Py_ssize_t j, double w, double slope, double curvature
) noexcept nogil:
    """Minimise the term plus a parabola with this slope and curvature at w."""
    cdef double pull = shrink(curvature * w - slope, h.l1[j]), z
    curvature += h.l2[j]
    if curvature > 0:
        return clip(pull / curvature, h.lower[j], h.upper[j])
    if pull == 0:
        return clip(0.0, h.lower[j], h.upper[j])
    z = h.upper[j] if pull > 0 else h.lower[j]
    return z if -INFINITY < z < INFINITY else w


cdef inline double descent(Separable* h, Py_ssize_t j, double w, double slope) noexcept nogil:
    """The steepest feasible descent at w: positive to move up, negative down, zero if optimal."""
    slope += h.l2[j] * w
    cdef double up = -slope - (h.l1[j] if w >= 0 else -h.l1[j])
    cdef double down = slope - (h.l1[j] if w <= 0 else -h.l1[j])
    if up > 0 and w < h.upper[j]:
        return up
    if down > 0 and w > h.lower[j]:
        return -down
    return 0


cdef inline bint is_free(Separable* h, Py_ssize_t j, double w) noexcept nogil:
    """Whether the term is smooth at w."""
    return h.lower[j] < w < h.upper[j] and (w != 0 or h.l1[j] == 0)
