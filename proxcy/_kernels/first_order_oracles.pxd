"""What the first-order loops ask of a problem. Each base class calls Python; subclasses do not."""
cimport numpy as cnp


cdef class SmoothOracle:
    cdef readonly Py_ssize_t size
    cdef bint quadratic
    cdef double cost  # operations in one call
    cdef object function

    cdef int evaluate(self, const double* x, double* value, double* gradient) except -1 nogil


cdef class Prox:
    cdef readonly Py_ssize_t size
    cdef double cost
    cdef object function

    # z, which is not x, becomes the prox of `step` times the function, in the oracle's own metric.
    cdef int apply(self, const double* x, double step, double* z) except -1 nogil


cdef cnp.ndarray copy_of(Py_ssize_t size, const double* x)
