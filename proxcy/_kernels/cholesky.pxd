cimport cython


cdef struct Matrix:
    const double* entries  # symmetric, both triangles
    Py_ssize_t stride


@cython.final
cdef class Factor:
    cdef readonly Py_ssize_t size
    cdef Py_ssize_t capacity, stride
    cdef Py_ssize_t* members
    cdef double* rows
    cdef double* scratch
    cdef double work
    cdef object owners

    cdef int reserve(self, Py_ssize_t capacity) except -1
    cdef int append(
        self, Matrix matrix, const double* diagonal, const Py_ssize_t* new, Py_ssize_t count
    ) except -1 nogil
    cdef void append_block(self, Py_ssize_t count, const double* diagonal) noexcept nogil
    cdef void remove(self, Py_ssize_t position, double* forward) noexcept nogil
    cdef void forward(self, double* x) noexcept nogil
    cdef void backward(self, double* x) noexcept nogil
    cdef double least_pivot(self, const double* diagonal) noexcept nogil
    cdef void multiply(self, const double* x, double* out) noexcept nogil
