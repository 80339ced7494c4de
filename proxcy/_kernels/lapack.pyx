"""A Cholesky factorisation in place and without the GIL, which SciPy's wrappers would hold."""
cimport numpy as cnp
from scipy.linalg.cython_blas cimport dsyrk
from scipy.linalg.cython_lapack cimport dpotrf

from .arrays cimport doubles

cnp.import_array()


def factorise(cnp.ndarray matrix, cnp.ndarray tall):
    """Turn the symmetric `matrix` into the factor R of ``R' R = matrix + tall' tall``.

    Both are in C order, and only the upper triangle is used. Returns whether the sum is definite.
    """
    cdef int n = len(matrix), m = len(tall), info = 0
    cdef double one = 1
    cdef double* entries = doubles(matrix, <Py_ssize_t> n * n)
    cdef double* rows = doubles(tall, <Py_ssize_t> m * n)
    if n:
        with nogil:
            if m:
                dsyrk("L", "N", &n, &m, &one, rows, &n, &one, entries, &n)
            dpotrf("L", &n, entries, &n, &info)
    return info == 0
