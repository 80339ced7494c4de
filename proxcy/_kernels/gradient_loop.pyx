"""The proximal gradient iteration, ``x = prox[step h](y - step * gradient(y))``.

Acceleration is Beck and Teboulle's (2009), with the momentum that lets the step grow as well as
shrink (Scheinberg, Goldfarb and Bai, 2014) and O'Donoghue and Candes' gradient restart (2015).
"""
cimport cython
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.string cimport memcpy

from .arrays cimport doubles, length
from .interrupt cimport spend
from .first_order_oracles cimport Prox, SmoothOracle, copy_of

import numpy as np

cnp.import_array()

# The square of a longer step overflows.
cdef double LONGEST = 1e150
# Enough trials to shrink a step through the whole range of float64.
cdef int MOST_TRIALS = 400
# A step grows slowly, since a failure costs a gradient, and faster with each success in a row.
cdef double GROWTH = 1.03, GROWTH_PER_SUCCESS = 0.002, MOST_GROWTH = 2
# A failed step falls to just below what the curvature allows, within these shares of itself.
cdef double MARGIN = 0.99, MILDEST_CUT = 0.7, DEEPEST_CUT = 1e-3
# A step that leaves the domain shows no curvature to go by.
cdef double BLIND_CUT = 1.0 / 16
# The first step is a guess. While it is SHORT_BY times too short it leaps, by at most MOST_LEAP.
cdef double SHORT_BY = 4, MOST_LEAP = 1e6
cdef int LEAPS = 12
# A move below this share of y is round-off, and a rise below this share of the values may be.
cdef double STILL = 4 * DBL_EPSILON, HIDDEN = 1e-10


@cython.final
cdef class GradientLoop:
    """Distances are in the metric ``diag(metric)``, which must be that of `prox`.

    `residual` is the length of the last step from y, over `step`: the norm of the gradient map.
    `failed` says that no step from x was acceptable.
    """

    cdef public double step
    cdef readonly double value, residual
    cdef readonly bint failed
    cdef bint accelerated, restart, backtracking
    cdef SmoothOracle smooth
    cdef Prox prox
    cdef Py_ssize_t n, streak
    cdef double momentum, work
    cdef const double* metric
    cdef double* point
    cdef double* previous
    cdef double* trial
    cdef double* point_gradient
    cdef double* previous_gradient
    cdef double* trial_gradient
    cdef double* y
    cdef double* y_gradient
    cdef double* forward
    cdef object owners

    def __cinit__(
        self, SmoothOracle smooth not None, Prox prox not None, cnp.ndarray x, cnp.ndarray metric,
        double step, *, bint accelerated=True, bint restart=True, bint backtracking=True,
    ):
        cdef Py_ssize_t n = length(x)
        if prox.size != n:
            raise TypeError("the prox does not match x")
        self.n, self.prox, self.metric = n, prox, doubles(metric, n)
        self.accelerated, self.restart, self.backtracking = accelerated, restart, backtracking
        self.step, self.residual = step, INFINITY
        room = np.zeros(9 * n)
        self.owners = metric, room
        cdef double* at = doubles(room, 0)
        self.point, self.previous, self.trial = at, at + n, at + 2 * n
        self.y, self.forward = at + 3 * n, at + 4 * n
        self.point_gradient, self.previous_gradient = at + 5 * n, at + 6 * n
        self.trial_gradient, self.y_gradient = at + 7 * n, at + 8 * n
        memcpy(self.point, doubles(x, n), n * sizeof(double))
        self.refresh(smooth)

    @property
    def x(self):
        return copy_of(self.n, self.point)

    @property
    def gradient(self):
        return copy_of(self.n, self.point_gradient)

    @property
    def subgradient(self):
        """The subgradient of h at x that the last prox revealed."""
        metric = copy_of(self.n, self.metric)
        return (copy_of(self.n, self.forward) - self.x) * metric / self.step

    def refresh(self, SmoothOracle smooth not None):
        """Take another oracle of the same function, and keep the momentum."""
        cdef Py_ssize_t j
        if smooth.size != self.n:
            raise TypeError("the smooth function does not match x")
        self.smooth = smooth
        smooth.evaluate(self.point, &self.value, self.trial_gradient)
        for j in range(self.n):
            self.previous_gradient[j] += self.trial_gradient[j] - self.point_gradient[j]
            self.point_gradient[j] = self.trial_gradient[j]

    def run(self, Py_ssize_t count, double reduction=0):
        """Iterate `count` times, or until the residual falls by `reduction`. Says how often."""
        cdef Py_ssize_t done = 0
        cdef double goal = reduction * self.residual
        with nogil:
            while done < count:
                self.failed = not self.iterate()
                done += 1
                if not goal < INFINITY:
                    goal = reduction * self.residual
                if self.failed or self.residual <= goal:
                    break
        return done

    cdef int iterate(self) except -1 nogil:
        cdef Py_ssize_t j, n = self.n
        cdef double step = self.step, momentum, y_value, value, move, distance, size, bend, turn
        cdef bint first = self.momentum == 0, exploring = first and self.backtracking
        cdef int attempt
        if self.backtracking and not first:
            step *= min(GROWTH + GROWTH_PER_SUCCESS * self.streak, MOST_GROWTH)
            step = min(step, LONGEST)
        for attempt in range(MOST_TRIALS):
            spend(&self.work, 2 * self.smooth.cost + self.prox.cost + 100)
            momentum = (1 + sqrt(1 + 4 * self.momentum ** 2 * self.step / step)) / 2
            y_value = self.extrapolate(max(self.momentum - 1, 0.0) / momentum)
            if not isfinite(y_value):  # The momentum has left the domain.
                self.momentum = 1
                continue
            size = 0
            for j in range(n):
                self.forward[j] = self.y[j] - step * self.y_gradient[j] / self.metric[j]
                size += 0 * self.forward[j]  # NaN unless every entry is finite
            value = INFINITY
            if size == 0:
                self.prox.apply(self.forward, step, self.trial)
                self.smooth.evaluate(self.trial, &value, self.trial_gradient)
            # The squares of the move and of y, move' H move, and whether the move turns back.
            distance, size, bend, turn = 0, 0, 0, 0
            for j in range(n):
                move = self.trial[j] - self.y[j]
                distance += self.metric[j] * move * move
                size += self.metric[j] * self.y[j] * self.y[j]
                bend += move * (self.trial_gradient[j] - self.y_gradient[j])
                turn += self.metric[j] * move * (self.trial[j] - self.point[j])
            if not isfinite(value + distance + bend):
                if not self.backtracking:
                    return False
                step *= BLIND_CUT
                exploring, self.streak = False, 0
                continue
            if not self.smooth.quadratic:
                bend = self.bend_from_values(bend, y_value, value, distance / step)
            if exploring and attempt < LEAPS and 0 < bend and SHORT_BY * step * bend < distance:
                step = min(distance / bend, MOST_LEAP * step)
                continue
            if distance <= STILL * STILL * size:
                self.streak = 0 if distance else self.streak + 1
                break
            if not self.backtracking or step * bend <= distance:
                self.streak += 1
                break
            step = max(min(MILDEST_CUT * step, MARGIN * distance / bend), DEEPEST_CUT * step)
            exploring, self.streak = False, 0
        else:
            return False
        self.step, self.value, self.residual = step, value, sqrt(distance) / step
        self.momentum = momentum if self.accelerated and not (self.restart and turn < 0) else 1
        self.previous, self.point, self.trial = self.point, self.trial, self.previous
        self.previous_gradient, self.point_gradient, self.trial_gradient = (
            self.point_gradient, self.trial_gradient, self.previous_gradient
        )
        return True

    cdef double extrapolate(self, double share) except? -1 nogil:
        """Set y and its gradient. Returns its value, unless the function is quadratic."""
        cdef Py_ssize_t j
        cdef double change, value = self.value
        for j in range(self.n):
            self.y[j] = self.point[j] + share * (self.point[j] - self.previous[j])
            change = self.point_gradient[j] - self.previous_gradient[j]
            self.y_gradient[j] = self.point_gradient[j] + share * change
        if share > 0 and not self.smooth.quadratic:
            self.smooth.evaluate(self.y, &value, self.y_gradient)
        return value

    cdef double bend_from_values(
        self, double secant, double y_value, double value, double allowed
    ) noexcept nogil:
        """Twice the rise of the function above its tangent at y.

        Convexity bounds that by twice the `secant` of the gradients, and it tends to the secant
        itself as the step shortens, which is when round-off hides it in the values.
        """
        cdef Py_ssize_t j
        cdef double rise = value - y_value
        if allowed < HIDDEN * (fabs(value) + fabs(y_value)):
            return secant
        for j in range(self.n):
            rise -= self.y_gradient[j] * (self.trial[j] - self.y[j])
        return 2 * min(rise, secant)
