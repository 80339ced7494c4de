"""The ADMM iteration on ``f(x) + g(z)`` with ``x = z`` (Boyd and others, 2011), over-relaxed:

    x = prox[f / rho](z - u),   s = a x + (1 - a) z + u,   z = prox[g / rho](s),   u = s - z.

With a matrix between the two, x is the image of the variables and the first prox is the x-step.
"""
cimport numpy as cnp

from .arrays cimport doubles, length
from .interrupt cimport spend
from .first_order_oracles cimport Prox

cnp.import_array()


def iterate(
    Prox first not None, Prox second not None, double rho, double relaxation, Py_ssize_t count,
    cnp.ndarray x, cnp.ndarray z, cnp.ndarray u, cnp.ndarray target,
):
    """Take `count` iterations in place. `target` is left with what the x-step was last given."""
    cdef Py_ssize_t i, _, n = length(z)
    if first.size != n or second.size != n:
        raise TypeError("the proxes do not match z")
    cdef double* image = doubles(x, n)
    cdef double* copy = doubles(z, n)
    cdef double* multiplier = doubles(u, n)
    cdef double* aim = doubles(target, n)
    cdef double work = 0
    with nogil:
        for _ in range(count):
            spend(&work, first.cost + second.cost + 100)
            for i in range(n):
                aim[i] = copy[i] - multiplier[i]
            first.apply(aim, 1 / rho, image)
            for i in range(n):
                multiplier[i] += copy[i] + relaxation * (image[i] - copy[i])
            second.apply(multiplier, 1 / rho, copy)
            for i in range(n):
                multiplier[i] -= copy[i]
