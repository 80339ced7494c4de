"""The part of a matrix that one call of a product kernel reads."""
cimport cython
cimport numpy as cnp

from .arrays cimport doubles, indices, length

cnp.import_array()


@cython.final
cdef class MatrixBlock:
    """Rows ``top:bottom`` of chosen columns, each less its `shift`.

    `columns` holds the chosen ones, or is None for the run that starts at `left`. Sparse lines are
    columns, whole and unshifted. Vectors that go with the rows are indexed by the matrix's rows,
    and those that go with the columns by the tile's.
    """

    def __cinit__(
        self, MatrixView lines not None, bint by_rows, cnp.ndarray columns, Py_ssize_t left,
        cnp.ndarray shift, Py_ssize_t top, Py_ssize_t bottom,
    ):
        cdef Py_ssize_t j, n = lines.count if by_rows else lines.size
        cdef Py_ssize_t p = lines.size if by_rows else lines.count
        self.lines, self.by_rows, self.sparse = lines, by_rows, lines.starts != NULL
        self.owners = columns, shift
        self.left, self.width, self.top, self.bottom = left, length(shift), top, bottom
        self.shift = doubles(shift, self.width)
        if columns is not None:
            self.chosen = indices(columns, self.width)
            for j in range(self.width):
                if not 0 <= self.chosen[j] < p:
                    raise IndexError("a column lies outside the matrix")
        elif not 0 <= left <= p - self.width:
            raise IndexError("a column lies outside the matrix")
        if not 0 <= top <= bottom <= n or self.sparse and (by_rows or bottom - top != n):
            raise IndexError("the rows do not fit the matrix")
