"""Minimise a convex quadratic with a dense Hessian H plus a separable term.

Descent sweeps find the signs. Newton steps on the support, through an updated Cholesky factor,
finish exactly, however badly the sweeps converge. Every step descends, so the method is finite.
The quadratic is given by its gradient at the starting point, so H may be singular.
"""
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

from .arrays cimport doubles, indices, length
from .cholesky cimport Factor
from .coordinate cimport Separable, is_free, minimiser
from .interrupt cimport spend
from .four_lines cimport Four, four_adds
from .vector cimport axpy, clip, dot

import numpy as np

cnp.import_array()

cdef enum:
    STRIP = 256

# Sweeps are worth starting only when more variables than this want to enter.
cdef Py_ssize_t FEW = 12
# What a step spends on each variable besides its products, in entries of H.
cdef double SCAN = 20
# Steps in a row that change no sign before H is taken to be too ill-conditioned to go on.
cdef int MOST_REFINEMENTS = 6


cdef inline void classify(
    Py_ssize_t n, Separable h, const double* w, const double* gradient, const double* norms,
    double noise, double accuracy, double* pull, double* free,
) noexcept nogil:
    """Each variable's `descent` if that is beyond its tolerance, and whether it `is_free`.

    The same arithmetic without branches, in strips that the compiler can see do not overlap.
    """
    cdef double pulls[STRIP]
    cdef double frees[STRIP]
    cdef double x, l1, lower, upper, ridge, total, up, down, allowed, smooth
    cdef Py_ssize_t j, k, size, start = 0
    while start < n:
        size = min(<Py_ssize_t> STRIP, n - start)
        for k in range(size):
            j = start + k
            x, l1, lower, upper = w[j], h.l1[j], h.lower[j], h.upper[j]
            ridge = h.l2[j] * x
            total = gradient[j] + ridge
            up = -total - (l1 if x >= 0 else -l1)
            up = up if x < upper else 0.0
            down = total - (l1 if x <= 0 else -l1)
            down = down if x > lower else 0.0
            allowed = noise * norms[j] + accuracy * l1 + 2 * DBL_EPSILON * fabs(ridge)
            allowed += 0.0 if norms[j] > 0 else 1e308
            pulls[k] = (up if up > allowed else 0.0) - (down if down > allowed else 0.0)
            smooth = (1.0 if x != 0 else 0.0) + (1.0 if l1 == 0 else 0.0)
            smooth *= (1.0 if lower < x else 0.0) * (1.0 if x < upper else 0.0)
            frees[k] = smooth if smooth < 1 else 1.0
        memcpy(pull + start, pulls, size * sizeof(double))
        memcpy(free + start, frees, size * sizeof(double))
        start += size


cdef class ActiveSet:
    """A solver that keeps its factor from one call to the next, while H only grows.

    If variables enter `singly`, each at the minimum over the others, the support stays independent.
    """

    def __cinit__(self):
        self.factor = Factor()
        self.sweeps_help = True
        self.batch = FEW

    cdef int allocate(self, Py_ssize_t n) except -1:
        if self.owners is not None and n == self.n:
            return 0
        owners = np.zeros(13 * n), np.zeros(3 * n, np.intp)
        cdef double* room = doubles(owners[0], 0)
        cdef Py_ssize_t i
        if n < self.n:
            self.factor.size = 0
        elif self.n:
            memcpy(room, self.diagonal, self.n * sizeof(double))
        self.diagonal, self.norms = room, room + n
        self.moved, self.pull = room + 2 * n, room + 3 * n
        room += 4 * n
        self.step, self.low, self.high, self.keys = room, room + n, room + 2 * n, room + 3 * n
        room += 4 * n
        self.forward, self.direction = room, room + n
        self.trial, self.image, self.free = room + 2 * n, room + 3 * n, room + 4 * n
        self.inside = indices(owners[1], 0)
        self.entering, self.live, self.n_live = self.inside + n, self.inside + 2 * n, 0
        for i in range(self.factor.size):
            self.inside[self.factor.members[i]] = True
        self.n, self.owners = n, owners
        return self.factor.reserve(min(n, 64))

    def bind(
        self, cnp.ndarray hessian, cnp.ndarray l1, cnp.ndarray l2, cnp.ndarray lower,
        cnp.ndarray upper,
    ):
        """Take the leading block of `hessian`, as large as the terms, as H."""
        cdef Py_ssize_t n = length(l1)
        self.problem = None
        self.allocate(n)
        if hessian is None or hessian.ndim != 2 or not n <= hessian.shape[0] == hessian.shape[1]:
            raise TypeError("the Hessian is smaller than the terms")
        self.matrix.entries, self.matrix.stride = doubles(hessian, 0), hessian.shape[1]
        self.terms.l1, self.terms.l2 = doubles(l1, n), doubles(l2, n)
        self.terms.lower, self.terms.upper = doubles(lower, n), doubles(upper, n)
        self.problem = hessian, l1, l2, lower, upper

    def solve(self, cnp.ndarray w, cnp.ndarray gradient, double accuracy, double magnitude):
        """Move `w`, which is within its bounds, to the minimum and `gradient` along with it.

        A variable is optimal when its slope is within `accuracy` times its L1 weight, or within
        round-off of `magnitude` times its norm. Returns whether all are.
        """
        cdef bint solved
        if self.problem is None:
            raise TypeError("bind a problem first")
        self.w, self.gradient = doubles(w, self.n), doubles(gradient, self.n)
        self.accuracy, self.magnitude = accuracy, magnitude
        with nogil:
            self.refresh()
            solved = self.minimise()
        return solved

    cdef void refresh(self) noexcept nogil:
        """Read H's diagonal, and forget the factor if that has changed under it."""
        cdef Py_ssize_t j
        cdef double value
        for j in range(self.n):
            value = self.matrix.entries[j * self.matrix.stride + j] + self.terms.l2[j]
            if value != self.diagonal[j] and self.inside[j]:
                self.forget()
            self.diagonal[j] = value
            self.norms[j] = sqrt(value) if value > 0 else 0

    cdef void forget(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.factor.size):
            self.inside[self.factor.members[i]] = False
        self.factor.size = 0

    cdef int minimise(self) except -1 nogil:
        cdef Py_ssize_t j, iteration, violations, before, added, dropped
        cdef int refinements = 0
        cdef bint swept, settled
        cdef double z
        for j in range(self.n):
            if self.diagonal[j] <= 0:
                z = minimiser(&self.terms, j, self.w[j], self.gradient[j], 0)
                self.moved[j] += z - self.w[j]
                self.w[j] = z
        for iteration in range(100 + 10 * self.n):
            violations = self.scan()
            if violations == 0:
                return True
            before, swept = self.factor.size, False
            if self.sweeps_help and not self.singly and iteration < 20 and (
                self.outside > FEW + before // 8 or self.sync_cost() > 20.0 * self.n * before + 2e4
            ):
                if self.descend():
                    return True
                swept = True
            if self.singly:
                self.batch = 1
            # Where the support is off its optimum, the other slopes say little until it is there.
            settled = violations == self.outside
            added = self.sync(not swept and (settled or iteration > 0 and not self.singly))
            dropped = self.newton()
            self.steps += 1
            if swept:
                self.sweeps_help = 2 * dropped <= added + FEW
            elif added:
                self.batch = max(1, 2 * (added - dropped))
                if self.outside > added:
                    self.batch = min(self.batch, self.n)
                else:
                    self.batch = max(self.batch, FEW) if added > dropped else 1
            refinements = refinements + 1 if added == dropped and added <= 1 else 0
            if refinements > (MOST_REFINEMENTS if added == 0 else 50 + self.n):
                break
        return False

    cdef Py_ssize_t scan(self) noexcept nogil:
        """Count the variables that are not optimal, and set `pull`, `live` and `outside`."""
        cdef Py_ssize_t j, violations = 0, outside = 0, count = 0
        cdef Py_ssize_t* live = self.live
        cdef const double* free = self.free
        cdef const double* pull = self.pull
        self.spent += SCAN * self.n
        classify(
            self.n, self.terms, self.w, self.gradient, self.norms, 2 * DBL_EPSILON * self.magnitude,
            self.accuracy + 2 * DBL_EPSILON, self.pull, self.free,
        )
        for j in range(self.n):
            live[count] = j
            count += fabs(pull[j]) + free[j] > 0
        for j in range(count):
            violations += pull[live[j]] != 0
            outside += free[live[j]] == 0
        self.outside, self.n_live = outside, count
        return violations

    cdef void move(self, Py_ssize_t j, double amount) noexcept nogil:
        """Account for a move of w[j]."""
        self.moved[j] += amount
        self.spent += self.n
        axpy(self.n, amount, self.matrix.entries + j * self.matrix.stride, self.gradient)

    cdef double sync_cost(self) noexcept nogil:
        """The time to bring the factor up to date, in units of one entry of a sweep."""
        cdef Py_ssize_t at, j
        cdef double size = 0, added = 0
        for at in range(self.n_live):
            j = self.live[at]
            size += self.free[j]
            added += self.free[j] * (1 - self.inside[j])
        cdef double removed = self.factor.size - (size - added)
        return size * size * min(0.15 * added + 0.6 * removed, 0.06 * size)

    cdef int descend(self) except -1 nogil:
        """Sweep for as long as a Newton step would take. Returns whether that sufficed."""
        cdef Py_ssize_t j, sweeps = 0, changes
        cdef double w, z, spent = 0, cost
        while True:
            changes, cost = 0, 0
            for j in range(self.n):
                w = self.w[j]
                if w == 0 and fabs(self.gradient[j]) <= self.terms.l1[j]:
                    continue
                z = minimiser(
                    &self.terms, j, w, self.gradient[j],
                    self.matrix.entries[j * self.matrix.stride + j],
                )
                if z != w:
                    changes += is_free(&self.terms, j, w) != is_free(&self.terms, j, z)
                    self.w[j] = z
                    self.move(j, z - w)
                    cost += self.n + 100
            spend(&self.work, cost)
            spent += cost + 20.0 * self.n
            sweeps += 1
            self.steps += 1
            if self.scan() == 0:
                return True
            # Each sign that is still wrong costs the Newton phase about as much as a sweep.
            if sweeps >= 3 and spent > self.sync_cost() + 2 * cost * min(changes, 15):
                return False

    cdef int sync(self, bint admit) except -1 nogil:
        """Make the free variables the factor's members, with the steepest others if `admit`.

        Sets each member's interval of smoothness. Returns the number of new members.
        """
        cdef Py_ssize_t at, i, j, k, count = 0, leaving = 0, waiting = 0
        cdef double key, least = 0
        for i in range(self.factor.size):
            j = self.factor.members[i]
            leaving += not is_free(&self.terms, j, self.w[j])
        k = self.factor.size - leaving
        if leaving > 4 + self.factor.size // 10:
            self.forget()
        for i in range(self.factor.size - 1, -1, -1):
            j = self.factor.members[i]
            if not is_free(&self.terms, j, self.w[j]):
                self.factor.remove(i, NULL)
                self.inside[j] = False
                spend(&self.work, self.factor.size * self.factor.size)
        for at in range(self.n_live):
            j = self.live[at]
            if self.free[j] > self.inside[j] and self.norms[j] > 0 and is_free(
                &self.terms, j, self.w[j]
            ):
                self.entering[count] = j
                count += 1
        k -= self.factor.size
        for at in range(self.n_live if admit else 0):
            j = self.live[at]
            if fabs(self.pull[j]) <= least * self.norms[j] or self.free[j]:
                continue
            key = fabs(self.pull[j]) / self.norms[j]
            waiting += waiting < self.batch
            i = waiting - 1
            while i > 0 and self.keys[i - 1] < key:
                self.keys[i] = self.keys[i - 1]
                self.entering[count + i] = self.entering[count + i - 1]
                i -= 1
            self.keys[i], self.entering[count + i] = key, j
            least = self.keys[waiting - 1] if waiting == self.batch else 0
        count += waiting
        self.factor.append(self.matrix, self.diagonal, self.entering, count)
        for i in range(self.factor.size):
            j = self.factor.members[i]
            self.inside[j] = True
            self.low[j], self.high[j] = self.terms.lower[j], self.terms.upper[j]
            if self.terms.l1[j] > 0:
                if self.w[j] > 0 or self.w[j] == 0 and self.pull[j] > 0:
                    self.low[j] = max(self.low[j], 0.0)
                else:
                    self.high[j] = min(self.high[j], 0.0)
        return count - k

    cdef Py_ssize_t newton(self) except -1 nogil:
        """Go to the minimum over the members, dropping those that reach an end of their interval.

        Returns how many were dropped. `forward` is R^-T times minus the members' slopes.
        """
        cdef Py_ssize_t i, j, size, crossing, blocker, dropped = 0
        cdef Py_ssize_t* members = self.factor.members
        cdef double share, room, d, before
        cdef int patience = 0
        for i in range(self.factor.size):
            j = members[i]
            self.forward[i] = -(
                self.gradient[j] + self.terms.l2[j] * self.w[j]
                + (self.terms.l1[j] if self.low[j] >= 0 else -self.terms.l1[j])
            )
        for i in range(self.n_live):
            self.step[self.live[i]] = 0
        self.factor.forward(self.forward)
        while self.factor.size:
            size = self.factor.size
            memcpy(self.direction, self.forward, size * sizeof(double))
            self.factor.backward(self.direction)
            self.spent += size * size
            spend(&self.work, 2.0 * size * size)
            share, crossing, blocker = 1, 0, -1
            for i in range(size):
                j, d = members[i], self.direction[i]
                room = (self.high[j] if d > 0 else self.low[j]) - self.w[j]
                if fabs(room) < fabs(d):
                    crossing += 1
                    if room / d < share or blocker < 0:
                        share, blocker = room / d, i
                elif not fabs(d) < INFINITY:
                    self.forget()
                    return dropped
            patience -= 1
            if crossing > 2 and share > 0 and patience < 0 and not (
                self.clipped_step(1, share) or share < 0.25 and self.clipped_step(0.25, share)
            ):
                patience = 4
            if crossing <= 2 or share == 0 or patience >= 0:
                for i in range(size):
                    self.trial[i] = share * self.direction[i]
                    self.forward[i] *= 1 - share
            for i in range(size):
                j, before = members[i], self.w[members[i]]
                self.w[j] = clip(before + self.trial[i], self.low[j], self.high[j])
                self.step[j] += self.trial[i]
                # Land exactly on an end that the step reached, or missed by round-off.
                room = self.high[j] if self.direction[i] > 0 else self.low[j]
                if fabs(self.w[j] - room) <= 4 * DBL_EPSILON * fabs(self.trial[i]):
                    self.w[j] = room
            if blocker < 0:
                break
            j = members[blocker]
            if patience >= 0 or crossing <= 2:
                self.w[j] = self.high[j] if self.direction[blocker] > 0 else self.low[j]
            for i in range(size - 1, -1, -1):
                j, d = members[i], self.direction[i]
                if d != 0 and self.w[j] == (self.high[j] if d > 0 else self.low[j]):
                    self.factor.remove(i, self.forward)
                    self.inside[j] = False
                    dropped += 1
                    self.spent += size * size / 2
                    spend(&self.work, size * size)
            if self.factor.size == size:
                patience = 4
        self.take_step()
        return dropped

    cdef void take_step(self) noexcept nogil:
        """Account for the moves in `step`, four rows of H at a time."""
        cdef Py_ssize_t at, j, count = 0
        cdef Py_ssize_t held[4]
        cdef double amounts[4]
        cdef Four four
        for at in range(self.n_live):
            j = self.live[at]
            if self.step[j] != 0:
                held[count], amounts[count], four.own[count] = j, self.step[j], 0
                four.lines[count] = self.matrix.entries + j * self.matrix.stride
                count += 1
                if count == 4:
                    self.spent += 4 * self.n
                    four_adds(four, self.n, amounts, self.gradient, False, False)
                    for count in range(4):
                        self.moved[held[count]] += amounts[count]
                    count = 0
        for j in range(count):
            self.move(held[j], amounts[j])

    cdef bint clipped_step(self, double share, double rival) noexcept nogil:
        """Set `trial` to a step cut off at the ends, if that beats the straight step `rival`."""
        cdef Py_ssize_t i, j, size = self.factor.size
        for i in range(size):
            j = self.factor.members[i]
            self.trial[i] = clip(
                share * self.direction[i], self.low[j] - self.w[j], self.high[j] - self.w[j]
            )
        self.factor.multiply(self.trial, self.image)
        for i in range(size):
            self.image[i] = self.forward[i] - self.image[i]
        if not dot(size, self.image, self.image) < (
            (1 - rival) * (1 - rival) * dot(size, self.forward, self.forward)
        ):
            return False
        memcpy(self.forward, self.image, size * sizeof(double))
        return True
