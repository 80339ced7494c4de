from .cholesky cimport Factor, Matrix
from .coordinate cimport Separable


cdef class ActiveSet:
    cdef readonly Factor factor
    cdef readonly Py_ssize_t steps
    cdef Py_ssize_t n, batch, outside, n_live
    cdef Matrix matrix
    cdef Separable terms
    cdef double accuracy, magnitude, work
    cdef double spent  # on moves and triangular solves, in entries of H
    cdef bint sweeps_help, singly
    cdef object owners, problem
    # One entry a variable.
    cdef double* w
    cdef double* gradient
    cdef double* moved
    cdef double* diagonal
    cdef double* norms
    cdef double* pull
    cdef double* free  # 1 or 0, at the last scan
    cdef double* step
    cdef double* low
    cdef double* high
    cdef double* keys
    cdef Py_ssize_t* inside
    cdef Py_ssize_t* entering
    cdef Py_ssize_t* live  # those that were free or not optimal at the last scan
    # One entry a member of the factor.
    cdef double* forward
    cdef double* direction
    cdef double* trial
    cdef double* image

    cdef int allocate(self, Py_ssize_t n) except -1
    cdef void refresh(self) noexcept nogil
    cdef void forget(self) noexcept nogil
    cdef int minimise(self) except -1 nogil
    cdef Py_ssize_t scan(self) noexcept nogil
    cdef void move(self, Py_ssize_t j, double amount) noexcept nogil
    cdef double sync_cost(self) noexcept nogil
    cdef int descend(self) except -1 nogil
    cdef int sync(self, bint admit) except -1 nogil
    cdef Py_ssize_t newton(self) except -1 nogil
    cdef void take_step(self) noexcept nogil
    cdef bint clipped_step(self, double length, double rival) noexcept nogil
