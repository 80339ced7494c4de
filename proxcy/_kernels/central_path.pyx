"""The vector work of Mehrotra's predictor-corrector method on a sparse program.

Each line (see `saddle`) has a value t and a convex function of it: a slope of `left` below its
`kink` and of `right` above, between `lower` and `upper`. The method follows *pairs* of a slack s
and a multiplier z, whose products fall together to zero. A finite limit has one pair. A kink has
two: the parts of t above and below it, with the distances of the line's multiplier from each slope.

Eliminating the pairs leaves ``dy = stiffness * dt + push`` for each line's multiplier y.
"""
cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, sqrt

from .arrays cimport data, doubles
from .lines cimport AT_KINK, AT_LOWER, AT_UPPER, FAINT, LEFT, RIGHT, Lines, lines_of
from .saddle cimport Saddle
from .vector cimport LANES, axpy, dot, fill

import numpy as np

cnp.import_array()

# A limit that is over this many first slacks away starts with a multiplier that is so much smaller.
cdef double FAR = 10
# A row with at most this many entries is taken for a link of a chain, such as a difference.
cdef Py_ssize_t LINK = 5


cdef double steepest(Py_ssize_t n, const double* step, const double* inverse) noexcept nogil:
    """The largest share of its value that any entry loses in the step."""
    cdef double lanes[LANES]
    cdef double share, most = 0
    cdef Py_ssize_t i, k
    fill(LANES, 0, lanes)
    for i in range(n // LANES):
        for k in range(LANES):
            share = -step[i * LANES + k] * inverse[i * LANES + k]
            lanes[k] = share if share > lanes[k] else lanes[k]
    for i in range(n - n % LANES, n):
        most = max(most, -step[i] * inverse[i])
    for k in range(LANES):
        most = max(most, lanes[k])
    return most


@cython.final
cdef class Path:
    """The pairs are those of the lower limits, the upper limits, and each kink's two in turn.

    `point` holds the variables and the rows' multipliers. `diagonal` and `right` state Newton's
    system, whose solution the caller writes to `step`.
    """

    cdef Saddle matrix
    cdef Lines f
    cdef object arrays
    cdef readonly cnp.ndarray point, step, diagonal, right, weights
    cdef readonly Py_ssize_t pairs
    cdef Py_ssize_t lowers, limits, kinks
    cdef int* line
    cdef double* u
    cdef double* du
    cdef double* value
    cdef double* miss  # of each line's own equation
    cdef double* give  # a variable's stiffness, and the inverse of a row's
    cdef double* push
    cdef double* s
    cdef double* z
    cdef double* ds
    cdef double* dz
    cdef double* over_s
    cdef double* over_z
    cdef double* aim  # the change that is sought in each product
    cdef double* stray  # how far each slack is from what its line's value makes it

    def __init__(self, Saddle matrix, cnp.ndarray lines):
        cdef Py_ssize_t k = 0, size = matrix.size
        cdef int i, kind
        cdef Lines f = lines_of(lines, size)
        members = np.empty(3 * size, np.int32)
        self.matrix, self.f, self.line = matrix, f, <int*> cnp.PyArray_DATA(members)
        for kind in range(3):
            for i in range(size):
                self.line[k] = i
                k += f.lower[i] < f.upper[i] and (
                    f.lower[i] > -INFINITY if kind == 0
                    else f.upper[i] < INFINITY if kind == 1
                    else f.left[i] < f.right[i]
                )
            if kind == 0:
                self.lowers = k
            elif kind == 1:
                self.limits = k
        self.kinks = k - self.limits
        self.pairs = k + self.kinks
        by_line, by_pair = np.zeros((9, size)), np.zeros((8, self.pairs))
        self.arrays = lines, members, by_line, by_pair
        self.point, self.step, self.diagonal, self.right, self.weights = by_line[:5]
        self.u, self.s, k = doubles(by_line, 0), doubles(by_pair, 0), self.pairs
        self.du, self.value, self.miss = self.u + size, self.u + 5 * size, self.u + 6 * size
        self.give, self.push = self.u + 7 * size, self.u + 8 * size
        self.z, self.ds, self.dz, self.aim = (
            self.s + k, self.s + 2 * k, self.s + 3 * k, self.s + 4 * k
        )
        self.over_s, self.over_z, self.stray = self.s + 5 * k, self.s + 6 * k, self.s + 7 * k

    def pose_start(self):
        """The system for a first point: springs pull each line to a plausible value."""
        cdef double* diagonal = doubles(self.diagonal, 0)
        cdef double* right = doubles(self.right, 0)
        cdef Lines f = self.f
        cdef double rest, spring, slope
        cdef int i
        with nogil:
            for i in range(self.matrix.size):
                rest = f.kink[i] if f.left[i] < f.right[i] else min(max(0, f.lower[i]), f.upper[i])
                slope = (f.left[i] + f.right[i]) / 2
                spring = f.lower[i] > -INFINITY or f.upper[i] < INFINITY or f.left[i] < f.right[i]
                self.value[i] = rest
                if i >= self.matrix.variables:
                    self.u[i], right[i] = slope, rest
                    diagonal[i] = -1 if spring else -INFINITY
                    if f.lower[i] == f.upper[i]:
                        diagonal[i] = -f.linear[i]
                else:
                    self.u[i], right[i] = (
                        rest, -f.linear[i] - slope - self.matrix.diagonal[i] * rest
                    )
                    diagonal[i] = self.matrix.diagonal[i] + spring
                    if f.lower[i] == f.upper[i]:
                        diagonal[i] = INFINITY
            self.matrix.multiply(self.u, self.push, NULL)
            axpy(self.matrix.size, -1, self.push, right)

    def start(self, double bold):
        """Take the step to the first point, and set the pairs well inside, at about one product.

        The multiplier of a link is `bold` times its slack.
        """
        cdef Py_ssize_t k, m = self.kinks, n = self.matrix.variables
        cdef Lines f = self.f
        cdef double t, sign, room, worst = 0, typical = 0
        cdef bint is_link
        cdef int i
        with nogil:
            axpy(self.matrix.size, 1, self.du, self.u)
            self._evaluate()
            for k in range(self.limits + m):
                i = self.line[k]
                t = self.value[i]
                worst = max(worst, f.lower[i] - t, t - f.upper[i])
                typical += fabs(self.du[i]) / (self.limits + m)
            room = max(worst, typical) or sqrt(dot(n, self.u, self.u) / n) or 1
            for k in range(self.limits):
                i, sign = self.line[k], 1 if k < self.lowers else -1
                t = sign * (self.value[i] - (f.lower[i] if k < self.lowers else f.upper[i]))
                self.s[k] = max(t, 0) + room
                is_link = i >= n and self.matrix.at[i + 1] - self.matrix.at[i] <= LINK
                self.z[k] = max(-t, 0) + room * (bold if is_link else 1)
                self.z[k] *= min(1, FAR * room / self.s[k])
            for k in range(self.limits, self.limits + m):
                i = self.line[k]
                t = self.value[i] - f.kink[i]
                self.s[k], self.s[k + m] = max(t, 0) + room, max(-t, 0) + room
                self.z[k] = self.z[k + m] = (f.right[i] - f.left[i]) / 2
            self._fill_multipliers(self.push)
            for i in range(n, self.matrix.size):
                if f.lower[i] < f.upper[i]:
                    self.u[i] = self.push[i]

    def recentre(self, double overshoot):
        """Start afresh at the end of a whole step, with the pairs moved well inside (Mehrotra).

        That frees a point that has come too close to the boundary, far from the solution.
        """
        cdef Py_ssize_t k, m = self.kinks
        cdef double slack = 0, multiplier = 0
        with nogil:
            axpy(self.matrix.size, 1, self.du, self.u)
            for k in range(self.pairs):
                slack = max(slack, -2 * (self.s[k] + self.ds[k]), min(self.s[k], -self.ds[k]))
                multiplier = max(multiplier, -2 * (self.z[k] + self.dz[k]))
                multiplier = max(multiplier, min(self.z[k], -self.dz[k]))
            slack *= overshoot
            multiplier *= overshoot
            for k in range(self.pairs):
                self.s[k] = max(self.s[k] + self.ds[k], 0) + slack
            for k in range(self.limits):
                self.z[k] = max(self.z[k] + self.dz[k], 0) + multiplier * min(
                    1, FAR * slack / self.s[k]
                )
            for k in range(self.limits, self.limits + m):
                self.z[k] = self.z[k + m] = (self.z[k] + self.z[k + m]) / 2

    def travel(self):
        """The last step's weighted length in the variables and in the multipliers.

        Times its damping, each is the residual that the step leaves, as `linearise` measures it.
        """
        cdef const double* weights = doubles(self.weights, 0)
        cdef double primal = 0, dual = 0
        cdef Py_ssize_t k
        for k in range(self.matrix.variables):
            primal += fabs(self.du[k]) * weights[k]
        for k in range(self.matrix.variables, self.matrix.size):
            dual += fabs(self.du[k]) * weights[k]
        return primal, dual

    cdef void _fill_multipliers(self, double* y) noexcept nogil:
        """Each line's multiplier, as its pairs give it."""
        cdef Py_ssize_t k
        for k in range(self.matrix.size):
            y[k] = (self.f.left[k] + self.f.right[k]) / 2
        for k in range(self.lowers):
            y[self.line[k]] -= self.z[k]
        for k in range(self.lowers, self.limits):
            y[self.line[k]] += self.z[k]
        for k in range(self.limits, self.limits + self.kinks):
            y[self.line[k]] += (self.z[k + self.kinks] - self.z[k]) / 2

    cdef void _evaluate(self) noexcept nogil:
        """Set the lines' values, and in `miss` the gradient but for the variables' own terms."""
        cdef int i
        self.matrix.multiply(self.u, self.value, NULL)
        for i in range(self.matrix.variables):
            self.miss[i] = self.value[i] + self.matrix.diagonal[i] * self.u[i] + self.f.linear[i]
            self.value[i] = self.u[i]

    def linearise(self):
        """Set `diagonal` and `weights`. Returns three measures in the objective's units: the sum
        of the products, the residuals times the weights, and the size of the objective's terms.
        """
        cdef Py_ssize_t k, m = self.kinks, n = self.matrix.variables, size = self.matrix.size
        cdef double* diagonal = doubles(self.diagonal, 0)
        cdef double* weights = doubles(self.weights, 0)
        cdef double* give = self.give
        cdef Lines f = self.f
        cdef double residual = 0, magnitude = FAINT * FAINT, primal = 0, dual = 0
        cdef int i
        with nogil:
            self._evaluate()
            self._fill_multipliers(self.push)
            primal = sqrt(dot(n, self.u, self.u) / n)
            dual = sqrt(dot(size - n, self.u + n, self.u + n) / max(size - n, 1))
            for k in range(size):
                weights[k], give[k] = fabs(self.u[k]) + (primal if k < n else dual), 0
            for k in range(2 * self.pairs):
                self.over_s[k] = 1 / self.s[k]
            for k in range(self.limits):
                i = self.line[k]
                self.stray[k] = (
                    self.value[i] - f.lower[i] if k < self.lowers else f.upper[i] - self.value[i]
                ) - self.s[k]
                give[i] += self.z[k] * self.over_s[k]
                residual += fabs(self.stray[k]) * self.z[k]
            for k in range(self.limits, self.limits + m):
                i = self.line[k]
                self.stray[k] = self.value[i] - f.kink[i] - self.s[k] + self.s[k + m]
                # The second pair has no residual, and its place keeps the kink's stiffness.
                self.stray[k + m] = 1 / (
                    self.s[k] * self.over_z[k] + self.s[k + m] * self.over_z[k + m]
                )
                give[i] += self.stray[k + m]
                residual += fabs(self.stray[k]) * weights[i] * (i >= n)
            for k in range(n):
                if f.lower[k] < f.upper[k]:
                    magnitude += weights[k] * (fabs(self.miss[k]) + fabs(f.linear[k]))
                    magnitude += self.matrix.diagonal[k] * weights[k] * weights[k]
                    self.miss[k] += self.push[k]
                    diagonal[k] = self.matrix.diagonal[k] + give[k]
                else:
                    self.miss[k] = 0
                residual += fabs(self.miss[k]) * weights[k]
            for k in range(n, size):
                if f.lower[k] < f.upper[k]:
                    give[k] = 1 / give[k] if give[k] else 0
                    diagonal[k] = -give[k] if give[k] else -INFINITY
                    self.miss[k] = (self.push[k] - self.u[k]) * give[k]
                else:
                    self.miss[k] = self.value[k] - f.lower[k] - f.linear[k] * self.u[k]
                    residual += fabs(self.miss[k]) * weights[k]
                magnitude += weights[k] * primal
        return dot(self.pairs, self.s, self.z), residual, magnitude

    def pose(self, double target, double trust):
        """Set `right` for products of `target`, less `trust` times the last step's second order."""
        cdef Py_ssize_t k, m = self.kinks, n = self.matrix.variables
        cdef double* right = doubles(self.right, 0)
        cdef double* aim = self.aim
        cdef double* push = self.push
        cdef double term
        with nogil:
            for k in range(self.pairs):
                aim[k] = target - self.s[k] * self.z[k] - trust * self.ds[k] * self.dz[k]
            fill(self.matrix.size, 0, push)
            for k in range(self.limits):
                term = (aim[k] - self.z[k] * self.stray[k]) * self.over_s[k]
                push[self.line[k]] += -term if k < self.lowers else term
            for k in range(self.limits, self.limits + m):
                push[self.line[k]] += self.stray[k + m] * self._kink_offset(k)
            for k in range(n):
                right[k] = -self.miss[k] - push[k]
            for k in range(n, self.matrix.size):
                right[k] = -self.miss[k] - push[k] * self.give[k]

    cdef inline double _kink_offset(self, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t other = k + self.kinks
        return self.stray[k] - self.aim[k] * self.over_z[k] + self.aim[other] * self.over_z[other]

    def complete(self):
        """Find the pairs' steps. Returns the largest shares lost by a slack and by a multiplier."""
        cdef Py_ssize_t k, m = self.kinks, n = self.matrix.variables
        cdef double* dt = self.value
        cdef double change, primal, dual
        with nogil:
            for k in range(n):
                dt[k] = self.du[k]
            for k in range(n, self.matrix.size):
                dt[k] = (self.du[k] - self.push[k]) * self.give[k] - self.miss[k]
            for k in range(self.limits):
                change = dt[self.line[k]]
                self.ds[k] = self.stray[k] + (change if k < self.lowers else -change)
            for k in range(self.limits):
                self.dz[k] = (self.aim[k] - self.z[k] * self.ds[k]) * self.over_s[k]
            for k in range(self.limits, self.limits + m):
                change = self.stray[k + m] * (dt[self.line[k]] + self._kink_offset(k))
                self.dz[k], self.dz[k + m] = -change, change
                self.ds[k] = (self.aim[k] + self.s[k] * change) * self.over_z[k]
                self.ds[k + m] = (self.aim[k + m] - self.s[k + m] * change) * self.over_z[k + m]
            primal = steepest(self.pairs, self.ds, self.over_s)
            dual = steepest(self.pairs, self.dz, self.over_z)
        return primal, dual

    def gap_change(self, double primal, double dual):
        """That of the sum of the products, for steps of these lengths."""
        cdef Py_ssize_t n = self.pairs
        return (
            primal * dot(n, self.ds, self.z) + dual * dot(n, self.s, self.dz)
            + primal * dual * dot(n, self.ds, self.dz)
        )

    def advance(self, double length):
        with nogil:
            axpy(self.matrix.size, length, self.du, self.u)
            axpy(self.pairs, length, self.ds, self.s)
            axpy(self.pairs, length, self.dz, self.z)

    def guess(self, cnp.ndarray places):
        """Write where each line will end: a slack vanishes if it falls faster than its multiplier
        (Tapia's indicator). Returns the number of pairs for which that is not yet clear.
        """
        cdef signed char* place = <signed char*> data(places, cnp.NPY_INT8, self.matrix.size)
        cdef Py_ssize_t k, m = self.kinks, unclear = 0
        cdef double* lead = self.aim
        with nogil:
            for k in range(self.pairs):
                lead[k] = self.dz[k] * self.over_z[k] - self.ds[k] * self.over_s[k]
                unclear += fabs(lead[k]) < 0.5
            for k in range(self.matrix.size):
                place[k] = LEFT if self.f.lower[k] < self.f.upper[k] else AT_LOWER
            for k in range(self.limits, self.limits + m):
                place[self.line[k]] = (
                    AT_KINK if min(lead[k], lead[k + m]) > 0
                    else RIGHT if self.z[k] < self.z[k + m]
                    else LEFT
                )
            for k in range(self.lowers):
                if lead[k] > 0:
                    place[self.line[k]] = AT_LOWER
            for k in range(self.lowers, self.limits):
                if lead[k] > 0 and (
                    place[self.line[k]] != AT_LOWER
                    or 2 * self.s[k] < self.f.upper[self.line[k]] - self.f.lower[self.line[k]]
                ):
                    place[self.line[k]] = AT_UPPER
        return unclear
