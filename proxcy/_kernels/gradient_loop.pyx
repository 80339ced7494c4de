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
from .first_order_oracles cimport Prox, Smooth, copy_of

import numpy as np

cnp.import_array()

cdef double LONGEST = 1e150
cdef int MOST_TRIALS = 400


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
    cdef Smooth smooth
    cdef Prox prox
    cdef Py_ssize_t n, streak
    cdef double momentum, work
    cdef const double* metric
    cdef double* point
    cdef double* previous
    cdef double* trial
    cdef double* slopes
    cdef double* previous_slopes
    cdef double* trial_slopes
    cdef double* y
    cdef double* y_slopes
    cdef double* forward
    cdef object owners

    def __cinit__(
        self, Smooth smooth not None, Prox prox not None, cnp.ndarray x, cnp.ndarray metric,
        double step, bint accelerated=True, bint restart=True, bint backtracking=True,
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
        self.slopes, self.previous_slopes, self.trial_slopes = at + 3 * n, at + 4 * n, at + 5 * n
        self.y, self.y_slopes, self.forward = at + 6 * n, at + 7 * n, at + 8 * n
        memcpy(self.point, doubles(x, n), n * sizeof(double))
        self.refresh(smooth)

    @property
    def x(self):
        return copy_of(self.n, self.point)

    @property
    def gradient(self):
        return copy_of(self.n, self.slopes)

    @property
    def subgradient(self):
        """The subgradient of h at x that the last prox revealed."""
        metric = copy_of(self.n, self.metric)
        return (copy_of(self.n, self.forward) - self.x) * metric / self.step

    def refresh(self, Smooth smooth not None):
        """Take another oracle of the same function, and keep the momentum."""
        cdef Py_ssize_t j
        if smooth.size != self.n:
            raise TypeError("the smooth function does not match x")
        self.smooth = smooth
        smooth.evaluate(self.point, &self.value, self.trial_slopes)
        for j in range(self.n):
            self.previous_slopes[j] += self.trial_slopes[j] - self.slopes[j]
            self.slopes[j] = self.trial_slopes[j]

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
            step = min(step * min(1.03 + 0.002 * self.streak, 2.0), LONGEST)
        for attempt in range(MOST_TRIALS):
            spend(&self.work, 2 * self.smooth.cost + self.prox.cost + 100)
            momentum = (1 + sqrt(1 + 4 * self.momentum ** 2 * self.step / step)) / 2
            y_value = self.extrapolate(max(self.momentum - 1, 0.0) / momentum)
            if not isfinite(y_value):  # The momentum has left the domain.
                self.momentum = 1
                continue
            size = 0
            for j in range(n):
                self.forward[j] = self.y[j] - step * self.y_slopes[j] / self.metric[j]
                size += 0 * self.forward[j]
            value = INFINITY
            if size == 0:
                self.prox.apply(self.forward, step, self.trial)
                self.smooth.evaluate(self.trial, &value, self.trial_slopes)
            distance, size, bend, turn = 0, 0, 0, 0
            for j in range(n):
                move = self.trial[j] - self.y[j]
                distance += self.metric[j] * move * move
                size += self.metric[j] * self.y[j] * self.y[j]
                bend += move * (self.trial_slopes[j] - self.y_slopes[j])
                turn += self.metric[j] * move * (self.trial[j] - self.point[j])
            if not isfinite(value + distance + bend):
                if not self.backtracking:
                    return False
                step, exploring, self.streak = step / 16, False, 0
                continue
            if not self.smooth.quadratic:
                bend = self.bend_from_values(bend, y_value, value, distance / step)
            if exploring and attempt < 12 and 4 * step * bend < distance and 0 < bend:
                step = min(distance / bend, 1e6 * step)  # The first step was only a guess.
                continue
            if distance <= 16 * DBL_EPSILON ** 2 * size:
                self.streak = 0 if distance else self.streak + 1
                break
            if not self.backtracking or step * bend <= distance:
                self.streak += 1
                break
            step = max(min(0.7 * step, 0.99 * distance / bend), step / 1e3)
            exploring, self.streak = False, 0
        else:
            return False
        self.step, self.value, self.residual = step, value, sqrt(distance) / step
        self.momentum = momentum if self.accelerated and not (self.restart and turn < 0) else 1
        self.previous, self.point, self.trial = self.point, self.trial, self.previous
        self.previous_slopes, self.slopes, self.trial_slopes = (
            self.slopes, self.trial_slopes, self.previous_slopes
        )
        return True

    cdef double extrapolate(self, double share) except? -1 nogil:
        """Set y and its gradient. Returns its value, unless the function is quadratic."""
        cdef Py_ssize_t j
        cdef double value = self.value
        for j in range(self.n):
            self.y[j] = self.point[j] + share * (self.point[j] - self.previous[j])
            self.y_slopes[j] = self.slopes[j] + share * (self.slopes[j] - self.previous_slopes[j])
        if share > 0 and not self.smooth.quadratic:
            self.smooth.evaluate(self.y, &value, self.y_slopes)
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
        if allowed < 1e-10 * (fabs(value) + fabs(y_value)):
            return secant
        for j in range(self.n):
            rise -= self.y_slopes[j] * (self.trial[j] - self.y[j])
        return 2 * min(rise, secant)
