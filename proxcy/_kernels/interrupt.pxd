cdef int poll() except -1 nogil


cdef inline int spend(double* work, double amount) except -1 nogil:
    """Count `amount` operations in `work`, and look for Ctrl-C every few hundredths of a second."""
    work[0] += amount
    if work[0] > 5e7:
        work[0] = 0
        poll()
    return 0
