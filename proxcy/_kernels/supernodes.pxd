cimport numpy as cnp


cdef class Supernodes:
    cdef readonly int size, count, tallest
    cdef readonly Py_ssize_t stored
    cdef readonly double products
    cdef list arrays
    cdef const Py_ssize_t* starts
    cdef const int* neighbours
    cdef int* order  # the node of each column
    cdef int* column  # the column of each node
    cdef int* parent
    cdef int* below  # each column's entries under the diagonal
    cdef int* owner  # each column's panel
    cdef int* first  # each panel's first column
    cdef Py_ssize_t* row_starts
    cdef int* rows
    cdef Py_ssize_t* origin  # where each column starts in the values, at the top of its panel
    cdef int* places
    cdef Py_ssize_t* slots

    cdef void* room(self, Py_ssize_t count, size_t size) except NULL
    cdef int _count(self, double most_entries) except -1
    cdef int _postorder(self) except -1
    cdef int _group(self) except -1
    cdef int _list_rows(self) except -1
    cdef int _locate(self) except -1
