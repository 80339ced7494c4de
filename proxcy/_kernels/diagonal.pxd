"""Exact proxes in a diagonal metric. Each writes to z (which may be x) the minimiser of

    sum(d (z - x)^2 / 2 + l1 |z| + ridge z^2 / 2),   lower <= z <= upper,

under one more term. All need d + ridge > 0 and lower <= upper. A constraint that cannot be met
gives the point of the box that comes nearest, so callers check feasibility first. `guess` is the
multiplier of a nearby problem, or 0.
"""
from libc.math cimport INFINITY

cdef enum:
    SCRATCH_PER_ENTRY = 12  # doubles of scratch for each entry of x


cdef struct Values:
    # One number for each entry: values[i], or `constant` where values is NULL.
    const double* values
    double constant


cdef struct Separable:
    Values d, l1, ridge, lower, upper


cdef inline Values each(const double* values, double constant) noexcept nogil:
    """An array, or `constant` everywhere if that is NULL."""
    cdef Values result
    result.values, result.constant = values, constant
    return result


cdef inline double at(Values source, Py_ssize_t i) noexcept nogil:
    return source.constant if source.values == NULL else source.values[i]


cdef inline Separable separable(
    const double* d, const double* l1, const double* ridge, const double* lower, const double* upper
) noexcept nogil:
    """NULL means d = 1, no penalty or no bound. For a scalar d, set `.d = each(NULL, d)` after."""
    cdef Separable terms
    terms.d, terms.l1, terms.ridge = each(d, 1), each(l1, 0), each(ridge, 0)
    terms.lower, terms.upper = each(lower, -INFINITY), each(upper, INFINITY)
    return terms


cdef Values read_values(object source, Py_ssize_t n, double default) except *

cdef void prox_separable(
    Py_ssize_t n, const double* x, const Separable* terms, double* z
) noexcept nogil

# sum(z) = total. Returns the multiplier m of the Lagrangian term m (sum(z) - total).
cdef double prox_sum(
    Py_ssize_t n, const double* x, const Separable* terms, double total, double guess,
    double* z, double* scratch,
) noexcept nogil

# norm(z, 1) <= radius. Returns m >= 0 of m (norm(z, 1) - radius).
cdef double prox_l1_ball(
    Py_ssize_t n, const double* x, const Separable* terms, double radius, double guess,
    double* z, double* scratch,
) noexcept nogil

# norm(z) <= radius. Returns m >= 0 of m (norm(z)^2 - radius^2) / 2, which is infinite if the ball
# only touches the box. Needs n doubles of scratch.
cdef double prox_l2_ball(
    Py_ssize_t n, const double* x, const Separable* terms, double radius, double guess,
    double* z, double* scratch,
) noexcept nogil

# Adds weights[g] norm(z[members[starts[g]:starts[g + 1]]]) for disjoint groups; members = NULL
# stands for 0, 1, 2, ... Bounds on a group's entries must each be 0 or infinite.
# z may be x only if the groups cover every entry.
cdef void prox_groups(
    Py_ssize_t n, const double* x, const Separable* terms, Py_ssize_t n_groups,
    const Py_ssize_t* starts, const Py_ssize_t* members, Values weights, double* z,
) noexcept nogil
