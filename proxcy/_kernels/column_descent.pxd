cimport cython

from .arena cimport Arena
from .coordinate cimport Separable
from .matrix_block cimport MatrixBlock
from .matrix_view cimport Line


cdef class RowPenalty:
    cdef Py_ssize_t p, m
    cdef const double* columns
    cdef const double* weights
    cdef const double* lower
    cdef const double* upper
    cdef const double* curvatures
    cdef double* values
    cdef double* multipliers
    cdef object owners

    cdef void move(self, Py_ssize_t j, double amount) noexcept nogil


@cython.final
cdef class Sweeper:
    cdef MatrixBlock block, panel
    cdef RowPenalty rows
    cdef const double* means
    cdef const double* diagonal
    cdef const double* weights
    cdef double weight, total_weight, work
    cdef object owners
    # For a matrix that is stored by rows: a few of its columns, copied.
    cdef Arena arena
    cdef Py_ssize_t panel_width
    cdef Py_ssize_t* panel_chosen
    cdef double* panel_shift
    cdef double* panel_entries

    cdef int read(self, MatrixBlock block) except -1
    cdef void weigh(self, const double* weights) noexcept nogil
    cdef Line column(
        self, const Py_ssize_t* order, Py_ssize_t at, Py_ssize_t count, double* shift
    ) noexcept nogil
    cdef double sweep_over(
        self, Separable* terms, const Py_ssize_t* order, Py_ssize_t count, const double* gradient,
        double* w, double* image, double* seen,
    ) except -1 nogil
    cdef int push(
        self, const Py_ssize_t* order, Py_ssize_t count, const double* step, double* out
    ) except -1 nogil
