"""Raw pointers from NumPy arrays.

Kernels work on pointers: a memoryview costs more to acquire than a small prox takes. These
accessors are the one guard at the boundary, so a wrong call from Python raises instead of
reading outside an array. A module that cimports them calls ``cnp.import_array()``.
"""
cimport numpy as cnp


cdef extern from "arrays.h":
    # The memory of a contiguous, aligned, native array with at least `size` entries.
    void* data "array_data" (cnp.ndarray array, int dtype, Py_ssize_t size) except? NULL
    double* doubles "array_doubles" (cnp.ndarray array, Py_ssize_t size) except? NULL
    Py_ssize_t* indices "array_indices" (cnp.ndarray array, Py_ssize_t size) except? NULL
    Py_ssize_t length "array_length" (cnp.ndarray array) except -1


cdef inline double* doubles_or_null(cnp.ndarray array, Py_ssize_t size) except? NULL:
    return NULL if array is None else doubles(array, size)
