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


cdef inline double young(
    double w, double v, double l1, double l2, double lower, double upper, double stiffness
) noexcept nogil:
    """The most that ``v z + l1 |z| + l2 z^2 / 2 + stiffness (z - w)^2 / 2`` falls from z = w.

    With no stiffness this is the Fenchel-Young gap ``h(w) + h*(-v) + v w``. It is summed over the
    pieces on the way down, so nothing cancels.
    """
    cdef double slope = v + l2 * w, curvature = l2 + stiffness, fall = 0, run, steep
    if slope + (l1 if w > 0 else -l1) > 0:
        w, slope, upper = -w, -slope, -lower
    if w < 0:
        steep, run = l1 - slope, min(upper, 0.0) - w
        if steep <= 0 or run <= 0:
            return 0
        if steep < curvature * run:
            return steep * (steep / (2 * curvature))
        fall, slope, w = run * (steep - curvature * run / 2), slope + curvature * run, w + run
    steep, run = -slope - l1, upper - w
    if steep <= 0 or run <= 0:
        return fall
    if curvature > 0 and steep < curvature * run:
        return fall + steep * (steep / (2 * curvature))
    return fall + (run * (steep - curvature * run / 2) if run < INFINITY else INFINITY)


cdef inline double rounded_young(
    Separable* h, Py_ssize_t j, double w, double slope, double noise, double stiffness
) noexcept nogil:
    """`young`, once the slope has moved towards optimality by up to `noise`."""
    cdef double best = -h.l2[j] * w - (h.l1[j] if w > 0 else -h.l1[j])
    if w == 0:
        best = clip(slope, -h.l1[j], h.l1[j])
    slope = best + shrink(slope - best, noise)
    if slope == best:
        return 0
    if slope != slope:
        return INFINITY
    return young(w, slope, h.l1[j], h.l2[j], h.lower[j], h.upper[j], stiffness)
