from .matrix_block cimport MatrixBlock

cdef enum Pass:
    MATVEC, RMATVEC, MOMENTS

cdef int one_pass(
    MatrixBlock tile, Pass kind, const double* w, const double* v, double* out, double* scratch
) except -1 nogil
cdef void turn_block(MatrixBlock tile, double* out) noexcept nogil
