cimport cython

from .arena cimport Arena
from .matrix_block cimport MatrixBlock


@cython.final
cdef class Panels:
    cdef MatrixBlock tile
    cdef Py_ssize_t count, capacity
    cdef double* room
    cdef double* first
    cdef Arena arena

    cdef int lay_out(self) except -1 nogil
    cdef void pack(self, Py_ssize_t top, Py_ssize_t end, const double* scale) noexcept nogil
    cdef int add_gram(
        self, const double* roots, Py_ssize_t start, double* out, Py_ssize_t stride
    ) except -1 nogil
