"""Minimise a convex quadratic plus a separable term subject to ``A w = b``.

The augmented Lagrangian is a problem of the kind that `ActiveSet` solves exactly. Its multipliers
move by Newton's method on the dual, which ends in one step once the support is right. Where that
step fails to cut the residual, the plain multiplier step with a larger penalty takes its place,
and that converges on every feasible problem, with dependent rows too.
"""
cimport cython
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm

from .active_set cimport ActiveSet
from .arrays cimport doubles, indices, length
from .cholesky cimport Factor, Matrix
from .interrupt cimport spend
from .vector cimport axpy, clip, dot, fill

import numpy as np

cnp.import_array()

# A penalty grows by this factor, twice if its row holds over MAJOR of the mean squared residual.
cdef double GROWTH = 6, MAJOR = 0.01
# After MOST_GROWTHS the penalties swamp H in float64, so the rows must contradict each other.
cdef int MOST_ROUNDS = 80, MOST_GROWTHS = 20
# Below this many multiplications a BLAS call costs more than it saves.
cdef double SMALL = 2e4
# Relative residuals: a start below MET needs no first step; below CLOSE one is accepted if Newton's
# step cannot improve it; and below TINY that step cannot change the support.
cdef double MET = 1e-14, CLOSE = 1e-13, TINY = 1e-10
# Dependent rows need damping. Newton's step is tried if it would leave under LEFT of the merit.
cdef double DAMPING = 1e-10, LEFT = 1e-4
# A step is good if it leaves under FAST of the merit. For the first EARLY rounds, while the support
# still changes, SLOW will do for Newton's.
cdef double FAST = 0.1, SLOW = 0.7
cdef int EARLY = 20
# Each of many problems starts cold, where few of the steepest variables belong to the support.
cdef int FIRST_BATCH = 3


@cython.final
cdef class Lagrangian:
    """`rows` is A in C order, and `penalties` the starting weights of its squared residuals.

    The first `primary` variables share their units; the rest are slacks.
    """

    cdef readonly ActiveSet inner
    cdef Factor dual
    cdef Py_ssize_t n, m, primary
    cdef const double* hessian
    cdef const double* rows
    cdef const double* sizes
    cdef const double* targets
    cdef const double* first_penalties
    cdef bint stale
    cdef double work
    cdef double* augmented
    cdef double* penalties
    cdef double* multipliers
    cdef double* residual
    cdef double* previous
    cdef double* change
    cdef double* pivots
    cdef double* saved
    cdef double* travel
    cdef double* scales
    cdef double* panel
    cdef double* schur
    cdef Py_ssize_t* order
    cdef object owners

    def __cinit__(
        self, cnp.ndarray hessian, cnp.ndarray l1, cnp.ndarray l2, cnp.ndarray lower,
        cnp.ndarray upper, cnp.ndarray rows, cnp.ndarray targets, cnp.ndarray penalties,
        Py_ssize_t primary,
    ):
        cdef Py_ssize_t n = length(l1), m = length(targets)
        self.n, self.m, self.primary, self.stale = n, m, min(primary, n), True
        self.hessian, self.rows = doubles(hessian, n * n), doubles(rows, m * n)
        self.targets, self.first_penalties = doubles(targets, m), doubles(penalties, m)
        augmented, order, sizes = np.empty((n, n)), np.arange(m), np.abs(rows)
        self.sizes = doubles(sizes, 0)
        room = np.empty(7 * m + 4 * n + m * n + m * m)
        self.owners = hessian, rows, targets, penalties, augmented, order, sizes, room
        self.augmented, self.order = doubles(augmented, 0), indices(order, 0)
        cdef double* at = doubles(room, 0)
        self.penalties, self.multipliers, self.residual = at, at + m, at + 2 * m
        self.previous, self.change, self.pivots = at + 3 * m, at + 4 * m, at + 5 * m
        at += 6 * m
        self.saved, self.travel = at, at + 2 * n + m
        at += 3 * n + m
        self.scales, self.panel, self.schur = at, at + n, at + n + m * n
        self.inner, self.dual = ActiveSet(), Factor()
        self.inner.bind(augmented, l1, l2, lower, upper)
        self.dual.reserve(m)

    @property
    def spent(self):
        """The work of all solves so far, in entries of H."""
        return self.inner.spent

    def solve(
        self, cnp.ndarray w, cnp.ndarray gradient, cnp.ndarray multipliers, cnp.ndarray magnitudes,
        bint singly=False,
    ):
        """Solve one problem for each of `magnitudes`, from the matching rows of the other arrays.

        `w` and `multipliers` are updated in place, and `gradient`, which is the quadratic's at
        `w`, is overwritten. Returns for each problem the smallest pivot of its support, relative
        to the diagonal, which is small when that is ill-conditioned; or 0 if it was not solved.
        Also returns the number of sweeps and Newton steps that each took.
        `singly` is `ActiveSet`'s.
        """
        cdef Py_ssize_t k, count = length(magnitudes), n = self.n, m = self.m
        cdef double* points = doubles(w, count * n)
        cdef double* gradients = doubles(gradient, count * n)
        cdef double* duals = doubles(multipliers, count * m)
        cdef const double* sizes = doubles(magnitudes, count)
        pivots, counts = np.zeros(count), np.empty(count, np.intp)
        cdef Py_ssize_t* steps = indices(counts, count)
        cdef double* quality = doubles(pivots, 0)
        self.inner.singly = singly
        with nogil:
            for k in range(count):
                self.inner.w, self.inner.gradient = points + k * n, gradients + k * n
                self.inner.magnitude, self.multipliers = sizes[k], duals + k * m
                if self.stale:
                    memcpy(self.penalties, self.first_penalties, m * sizeof(double))
                    self.augment()
                    self.stale = False
                self.inner.steps = 0
                if count > 1:
                    self.inner.batch = FIRST_BATCH
                if self.minimise():
                    quality[k] = self.inner.factor.least_pivot(self.inner.diagonal)
                steps[k] = self.inner.steps
                spend(&self.work, 1e4)
        return pivots, counts

    cdef void augment(self) noexcept nogil:
        """Give the inner solver ``H + A' diag(penalties) A``."""
        cdef int n = self.n, m = self.m
        cdef double one = 1
        cdef Py_ssize_t i, j
        memcpy(self.augmented, self.hessian, self.n * self.n * sizeof(double))
        for i in range(m):
            for j in range(n):
                self.panel[i * n + j] = self.penalties[i] * self.rows[i * n + j]
        if m and n:
            dgemm(
                "N", "T", &n, &n, &m, &one, self.panel, &n, <double*> self.rows, &n, &one,
                self.augmented, &n,
            )
        self.inner.forget()
        self.inner.refresh()

    cdef void set_scales(self) noexcept nogil:
        """Each variable is known to about eps times its scale, however small it is itself."""
        cdef Py_ssize_t j
        cdef double largest = 0, curvature, size = self.inner.magnitude
        for j in range(self.primary):
            largest = max(largest, fabs(self.inner.w[j]))
        fill(self.n, 0, self.scales)
        for j in range(self.primary):
            if self.inner.w[j] != 0:
                curvature = self.hessian[j * self.n + j]
                self.scales[j] = largest
                if curvature * largest * largest > size * size:
                    self.scales[j] = size / sqrt(curvature)

    cdef double measure(self) noexcept nogil:
        """Set the residual, and return its largest entry relative to that row's terms."""
        cdef Py_ssize_t i, j
        cdef double value, size, worst = 0
        self.set_scales()
        for j in range(self.n):
            self.scales[j] = fabs(self.inner.w[j]) + self.scales[j] / 8
        for i in range(self.m):
            value = dot(self.n, self.rows + i * self.n, self.inner.w) - self.targets[i]
            size = dot(self.n, self.sizes + i * self.n, self.scales) + fabs(self.targets[i])
            self.residual[i] = value
            if not fabs(value) <= worst * size:
                worst = fabs(value) / size
        return worst

    cdef double merit(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef double result = 0
        for i in range(self.m):
            result += self.penalties[i] * self.residual[i] * self.residual[i]
        return result

    cdef int advance(self) except -1 nogil:
        """Add `change` to the multipliers and minimise over w. Returns whether that succeeded.

        The multipliers kept are those for which w is stationary. They follow the unrounded move,
        so a large penalty does not magnify the round-off in w.
        """
        cdef Py_ssize_t i, j
        cdef bint solved
        cdef double w, near
        for i in range(self.m):
            axpy(self.n, self.change[i], self.rows + i * self.n, self.inner.gradient)
        solved = self.inner.minimise()
        for i in range(self.m):
            self.multipliers[i] += self.change[i] + self.penalties[i] * dot(
                self.n, self.rows + i * self.n, self.inner.moved
            )
        # At a degenerate vertex a variable tends to its corner without being pushed into it.
        self.set_scales()
        for j in range(self.n):
            if self.inner.w[j] == 0 and self.inner.moved[j] == 0:
                continue
            self.travel[j] = max(self.travel[j], fabs(self.inner.moved[j]))
            w, near = self.inner.w[j], DBL_EPSILON * 8 * (self.travel[j] + self.scales[j])
            if w - self.inner.terms.lower[j] < near:
                self.inner.w[j] = self.inner.terms.lower[j]
            elif self.inner.terms.upper[j] - w < near:
                self.inner.w[j] = self.inner.terms.upper[j]
            elif fabs(w) < near:
                self.inner.w[j] = clip(0.0, self.inner.terms.lower[j], self.inner.terms.upper[j])
        fill(self.n, 0, self.inner.moved)
        return solved

    cdef void follow_change(self, bint tiny) noexcept nogil:
        """Move the support along with `change`, unless that takes it out of its intervals.

        This step is formed from the residual alone, so however `tiny` it is, the round-off in the
        gradient does not swamp it.
        """
        cdef Py_ssize_t i, j, size = self.inner.factor.size
        cdef double* step = self.inner.direction
        cdef double* w = self.inner.w
        cdef double to
        fill(size, 0, step)
        for i in range(self.m):
            axpy(size, -self.change[i], self.panel + i * size, step)
        self.inner.factor.backward(step)
        for i in range(0 if tiny else size):
            j = self.inner.factor.members[i]
            if not self.inner.low[j] <= w[j] + step[i] <= self.inner.high[j]:
                return
        for i in range(size):
            j = self.inner.factor.members[i]
            to = clip(w[j] + step[i], self.inner.low[j], self.inner.high[j])
            self.inner.move(j, step[i] if to == w[j] + step[i] else to - w[j])
            w[j] = to

    cdef int newton_change(self) except -1 nogil:
        """Set `change` to Newton's step on the dual. Returns whether the support can follow it."""
        self.inner.sync(False)
        cdef int m = self.m, size = self.inner.factor.size, stride = self.inner.factor.stride
        cdef double one = 1, zero = 0, left = 0
        cdef Py_ssize_t i, k
        cdef double* row
        cdef Matrix schur
        if size == 0:
            return False
        for i in range(m):
            for k in range(size):
                self.panel[i * size + k] = self.rows[i * self.n + self.inner.factor.members[k]]
        if <double> m * size * (size + m) > SMALL:
            dtrsm(
                "L", "L", "N", "N", &size, &m, &one, self.inner.factor.rows, &stride, self.panel,
                &size,
            )
            dsyrk("U", "T", &m, &size, &one, self.panel, &size, &zero, self.schur, &m)
        else:
            for i in range(m):
                row = self.panel + i * size
                self.inner.factor.forward(row)
                for k in range(i + 1):
                    self.schur[i * m + k] = dot(size, row, self.panel + k * size)
        if m == 1 and self.schur[0] > 0:  # nothing to depend on, so no damping and one round less
            self.change[0] = self.residual[0] / self.schur[0]
            return True
        # Members join in order, so the factor reads only the triangle that was formed.
        schur.entries, schur.stride = self.schur, m
        for i in range(m):
            self.pivots[i] = self.schur[i * m + i] * (1 + DAMPING)
            if not self.pivots[i] > 0:
                self.pivots[i] = 1 / self.penalties[i]
        self.dual.size = 0
        self.dual.append(schur, self.pivots, self.order, m)
        memcpy(self.change, self.residual, m * sizeof(double))
        self.dual.forward(self.change)
        self.dual.backward(self.change)
        # Only damping answers the part of the residual that the support cannot remove.
        for i in range(m):
            left += self.penalties[i] * (DAMPING * self.pivots[i] * self.change[i]) ** 2
        return left < LEFT * self.merit()

    cdef int minimise(self) except -1 nogil:
        cdef Py_ssize_t i, n = self.n, m = self.m
        cdef int _round, growths = 0
        cdef double worst, before, best = -1, size = self.inner.magnitude
        cdef bint solved
        fill(n, 0, self.travel)
        fill(n, 0, self.inner.moved)
        if m == 0:
            return self.advance()
        worst = self.measure()
        for i in range(m):
            axpy(n, self.multipliers[i], self.rows + i * n, self.inner.gradient)
            self.change[i] = self.penalties[i] * self.residual[i] if worst > MET else 0
        solved = self.advance()
        for _round in range(MOST_ROUNDS):
            worst = self.measure()
            if worst <= 4 * DBL_EPSILON:
                return solved
            before = self.merit()
            best = before if best < 0 else min(best, before)
            memcpy(self.previous, self.residual, m * sizeof(double))
            if self.newton_change():
                memcpy(self.saved, self.inner.w, n * sizeof(double))
                memcpy(self.saved + n, self.inner.gradient, n * sizeof(double))
                memcpy(self.saved + 2 * n, self.multipliers, m * sizeof(double))
                self.follow_change(worst < TINY)
                solved = self.advance()
                self.measure()
                if self.merit() < (SLOW if _round < EARLY else FAST) * best:
                    continue
                memcpy(self.inner.w, self.saved, n * sizeof(double))
                memcpy(self.inner.gradient, self.saved + n, n * sizeof(double))
                memcpy(self.multipliers, self.saved + 2 * n, m * sizeof(double))
            if worst <= CLOSE:
                return solved
            for i in range(m):
                self.change[i] = self.penalties[i] * self.previous[i]
            # The inner solver's round-off allowance must stay a hundredth of this step.
            self.inner.magnitude = min(size, 1e-2 * sqrt(before) / DBL_EPSILON)
            solved = self.advance()
            self.inner.magnitude = size
            self.measure()
            if self.merit() > FAST * before:
                if growths == MOST_GROWTHS:
                    break
                growths += 1
                before = self.merit()
                for i in range(m):
                    if m * self.penalties[i] * self.residual[i] ** 2 >= MAJOR * before:
                        self.penalties[i] *= GROWTH
                    self.penalties[i] *= GROWTH
                self.stale, best = True, -1
                self.augment()
        return False
