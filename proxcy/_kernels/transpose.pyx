"""Turns compressed sparse lines the other way, in pieces that threads can take.

The scattered writes wait on memory. So entries go in batches, whose places are all asked for before
any is written, and a second thread nearly halves the time.
"""
cimport numpy as cnp
from libc.stdint cimport int32_t

from .arrays cimport data, indices, length
from .four_lines cimport PREFETCH
from .interrupt cimport spend
from .matrix_view cimport Line, MatrixView, line_at, position_at, value_at

cnp.import_array()

cdef enum:
    BATCH = 128  # two cache lines for each fit in the first-level cache


cdef struct Batch:
    Py_ssize_t size
    Py_ssize_t places[BATCH]
    double values[BATCH]
    int32_t lines[BATCH]


cdef inline void deliver(
    Batch* batch, Py_ssize_t* cursor, bint single, void* values, int32_t* positions
) noexcept nogil:
    cdef Py_ssize_t k, at
    for k in range(batch.size):
        at = cursor[batch.places[k]]
        cursor[batch.places[k]] = at + 1
        batch.places[k] = at
        PREFETCH(positions + at)
        PREFETCH(<char*> values + at * (4 if single else 8))
    for k in range(batch.size):
        at = batch.places[k]
        positions[at] = batch.lines[k]
        if single:
            (<float*> values)[at] = <float> batch.values[k]
        else:
            (<double*> values)[at] = batch.values[k]
    batch.size = 0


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
    cdef Py_ssize_t i, k, size = length(values), total = length(chosen)
    cdef const Py_ssize_t* order = indices(chosen, total)
    cdef Py_ssize_t* cursor = indices(cursors, lines.size)
    cdef void* out = data(values, cnp.NPY_FLOAT32 if lines.single else cnp.NPY_FLOAT64, size)
    cdef int32_t* source = <int32_t*> data(positions, cnp.NPY_INT32, size)
    cdef double work = 0
    cdef Line line
    cdef Batch batch
    batch.size = 0
    with nogil:
        for i in range(total):
            line = line_at(lines, order[i])
            for k in range(line.size):
                PREFETCH(cursor + position_at(line, k))
                batch.places[batch.size] = position_at(line, k)
                batch.values[batch.size] = value_at(line, k)
                batch.lines[batch.size] = <int32_t> (first + i)
                batch.size += 1
                if batch.size == BATCH:
                    deliver(&batch, cursor, lines.single, out, source)
            spend(&work, 20 * line.size)
        deliver(&batch, cursor, lines.single, out, source)
