"""Exact proxes in a diagonal metric; diagonal.pxd states the problems."""
import numpy as np

cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt
from libc.stdint cimport uint64_t

from proxcy._kernels.arrays cimport doubles, indices, length
from proxcy._kernels.vector cimport clip, shrink

cnp.import_array()

cdef enum:
    # Newton's method needs only a few trials. After these, every other one splits the bracket.
    NEWTON_ON_RAMPS = 8
    NEWTON_ON_SPHERE = 12
    MOST_TRIALS = 200  # Enough for those splits to close any bracket.
    MOST_SHIFTS = 24  # At 15 digits each, these span the exponents of float64.


cdef struct Ramp:
    # The function clip((offset - m) / curvature, floor, ceiling) of the multiplier m.
    double offset, curvature, floor, ceiling
    Py_ssize_t owner


cdef inline double height(const Ramp* ramp, double multiplier) noexcept nogil:
    if multiplier >= ramp.offset - ramp.floor * ramp.curvature:
        return ramp.floor
    if multiplier <= ramp.offset - ramp.ceiling * ramp.curvature:
        return ramp.ceiling
    return clip((ramp.offset - multiplier) / ramp.curvature, ramp.floor, ramp.ceiling)


cdef inline double round_off(Py_ssize_t count) noexcept nogil:
    """The relative error to expect of a sum of `count` terms."""
    return DBL_EPSILON * (2 + 0.25 * sqrt(<double> count))


cdef double find_level(
    Py_ssize_t count, const Ramp* ramps, double total, double multiplier, Py_ssize_t* undecided
) noexcept nogil:
    """The multiplier at which the ramps sum to `total`.

    Newton's method inside a bracket (Cominetti, Mascarenhas and Silva, 2014). A ramp with no
    corner left in the bracket is folded into one affine term. If Newton is slow, every other trial
    is a random corner, which makes the expected time linear.
    """
    cdef double low = -INFINITY, high = INFINITY
    cdef double constant = 0, constant_mass = 0, intercept = 0, slope = 0
    cdef double left, right, value, excess, mass, rate
    cdef Py_ssize_t k, kept, trial = 0, remaining = count
    cdef uint64_t state = 1
    cdef bint repeated = False
    cdef const Ramp* ramp
    for k in range(count):
        undecided[k] = k
    while True:
        kept, excess, mass, rate = 0, 0, 0, 0
        for k in range(remaining):
            ramp = ramps + undecided[k]
            left = ramp.offset - ramp.ceiling * ramp.curvature
            right = ramp.offset - ramp.floor * ramp.curvature
            if right <= low or left >= high:
                value = ramp.floor if right <= low else ramp.ceiling
                constant += value
                constant_mass += fabs(value)
            elif left <= low and right >= high:
                intercept += ramp.offset / ramp.curvature
                slope += 1 / ramp.curvature
            else:
                undecided[kept] = undecided[k]
                kept += 1
                value = height(ramp, multiplier)
                excess += value
                mass += fabs(value)
                if left < multiplier < right:
                    rate += 1 / ramp.curvature
        if repeated and kept == remaining:
            return NAN  # Only a ramp with undefined corners can stay undecided.
        remaining, repeated = kept, False
        if remaining == 0:
            if slope > 0:
                multiplier = (constant + intercept - total) / slope
            return clip(multiplier, low, high)
        value = intercept - multiplier * slope
        excess += constant + value - total
        if excess != excess:
            return NAN
        mass += constant_mass + fabs(value)
        if isfinite(mass) and fabs(excess) <= round_off(count) * mass:
            return multiplier
        if excess > 0:
            low = multiplier
        else:
            high = multiplier
        trial += 1
        multiplier += excess / (rate + slope)
        if not low < multiplier < high or (trial > NEWTON_ON_RAMPS and trial % 2):
            state = state * 6364136223846793005ULL + 1442695040888963407ULL
            ramp = ramps + undecided[(state >> 16) % <uint64_t> remaining]
            multiplier = ramp.offset - ramp.floor * ramp.curvature
            if not low < multiplier < high:
                multiplier = ramp.offset - ramp.ceiling * ramp.curvature
            if not low < multiplier < high:
                # The last trial has just decided this ramp; fold it before drawing again.
                multiplier, repeated = low if excess > 0 else high, True


cdef double level_ramps(
    Py_ssize_t count, Ramp* ramps, double total, double guess
) noexcept nogil:
    """Shift the ramps so that their heights at 0 sum to `total`, and return the shift.

    Offsets far larger than the heights cancel, so the search is repeated on the shifted ramps
    until the sum is right to round-off. Each round gains about 15 digits.
    """
    cdef double multiplier = 0, shift, value, excess, mass
    cdef Py_ssize_t k, _
    if not isfinite(guess):
        guess = 0
    for _ in range(MOST_SHIFTS):
        shift = find_level(count, ramps, total, guess, <Py_ssize_t*> (ramps + count))
        multiplier += shift
        guess, excess, mass = 0, 0, 0
        for k in range(count):
            ramps[k].offset -= shift
            value = height(ramps + k, 0)
            excess += value
            mass += fabs(value)
        if shift == 0 or not fabs(excess - total) > 2 * round_off(count) * mass:
            break
    return multiplier


cdef inline Ramp make_ramp(
    double offset, double curvature, double floor, double ceiling, Py_ssize_t owner
) noexcept nogil:
    cdef Ramp ramp
    ramp.offset, ramp.curvature, ramp.owner = offset, curvature, owner
    ramp.floor, ramp.ceiling = floor, ceiling
    return ramp


cdef inline double shrunk(const Separable* terms, const double* x, Py_ssize_t i) noexcept nogil:
    """What is left of d x after the L1 term."""
    return shrink(at(terms.d, i) * x[i], at(terms.l1, i))


cdef inline double curvature(const Separable* terms, Py_ssize_t i) noexcept nogil:
    return at(terms.d, i) + at(terms.ridge, i)


cdef inline double boxed(const Separable* terms, double value, Py_ssize_t i) noexcept nogil:
    return clip(value, at(terms.lower, i), at(terms.upper, i))


cdef inline double entry_prox(const Separable* terms, const double* x, Py_ssize_t i) noexcept nogil:
    cdef double d = at(terms.d, i)
    if d == 0:
        return boxed(terms, 0, i)
    # In this form an entry that no term touches comes back bit for bit.
    return boxed(terms, shrink(x[i], at(terms.l1, i) / d) * (d / curvature(terms, i)), i)


cdef void prox_separable(
    Py_ssize_t n, const double* x, const Separable* terms, double* z
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        z[i] = entry_prox(terms, x, i)


cdef double prox_sum(
    Py_ssize_t n, const double* x, const Separable* terms, double total, double guess,
    double* z, double* scratch,
) noexcept nogil:
    cdef Ramp* ramps = <Ramp*> scratch
    cdef Py_ssize_t i, count = 0
    cdef double offset, l1, lower, upper, multiplier
    for i in range(n):
        offset, l1 = at(terms.d, i) * x[i], at(terms.l1, i)
        lower, upper = at(terms.lower, i), at(terms.upper, i)
        if l1 == INFINITY:
            lower = upper = boxed(terms, 0, i)
            l1 = 0
        elif l1 > 0 and lower < 0 < upper:
            # The kink splits the entry into its negative and positive parts.
            ramps[count] = make_ramp(offset + l1, curvature(terms, i), lower, 0, i)
            count += 1
            lower = 0
        offset += -l1 if lower >= 0 else l1
        ramps[count] = make_ramp(offset, curvature(terms, i), lower, upper, i)
        count += 1
        z[i] = 0
    multiplier = level_ramps(count, ramps, total, guess)
    for i in range(count):
        z[ramps[i].owner] += height(ramps + i, 0)
    return multiplier


cdef double prox_l1_ball(
    Py_ssize_t n, const double* x, const Separable* terms, double radius, double guess,
    double* z, double* scratch,
) noexcept nogil:
    cdef Ramp* ramps = <Ramp*> scratch
    cdef Py_ssize_t i, count = 0
    cdef double offset, least, size, multiplier, norm = 0, fixed = 0
    # The multiplier only shrinks an entry, from its free value towards the least that it can be.
    for i in range(n):
        offset = fabs(shrunk(terms, x, i))
        z[i] = entry_prox(terms, x, i)
        size, least = fabs(z[i]), fabs(boxed(terms, 0, i))
        norm += size
        if size > least:
            size = at(terms.upper, i) if z[i] > 0 else -at(terms.lower, i)
            ramps[count] = make_ramp(offset, curvature(terms, i), least, size, i)
            count += 1
        else:
            fixed += size
    if norm <= radius:
        return 0
    multiplier = level_ramps(count, ramps, radius - fixed, guess)
    for i in range(count):
        size = height(ramps + i, 0)
        z[ramps[i].owner] = size if z[ramps[i].owner] > 0 else 0 - size
    return max(multiplier, 0)


cdef double safe_norm(Py_ssize_t n, const double* x) noexcept nogil:
    cdef double largest = 0, squares = 0
    cdef Py_ssize_t i
    for i in range(n):
        largest = max(largest, fabs(x[i]))
    if largest == 0:
        return 0
    for i in range(n):
        squares += (x[i] / largest) * (x[i] / largest)
    return largest * sqrt(squares)


cdef double prox_l2_ball(
    Py_ssize_t n, const double* x, const Separable* terms, double radius, double guess,
    double* z, double* scratch,
) noexcept nogil:
    cdef double* numerators = scratch
    cdef double low = 0, high, multiplier, norm, least, value, free, clamped, rate
    cdef Py_ssize_t i, trial
    for i in range(n):
        numerators[i] = shrunk(terms, x, i)
        z[i] = entry_prox(terms, x, i)
    if safe_norm(n, z) <= radius:
        return 0
    for i in range(n):
        z[i] = boxed(terms, 0, i)
    least = safe_norm(n, z)
    if least >= radius:
        return INFINITY
    high = safe_norm(n, numerators) / (sqrt(radius - least) * sqrt(radius + least))
    multiplier = guess if 0 < guess < high else 0
    for trial in range(MOST_TRIALS):
        for i in range(n):
            z[i] = boxed(terms, numerators[i] / (curvature(terms, i) + multiplier), i)
        norm = safe_norm(n, z)
        if norm > radius:
            low = multiplier
        else:
            high = multiplier
        if not fabs(norm - radius) > round_off(n) * radius or high - low <= DBL_EPSILON * high:
            break
        # Newton's step on 1 / norm of the free entries, which is nearly linear (More and Sorensen).
        free, clamped, rate = 0, 0, 0
        for i in range(n):
            value = z[i] / norm
            if at(terms.lower, i) < z[i] < at(terms.upper, i):
                free += value * value
                rate += value * value / (curvature(terms, i) + multiplier)
            else:
                clamped += (z[i] / radius) * (z[i] / radius)
        multiplier += free / rate * (norm / radius * sqrt(free / (1 - clamped)) - 1)
        if not low < multiplier <= high or (trial > NEWTON_ON_SPHERE and trial % 2):
            multiplier = sqrt(low) * sqrt(high) if low > 0 else high / 16
    return multiplier


cdef inline double clipped(const Separable* terms, const double* x, Py_ssize_t i) noexcept nogil:
    return boxed(terms, shrunk(terms, x, i), i)


cdef void prox_group(
    Py_ssize_t start, Py_ssize_t stop, const Py_ssize_t* members, const double* x,
    const Separable* terms, double weight, double* z,
) noexcept nogil:
    """z = a t / (c t + weight), where t = norm(z) solves norm(a / (c t + weight)) = 1."""
    cdef double largest = 0, norm = 0, stiffest = 0, t, squares, rate, value, scale, step
    cdef Py_ssize_t i, k, _
    for k in range(start, stop):
        i = k if members == NULL else members[k]
        largest = max(largest, fabs(clipped(terms, x, i)))
        stiffest = max(stiffest, curvature(terms, i))
    if largest > 0:
        for k in range(start, stop):
            value = clipped(terms, x, k if members == NULL else members[k]) / largest
            norm += value * value
        norm = largest * sqrt(norm)
    if norm <= weight:
        for k in range(start, stop):
            z[k if members == NULL else members[k]] = 0
        return
    # The reciprocal of that norm is concave in t, so Newton's method climbs to the root.
    t = (norm - weight) / stiffest
    for _ in range(MOST_TRIALS):
        squares, rate = 0, 0
        for k in range(start, stop):
            i = k if members == NULL else members[k]
            scale = 1 / (curvature(terms, i) * t + weight)
            value = clipped(terms, x, i) * scale
            squares += value * value
            rate += value * value * curvature(terms, i) * scale
        step = squares / rate * (sqrt(squares) - 1)
        if not step > 2 * DBL_EPSILON * t:
            break
        t += step
    for k in range(start, stop):
        i = k if members == NULL else members[k]
        z[i] = clipped(terms, x, i) * (t / (curvature(terms, i) * t + weight))


cdef void prox_groups(
    Py_ssize_t n, const double* x, const Separable* terms, Py_ssize_t n_groups,
    const Py_ssize_t* starts, const Py_ssize_t* members, Values weights, double* z,
) noexcept nogil:
    cdef Py_ssize_t group
    if starts[n_groups] - starts[0] < n:
        prox_separable(n, x, terms, z)
    for group in range(n_groups):
        prox_group(starts[group], starts[group + 1], members, x, terms, at(weights, group), z)


cdef Values read_values(object source, Py_ssize_t n, double default) except *:
    """From None, a number or a float64 array, which the caller keeps alive."""
    if source is None:
        return each(NULL, default)
    if isinstance(source, cnp.ndarray) and cnp.PyArray_NDIM(source) > 0:
        return each(doubles(source, n), 0)
    return each(NULL, source)


cdef Separable read_terms(Py_ssize_t n, d, l1, ridge, lower, upper) except *:
    cdef Separable terms
    terms.d = read_values(d, n, 1)
    terms.l1 = read_values(l1, n, 0)
    terms.ridge = read_values(ridge, n, 0)
    terms.lower = read_values(lower, n, -INFINITY)
    terms.upper = read_values(upper, n, INFINITY)
    return terms


def prox(
    cnp.ndarray x, d=None, *, l1=None, ridge=None, lower=None, upper=None,
    total=None, l1_radius=None, l2_radius=None, double guess=0,
):
    """Return (z, multiplier) under at most one of `total`, `l1_radius` and `l2_radius`."""
    if (total is not None) + (l1_radius is not None) + (l2_radius is not None) > 1:
        raise TypeError("give at most one of total, l1_radius and l2_radius")
    cdef Py_ssize_t n = length(x)
    cdef Separable terms = read_terms(n, d, l1, ridge, lower, upper)
    cdef const double* point = doubles(x, n)
    result = np.empty(n)
    cdef double* z = doubles(result, n)
    cdef double level, multiplier
    if total is None and l1_radius is None and l2_radius is None:
        with nogil:
            prox_separable(n, point, &terms, z)
        return result, 0.0
    memory = np.empty(n if l2_radius is not None else SCRATCH_PER_ENTRY * n)
    cdef double* scratch = doubles(memory, n)
    if total is not None:
        level = total
        with nogil:
            multiplier = prox_sum(n, point, &terms, level, guess, z, scratch)
    elif l1_radius is not None:
        level = l1_radius
        with nogil:
            multiplier = prox_l1_ball(n, point, &terms, level, guess, z, scratch)
    else:
        level = l2_radius
        with nogil:
            multiplier = prox_l2_ball(n, point, &terms, level, guess, z, scratch)
    return result, multiplier


def group_prox(
    cnp.ndarray x, d, cnp.ndarray starts, cnp.ndarray members, weights, *,
    l1=None, ridge=None, lower=None, upper=None,
):
    """Return z under the norms of disjoint groups, whose indices the caller has checked."""
    cdef Py_ssize_t n = length(x), n_groups = length(starts) - 1
    cdef Separable terms = read_terms(n, d, l1, ridge, lower, upper)
    cdef const Py_ssize_t* first = indices(starts, 1)
    cdef const Py_ssize_t* listed = NULL if members is None else indices(members, first[n_groups])
    cdef Values group_weights = read_values(weights, n_groups, 1)
    cdef const double* point = doubles(x, n)
    result = np.empty(n)
    cdef double* z = doubles(result, n)
    with nogil:
        prox_groups(n, point, &terms, n_groups, first, listed, group_weights, z)
    return result
