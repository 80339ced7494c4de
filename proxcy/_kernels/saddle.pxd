cimport numpy as cnp


cdef class Saddle:
    cdef readonly int variables, size
    cdef readonly cnp.ndarray starts, neighbours, entries, own
    cdef Py_ssize_t* at
    cdef int* others
    cdef double* values
    cdef double* diagonal

    cdef void multiply(self, const double* u, double* out, double* sizes) noexcept nogil
