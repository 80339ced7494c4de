"""Lets a long loop that holds no GIL be stopped."""
from cpython.exc cimport PyErr_CheckSignals

from proxcy._numerics.threads import check_cancelled


cdef int poll() except -1 nogil:
    with gil:
        PyErr_CheckSignals()
        check_cancelled()
    return 0
