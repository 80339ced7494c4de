"""Turns compressed sparse lines the other way, in pieces that threads can take.

The scattered writes wait on memory, so a second thread nearly halves the time.
"""
cimport numpy as cnp
from libc.stdint cimport int32_t

from .arrays cimport data, indices, length
from .interrupt cimport spend
from .matrix_view cimport Line, MatrixView, line_at, position_at, value_at

cnp.import_array()


def tally(MatrixView lines not None, cnp.ndarray chosen, cnp.ndarray counts):
    """Count how often the `chosen` lines hold each position."""
    cdef Py_ssize_t total = length(chosen)
    cdef const Py_ssize_t* order = indices(chosen, total)
    cdef Py_ssize_t* count = indices(counts, lines.size)
    cdef Py_ssize_t i, k
    cdef Line line
    with nogil:
        for i in range(total):
            line = line_at(lines, order[i])
            for k in range(line.size):
                count[position_at(line, k)] += 1


def scatter(
    MatrixView lines not None, cnp.ndarray chosen, Py_ssize_t first, cnp.ndarray cursors,
    cnp.ndarray values, cnp.ndarray positions,
):
    """Write each entry of the `chosen` lines at its position's cursor, and advance that.

    The lines are numbered from `first`. The cursors must leave the room that `tally` found.
    """
    cdef Py_ssize_t i, k, at, size = length(values), total = length(chosen)
    cdef const Py_ssize_t* order = indices(chosen, total)
    cdef Py_ssize_t* cursor = indices(cursors, lines.size)
    cdef void* out = data(values, cnp.NPY_FLOAT32 if lines.single else cnp.NPY_FLOAT64, size)
    cdef int32_t* source = <int32_t*> data(positions, cnp.NPY_INT32, size)
    cdef double work = 0
    cdef Line line
    with nogil:
        for i in range(total):
            line = line_at(lines, order[i])
            for k in range(line.size):
                at = cursor[position_at(line, k)]
                cursor[position_at(line, k)] = at + 1
                source[at] = <int32_t> (first + i)
                if line.single:
                    (<float*> out)[at] = <float> value_at(line, k)
                else:
                    (<double*> out)[at] = value_at(line, k)
            spend(&work, 20 * line.size)
