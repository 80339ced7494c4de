"""The losses with one linear predictor ``eta`` a sample, in loops that vectorise.

A new one subclasses `RowLoss` and fills in values and derivatives.
`_datafits/losses.py` states each.
"""
cimport numpy as cnp
from libc.math cimport fabs
from libc.string cimport memcpy

from .arrays cimport doubles
from .elementary cimport exponential, exponential_less_one, log_one_plus, logarithm
from .vector cimport clip

import numpy as np

cnp.import_array()


def _vector(array):
    return np.require(array, float, "CA")


cdef class RowLoss:
    """A convex loss that is never negative. Each method fills samples ``start:stop`` of its output.

    A loss that is not `divisible` is only ever asked for all its samples at once.
    """

    def __init__(self, y):
        y = _vector(y)
        self.size = len(y)
        self.y = doubles(y, self.size)
        self.owners = [y]
        self.divisible = True

    cdef int fill_values(
        self, Py_ssize_t start, Py_ssize_t stop, const double* eta, double* out
    ) except -1 nogil:
        with gil:
            raise NotImplementedError

    cdef int fill_derivatives(
        self, Py_ssize_t start, Py_ssize_t stop, const double* eta, double* first, double* second
    ) except -1 nogil:
        with gil:
            raise NotImplementedError

    cdef int fill_gaps(
        self, Py_ssize_t start, Py_ssize_t stop, const double* eta, const double* values,
        const double* first, double scale, double* out,
    ) except -1 nogil:
        """``loss(eta) + conjugate(u) - u eta`` at ``u = scale * first``, or a bound on it.

        This one holds for every loss: the gap is convex in the scale, 0 at 1 and the value at 0.
        """
        cdef Py_ssize_t i
        for i in range(start, stop):
            out[i] = (1 - scale) * values[i]
        return 0

    def values(self, eta):
        """For one predictor, or for each of a stack."""
        eta = _vector(eta)
        out = np.empty(eta.shape)
        cdef Py_ssize_t k, n = self.size, count = eta.size // max(n, 1)
        cdef const double* given = doubles(eta, max(count, 1) * n)
        cdef double* result = doubles(out, 0)
        with nogil:
            for k in range(count):
                self.fill_values(0, n, given + k * n, result + k * n)
        return out

    def derivatives(self, eta):
        eta = _vector(eta)
        first, second = np.empty(self.size), np.empty(self.size)
        self.fill_derivatives(
            0, self.size, doubles(eta, self.size), doubles(first, 0), doubles(second, 0)
        )
        return first, second

    def gaps(self, eta, first, double scale):
        eta, first = _vector(eta), _vector(first)
        values, out = self.values(eta), np.empty(self.size)
        self.fill_gaps(
            0, self.size, doubles(eta, self.size), doubles(values, 0), doubles(first, self.size),
            scale, doubles(out, 0),
        )
        return out


cdef class Squares(RowLoss):
    """``(eta - y)^2 / 2``."""

    def __init__(self, y):
        super().__init__(y)
        self.quadratic = True

    cdef int fill_values(
        self, Py_ssize_t start, Py_ssize_t stop, const double* eta, double* out
    ) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(start, stop):
            out[i] = (eta[i] - self.y[i]) * (eta[i] - self.y[i]) / 2
        return 0

    cdef int fill_derivatives(
        self, Py_ssize_t start, Py_ssize_t stop, const double* eta, double* first, double* second
    ) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(start, stop):
            first[i] = eta[i] - self.y[i]
            second[i] = 1
        return 0


cdef class Logistic(RowLoss):
    """``log(1 + exp(margin))``, where the margin is eta for y = 0 and -eta for y = 1."""

    cdef int fill_values(
        self, Py_ssize_t start, Py_ssize_t stop, const double* eta, double* out
    ) except -1 nogil:
        cdef Py_ssize_t i
        cdef double margin
        for i in range(start, stop):
            margin = (1 - 2 * self.y[i]) * eta[i]
            out[i] = (0 if margin < 0 else margin) + log_one_plus(exponential(-fabs(margin)))
        return 0

    cdef int fill_derivatives(
        self, Py_ssize_t start, Py_ssize_t stop, const double* eta, double* first, double* second
    ) except -1 nogil:
        cdef Py_ssize_t i
        cdef double sign, odds, likelier
        for i in range(start, stop):
            sign = 1 - 2 * self.y[i]
            odds = exponential(-fabs(eta[i]))
            likelier = 1 / (1 + odds)
            first[i] = sign * (odds if sign * eta[i] < 0 else 1) * likelier
            second[i] = odds * likelier * likelier
        return 0

    cdef int fill_gaps(
        self, Py_ssize_t start, Py_ssize_t stop, const double* eta, const double* values,
        const double* first, double scale, double* out,
    ) except -1 nogil:
        cdef Py_ssize_t i
        cdef double wrong, right, log_right, entropy = scale * logarithm(scale)
        for i in range(start, stop):
            wrong = scale * fabs(first[i])
            right = fabs(1 - wrong)
            # By log1p while `wrong` is small, so that a tiny loss keeps its digits.
            log_right = -log_one_plus(wrong / right)
            log_right = log_right if wrong < 0.5 else logarithm(right)
            out[i] = entropy * fabs(first[i]) + right * (log_right + values[i])
        return 0


cdef class Poisson(RowLoss):
    """``exp(eta) - y eta``, less its minimum ``y - y log(y)``."""

    cdef const double* logs
    cdef double least_count, largest_eta

    def __init__(self, y, logs, double least_count, double largest_eta):
        """`logs` are those of y, with `least_count` for a zero. Past `largest_eta` it is huge."""
        super().__init__(y)
        self.owners.append(logs)
        self.logs = doubles(logs, self.size)
        self.least_count = least_count
        self.largest_eta = largest_eta

    cdef int fill_values(
        self, Py_ssize_t start, Py_ssize_t stop, const double* eta, double* out
    ) except -1 nogil:
        cdef Py_ssize_t i
        cdef double excess, grown, value, least = self.least_count, largest = self.largest_eta
        for i in range(start, stop):
            excess = eta[i] - self.logs[i]
            grown = exponential_less_one(excess)
            value = self.y[i] * (grown - excess) if self.y[i] > 0 else least * exponential(excess)
            out[i] = 1e300 if eta[i] > largest else value
        return 0

    cdef int fill_derivatives(
        self, Py_ssize_t start, Py_ssize_t stop, const double* eta, double* first, double* second
    ) except -1 nogil:
        cdef Py_ssize_t i
        cdef double mean, largest = self.largest_eta
        for i in range(start, stop):
            mean = exponential(largest if eta[i] > largest else eta[i])
            first[i] = mean - self.y[i]
            second[i] = mean
        return 0

    cdef int fill_gaps(
        self, Py_ssize_t start, Py_ssize_t stop, const double* eta, const double* values,
        const double* first, double scale, double* out,
    ) except -1 nogil:
        """The Kullback-Leibler divergence of the dual point's mean from the fitted one."""
        cdef Py_ssize_t i
        cdef double mean, mixed, gap, largest = self.largest_eta
        for i in range(start, stop):
            mean = exponential(largest if eta[i] > largest else eta[i])
            mixed = (1 - scale) * self.y[i] + scale * mean
            gap = mixed * logarithm(mixed / mean) - mixed + mean
            # A sample without weight can be fitted so badly that this overflows.
            out[i] = gap if gap < 1e300 else 1e300
        return 0


cdef class Huber(RowLoss):
    """``r^2 / 2`` for a residual ``|r| <= delta``, and ``delta (|r| - delta / 2)`` beyond."""

    cdef double delta

    def __init__(self, y, double delta):
        super().__init__(y)
        self.delta = delta

    cdef int fill_values(
        self, Py_ssize_t start, Py_ssize_t stop, const double* eta, double* out
    ) except -1 nogil:
        cdef Py_ssize_t i
        cdef double clipped, delta = self.delta
        for i in range(start, stop):
            clipped = clip(eta[i] - self.y[i], -delta, delta)
            out[i] = clipped * (eta[i] - self.y[i] - clipped / 2)
        return 0

    cdef int fill_derivatives(
        self, Py_ssize_t start, Py_ssize_t stop, const double* eta, double* first, double* second
    ) except -1 nogil:
        cdef Py_ssize_t i
        cdef double residual, delta = self.delta
        for i in range(start, stop):
            residual = eta[i] - self.y[i]
            first[i] = clip(residual, -delta, delta)
            second[i] = 1 if fabs(residual) <= delta else 0
        return 0

    cdef int fill_gaps(
        self, Py_ssize_t start, Py_ssize_t stop, const double* eta, const double* values,
        const double* first, double scale, double* out,
    ) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(start, stop):
            out[i] = (1 - scale) * first[i] * (eta[i] - self.y[i] - (1 + scale) / 2 * first[i])
        return 0


cdef class Interpreted(RowLoss):
    """Any `Loss` that is written in Python. Each call takes the GIL."""

    cdef object loss

    def __init__(self, loss):
        self.loss = loss
        self.size = len(loss.y)

    cdef object copy_of(self, const double* source):
        array = np.empty(self.size)
        memcpy(doubles(array, 0), source, self.size * sizeof(double))
        return array

    cdef int store(self, array, double* out) except -1:
        array = _vector(np.broadcast_to(array, self.size))
        memcpy(out, doubles(array, self.size), self.size * sizeof(double))
        return 0

    cdef int fill_values(
        self, Py_ssize_t start, Py_ssize_t stop, const double* eta, double* out
    ) except -1 nogil:
        with gil:
            return self.store(self.loss.values(self.copy_of(eta)), out)

    cdef int fill_derivatives(
        self, Py_ssize_t start, Py_ssize_t stop, const double* eta, double* first, double* second
    ) except -1 nogil:
        with gil:
            both = self.loss.derivatives(self.copy_of(eta))
            self.store(both[0], first)
            return self.store(both[1], second)

    cdef int fill_gaps(
        self, Py_ssize_t start, Py_ssize_t stop, const double* eta, const double* values,
        const double* first, double scale, double* out,
    ) except -1 nogil:
        with gil:
            return self.store(self.loss.gaps(self.copy_of(eta), self.copy_of(first), scale), out)
