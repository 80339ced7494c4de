"""The multinomial loss of each sample, with its derivatives."""
cimport numpy as cnp

from .arrays cimport doubles, indices, length
from .elementary cimport exponential, log_one_plus, logarithm
from .vector cimport dot

import numpy as np

cnp.import_array()

cdef enum:
    STRIP = 256  # samples that go through all the loops together, so that they stay in cache


def evaluate(cnp.ndarray eta, cnp.ndarray levels, cnp.ndarray labels, cnp.ndarray weights):
    """At ``eta + levels``, with a row of `eta` for each class.

    Returns the weighted derivatives and the probabilities in that shape, each sample's loss, and
    the weighted products of each two classes' probabilities, with zeros on the diagonal.
    """
    cdef Py_ssize_t i, k, other, size, start = 0, count = length(levels), n = length(labels)
    cdef const double* predictors = doubles(eta, count * n)
    cdef const double* level = doubles(levels, count)
    cdef const double* weight = doubles(weights, n)
    cdef const Py_ssize_t* label = indices(labels, n)
    results = np.empty((count, n)), np.empty((count, n)), np.empty(n), np.zeros((count, count))
    cdef double* derivatives = doubles(results[0], 0)
    cdef double* probabilities = doubles(results[1], 0)
    cdef double* losses = doubles(results[2], 0)
    cdef double* products = doubles(results[3], 0)
    cdef double* row
    cdef double top[STRIP]
    cdef double own[STRIP]
    cdef double others[STRIP]  # kept apart from `own`, so that a tiny loss keeps its digits
    cdef double value, excess
    if n and not 0 <= labels.min() <= labels.max() < count:
        raise IndexError("a label is not one of the classes")
    with nogil:
        while start < n:
            size = min(<Py_ssize_t> STRIP, n - start)
            for i in range(size):
                k = label[start + i]
                top[i] = losses[start + i] = predictors[k * n + start + i] + level[k]
                others[i] = 0
            for k in range(count):
                for i in range(size):
                    value = predictors[k * n + start + i] + level[k]
                    top[i] = top[i] if top[i] > value else value
            for k in range(count):
                row = probabilities + k * n + start
                for i in range(size):
                    row[i] = exponential(predictors[k * n + start + i] + level[k] - top[i])
            for i in range(size):
                own[i] = probabilities[label[start + i] * n + start + i]
                probabilities[label[start + i] * n + start + i] = 0
            for k in range(count):
                for i in range(size):
                    others[i] += probabilities[k * n + start + i]
            for i in range(size):
                probabilities[label[start + i] * n + start + i] = own[i]
            for i in range(size):
                excess = own[i] - 1 + others[i]
                value = log_one_plus(excess) if excess < 1 else logarithm(1 + excess)
                losses[start + i] = top[i] - losses[start + i] + value
                own[i] = 1 / (own[i] + others[i])
            for k in range(count):
                row = probabilities + k * n + start
                for i in range(size):
                    row[i] *= own[i]
                    derivatives[k * n + start + i] = weight[start + i] * row[i]
                for other in range(k):
                    products[k * count + other] += dot(
                        size, derivatives + k * n + start, probabilities + other * n + start
                    )
            for i in range(size):
                derivatives[label[start + i] * n + start + i] = (
                    -weight[start + i] * others[i] * own[i]
                )
            start += size
    return results[0], results[1], results[2], results[3] + results[3].T
