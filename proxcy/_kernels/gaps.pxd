"""The separable terms' share of the duality gap at w, for a dual point with the gradient v."""
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

from .coordinate cimport Separable, rounded_young, young


cdef struct Gaps:
    double plain  # at the dual point as it is
    double scale  # brings the dual point within the L1 weights
    double scaled  # at that multiple of it


cdef struct RoundOff:
    # Entry j of the gradient is known to `noise` times the terms that are summed in it:
    # ``magnitude * norms[j]``, its penalty's, and ``extra[j]`` unless that is NULL.
    const double* norms
    const double* extra
    double magnitude, noise
    # What is left of it meets at least this curvature, times the squared norm.
    double stiffness


cdef inline double feasible_scale(double weight, double v) noexcept nogil:
    return weight / fabs(v) * (1 - 2 * DBL_EPSILON)


cdef inline Gaps separable_gaps(
    Separable* h, double alpha, Py_ssize_t size, const double* w, const double* v, double scale,
    Py_ssize_t* unsettled,
) noexcept nogil:
    """For `alpha` times the penalty. The scale is at most `scale`; `unsettled` is scratch space."""
    cdef Py_ssize_t i, j, found = 0
    cdef double weight, ridge, plain = 0, scaled = 0
    for j in range(size):
        unsettled[found] = j
        found += (w[j] != 0) | (not fabs(v[j]) <= alpha * h.l1[j])
    for i in range(found):
        j = unsettled[i]
        weight = alpha * h.l1[j]
        if scale * fabs(v[j]) > weight > 0 and (
            w[j] < h.upper[j] if v[j] < 0 else w[j] > h.lower[j]
        ):
            scale = feasible_scale(weight, v[j])
    for i in range(found):
        j = unsettled[i]
        weight = alpha * h.l1[j]
        ridge = alpha * h.l2[j]
        if plain < INFINITY:
            plain += young(w[j], v[j], weight, ridge, h.lower[j], h.upper[j], 0)
        if w[j] != 0 or scale * fabs(v[j]) > weight:
            scaled += young(w[j], scale * v[j], weight, ridge, h.lower[j], h.upper[j], 0)
        if v[j] != v[j]:
            plain = scaled = INFINITY
    return Gaps(plain, scale, scaled)


cdef inline double forgiving_gap(
    Separable* h, Py_ssize_t size, const double* w, const double* v, double scale,
    RoundOff round_off, double limit,
) noexcept nogil:
    """The gap at `scale` times the dual point, forgiving round-off; infinite if past `limit`."""
    cdef Py_ssize_t j
    cdef double norm, summed, gap = 0
    for j in range(size):
        if w[j] == 0 and scale * fabs(v[j]) <= h.l1[j]:
            continue
        norm = round_off.norms[j]
        summed = round_off.magnitude * norm + h.l1[j] + h.l2[j] * fabs(w[j])
        summed += 0 if round_off.extra == NULL else round_off.extra[j]
        gap += rounded_young(
            h, j, w[j], scale * v[j], round_off.noise * summed, round_off.stiffness * norm * norm
        )
        if gap > limit:
            return INFINITY
    return gap
