cimport cython

from .arena cimport Arena
from .columns cimport Columns
from .few_vectors cimport MOST_VECTORS
from .samples cimport Samples
from .working_features cimport WorkingFeatures


@cython.final
cdef class Screen:
    cdef double* gradient
    cdef readonly object array
    cdef readonly Py_ssize_t passes
    cdef Columns whole, some
    cdef Arena arena
    cdef Py_ssize_t* listed
    cdef double* listed_gradient
    cdef double* remainder
    cdef double* weighted
    cdef double* previous
    # The references, newest first.
    cdef int count, most
    cdef double* derivatives[MOST_VECTORS]
    cdef double* gradients[MOST_VECTORS]
    cdef double products[MOST_VECTORS * MOST_VECTORS]
    cdef double magnitude

    cdef int start(self, Samples samples, WorkingFeatures working) except -1 nogil
    cdef int update(self, Samples samples, WorkingFeatures working, bint exact) except -1 nogil
    cdef double estimate(self, Samples samples) noexcept nogil
    cdef Py_ssize_t list_suspects(self, WorkingFeatures working, double radius) noexcept nogil
    cdef int compute_listed(self, Samples samples) except -1 nogil
    cdef int remember(self, Samples samples, WorkingFeatures working) except -1 nogil
    cdef int extrapolate(self, double ratio) except -1 nogil
