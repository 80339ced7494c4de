cimport cython

from .matrix_view cimport Line, MatrixView, line_at, segment, value_at


@cython.final
cdef class MatrixBlock:
    cdef MatrixView lines
    cdef bint by_rows, sparse
    cdef const Py_ssize_t* chosen
    cdef const double* shift
    cdef Py_ssize_t left, width, top, bottom
    cdef object owners


cdef inline Line column_of(
    MatrixBlock tile, Py_ssize_t j, Py_ssize_t top, Py_ssize_t end
) noexcept nogil:
    """Rows ``top:end`` of column j, or all of a sparse one."""
    cdef Line line = line_at(tile.lines, tile.left + j if tile.chosen == NULL else tile.chosen[j])
    return line if tile.sparse else segment(line, top, end)


cdef inline const void* row_of(MatrixBlock tile, Py_ssize_t i, double* scratch) noexcept nogil:
    """Row i: in place for a run of columns, else gathered into `scratch` as float64."""
    cdef Line line = line_at(tile.lines, i)
    cdef Py_ssize_t j
    if tile.chosen == NULL:
        return segment(line, tile.left, tile.left).values
    for j in range(tile.width):
        scratch[j] = value_at(line, tile.chosen[j])
    return scratch


cdef inline bint reads_single(MatrixBlock tile) noexcept nogil:
    """Whether the two functions above give float32."""
    return tile.lines.single and (tile.chosen == NULL or not tile.by_rows)
