cimport cython

from .arena cimport Arena
from .column_descent cimport Sweeper
from .working_features cimport WorkingFeatures


cdef struct Goal:
    # Descent ends at the first of these.
    double gap  # the model's duality gap, where the loss has this `value`
    double value
    double noise  # per unit of norm, the gradient that counts as zero on an unpenalised feature
    double forcing  # a sweep's decrease, as a share of the decrease so far
    double sweeps


@cython.final
cdef class DescentModel:
    cdef Sweeper sweeper
    cdef Arena arena
    cdef Py_ssize_t capacity, size, visited
    cdef int remembered
    cdef double sweeps, decrease
    cdef Py_ssize_t* order
    cdef Py_ssize_t* unsettled
    cdef double* moments
    cdef double* seen
    cdef double* before
    cdef double* jump
    cdef double* points
    cdef double* steps
    cdef double* image
    cdef double* jump_image

    cdef int prepare(
        self, WorkingFeatures working, const double* weights, bint quadratic, bint centre
    ) except -1 nogil
    cdef int solve(self, WorkingFeatures working, double* w, Goal goal) except -1 nogil
    cdef void visit_all(self) noexcept nogil
    cdef void drop_resting(self, WorkingFeatures working, const double* w) noexcept nogil
    cdef double seen_gap(self, WorkingFeatures working, Goal goal) noexcept nogil
    cdef void remember(self, WorkingFeatures working, const double* w) noexcept nogil
    cdef bint propose_jump(self, WorkingFeatures working, const double* w) noexcept nogil
    cdef double take_jump(self, WorkingFeatures working, double* w) except -1 nogil
