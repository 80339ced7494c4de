"""Block coordinate descent on a dense quadratic with group norms and a separable term."""
cimport numpy as cnp
from libc.math cimport sqrt

from .arrays cimport doubles, indices, length
from .coordinate cimport Separable, minimiser
from .interrupt cimport spend
from .vector cimport axpy, clip, shrink

import numpy as np

cnp.import_array()


def sweep(
    cnp.ndarray hessian, cnp.ndarray l1, cnp.ndarray l2, cnp.ndarray lower, cnp.ndarray upper,
    cnp.ndarray members, cnp.ndarray starts, cnp.ndarray weights, cnp.ndarray scale,
    cnp.ndarray lipschitz, cnp.ndarray coef, cnp.ndarray gradient, int count,
):
    """Sweep `count` times, updating `coef` and the quadratic's `gradient`.

    Group g is ``members[starts[g]:starts[g + 1]]``, with the term ``weights[g] * norm(scale * w)``
    and ``lipschitz[g] * diag(scale**2)`` above its block of the Hessian. Bounds in a group are 0 or
    infinite. A group of weight 0 is swept one variable at a time.
    """
    cdef Py_ssize_t p = length(l1), groups = length(weights), g, a, b, j
    cdef const double* H = doubles(hessian, p * p)
    cdef Separable h
    h.l1, h.l2 = doubles(l1, p), doubles(l2, p)
    h.lower, h.upper = doubles(lower, p), doubles(upper, p)
    cdef const Py_ssize_t* order = indices(members, p)
    cdef const Py_ssize_t* first = indices(starts, groups + 1)
    cdef const double* weight = doubles(weights, groups)
    cdef const double* d = doubles(scale, p)
    cdef const double* stiffness = doubles(lipschitz, groups)
    cdef double* w = doubles(coef, p)
    cdef double* v = doubles(gradient, p)
    room = np.empty(p)
    cdef double* z = doubles(room, 0)
    cdef double pull, at_zero, norm, keep, work = 0
    cdef int _sweep
    with nogil:
        for _sweep in range(count):
            for g in range(groups):
                at_zero = norm = keep = 0
                for a in range(first[g], first[g + 1]):
                    j = order[a]
                    if weight[g] == 0:
                        move(H, p, j, minimiser(&h, j, w[j], v[j], H[j * p + j]), w, v)
                        continue
                    pull = -v[j]
                    for b in range(first[g], first[g + 1]):
                        if w[order[b]] != 0:
                            pull += H[j * p + order[b]] * w[order[b]]
                    at_zero += (allowed(&h, j, pull) / d[j]) ** 2
                    z[j] = allowed(&h, j, (stiffness[g] * d[j] * d[j] - h.l2[j]) * w[j] - v[j])
                    norm += (z[j] / d[j]) ** 2
                if weight[g] == 0:
                    continue
                # Zero is tested exactly; otherwise one proximal gradient step is taken.
                if sqrt(at_zero) > weight[g] and sqrt(norm) > weight[g] and stiffness[g] > 0:
                    keep = (1 - weight[g] / sqrt(norm)) / stiffness[g]
                for a in range(first[g], first[g + 1]):
                    j = order[a]
                    move(H, p, j, keep * z[j] / (d[j] * d[j]) if keep else 0.0, w, v)
                spend(&work, p * (first[g + 1] - first[g]))


cdef inline double allowed(Separable* h, Py_ssize_t j, double pull) noexcept nogil:
    return clip(shrink(pull, h.l1[j]), h.lower[j], h.upper[j])


cdef inline void move(
    const double* H, Py_ssize_t p, Py_ssize_t j, double to, double* w, double* v
) noexcept nogil:
    if to != w[j]:
        axpy(p, to - w[j], H + j * p, v)
        w[j] = to
